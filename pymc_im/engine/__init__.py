"""Numerics on flat vectors: optimisation, refits, laws of the statistic, profiles."""
