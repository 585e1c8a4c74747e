"""Every keyword, defined once, and the .ini files that hold them."""

from .keywords import Settings

__all__ = ["Settings"]
