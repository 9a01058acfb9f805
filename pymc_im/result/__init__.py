"""Writing and reading the groups of a result."""
