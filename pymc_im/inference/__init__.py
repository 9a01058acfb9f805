"""One IM from start to end, without PyMC. `front.py` is all that the queries know of it."""
