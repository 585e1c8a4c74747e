"""The solver with which the search runs as plain Python: an astropy fitter, on the compound model."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ....fitting.augmented import Terms
from ....fitting.levenberg_marquardt import CANNOT_WIN, CONVERGED
from ....fitting.modeling import WORK_OF_A_FIT, fit_groups, promised_fall
from ....profiles.base import Profile
from .solver import Buffers, Task
from .state import N_NEIGHBOURS, Components, Metric, Neighbours, Search


@dataclass(frozen=True)
class WithFitter:
    """See `Compiled`."""

    fitter: Any
    profile: Profile

    def solve(self, search: Search, near: Neighbours, trial: Components, task: Task, buffers: Buffers) -> int:
        pixel, parameters, work, _ = buffers
        (band,) = pixel.bands
        components = trial.values[: trial.totals.n_components]
        free = np.arange(task.first, task.end)
        lower = parameters.lower[: len(free)]
        upper = parameters.upper[: len(free)]
        upper[:, 0] = band.ceiling
        values = np.clip(components[free], lower, upper)
        data = np.divide(pixel.data, pixel.weight, out=np.zeros(len(pixel.data)), where=pixel.weight > 0)
        rest = pixel.projection - pixel.modes @ pixel.data
        whole = Terms(self.profile, 0, data, pixel.weight, pixel.continuum, band.level, pixel.modes, rest)
        whole = whole.less(np.delete(components, free, axis=0))
        misfit = (whole.data - whole.model(values)) * whole.weight
        chi2 = misfit @ misfit - np.sum((whole.pull + whole.modes @ misfit) ** 2)
        slots = trial.partners[:, free]
        if search.uses_neighbour_prior and (slots >= 0).any():
            partners = near.values[np.arange(N_NEIGHBOURS)[:, None], slots]
            partners[slots < 0] = np.nan
            whole = replace(
                whole, prior=functools.partial(_pair_terms, search.metric, near.offsets, partners)
            )
        predicted_decrease = promised_fall(whole.around(values, np.arange(len(values))), values, lower, upper)
        if chi2 - search.stopping.patience * predicted_decrease > task.cost_to_beat:
            return CANNOT_WIN
        work.budget.left -= WORK_OF_A_FIT * len(free) ** 2
        is_start = task.cost_to_beat == np.inf
        if not fit_groups(self.fitter, whole, values, lower, upper, always=is_start) and is_start:
            work.budget.left = min(work.budget.left, -1.0)  # The pixel is then flagged.
        jacobian = replace(whole, prior=None).around(values, free).linearised(values)[1]
        normal = jacobian @ jacobian.T
        variances = np.linalg.inv(normal + np.diag(1e-9 * normal.diagonal() + 1e-12)).diagonal()
        components[free] = values
        trial.notes["wald"][free] = values[:, 0] ** 2 / variances[:: values.shape[1]]
        return CONVERGED


def differences(
    metric: Metric, offsets: Any, lines: np.ndarray, partners: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`matching.differences` for whole arrays, with the parameters along the last axis."""
    added = np.zeros(partners.shape)
    added[..., 0] = offsets
    added[..., 3:] = metric.offset
    scale = (lines + partners) / 2 + added
    scale[..., 1] = scale[..., 2]
    slopes = (partners + added) / scale
    slopes[..., 1] = 1.0
    per_step = np.zeros(scale.shape[-1])
    per_step[:3] = metric.per_step[:3]
    per_step[3 : 3 + metric.n_opacities] = metric.per_step[3]
    per_scale = per_step / scale
    return (lines - partners) * per_scale, slopes * per_scale


def _pair_terms(
    metric: Metric, offsets: np.ndarray, partners: np.ndarray, group: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Terms whose squares sum to the partners' costs; and slopes that give that sum's exact gradient."""
    neighbours, slots = np.nonzero(np.isfinite(partners[:, group, 0]))
    theirs = partners[neighbours, group[slots]]
    apart, slopes = differences(metric, offsets[neighbours], values[slots], theirs)
    ratio = (apart**2).sum(axis=1, keepdims=True) / metric.softness + 1e-300
    root = np.sqrt(metric.stiffness * np.log1p(ratio) / ratio)
    jacobian = np.zeros((*values.shape, *apart.shape))
    pairs = np.arange(len(slots))
    for parameter in range(values.shape[1]):
        jacobian[slots, parameter, pairs, parameter] = slopes[:, parameter]
    jacobian[slots, 2, pairs, 1] = -apart[:, 1] / (values[slots, 2] + theirs[:, 2])
    jacobian *= metric.stiffness / (1 + ratio) / root
    return -(apart * root).ravel(), jacobian.reshape(values.size, -1)
