"""The method itself: start at `reference.py`. The rest of the engine approximates it."""
