"""The moves. Each makes a trial from the best state, and says how far chi-square might fall by it."""

import math
from typing import NamedTuple

import numpy as np

from ....fitting.batch import GROUP_REACH
from ....jit import helper
from ....profiles.gaussian import gaussian
from .. import constants
from .filters import PeakBuffers
from .matching import squared_distance
from .observation import distortion, find_peaks, projection, start_line
from .penalties import variance_factor
from .pixel import Pixel
from .state import (
    CHI2,
    COUNT,
    N_NEIGHBOURS,
    PASS,
    PENALTY,
    UNMATCHED,
    WALD,
    Neighbours,
    Search,
    State,
    copy_line,
    sort_lines,
)

# In the order in which a pass tries them.
STAY, REFIT, DROP, ADOPT_LINE, ADOPT_FIT, ADD, SPLIT, EARLIER_FIT = range(N_MOVES := 8)
NO_HOPE = -np.inf
_LINES_IN_A_REFIT = 16
# Two lines in place of one, as (amplitude, shift, width) in units of the old one's.
_LEFT_TAIL = [[0.95, 0.25, 0.8], [0.35, -1.3, 0.7]]
_RIGHT_TAIL = [[0.95, -0.25, 0.8], [0.35, 1.3, 0.7]]
_EVEN = [[0.75, -0.7, 0.7], [0.75, 0.7, 0.7]]
_CORE_AND_WINGS = [[0.6, 0.0, 0.6], [0.45, 0.0, 1.5]]
_SPLITS = np.array([_LEFT_TAIL, _RIGHT_TAIL, _EVEN, _CORE_AND_WINGS])


def moves_up_to(last: int) -> int:
    """As `Search.moves` has them."""
    return 2 ** (last + 1) - 1


class Buffers(NamedTuple):
    pairs: np.ndarray  # For `match`.
    peaks: PeakBuffers


@helper
def _overlap(one: np.ndarray, other: np.ndarray) -> float:
    """The correlation of two Gaussians."""
    variance = one[2] * one[2] + other[2] * other[2]
    return math.sqrt(2 * one[2] * other[2] / variance) * gaussian((one[1] - other[1]) / math.sqrt(variance))


@helper
def _blend_of(line: np.ndarray, lines: np.ndarray, skipped: int) -> int:
    """The slot of the line that overlaps this one most, or -1 if none does much."""
    most = constants.BLENDED
    found = -1
    for slot in range(len(lines)):
        overlap = _overlap(line, lines[slot])
        if line[2] + lines[slot, 2] < 2:  # Channels blend narrow lines as if their sigmas were 1.
            overlap = gaussian((line[1] - lines[slot, 1]) / math.sqrt(2))
        if slot != skipped and overlap > most:
            most = overlap
            found = slot
    return found


@helper
def _alike(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether two sets of lines would settle into the same fit."""
    same = len(one) == len(other)
    for slot in range(len(one) if same else 0):
        width = constants.ALIKE * (one[slot, 2] + other[slot, 2])
        same &= abs(one[slot, 1] - other[slot, 1]) < width and abs(one[slot, 2] - other[slot, 2]) < width / 2
        same &= abs(one[slot, 0] - other[slot, 0]) < constants.ALIKE * (one[slot, 0] + other[slot, 0]) / 2 + 1
    return same


@helper
def _is_taken(partners: np.ndarray, count: int, slot: int) -> bool:
    taken = False
    for own in range(count):
        taken |= partners[own] == slot
    return taken


@helper
def _merge(line: np.ndarray, into: np.ndarray) -> None:
    """Keep their area, centre and spread."""
    share = line[0] * line[2] / (line[0] * line[2] + into[0] * into[2] + 1e-300)
    area = line[0] * line[2] + into[0] * into[2]
    apart = line[1] - into[1]
    into[1] += share * apart
    into[2] = math.sqrt(share * line[2] ** 2 + (1 - share) * (into[2] ** 2 + share * apart * apart))
    into[0] = area / into[2]


@helper
def _cuts_differently(search: Search, near: Neighbours, best: State, neighbour: int) -> bool:
    """Whether a neighbour has other lines in a blend, and is the first with such a fit."""
    lines = best.lines[: int(best.totals[COUNT])]
    theirs = near.lines[neighbour, : near.counts[neighbour]]
    partners = best.partners[neighbour]
    differs = False
    for slot in range(len(lines)):
        if partners[slot] < 0:
            differs |= _blend_of(lines[slot], lines, slot) >= 0
        else:
            partner = theirs[partners[slot]]
            square = squared_distance(search.metric, near.offsets[neighbour], lines[slot], partner)
            differs |= square > constants.FAR_APART
    for slot in range(len(theirs)):
        differs |= (
            not _is_taken(partners, len(lines), slot) and _blend_of(theirs[slot], lines, -len(lines) - 1) >= 0
        )
    for other in range(neighbour if differs else 0):
        differs &= not _alike(theirs, near.lines[other, : max(near.counts[other], 0)])
    return differs


@helper
def _is_new(near: Neighbours, best: State, neighbour: int, slot: int) -> bool:
    """Whether a neighbour's line has no partner here, and no earlier neighbour has offered its like."""
    count = int(best.totals[COUNT])
    new = not _is_taken(best.partners[neighbour], count, slot)
    for other in range(neighbour if new else 0):
        for index in range(near.counts[other]):
            new &= not _alike(near.lines[neighbour, slot : slot + 1], near.lines[other, index : index + 1])
    return new


@helper
def count_trials(
    move: int, search: Search, pixel: Pixel, near: Neighbours, best: State, buffers: Buffers
) -> int:
    count = int(best.totals[COUNT])
    if move == ADD and search.screens.add_share == np.inf:
        return 0
    if move == ADD:
        return find_peaks(pixel, search, best, search.screens.add_share, buffers.peaks)
    if move == ADOPT_LINE:
        most = 0
        for neighbour in range(N_NEIGHBOURS):
            most = max(most, near.counts[neighbour])
        return N_NEIGHBOURS * most
    if move == REFIT:
        return -(-count // _LINES_IN_A_REFIT)
    return count if move == DROP else 2 * count if move == SPLIT else N_NEIGHBOURS if move == ADOPT_FIT else 1


@helper
def propose(
    move: int,
    index: int,
    number: int,
    search: Search,
    pixel: Pixel,
    near: Neighbours,
    best: State,
    trial: State,
    peaks: np.ndarray,
) -> tuple[float, float, float]:
    """Make a move's trial in pass `number`. Returns the hoped-for fall, and the channels to refit."""
    count = int(best.totals[COUNT])
    source = best.lines[:count]
    lines = trial.lines
    hope = np.inf
    low = -np.inf
    high = np.inf
    slot = index // 2 if move == SPLIT else index
    line = search.new_line
    if move in (DROP, SPLIT):
        if slot >= count or source[slot, PASS] < number - 1 or (move == SPLIT and index % 2 and search.pulls):
            return NO_HOPE, low, high
        line = source[slot]
    if move == REFIT:
        low = source[min(index * _LINES_IN_A_REFIT, count - 1), 1] if index else low
        high = (
            source[(index + 1) * _LINES_IN_A_REFIT - 1, 1]
            if (index + 1) * _LINES_IN_A_REFIT < count
            else high
        )
    elif move == DROP:
        hope = search.screens.drop_margin - line[WALD]
        if -hope > line[PENALTY] + N_NEIGHBOURS * line[UNMATCHED]:
            return NO_HOPE, low, high
    elif move == ADOPT_LINE:
        neighbour = index % N_NEIGHBOURS
        slot = index // N_NEIGHBOURS
        if slot >= near.counts[neighbour] or not _is_new(near, best, neighbour, slot):
            return NO_HOPE, low, high
        line = near.lines[neighbour, slot]
    elif move == ADOPT_FIT:
        if number > 1 or near.counts[index] < 0 or not _cuts_differently(search, near, best, index):
            return NO_HOPE, low, high
        source = near.lines[index, : near.counts[index]]
        hope = search.screens.other_cut_share * abs(best.totals[CHI2]) + 2 * search.costs.unmatched
    elif move == EARLIER_FIT:
        earlier = near.lines[N_NEIGHBOURS, : max(near.counts[N_NEIGHBOURS], 0)]
        if number or not len(earlier) or _alike(earlier, source):
            return NO_HOPE, low, high
        source = earlier
    way = 0
    if move == SPLIT:
        skew, sharpness = distortion(pixel, best, line)
        hope = (skew * skew + sharpness * sharpness) / search.screens.split_share
        by_skew = (abs(skew) > abs(sharpness)) != (index % 2 == 1)
        way = int(skew > 0) if by_skew else 2 + int(sharpness > 0)
        if hope < search.costs.blended / search.costs.beams:
            return NO_HOPE, low, high
    count = len(source)
    for own in range(count):
        copy_line(source[own], lines[own])
    added = lines[count]
    copy_line(line, added)
    if move == DROP:
        host = _blend_of(line, source, slot)
        if host >= 0:
            _merge(line, lines[host])
        lines[slot, 1] = np.inf
    elif move == ADOPT_LINE:
        product, norm = projection(pixel, best, line)
        added[0] = (line[0] + max(product / norm, 0.0)) / 2
        hope = added[0] * (2 * product - added[0] * norm) + 1
    elif move == ADD:
        for column in range(3):
            added[column] = peaks[index, column]
        start_line(pixel, best, added)
        hope = peaks[index, 3] * variance_factor(search.costs, added[2]) / search.screens.add_share
        line = added
    elif move == SPLIT:
        for half in range(2):
            target = added if half else lines[slot]
            target[0] = line[0] * _SPLITS[way, half, 0]
            target[1] = line[1] + line[2] * _SPLITS[way, half, 1]
            target[2] = line[2] * _SPLITS[way, half, 2]
    if move in (DROP, ADOPT_LINE, ADD, SPLIT):
        low = line[1] - GROUP_REACH * line[2]
        high = line[1] + GROUP_REACH * line[2]
        count += move != DROP
    trial.totals[COUNT] = sort_lines(lines, count)
    return hope, low, high
