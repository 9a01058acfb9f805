"""Check a model against its data, by residuals whose law is simulated."""
