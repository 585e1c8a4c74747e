"""The rms, its correlations and tails, and noisy channels."""
