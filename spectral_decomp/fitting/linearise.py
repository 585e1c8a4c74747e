"""The compiled solver's objective and its normal equations, for one group of components.

cost = sum(weight**2 (data - lines)**2) - |what the best baseline takes off|.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit import helper
from ..numerics import dot, span
from ..profiles.base import Profile, derivatives
from ..profiles.base import size as n_parameters
from .model import add_model, support


class Work(NamedTuple):
    """Buffers, allocated once for a batch."""

    target: np.ndarray  # Weighted data, less every group but the one being fitted.
    residual: np.ndarray
    slope: np.ndarray  # In absorption: the weight, times the light that is left.
    basis: np.ndarray  # Weighted derivatives: (parameter, channel).
    supports: np.ndarray
    modes: np.ndarray  # C^-1 L W, as `Baselines` defines them.
    pulls: np.ndarray  # The whitened pulls on the baseline: of the target, and of the residual.
    overlaps: np.ndarray  # basis @ modes'.
    normal: np.ndarray
    factor: np.ndarray
    gradient: np.ndarray
    step: np.ndarray
    trial: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    left: np.ndarray  # One number: the work that the current spectrum may still take.
    counts: np.ndarray  # Of the search's fits and steps.


class Spectrum(NamedTuple):
    """One fit's data, besides the target."""

    weight: np.ndarray
    curved: np.ndarray  # Where the data are the model's second derivative. It may be empty.
    continuum: np.ndarray
    level: float
    low: int
    high: int


@helper
def evaluate(profile: Profile, values: np.ndarray, spectrum: Spectrum, work: Work) -> tuple[float, float]:
    """Fill the residual and the basis. Returns chi-square under the group, and the cost from that of none."""
    target, residual, weight = work.target, work.residual, spectrum.weight
    start, stop = spectrum.high, spectrum.low
    for component in range(len(values)):
        first, last = support(
            profile, values[component, 1], values[component, 2], spectrum.low, spectrum.high
        )
        work.supports[component, 0], work.supports[component, 1] = first, last
        start, stop = min(start, first), max(stop, last)
    absorbs = len(spectrum.continuum) > 0
    for channel in span(start, stop):
        residual[channel] = 0.0 if absorbs else target[channel]
    if absorbs:
        add_model(profile, residual, values, -1 / spectrum.level, spectrum.low, spectrum.high)
        for channel in span(start, stop):
            full = weight[channel] * spectrum.continuum[channel]
            light = full * math.exp(residual[channel])
            residual[channel], work.slope[channel] = target[channel] - full + light, light / spectrum.level
    for component in range(len(values)):
        line, rows = values[component], work.basis[n_parameters(profile) * component :]
        first, last = work.supports[component, 0], work.supports[component, 1]
        derivatives(profile, line, work.slope if absorbs else weight, first, last, rows)
        curve(line, spectrum.curved, first, last, rows)
        shape, amplitude = rows[0], line[0]
        for channel in span(first, first if absorbs else last):
            residual[channel] -= amplitude * shape[channel]
    chi2 = bare = 0.0
    for channel in span(start, stop):
        chi2 += residual[channel] * residual[channel]
        bare += target[channel] * target[channel]
    cost = chi2 - bare
    for mode in range(len(work.modes)):
        along, pull = work.modes[mode], work.pulls[0, mode]
        for channel in span(start, stop):
            pull -= along[channel] * (target[channel] - residual[channel])
        work.pulls[1, mode], cost = pull, cost - pull * pull
    return chi2, cost


@helper
def curve(line: np.ndarray, curved: np.ndarray, start: int, stop: int, rows: np.ndarray) -> None:
    """Turn a Gaussian's derivatives into those of its second derivative, in the curved channels."""
    inverse = 1 / line[2]
    for channel in span(start, min(stop, len(curved))):
        if curved[channel]:
            offset = (channel - line[1]) * inverse
            square, value = offset * offset, rows[0, channel] * inverse * inverse
            rows[0, channel] = value * (square - 1)
            rows[1, channel] = line[0] * inverse * value * offset * (square - 3)
            rows[2, channel] = line[0] * inverse * value * (square * (square - 5) + 2)


@helper
def normal_equations(profile: Profile, values: np.ndarray, work: Work) -> None:
    """After `evaluate`, fill the gradient and the lower triangle of the normal matrix."""
    each = n_parameters(profile)
    _sum_products(profile, len(values), work)
    for row in range(each * len(values) if len(work.modes) else 0):
        low, high = work.supports[row // each, 0], work.supports[row // each, 1]
        for mode in range(len(work.modes)):
            overlap = work.overlaps[mode, row] = dot(work.basis[row], work.modes[mode], low, high)
            work.gradient[row] -= overlap * work.pulls[1, mode]
            for column in range(row + 1):
                work.normal[row, column] -= overlap * work.overlaps[mode, column]


@helper
def _sum_products(profile: Profile, count: int, work: Work) -> None:
    basis, normal, residual, supports = work.basis, work.normal, work.residual, work.supports
    each = n_parameters(profile)
    for one in range(count):
        work.left[0] -= (supports[one, 1] - supports[one, 0] + 2 * count) * (count + 3)
        row = each * one
        a, m, s = basis[row], basis[row + 1], basis[row + 2]
        ar = mr = sr = aa = ma = mm = sa = sm = ss = 0.0
        for channel in span(supports[one, 0], supports[one, 1]):
            ar += a[channel] * residual[channel]
            mr += m[channel] * residual[channel]
            sr += s[channel] * residual[channel]
            aa += a[channel] * a[channel]
            ma += m[channel] * a[channel]
            mm += m[channel] * m[channel]
            sa += s[channel] * a[channel]
            sm += s[channel] * m[channel]
            ss += s[channel] * s[channel]
        work.gradient[row], work.gradient[row + 1], work.gradient[row + 2] = ar, mr, sr
        normal[row, row], normal[row + 1, row], normal[row + 1, row + 1] = aa, ma, mm
        normal[row + 2, row], normal[row + 2, row + 1], normal[row + 2, row + 2] = sa, sm, ss
        for other in range(one):  # Nine sums in one pass load each value once.
            column = each * other
            b, n, t = basis[column], basis[column + 1], basis[column + 2]
            ab = an = at = mb = mn = mt = sb = sn = st = 0.0
            for channel in span(
                max(supports[one, 0], supports[other, 0]), min(supports[one, 1], supports[other, 1])
            ):
                ab += a[channel] * b[channel]
                an += a[channel] * n[channel]
                at += a[channel] * t[channel]
                mb += m[channel] * b[channel]
                mn += m[channel] * n[channel]
                mt += m[channel] * t[channel]
                sb += s[channel] * b[channel]
                sn += s[channel] * n[channel]
                st += s[channel] * t[channel]
            normal[row, column], normal[row, column + 1], normal[row, column + 2] = ab, an, at
            normal[row + 1, column], normal[row + 1, column + 1], normal[row + 1, column + 2] = mb, mn, mt
            normal[row + 2, column], normal[row + 2, column + 1], normal[row + 2, column + 2] = sb, sn, st
    for row in range(each * count if each > 3 else 0):  # The profile's further parameters.
        own = supports[row // each]
        if row % each >= 3:
            work.gradient[row] = dot(basis[row], residual, own[0], own[1])
        for column in range(row + 1):
            if max(row % each, column % each) >= 3:
                low, high = max(own[0], supports[column // each, 0]), min(own[1], supports[column // each, 1])
                normal[row, column] = dot(basis[row], basis[column], low, high)
