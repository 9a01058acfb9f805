"""The method itself: start at `reference.py`. All else is a quicker way to its numbers."""
