"""Discrete latents, summed out exactly."""
