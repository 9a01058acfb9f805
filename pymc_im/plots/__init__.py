"""Matplotlib figures of results and studies."""
