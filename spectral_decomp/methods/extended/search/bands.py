"""How a kernel gets at one of several cubes: its `Pixel`, its buffers, and a joint line as it sees it."""

from typing import Any, NamedTuple

import numpy as np

from ....fitting.batch import Baselines
from ....fitting.linearise import Work
from ....jit import helper
from ....profiles.base import extent
from ....profiles.either import Either
from ....profiles.joint import WING
from .filters import Filters
from .observation import load, pixel_at
from .pixel import Observed, Pixel, Scratch
from .state import State

BAND = np.dtype(
    [
        *(
            (name, "i8")
            for name in ("n_channels", "n_modes", "n_transitions", "n_peaks", "n_scales", "absorbs")
        ),
        ("first_channel", "i8"),  # Its place in a state's residual.
        ("opacity", "i8"),  # Its column in a joint line, or 0.
        *((name, "f8") for name in ("main", "weight", "min_mean", "max_mean")),
    ]
)


class Bands(NamedTuple):
    """The fields of `Observed` for each cube, padded to one size."""

    table: np.ndarray  # Of `BAND`.
    channels: np.ndarray  # See `Joint`.
    offsets: np.ndarray
    strengths: np.ndarray
    filters: Any  # `Filters`.
    baselines: Baselines
    data: np.ndarray
    weight: np.ndarray
    continuum: np.ndarray
    no_continuum: np.ndarray
    level: np.ndarray
    spikes: np.ndarray
    ceiling: np.ndarray
    depths: np.ndarray  # (spectrum, cube)
    gains: np.ndarray  # (spectrum, cube): the amplitude of a unit of height times ratio.


class JointScratch(NamedTuple):
    data: np.ndarray  # Each cube's `Scratch`,
    pull: np.ndarray
    works: Work  # its `Work`,
    lines: np.ndarray  # and its own lines.
    places: np.ndarray  # For the chain rule: pairs of a cube's parameter and a joint one,
    factors: np.ndarray  # and the derivative of the first by the second.
    peaks: np.ndarray
    line: np.ndarray  # A joint one.


@helper
def work_of(bands: Bands, band: int, scratch: JointScratch, shared: Work) -> Work:
    works = scratch.works
    return Work(
        works.target[band],
        works.residual[band],
        works.slope[band],
        works.basis[band],
        works.supports[band],
        works.modes[band, : bands.table[band].n_modes],
        works.pulls[band],
        works.overlaps[band],
        works.normal[band],
        shared.factor,
        works.gradient[band],
        shared.step,
        shared.trial,
        shared.lower,
        shared.upper,
        shared.left,
        shared.counts,
    )


@helper
def profile_of(bands: Bands, band: int) -> Any:
    own = bands.table[band]
    return Either(
        bands.offsets[band, : own.n_transitions], bands.strengths[band, : own.n_transitions], own.main
    )


@helper
def filters_of(bands: Bands, band: int) -> Filters:
    own = bands.table[band]
    places, heights, power, scales = bands.filters
    return Filters(
        places[band, : own.n_peaks], heights[band, : own.n_peaks], power[band], scales[band, : own.n_scales]
    )


@helper
def _observed_in(bands: Bands, band: int) -> Observed:
    modes, start, whitening, pull = bands.baselines
    return Observed(
        profile_of(bands, band),
        filters_of(bands, band),
        bands.data[band],
        bands.weight[band],
        bands.continuum[band] if bands.table[band].absorbs else bands.no_continuum,
        bands.level[band],
        bands.spikes[band],
        bands.ceiling[band],
        Baselines(modes[band], start[band], whitening[band], pull[band]),
    )


@helper
def _scratch_of(bands: Bands, band: int, scratch: JointScratch) -> Scratch:
    own = bands.table[band]
    return Scratch(scratch.data[band, : own.n_channels], scratch.pull[band, : own.n_modes])


@helper
def load_cubes(bands: Bands, row: int, scratch: JointScratch, shared: Work) -> None:
    for band in range(len(bands.table)):
        work = work_of(bands, band, scratch, shared)
        load(_observed_in(bands, band), row, _scratch_of(bands, band, scratch), work)


@helper
def pixel_in(bands: Bands, band: int, row: int, scratch: JointScratch, work: Work) -> Pixel:
    return pixel_at(_observed_in(bands, band), row, _scratch_of(bands, band, scratch), work)


@helper
def state_in(bands: Bands, band: int, state: State) -> State:
    own = bands.table[band]
    first = own.first_channel
    stop = first + own.n_channels
    return State(
        state.lines, state.totals, state.partners, state.residual[first:stop], state.slope[first:stop]
    )


@helper
def place_in(bands: Bands, band: int, mean: float) -> tuple[float, float]:
    """See `Joint.place`."""
    table = bands.channels[band]
    below = int(min(max(mean, 0.0), len(table) - 2.0))
    slope = table[below + 1] - table[below]
    return table[below] + (mean - below) * slope, slope


@helper
def common_place(bands: Bands, band: int, channel: float) -> tuple[float, float]:
    """The inverse of `place_in`, by Newton's method: the table is nearly straight."""
    mean = 0.0
    slope = 1.0
    for _ in range(4):
        reached, slope = place_in(bands, band, mean)
        mean += (channel - reached) / slope
    return mean, 1 / slope


@helper
def holds(bands: Bands, band: int, mean: float) -> bool:
    """Whether a cube alone would allow a line with this common mean."""
    own = bands.table[band]
    return own.min_mean - 1e-6 <= place_in(bands, band, mean)[0] <= own.max_mean + 1e-6


@helper
def fill_shape(bands: Bands, band: int, row: int, line: np.ndarray, own: np.ndarray) -> float:
    """Fill in all of a cube's own line but the amplitude. Returns its gain, which is 0 if it is unseen."""
    mean, slope = place_in(bands, band, line[1])
    own[1] = mean
    own[2] = line[2] * slope
    own[3] = line[bands.table[band].opacity]
    before, after = extent(profile_of(bands, band))
    outside = max(-(mean + after), mean + before - (bands.table[band].n_channels - 1))
    return bands.gains[row, band] if outside < WING * own[2] else 0.0
