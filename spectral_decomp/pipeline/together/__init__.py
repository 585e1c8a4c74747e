"""Decompose several cubes of one sky together."""
