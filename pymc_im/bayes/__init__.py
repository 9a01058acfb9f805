"""The IM beside the model's own Bayesian posterior."""
