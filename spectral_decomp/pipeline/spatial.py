"""The calls that continue from a result, and compare each pixel with its neighbours."""

import logging
from typing import Any

import numpy as np

from ..exceptions import warn
from ..results.decomposition import Decomposition
from . import ignored
from .call import begin
from .collect import contents_for
from .decompose import decompose
from .fitters import fitter_named
from .resume import arrays_of, open_checkpoint
from .rounds import MapRounds

log = logging.getLogger(__name__)

_OF_THE_FIT = ("method", "baseline", "coherence")


def refit_spatial(
    cube: Any, fit: Decomposition | None, phases: Any, options: dict[str, Any]
) -> Decomposition:
    phases = list(np.atleast_1d(phases))
    if any(phase not in (1, 2) for phase in phases):
        raise ValueError(
            f"phases={tuple(np.array(phases).tolist())} is not allowed: give (1, 2), (1,) or (2,)."
        )
    if fit is None:
        log.info("No fit was given, so the cube is decomposed first.")
        fit = decompose(cube, options.pop("guesses", None), options)
        options = {name: value for name, value in options.items() if name != "settings"}
    with _continuing(cube, fit, options, ignored.BY_REFIT) as (engine, inputs, plan):
        contents = contents_for(fit, inputs.frame, inputs.source)
        arrays = {"fit": arrays_of(contents), "phases": [np.array(phases)]}
        open_checkpoint(engine, inputs, plan, "refit_spatial", **arrays)
        rounds = MapRounds(engine, inputs, plan, contents)
        return rounds.finish(plan.recipe.refit(rounds, phases))


def flag(cube: Any, fit: Decomposition, options: dict[str, Any]) -> Decomposition:
    if isinstance(fit, Decomposition):
        own = {name: getattr(fit.settings, name) for name in _OF_THE_FIT}
        if other := [name for name, value in own.items() if options.get(name, value) != value]:
            warn(
                f"{other[0]}={options[other[0]]!r} has no effect here: "
                "flag refits nothing, so the fit keeps its own."
            )
        options = options | own
    with _continuing(cube, fit, options, ignored.BY_FLAG) as (engine, inputs, plan):
        contents = contents_for(fit, inputs.frame, inputs.source)
        open_checkpoint(engine, inputs, plan, "flag", fit=arrays_of(contents))
        return MapRounds(engine, inputs, plan, contents).finish(["flag"], refitted=False)


def _continuing(cube: Any, fit: Any, options: dict[str, Any], unused: set[str]) -> Any:
    if not isinstance(fit, Decomposition):
        return begin(cube, options)  # `contents_for` will refuse it.
    return begin(cube, {"fitter": fitter_named(fit._contents.fitter), **options}, fit, unused)
