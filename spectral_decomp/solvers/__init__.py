"""Least squares for a batch of spectra, in channels and noise units."""
