"""The same fits through astropy.modeling, with SLSQP or any other fitter."""

import logging
import operator
import threading
import warnings
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any

import numpy as np
from astropy.modeling import Model
from astropy.modeling.fitting import SLSQPLSQFitter
from astropy.modeling.models import Gaussian1D

from .batch import GROUP_REACH, MAX_GROUP, MAX_WORK, Bounds, Fits, Spectra, tidy
from .compiled import MAX_SWEEPS, TOLERANCE
from .profile import REACH

log = logging.getLogger(__name__)
_SLSQP_ITERATIONS = 300
_WORK_OF_A_FIT = 2e4  # Per pair of components: about what the compiled solver would be charged.
_SLSQP_ACCURACY = 1e-3  # In chi-square.
_CURVATURE = 2.6  # Of chi-square for a Gaussian of unit height and width. SLSQP starts by assuming 1.
_ONE_AT_A_TIME = threading.Lock()  # Neither fitters nor warning filters can be shared between threads.


class GaussianSLSQPFitter(SLSQPLSQFitter):
    """astropy's fitter, without the checks of a model's inputs that take half the time of each step."""

    def objective_function(self, parameters: np.ndarray, *arguments: Any) -> float:
        _, weights, channels, data = arguments
        residual = _Problem(channels, data, weights).residual(parameters.reshape(-1, 3))
        return float(residual @ residual)


@dataclass(frozen=True)
class ModelingSolver:
    """Fits compound `Gaussian1D` models, one group of overlapping components at a time."""

    fitter: Any

    def rough(self) -> "ModelingSolver":
        return self

    def solve(
        self, spectra: Spectra, guesses: Fits, bounds: Bounds, limits: np.ndarray | None = None
    ) -> Fits:
        """See `Solver`."""
        components = tidy(guesses.components)
        stalled = np.zeros(len(guesses), bool)
        for fit, (row, window, count) in enumerate(
            zip(guesses.rows, guesses.windows, guesses.counts, strict=True)
        ):
            lower = np.tile([0.0, bounds.min_mean, bounds.min_sigma], (count, 1))
            ceiling = max(bounds.amplitude_factor * spectra.peak[row], 0.0)
            upper = np.tile([ceiling, bounds.max_mean, bounds.max_sigma], (count, 1))
            if limits is not None:
                upper[:, 0], lower[:, 1], upper[:, 1] = limits[fit, :count].T
            channels = window[0] + np.flatnonzero(spectra.weight[row, slice(*window)])
            problem = _Problem(
                channels.astype(float), spectra.data[row, channels], spectra.weight[row, channels]
            )
            values = components[fit, :count]
            np.clip(values, lower, upper, out=values)
            spectra.work[row] += _WORK_OF_A_FIT * count * min(count, MAX_GROUP)
            with _ONE_AT_A_TIME, warnings.catch_warnings(action="ignore"):
                stalled[fit] = spectra.work[row] > MAX_WORK or not _fit_groups(
                    self.fitter, problem, values, lower, upper
                )
        return Fits(guesses.rows, tidy(components), guesses.windows, stalled)


@dataclass(frozen=True)
class _Problem:
    channels: np.ndarray
    data: np.ndarray
    weight: np.ndarray

    def model(self, values: np.ndarray) -> np.ndarray:
        offset = (self.channels - values[:, 1:2]) / values[:, 2:]
        return values[:, 0] @ np.exp(np.maximum(-0.5 * offset * offset, -300))  # Underflow is slow.

    def residual(self, values: np.ndarray) -> np.ndarray:
        return (self.data - self.model(values)) * self.weight

    def jacobian(self, values: np.ndarray) -> np.ndarray:
        offset = (self.channels - values[:, 1:2]) / values[:, 2:]
        shape = np.exp(-0.5 * offset * offset) * self.weight
        shift = values[:, :1] / values[:, 2:] * shape * offset
        return np.concatenate([shape, shift, shift * offset], axis=1).reshape(values.size, -1)

    def around(self, group: np.ndarray, others: np.ndarray) -> "_Problem":
        """The channels near a group, with the other components taken out."""
        near = _near(self.channels, group, REACH + 1)
        return _Problem(self.channels[near], (self.data - self.model(others))[near], self.weight[near])


def _near(channels: np.ndarray, values: np.ndarray, reach: float) -> np.ndarray:
    return (abs(channels - values[:, 1, None]) <= reach * values[:, 2, None] + 2).any(axis=0)


def _groups(values: np.ndarray) -> list[np.ndarray]:
    low, high = values[:, 1] - GROUP_REACH * values[:, 2], values[:, 1] + GROUP_REACH * values[:, 2]
    order = np.argsort(low)
    chains = np.split(order, 1 + np.flatnonzero(low[order][1:] >= np.maximum.accumulate(high[order])[:-1]))
    return [chain[first : first + MAX_GROUP] for chain in chains for first in range(0, len(chain), MAX_GROUP)]


def _fit_groups(
    fitter: Any, problem: _Problem, values: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> bool:
    """Fit in place until no group moves. False if the fitter failed."""
    for _ in range(MAX_SWEEPS if len(values) else 0):
        moved = False
        for group in _groups(values):
            start = values[group]
            local = problem.around(start, np.delete(values, group, axis=0))
            chi2 = np.sum(local.residual(start) ** 2)
            if _promised_fall(local, start, lower[group], upper[group]) < 4 * TOLERANCE * chi2 + 1e-10:
                continue
            try:
                result = _run_fitter(fitter, local, start, lower[group], upper[group])
            except (ArithmeticError, ValueError, RuntimeError, np.linalg.LinAlgError) as error:
                log.debug("The fitter failed on one spectrum: %s", error)
                return False
            # SLSQP reports success on wrong answers, so only chi-square decides.
            fall = chi2 - np.sum(local.residual(result) ** 2)
            if fall > 0:
                values[group] = result
                moved |= fall > 10 * TOLERANCE * chi2
        if not moved:
            return True
    return not len(values)


def _promised_fall(problem: _Problem, values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> float:
    """How far a Gauss-Newton step would lower chi-square."""
    jacobian = problem.jacobian(values)
    gradient = jacobian @ problem.residual(values)
    bound = np.where(gradient > 0, upper.ravel(), lower.ravel())
    free = (abs(values.ravel() - bound) > 1e-9) & jacobian.any(axis=1)
    normal = jacobian[free] @ jacobian[free].T
    normal += np.diag(1e-3 * normal.diagonal() + 1e-20)
    return float(gradient[free] @ np.linalg.solve(normal, gradient[free]))


@cache
def _sum_of_gaussians(count: int) -> Model:
    """One model of each size serves every fit in turn: making it takes as long as fitting it."""
    return reduce(operator.add, [Gaussian1D() for _ in range(count)])


def _run_fitter(
    fitter: Any, problem: _Problem, start: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    # Channels and noise units are not enough for bright or broad lines: bring both to order one.
    height, centre, width = max(start[:, 0].max(), 1.0), start[:, 1].mean(), start[:, 2].mean()
    origin, unit = np.array([0, centre, 0]), np.array([height, width, width])
    weight = problem.weight / np.sqrt(_CURVATURE * width)
    scaled = _Problem((problem.channels - centre) / width, problem.data / height, weight)
    bounded = (
        "bounds" in getattr(fitter, "supported_constraints", ()) and type(fitter).__name__ != "LMLSQFitter"
    )
    model = _sum_of_gaussians(len(start))
    model.sync_constraints = True  # A fitter that raised has left it off.
    first, least, most = (((array - origin) / unit).ravel() for array in (start, lower, upper))
    for index, name in enumerate(model.param_names):
        parameter = getattr(model, name)
        parameter.value = first[index]
        parameter.bounds = (least[index], most[index] + 1e-12) if bounded else (None, None)
    options: dict[str, Any] = {}
    if isinstance(fitter, SLSQPLSQFitter):

        def gradient(flat: np.ndarray, *_: Any) -> np.ndarray:
            values = flat.reshape(-1, 3)
            return -2 * scaled.jacobian(values) @ scaled.residual(values)

        accuracy = _SLSQP_ACCURACY / (_CURVATURE * height**2 * width)
        options = {
            "fprime": gradient,
            "acc": accuracy,
            "maxiter": _SLSQP_ITERATIONS,
            "verblevel": 0,
            "inplace": True,
        }
    fitted = fitter(model, scaled.channels, scaled.data, weights=scaled.weight, **options)
    result = fitted.parameters.reshape(-1, 3) * unit + origin
    result[:, 2] = abs(result[:, 2])
    return np.clip(result, lower, upper)
