"""Cubes as people have them: files, headers, units, axes and regions."""
