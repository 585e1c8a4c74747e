"""Learn how far true lines lie from the plane through their neighbours.

It comes from fits to each pixel's own data, net of their errors: smoothed fits would show none.
"""

import numpy as np

_FREEDOM = 4.0  # Of the Student's t that is fitted, so that jumps and wrong blends do not set the scale.
_GRID = np.geomspace(0.01, 1.0, 41)
_LEAST_LINES = 20


def learn_scatter(residuals: np.ndarray, variances: np.ndarray, step: tuple[float, ...]) -> tuple[float, ...]:
    """From (line, parameter) differences from the prediction, and the variances that noise gives them."""
    scatter = []
    for residual, variance, most in zip(residuals.T, variances.T, step, strict=True):
        known = np.isfinite(residual + variance)
        total = _GRID[:, None] ** 2 + variance[known]
        cost = (np.log(total) + (_FREEDOM + 1) * np.log1p(residual[known] ** 2 / total / _FREEDOM)).sum(
            axis=1
        )
        # The largest that the data allow, within two standard deviations.
        scatter.append(float(_GRID[cost <= cost.min() + 4].max()) if known.sum() >= _LEAST_LINES else most)
    return tuple(scatter)
