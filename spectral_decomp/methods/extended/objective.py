"""The one number that the default method lowers. For a pixel, it is the sum of

- chi-square of data - baseline - lines, under the measured noise and `error_floor` (`chi2`);
- the baseline's prior, |c|**2, in the modes that were learned from the cube (`baseline`);
- a penalty for each component, set by `false_alarm` (`penalties`), and lower where neighbours have it too;
- for such a component, its distance from what they predict, over the learned scatter (`expectations`).

A move is kept if it lowers that number within the user's floors and limits, and for no other reason.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...fitting.batch import Fits
from ...fitting.problem import Problem
from .chi2 import delta_chi2
from .expectations import Expected
from .penalties import Levels, discounts, own_penalties, penalty_levels

# Set on simulated clouds and on the even and odd channels of real cubes, with benchmarks/validate.py
# and benchmarks/halves.py.
SUPPORTED = 2.0  # What a component that the neighbours have still costs: as one parameter in the AIC.
UNSUPPORTED = 15.0  # What one that none has costs besides its own penalty.
FULL_SUPPORT = 0.7  # The share of the neighbours past which more add nothing.
_OCCAM_SHARE = 0.5  # Of Occam's factor. The whole of it loses true faint lines under correlated noise.


@dataclass(frozen=True)
class Objective:
    problem: Problem
    levels: Levels
    discount: np.ndarray  # For each row of the spectra.
    expected: Expected | None = None
    surcharge: np.ndarray | None = None  # For each row: added to every penalty of a sum of spectra.

    @classmethod
    def alone(cls, problem: Problem, fits: Fits) -> "Objective":
        """With no neighbours, for one fit to each spectrum."""
        levels = penalty_levels(problem)
        return cls(problem, levels, discounts(problem, levels, fits))

    def beside(self, expected: Expected) -> "Objective":
        """With what the neighbours of each spectrum predict."""
        problem = replace(self.problem, prior=expected.priors) if expected.informs else self.problem
        return replace(self, problem=problem, expected=expected)

    def penalties(self, fits: Fits) -> np.ndarray:
        """Of each tidy component, with its distance from its neighbours. 0 for empty slots."""
        own, rows = own_penalties(fits, self.levels, self.discount), fits.rows[:, None]
        if self.expected is None:
            return own if self.surcharge is None else own + (own > 0) * self.surcharge[rows]
        slots, support, distance = self.expected.match(fits)
        least = SUPPORTED + _OCCAM_SHARE * np.nan_to_num(self.expected.occam[rows, slots])
        most = own + (own > 0) * UNSUPPORTED * self.expected.trust[rows]
        doubt = (1 - np.minimum(support / FULL_SUPPORT, 1)) ** 2
        return np.where(slots < 0, most, np.minimum(most, least + doubt * (most - least) + distance))

    def gain(self, old: Fits, new: Fits) -> np.ndarray:
        """How far the objective falls when each old fit gives way to a new one with the same window."""
        # A running sum adds in one order, however many empty slots follow.
        before, after = (self.penalties(fits).cumsum(axis=1)[:, -1] for fits in (old, new))
        return delta_chi2(self.problem, old, new) + before - after
