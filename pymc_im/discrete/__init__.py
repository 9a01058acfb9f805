"""Inference with discrete parameters. A *cell* is one combination of their values."""
