"""Heavy tails: Student's t, matched to the median and the far tail of the noise's negative side."""

import math
from dataclasses import replace

import numpy as np
from scipy import optimize, special

from ....constants import MAD_PER_SIGMA
from ....fitting.noise_model import NoiseModel

_FAR = 4.0  # Deviations: normal noise passes this in one channel of 30,000.
_HEAVIEST, _LIGHTEST = 2.0, 20.0  # Degrees of freedom. Past the second, thresholds hardly change.


def with_tails(standard: np.ndarray, model: NoiseModel) -> NoiseModel:
    """From (spectrum, channel) values in units of their noise. Absorption is wider than one channel."""
    beside = np.minimum(standard[:, :-2], standard[:, 2:]), np.maximum(standard[:, :-2], standard[:, 2:])
    inner = standard[:, 1:-1]
    depths = -inner[(beside[0] > -2) & (beside[1] < 2) & (inner < 0)]
    if not len(depths):
        return model
    median = float(np.median(depths))
    count = np.count_nonzero(depths > _FAR * median / MAD_PER_SIGMA)

    def expected(freedom: float) -> float:
        return (
            2 * len(depths) * special.stdtr(freedom, -_FAR / MAD_PER_SIGMA * special.stdtrit(freedom, 0.75))
        )

    # Each spectrum's rms is itself an estimate, which widens the tails as t does.
    lightest = 1 / (1 / _LIGHTEST + 2 / standard.shape[1])
    if lightest <= _HEAVIEST or count < expected(lightest) + 4 * math.sqrt(expected(lightest)) + 4:
        return model
    freedom = (
        _HEAVIEST
        if count >= expected(_HEAVIEST)
        else optimize.brentq(lambda value: expected(value) - count, _HEAVIEST, lightest)
    )
    return replace(model, tail_freedom=freedom, tail_scale=median / special.stdtrit(freedom, 0.75))
