"""The science, on plain arrays in channels and noise units."""
