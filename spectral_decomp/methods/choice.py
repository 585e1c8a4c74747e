"""The one place that picks a method by its name."""

from ..settings import Settings
from .extended.recipe import EXTENDED
from .gausspyplus.recipe import GAUSSPY, GAUSSPY_PLUS
from .recipe import Recipe

_RECIPES = {"gausspy": GAUSSPY, "gausspy+": GAUSSPY_PLUS, "extended": EXTENDED}


def recipe_for(settings: Settings) -> Recipe:
    return _RECIPES[settings.method]
