"""Turn the replicates' statistics into distributions, and an observed profile into a contour."""
