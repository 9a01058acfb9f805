"""Intervals for many predictands at once: new observations, latents and the rows of a curve."""
