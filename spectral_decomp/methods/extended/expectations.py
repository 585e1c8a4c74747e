"""What a pixel's neighbours predict for it.

Their components are linked into tracks. A plane through each track gives a line at the pixel, with
the variance  scatter**2 + that of the plane,  so a gradient costs nothing and faint neighbours say little.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from ...fitting.batch import Fits
from ...fitting.model import count_present, prior_cost
from ...jit import helper, kernel
from ...likeness import Likeness
from ...noise_model import NoiseModel
from ...numerics import ZERO

# Of a lone Gaussian in white noise, times sigma * amplitude**2, in the units of `Likeness`. From the
# Fisher matrix: 3 / (2 sqrt(pi)) and 2 / sqrt(pi). An opacity is about six times as uncertain.
_OWN_VARIANCE = (0.846, 1.128, 1.128, 40.0)
# The share of the learned scatter that the prior allows. Fits to single spectra cut one blend in
# different ways, which adds to it. Set with benchmarks/halves.py; the errors allow for all of it.
STIFFENING = 0.56
_SAME_LINE = 16.0  # A squared distance: one true pair in a thousand lies further apart.
_MOST_FOR_BRIGHTNESS = 6.0  # Of that distance. A line is the same line, however its brightness changes.
_FAR = 8.0  # Sigmas: no need to compute a distance past this.
_LOCAL_FREEDOM = 4.0  # How many neighbours' worth the cube's scatter counts for, beside a track's own.
_BLEND_ERROR = 4.0  # Times a lone line's variance, where a line is matched before the prior has drawn it in.


@dataclass(frozen=True)
class Expected:
    """For each row of some spectra. Slots of NaN are empty, and come last."""

    lines: np.ndarray  # (row, slot, parameter)
    variance: np.ndarray  # Of the true line about the predicted one.
    withheld: np.ndarray  # What the whole of the learned scatter would add to that.
    slack: np.ndarray  # The variance, and the variance of a fit to the pixel's own data.
    noise: np.ndarray  # (row, slot): what correlated noise multiplies a line's variances by.
    support: np.ndarray  # (row, slot): the share of the neighbours that have the line.
    trust: np.ndarray  # (row,): from 0 to 1, what the neighbours' silence is worth.
    informs: bool  # Whether they draw the parameters, or only lower the penalties.

    def match(self, fits: Fits) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each tidy component: its expected line's slot or -1, that line's support, its `prior_cost`."""
        slots, support, cost, _ = self._matched(fits)
        return slots, support, cost

    @property
    def doubt(self) -> np.ndarray:
        """The variance, with the error that the neighbours share: they were drawn to each other too."""
        own = (self.slack - self.variance) / _BLEND_ERROR
        return (self.variance + self.withheld) / (1 - (own / (own + self.variance)) ** 2)

    @functools.cached_property
    def occam(self) -> np.ndarray:
        """Occam's factor: -2 ln of the share of the prior that the pixel's own data would leave."""
        return np.log1p(_BLEND_ERROR * self.variance / (self.slack - self.variance))[..., :3].sum(axis=2)

    def missing(self, slots: np.ndarray) -> np.ndarray:
        """Each line's support, or 0 if it is one of the `slots` that whole fits have matched."""
        support = self.support.copy()
        support[np.nonzero(slots >= 0)[0], slots[slots >= 0]] = 0
        return support

    def priors(self, fits: Fits) -> np.ndarray:
        return self._matched(fits)[3]

    def _matched(self, fits: Fits) -> tuple[np.ndarray, ...]:
        shape, each = fits.components.shape[:2], fits.components.shape[2]
        found = np.full(shape, -1), np.zeros(shape), np.zeros(shape), np.zeros((*shape, 2 * each + 1))
        own = self.lines, self.variance if self.informs else self.slack, self.slack, self.noise, self.support
        _match(fits.rows, fits.components, *own, np.empty(self.lines.shape[1], np.int64), *found)
        return found


def predict(
    theirs: np.ndarray,
    present: np.ndarray,
    offsets: np.ndarray,
    scales: np.ndarray,
    likeness: Likeness,
    model: NoiseModel,
    power: float,
    informs: bool,
    shared: float,
) -> Expected:
    """From the (row, neighbour, slot, parameter) components of the neighbours at (dy, dx) `offsets`.

    `scales` bring each one's amplitudes to the row's unit. `power` is a line's over a lone Gaussian's,
    and `shared` is how many of the neighbours count as one, since they share their noise.
    """
    n_rows, n_neighbours, slots, each = theirs.shape
    room = int(np.isfinite(theirs[..., 0]).sum(axis=(1, 2)).max(initial=0)) + 1
    lines, variance = np.full((2, n_rows, room, each), np.nan)
    members = np.zeros((n_rows, room))
    own = np.array(_OWN_VARIANCE[:3] + _OWN_VARIANCE[3:] * (each - 3)) / power
    sigmas = 2 ** np.arange(-3.0, 18)
    tables = (
        own * shared,
        model.variance_factor(sigmas),
        np.array(likeness.step),
        STIFFENING * np.array(likeness.scatter),
    )
    scratch = (
        np.empty((n_neighbours, room), np.int64),
        np.empty((n_neighbours, slots, 2, each)),
        np.empty((2, room + each)),
    )
    _predict(theirs, offsets.astype(float), scales, *tables, *scratch, lines, variance, members)
    order = np.argsort(lines[..., 1], axis=1, kind="stable")[
        :, : max(1, (members > 0).sum(axis=1).max(initial=0))
    ]
    rows = np.arange(n_rows)[:, None]
    lines, variance, count = lines[rows, order], variance[rows, order], present.sum(axis=1)
    noise = np.interp(np.log2(lines[..., 2]), np.log2(sigmas), tables[1])
    alone = own * (noise / (lines[..., 2] * lines[..., 0] ** 2))[..., None] * units_of(lines) ** 2
    trust = min(1.0, 2 * likeness.share)
    # Two neighbours that agree are less evidence than eight.
    support = trust * members[rows, order] / np.maximum(count, min(3, n_neighbours))[:, None]
    return Expected(
        lines,
        variance,
        (1 - STIFFENING**2) * (np.array(likeness.scatter) * units_of(lines)) ** 2,
        variance + _BLEND_ERROR * alone,
        noise,
        support,
        trust * np.minimum(count / min(3, n_neighbours), 1),
        informs,
    )


def units_of(lines: np.ndarray) -> np.ndarray:
    """What the scales of a `Likeness` are shares of."""
    units = abs(lines) + 1
    units[..., :3] = lines[..., [0, 2, 2]]
    return units


@helper
def _unit(line: np.ndarray, parameter: int) -> float:
    return line[0] if parameter == 0 else line[2] if parameter < 3 else abs(line[parameter]) + 1


@helper
def _apart(member: np.ndarray, track: np.ndarray, step: np.ndarray) -> float:
    """The squared distance of a neighbour's line, which comes with its variances, from a track."""
    distance = 0.0
    for parameter in range(3):
        unit = (_unit(member[0], parameter) + _unit(track, parameter)) / 2
        square = (member[0, parameter] - track[parameter]) ** 2 / (
            2 * (step[parameter] * unit) ** 2 + member[1, parameter]
        )
        distance += square if parameter else min(square, _MOST_FOR_BRIGHTNESS)
    return distance


@helper
def _weigh_in(track: np.ndarray, line: np.ndarray, size: float, sign: float) -> float:
    """Add a line to a track's mean, or take it out. Returns the new size."""
    size += sign
    for parameter in range(len(track) if size > 0 else 0):
        mean = track[parameter] if size - sign > 0 else 0.0
        track[parameter] = mean + sign * (line[parameter] - mean) / size
    return size


@helper
def _nearest_track(
    member: np.ndarray, tracks: np.ndarray, sizes: np.ndarray, claims: np.ndarray, step: np.ndarray
) -> tuple[int, float]:
    best, least = -1, _SAME_LINE
    for track in range(len(tracks)):
        if sizes[track] > 0 and abs(member[0, 1] - tracks[track, 1]) < _FAR * (1 + tracks[track, 2]):
            # Of two tracks at one distance, the fuller is the likelier.
            distance = _apart(member, tracks[track], step) + 2 / sizes[track]
            if distance < min(least, claims[track]):
                best, least = track, distance
    return best, least


@helper
def _link(
    members: np.ndarray,
    count: int,
    slots: np.ndarray,
    tracks: np.ndarray,
    sizes: np.ndarray,
    n_tracks: int,
    step: np.ndarray,
    claims: np.ndarray,
) -> int:
    """Give each of a neighbour's lines the nearest track that no nearer line has, or a new one."""
    for track in range(n_tracks):
        if slots[track] >= 0:  # Take back what an earlier pass gave it.
            sizes[track] = _weigh_in(tracks[track], members[slots[track], 0], sizes[track], -1.0)
        slots[track], claims[track] = -1, _SAME_LINE
    for first in range(count):
        slot = np.int64(first)
        while slot >= 0:  # A line that loses its track looks for another.
            best, least = _nearest_track(members[slot], tracks[:n_tracks], sizes, claims, step)
            if best < 0:
                best = 0
                while best < n_tracks and (sizes[best] > 0 or slots[best] >= 0):
                    best += 1
                n_tracks = max(n_tracks, best + 1)
            loser = slots[best]
            slots[best], claims[best] = slot, least
            slot = loser
    for track in range(n_tracks):
        if slots[track] >= 0:
            sizes[track] = _weigh_in(tracks[track], members[slots[track], 0], sizes[track], 1.0)
    return n_tracks


@helper
def _plane(
    members: np.ndarray,
    slots: np.ndarray,
    offsets: np.ndarray,
    parameter: int,
    centre: float,
    scatter: float,
    gradient: float,
) -> tuple[float, float]:
    """The value at the origin of a plane through a track, whose slopes have a prior; and its variance."""
    total = up = right = value = up_value = right_value = up_right = squares = count = 0.0
    up_up = right_right = 1 / gradient**2
    for neighbour in range(len(slots)):
        if slots[neighbour] >= 0:
            member, dy, dx = (
                members[neighbour, slots[neighbour]],
                offsets[neighbour, 0],
                offsets[neighbour, 1],
            )
            weight, datum = 1 / (scatter * scatter + member[1, parameter]), member[0, parameter] - centre
            total, up, right, value = (
                total + weight,
                up + weight * dy,
                right + weight * dx,
                value + weight * datum,
            )
            up_up, right_right, up_right = (
                up_up + weight * dy * dy,
                right_right + weight * dx * dx,
                up_right + weight * dy * dx,
            )
            up_value, right_value = up_value + weight * dy * datum, right_value + weight * dx * datum
            squares, count = squares + weight * datum * datum, count + 1
    determinant = max(up_up * right_right - up_right * up_right, 1e-12 * up_up * right_right)
    by_up, by_right = (
        (up * right_right - right * up_right) / determinant,
        (right * up_up - up * up_right) / determinant,
    )
    precision = max(total - by_up * up - by_right * right, 1e-12 * total)
    origin = (value - by_up * up_value - by_right * right_value) / precision
    tilt = (
        up_value**2 * right_right - 2 * up_value * right_value * up_right + right_value**2 * up_up
    ) / determinant
    chi2 = squares - tilt - origin * origin * precision
    # Where the neighbours disagree among themselves, the sky is rougher than is typical.
    local = max((_LOCAL_FREEDOM + chi2) / (_LOCAL_FREEDOM + count - 1), 1.0)
    return centre + origin, local * (scatter * scatter + 1 / precision)


@kernel
def _predict(
    theirs: np.ndarray,
    offsets: np.ndarray,
    scales: np.ndarray,
    own: np.ndarray,
    noise: np.ndarray,
    step: np.ndarray,
    scatter: np.ndarray,
    slots: np.ndarray,
    members: np.ndarray,
    scratch: np.ndarray,
    lines: np.ndarray,
    variances: np.ndarray,
    sizes: np.ndarray,
) -> None:
    n_neighbours, each = theirs.shape[1], theirs.shape[3]
    for row in range(len(theirs)):
        tracks, n_tracks = lines[row], ZERO
        for neighbour in range(n_neighbours):
            for track in range(slots.shape[1]):
                slots[neighbour, track] = -1
            for slot in range(count_present(theirs[row, neighbour])):
                line, member = theirs[row, neighbour, slot], members[neighbour, slot]
                octave = min(max(int(math.log2(line[2]) + 3.5), 0), len(noise) - 1)
                for parameter in range(each):
                    member[0, parameter] = line[parameter] * (
                        scales[row, neighbour] if parameter == 0 else 1.0
                    )
                for parameter in range(each):
                    member[1, parameter] = (
                        own[parameter]
                        * noise[octave]
                        * _unit(member[0], parameter) ** 2
                        / (line[2] * line[0] ** 2)
                    )
        for turn in range(2 * n_neighbours):  # The second pass undoes what the order did in the first.
            neighbour = turn % n_neighbours
            count = count_present(theirs[row, neighbour])
            n_tracks = _link(
                members[neighbour], count, slots[neighbour], tracks, sizes[row], n_tracks, step, scratch[0]
            )
        for track in range(n_tracks):
            line = tracks[track]
            for parameter in range(each):
                scratch[1, parameter] = _unit(line, parameter)
            for parameter in range(each):
                unit, centre = scratch[1, parameter], line[parameter]
                line[parameter], variances[row, track, parameter] = (
                    _plane(
                        members,
                        slots[:, track],
                        offsets,
                        parameter,
                        centre,
                        scatter[parameter] * unit,
                        step[parameter] * unit,
                    )
                    if sizes[row, track]
                    else (np.nan, np.nan)
                )
                if parameter != 1 and line[parameter] < centre / 4:  # A plane may not run below zero.
                    line[parameter] = centre / 4


@kernel
def _match(
    rows: np.ndarray,
    components: np.ndarray,
    lines: np.ndarray,
    variances: np.ndarray,
    slacks: np.ndarray,
    noises: np.ndarray,
    supports: np.ndarray,
    takers: np.ndarray,
    matches: np.ndarray,
    support: np.ndarray,
    distances: np.ndarray,
    priors: np.ndarray,
) -> None:
    each = components.shape[2]
    for fit in range(len(rows)):
        row, values = rows[fit], components[fit]
        count, n_expected, nearest = count_present(values), count_present(lines[row]), distances[fit]
        for other in range(n_expected):
            takers[other] = -1
        for first in range(count):
            slot = np.int64(first)
            while slot >= 0:  # A component that loses its match looks for another.
                best, least = -1, 2 * _SAME_LINE
                for other in range(n_expected):
                    distance = (
                        -4 * math.log(supports[row, other] + 1e-9)
                        if abs(values[slot, 1] - lines[row, other, 1]) < _FAR * (1 + values[slot, 2])
                        else np.inf
                    )
                    for parameter in range(3):
                        square = (values[slot, parameter] - lines[row, other, parameter]) ** 2 / slacks[
                            row, other, parameter
                        ]
                        distance += square if parameter else min(square, _MOST_FOR_BRIGHTNESS)
                    if distance < least and (takers[other] < 0 or distance < nearest[takers[other]]):
                        best, least = other, distance
                matches[fit, slot], nearest[slot] = best, least
                if best < 0:
                    break
                loser = takers[best]
                takers[best] = slot
                slot = loser
        for place in range(count):
            other, prior, nearest[place] = matches[fit, place], priors[fit, place], 0.0
            if other >= 0:
                for parameter in range(each):
                    prior[parameter], prior[each + parameter] = (
                        lines[row, other, parameter],
                        1 / variances[row, other, parameter],
                    )
                prior[-1], support[fit, place] = noises[row, other], supports[row, other]
                nearest[place] = prior_cost(values[place], prior)[0]
