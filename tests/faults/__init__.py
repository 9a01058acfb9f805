"""A generator of faults: awkward small data for ordinary designs, judged by SciPy.

Only `trials` touches pymc_im. The designs and the oracle share no code with it.
"""
