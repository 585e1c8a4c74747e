"""Cubes as people have them: files, units, axes and regions; and the tiles that work runs on."""
