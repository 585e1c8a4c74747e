"""Line shapes, one to a file."""

from ..settings import Settings
from .base import Profile
from .gaussian import Gaussian


def profile_for(settings: Settings) -> Profile:
    """The one place that picks the line shape."""
    return Gaussian()
