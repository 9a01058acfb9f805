"""Check a model against its data, by residuals whose distribution is simulated."""
