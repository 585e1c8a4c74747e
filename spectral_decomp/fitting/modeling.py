"""The same least squares through astropy.modeling, with SLSQP or any other fitter."""

import logging
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from astropy.modeling import Model
from astropy.modeling.fitting import SLSQPLSQFitter

from ..exceptions import caught_warnings
from ..profiles.base import Profile
from .augmented import Terms, model_of_terms
from .batch import GROUP_REACH, MAX_GROUP, MAX_WORK, Bounds, Fits, Solver, Spectra, tidy
from .compiled import MAX_SWEEPS, CompiledSolver
from .levenberg_marquardt import TOLERANCE

log = logging.getLogger(__name__)

_SLSQP_ITERATIONS = 300  # Three times astropy's default, which blends of six lines exhaust.
WORK_OF_A_FIT = 2e4  # Per pair of components: about what the compiled solver would be charged.
_SLSQP_ACCURACY = 1e-3  # In chi-square: 3% of a parameter's error.
_CLOSE = 2e-3  # Of chi-square: ten times what is left to a fitter at all.
_CURVATURE = 2.6  # Of chi-square for a Gaussian of unit height and width. SLSQP starts by assuming 1.
_MODELS: dict[tuple[type, int, bool], Model] = {}


class ShortcutSLSQPFitter(SLSQPLSQFitter):
    """astropy's fitter for the training set. A kernel gives it the compound model's chi-square."""

    chi2: Callable[[np.ndarray], float]

    def objective_function(self, parameters: np.ndarray, *_: Any) -> float:
        return self.chi2(parameters)


@dataclass(frozen=True)
class ModelingSolver:
    """Fits compound models, one group of overlapping components at a time."""

    fitter: Any

    def rough(self) -> Solver:
        """SLSQP is slow from afar, so the training set's fitter is started close to the answer."""
        return CompiledSolver(_CLOSE) if isinstance(self.fitter, ShortcutSLSQPFitter) else self

    def solve(
        self,
        spectra: Spectra,
        guesses: Fits,
        bounds: Bounds,
        limits: np.ndarray | None = None,
    ) -> Fits:
        """See `Solver`."""
        components, extras = tidy(guesses.components), spectra.profile.extras
        stalled = np.zeros(len(guesses), bool)
        for fit, (row, window, count) in enumerate(
            zip(guesses.rows, guesses.windows, guesses.counts, strict=True)
        ):
            ceiling = max(bounds.amplitude_factor * spectra.peak[row], 0.0)
            lower = np.tile([0.0, bounds.min_mean, bounds.min_sigma, *(e.lower for e in extras)], (count, 1))
            upper = np.tile(
                [ceiling, bounds.max_mean, bounds.max_sigma, *(e.upper for e in extras)], (count, 1)
            )
            if limits is not None:
                upper[:, 0], lower[:, 1], upper[:, 1] = limits[fit, :count].T
            spectrum = Terms.of(spectra, row, window, guesses.outside[fit])
            values = components[fit, :count]
            np.clip(values, lower, upper, out=values)
            spectra.work[row] += WORK_OF_A_FIT * count * min(count, MAX_GROUP)
            stalled[fit] = spectra.work[row] > MAX_WORK or not fit_groups(
                self.fitter, spectrum, values, lower, upper
            )
        return replace(guesses, components=tidy(components), stalled=stalled)


def _groups(values: np.ndarray, length: float) -> list[np.ndarray]:
    low, high = values[:, 1] - GROUP_REACH * values[:, 2], values[:, 1] + GROUP_REACH * values[:, 2] + length
    order = np.argsort(low)
    chains = np.split(order, 1 + np.flatnonzero(low[order][1:] >= np.maximum.accumulate(high[order])[:-1]))
    return [chain[first : first + MAX_GROUP] for chain in chains for first in range(0, len(chain), MAX_GROUP)]


def fit_groups(
    fitter: Any,
    spectrum: Terms,
    values: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    always: bool = False,
) -> bool:
    """Fit in place until no group moves. False if the fitter failed.

    A group that is at its minimum is left alone, unless the fitter must `always` see it once.
    """
    if not len(values):
        return True
    for sweep in range(MAX_SWEEPS):
        moved = False
        for group in _groups(
            values, np.inf if len(spectrum.continuum) else np.ptp(spectrum.profile.extent())
        ):
            start = values[group]
            local = spectrum.less(np.delete(values, group, axis=0)).around(start, group)
            chi2 = local.cost(start)
            is_settled = (
                promised_fall(local, start, lower[group], upper[group]) < 4 * TOLERANCE * chi2 + 1e-10
            )
            if is_settled and (sweep or not always):
                continue
            try:
                with caught_warnings():  # It also keeps other threads from the fitter and the models.
                    result = _run_fitter(fitter, local, start, lower[group], upper[group])
            except (ArithmeticError, ValueError, RuntimeError, np.linalg.LinAlgError) as error:
                log.debug("The fitter failed on one spectrum: %s", error)
                return False
            # SLSQP reports success on wrong answers, so only chi-square decides.
            fall = chi2 - local.cost(result)
            if fall > 0:
                values[group] = result
                moved |= fall > 10 * TOLERANCE * chi2
        if not moved:
            return True
    return False


def promised_fall(spectrum: Terms, values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> float:
    """How far a Gauss-Newton step would lower chi-square."""
    residual, jacobian = spectrum.linearised(values)
    gradient = jacobian @ residual
    bound = np.where(gradient > 0, upper.ravel(), lower.ravel())
    free = (abs(values.ravel() - bound) > 1e-9) & jacobian.any(axis=1)
    normal = jacobian[free] @ jacobian[free].T
    normal += np.diag(1e-3 * normal.diagonal() + 1e-20)
    return float(gradient[free] @ np.linalg.solve(normal, gradient[free]))


def _sum_of_lines(profile: Profile, count: int, channel: float) -> Model:
    """Where it can, one model of each size serves every fit: making it takes as long as fitting it."""
    key = type(profile), count, any(profile.extent())
    if key not in _MODELS or any(profile.extent()):
        _MODELS[key] = reduce(operator.add, [profile.model(channel=channel) for _ in range(count)])
    return _MODELS[key]


def _run_fitter(
    fitter: Any, spectrum: Terms, start: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    # Channels and noise units are not enough for bright or broad lines: bring both to order one.
    height, centre, width = max(start[:, 0].max(), 1.0), start[:, 1].mean(), start[:, 2].mean()
    origin, unit = np.zeros(start.shape[1]), np.ones(start.shape[1])
    origin[1], unit[:3] = centre, (height, width, width)
    chi2_unit = _CURVATURE * height**2 * width
    bounded = (
        "bounds" in getattr(fitter, "supported_constraints", ()) and type(fitter).__name__ != "LMLSQFitter"
    )
    model = lines = _sum_of_lines(spectrum.profile, len(start), 1 / width)
    axis = (spectrum.first + np.arange(len(spectrum.data)) - centre) / width
    used = np.flatnonzero(spectrum.weight)
    inputs, weights = (axis[used], spectrum.data[used] / height), spectrum.weight[used] * height
    if not spectrum.is_plain and not isinstance(fitter, ShortcutSLSQPFitter):
        model = model_of_terms(
            lines, lambda flat: spectrum.residuals(height * lines.evaluate(axis, *flat), unscaled(flat))
        )
        weights = np.ones(len(spectrum.linearised(start)[0]))
        inputs = np.arange(float(len(weights))), 0 * weights
    model.sync_constraints = True  # A fitter that raised has left it off.
    first, least, most = (((array - origin) / unit).ravel() for array in (start, lower, upper))
    for index, name in enumerate(model.param_names):
        parameter = getattr(model, name)
        parameter.value = first[index]
        parameter.bounds = (least[index], most[index] + 1e-12) if bounded else (None, None)

    def unscaled(flat: np.ndarray) -> np.ndarray:
        return flat.reshape(start.shape) * unit + origin

    def gradient(flat: np.ndarray, *_: Any) -> np.ndarray:
        residual, jacobian = spectrum.linearised(unscaled(flat))
        return ((jacobian @ residual).reshape(start.shape) * (-2 / chi2_unit * unit)).ravel()

    options: dict[str, Any] = {}
    if isinstance(fitter, SLSQPLSQFitter):
        options = {"fprime": gradient, "acc": _SLSQP_ACCURACY / chi2_unit, "maxiter": _SLSQP_ITERATIONS}
        options |= {"verblevel": 0, "inplace": True}
    if isinstance(fitter, ShortcutSLSQPFitter):
        fitter = type(fitter)()  # The caller's must stay free of closures, to be sent to workers.
        fitter.chi2 = lambda flat: spectrum.cost(unscaled(flat)) / chi2_unit
    fitted = fitter(model, *inputs, weights=weights / np.sqrt(chi2_unit), **options)
    result = unscaled(fitted.parameters)
    result[:, 2] = abs(result[:, 2])
    return np.clip(result, lower, upper)
