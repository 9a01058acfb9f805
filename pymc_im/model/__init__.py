"""From a PyMC model to the engine's protocol, and from expressions to functions."""
