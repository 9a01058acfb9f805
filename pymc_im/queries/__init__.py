"""The public functions that read a result."""
