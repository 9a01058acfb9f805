"""Intervals for many unknowns at once: new observations, latents and the rows of a curve."""
