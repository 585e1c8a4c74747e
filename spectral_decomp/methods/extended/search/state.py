"""What a visit to one pixel works on. Kernels allocate nothing, so all is made once for a batch."""

from typing import NamedTuple

import numpy as np

from ....fitting.batch import Bounds
from ....fitting.vetting import Rules
from ....jit import helper
from ....numerics import span

N_NEIGHBOURS = 8
# A line is a row of its parameters, and then of these notes.
N_NOTES = 6
WALD = -6  # About how far chi-square would rise without it.
PENALTY = -5
UNMATCHED = -4  # What it costs beside each neighbour in which it has no partner.
PASS = -3  # The last pass in which a move changed it.
STRENGTH = -2  # Its own chi-square.
POWER = -1  # See `Pixel.power`.
# A state's totals.
COUNT = 0
CHI2 = 1  # With the baseline's prior.
PENALTIES = 2
PRIOR = 3  # All but chi-square.


class Metric(NamedTuple):
    """The distance between two lines, and its cost."""

    per_step: tuple[float, float, float, float]  # One over the step in amplitude, mean, sigma and opacity.
    offset: float  # Added to amplitudes and opacities.
    gate: float  # The squared distance past which they are not partners.
    stiffness: float = 0.0
    softness: float = 1.0
    n_opacities: int = 0  # Those that are compared. They follow a line's sigma.


class Costs(NamedTuple):
    """The objective's coefficients, in units of one spectrum's chi-square."""

    alone: float  # The penalties of `Thresholds`.
    blended: float
    beams: float  # The independent spectra in a cell.
    correlation: np.ndarray  # (cube, lag): of the noise, along the channels.
    stretch: np.ndarray  # Each cube's channels in one of the lines'.
    weight: np.ndarray  # Of each cube's chi-square.
    variance: float  # The `variance_factor` at the reference width.
    tail_freedom: float
    tail_scale: float
    shared: float
    unmatched: float
    vanishing: float
    vanishing_share: float


class Screens(NamedTuple):
    """Which moves are fitted and kept. See `constants`."""

    add_share: float
    split_share: float
    drop_margin: float
    other_cut_share: float
    patience: float
    least_fall: float
    most_passes: int


class Search(NamedTuple):
    """All that is the same for every pixel of a sweep."""

    costs: Costs
    metric: Metric
    bounds: Bounds
    rules: Rules
    reach: float  # The sigmas within which lines are fitted together.
    new_line: np.ndarray  # It has the start of any further parameters.
    screens: Screens
    tolerance: float
    pulls: bool  # Whether neighbours act on the parameters.
    moves: int  # A bit for each move that may be tried.


class Neighbours(NamedTuple):
    """Their lines in the pixel's own units. After them comes the pixel's fit from an earlier stage."""

    lines: np.ndarray  # (neighbour, slot, column)
    counts: np.ndarray  # -1 where there is none.
    offsets: np.ndarray  # The metric's, for amplitudes.


class State(NamedTuple):
    """A pixel's lines, by rising mean, and what the objective makes of them."""

    lines: np.ndarray
    totals: np.ndarray
    partners: np.ndarray  # (neighbour, slot): a slot of the neighbour, or -1.
    residual: np.ndarray  # Weighted, and net of the best baseline.
    slope: np.ndarray  # Its derivative by the sum of the lines.

    @classmethod
    def empty(cls, slots: int, n_columns: int, n_channels: int) -> "State":
        partners = np.empty((N_NEIGHBOURS, slots), np.int64)
        return cls(np.empty((slots, n_columns)), np.zeros(4), partners, *np.empty((2, n_channels)))


@helper
def copy_line(source: np.ndarray, target: np.ndarray) -> None:
    for column in span(0, len(source)):
        target[column] = source[column]


@helper
def copy_state(source: State, target: State) -> None:
    for slot in range(int(source.totals[COUNT])):
        copy_line(source.lines[slot], target.lines[slot])
        for neighbour in range(N_NEIGHBOURS):
            target.partners[neighbour, slot] = source.partners[neighbour, slot]
    for index in range(len(source.totals)):
        target.totals[index] = source.totals[index]
    for channel in span(0, len(source.residual)):
        target.residual[channel] = source.residual[channel]
        target.slope[channel] = source.slope[channel]


@helper
def sort_lines(lines: np.ndarray, count: int) -> int:
    """Sort by mean, and leave out those whose mean is infinite. Returns how many remain."""
    for slot in range(1, count):
        place = slot
        while place > 0 and lines[place - 1, 1] > lines[place, 1]:
            for column in span(0, lines.shape[1]):
                lines[place, column], lines[place - 1, column] = (
                    lines[place - 1, column],
                    lines[place, column],
                )
            place -= 1
    while count and lines[count - 1, 1] == np.inf:
        count -= 1
    return count
