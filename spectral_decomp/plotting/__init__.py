"""Figures, with matplotlib and WCSAxes."""
