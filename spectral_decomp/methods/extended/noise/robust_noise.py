"""A noise estimate that needs no line-free channel, and shares precision between pixels."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ....fitting.noise_model import NoiseModel
from ....jit import helper, kernel
from ....numerics import middle_value, span

BOX_WIDTHS = (1, 3, 9, 27, 81)  # Steps of three miss little of a line's S/N.
MASK_LIMIT = 3.3  # Deviations at which a running mean is taken for a line.
LEAST_FREE_CHANNELS = 80  # They give the rms to 8%.
_CLIP, _CLIPPED_VARIANCE = 3.5, 0.9939  # That of a normal variable, cut there.
_DIFFERENCE_COST = 2.3  # Third differences need this many times the channels for the same precision.


class Estimates(NamedTuple):
    rms: np.ndarray
    freedom: np.ndarray  # Independent channels behind each estimate.
    roughness: np.ndarray  # The rms of third differences, scaled to equal that of white noise.
    free: np.ndarray  # The line-free channels.


def robust_noise(
    values: np.ndarray, correlation: np.ndarray, rms_per_roughness: float, least_roughness: float = 0.0
) -> Estimates:
    """The rms of each row of `values`, where NaN is blank.

    Third differences, which a resolved line hardly changes, give a first estimate. That finds the
    line-free channels, whose plain rms joins in where there are enough of them.
    """
    limits = _box_limits(correlation) * rms_per_roughness
    measured, free = np.empty((len(values), 4)), np.empty(values.shape, bool)
    _measure(
        np.ascontiguousarray(values),
        np.array(BOX_WIDTHS),
        limits,
        least_roughness,
        np.empty(values.shape[1] + 1),
        free,
        measured,
    )
    roughness, n_differences, plain, n_free = measured.T
    indirect = roughness * rms_per_roughness
    scatter = 2 * correlation @ correlation - 1
    error = np.sqrt(0.5 * scatter / np.maximum(n_free, 1) + 0.5 / np.maximum(n_differences, 1))
    tolerance = 1.15 + 4 * error
    direct = (
        (n_free >= LEAST_FREE_CHANNELS) & (n_free >= 0.2 * n_differences) & (plain < tolerance * indirect)
    )
    # Faint lines raise the plain rms, and a change of the correlation misleads the other. Where the
    # two agree, their mean suffers half of either.
    both = np.where(abs(plain - indirect) < 3 * error * indirect, (plain + indirect) / 2, plain)
    rms = np.where(direct, both, indirect)
    freedom = np.maximum(direct * n_free / scatter, n_differences / _DIFFERENCE_COST)
    return Estimates(np.where((rms > 0) & (rms < np.inf), rms, np.nan), freedom, roughness, free)


def _box_limits(correlation: np.ndarray) -> np.ndarray:
    lags = np.arange(len(correlation))
    variances = np.array([2 * np.maximum(width - lags, 0) @ correlation - width for width in BOX_WIDTHS])
    return MASK_LIMIT * np.sqrt(np.maximum(variances, 0.5))


def line_free(standard: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """The channels where no running mean stands out, for values in units of their noise."""
    free = np.isfinite(standard)
    _mask_lines(
        standard, np.array(BOX_WIDTHS), _box_limits(correlation), np.empty(standard.shape[1] + 1), free
    )
    return free


def roughness_of(values: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's clipped rms of differences, scaled to that of white noise, and its degrees of freedom."""
    measured = np.empty((len(values), 2))
    _measure_roughness(np.diff(values, order - 3), np.empty(values.shape[1] + 1), measured)
    scale = math.sqrt(20 / math.comb(2 * order, order))
    return scale * measured[:, 0], measured[:, 1] / (_DIFFERENCE_COST * math.sqrt(order / 3))


def noise_of(values: np.ndarray, model: NoiseModel) -> tuple[np.ndarray, np.ndarray]:
    """Each row's rms under a noise model, and the number of independent channels behind it."""
    correlation = model.channel_correlation
    if model.difference_order > 3:
        roughness, freedom = roughness_of(values, model.difference_order)
        return np.where(roughness > 0, roughness * model.rms_per_roughness, np.nan), freedom
    rms, freedom, *_ = robust_noise(values, correlation, model.rms_per_roughness)
    if not len(model.quiet_channels):
        return rms, freedom
    quiet = values[:, model.quiet_channels]
    count = np.isfinite(quiet).sum(axis=1)
    plain = np.sqrt(np.nansum(quiet**2, axis=1) / np.maximum(count, 1))
    # A spectrum may have a line of its own in those channels.
    trusted = (plain > 0) & ~(plain > 2 * rms)
    independent = np.maximum(count / (2 * correlation @ correlation - 1), 1)
    return np.where(trusted, plain, rms), np.where(trusted, independent, freedom)


def pool_with_neighbours(rms: np.ndarray, freedom: np.ndarray, stride: int) -> tuple[np.ndarray, float]:
    """Draw each pixel's rms towards its neighbours', as far as the map's real scatter allows.

    Returns the map, and the typical number of independent channels behind it.
    """
    known = np.isfinite(rms)
    if known.sum() < 9:
        return rms, float(np.median(freedom[known])) if known.any() else math.inf
    freedom = np.maximum(freedom, 1)
    variance = 0.5 / freedom
    own = np.log(rms) - 1.5 * np.log1p(-2 / (9 * freedom))  # So that its median is unbiased.
    local = _local_median(own, stride)
    deviation = own - local
    typical = float(np.median(variance[known]))
    # The 80th percentile, since each pixel is itself among those whose median is taken.
    real = max(float(np.quantile(abs(deviation[known]), 0.8) / 1.2816) ** 2 - typical, 0.0)
    score = deviation / np.sqrt(real + variance)
    kept = np.where(
        (score > 3.5) | (score < -6), 1.0, real / (real + variance)
    )  # The logarithm has a long low tail.
    left = typical * (real + typical / 12) / (real + typical)
    return np.exp(local + kept * deviation), 0.5 / left


def _local_median(image: np.ndarray, stride: int) -> np.ndarray:
    """The median of 5 by 5 pixels, `stride` apart, ignoring NaN."""
    reach = 2 * stride
    padded = np.pad(image, reach, constant_values=np.nan)
    windows = np.lib.stride_tricks.sliding_window_view(padded, (2 * reach + 1,) * 2)[..., ::stride, ::stride]
    result = np.empty(image.shape)
    for row, line in enumerate(windows):
        near = line.reshape(len(line), -1)
        result[row], count = _row_medians(near)
        # Noise climbs towards a map's edge, where all neighbours lie inward. Opposite pairs see no slope.
        edge = np.flatnonzero(count < near.shape[1])
        paired, n_paired = _row_medians(near[edge] + near[edge, ::-1])
        result[row, edge] = np.fmax(result[row, edge], np.where(n_paired >= 3, paired / 2, np.nan))
    if stride == 1:
        return result
    # Each of the interleaved grids has medians of its own, which would show as a pattern.
    known = np.isfinite(image)
    sums, counts = (ndimage.uniform_filter(np.where(known, part, 0), stride | 1) for part in (result, 1.0))
    return sums / np.where(known, counts, np.nan)


def _row_medians(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ordered, count, rows = np.sort(values, axis=1), np.isfinite(values).sum(axis=1), np.arange(len(values))
    return (ordered[rows, (count - 1) // 2] + ordered[rows, count // 2]) / 2, count


@helper
def _roughness(spectrum: np.ndarray, sizes: np.ndarray) -> tuple[float, int]:
    count = 0
    for channel in range(len(spectrum) - 3):
        outer, inner = (
            spectrum[channel + 3] - spectrum[channel],
            spectrum[channel + 2] - spectrum[channel + 1],
        )
        sizes[count] = abs(outer - 3 * inner) / math.sqrt(20)
        count += not math.isnan(outer - inner)
    if count < 2:
        return np.nan, count
    level = middle_value(sizes, count, count // 2) / 0.6745
    level = level * (1 + 2 / math.sqrt(count)) if level > 0 else np.inf  # Coarsely quantised data.
    for _ in range(2):
        total, kept, limit = 0.0, 0, _CLIP * level
        for index in span(0, count):
            total += sizes[index] * sizes[index] if sizes[index] <= limit else 0.0
            kept += sizes[index] <= limit
        level = math.sqrt(total / max(kept, 1) / _CLIPPED_VARIANCE)
    return level, count


@helper
def _free_roughness(spectrum: np.ndarray, free: np.ndarray, limit: float) -> tuple[float, int]:
    total, count = 0.0, 0
    second, third, fourth, last_free = spectrum[1:], spectrum[2:], spectrum[3:], free[3:]
    for channel in range(len(fourth)):
        size = abs(fourth[channel] - spectrum[channel] - 3 * (third[channel] - second[channel])) / math.sqrt(
            20
        )
        used = free[channel] & last_free[channel] & (size <= limit)
        total, count = total + (size * size if used else 0.0), count + used
    return math.sqrt(total / max(count, 1) / _CLIPPED_VARIANCE), count


@helper
def _mask_boxes(spectrum: np.ndarray, width: int, limit: float, sums: np.ndarray, free: np.ndarray) -> None:
    """Mask every run of `width` free channels whose sum passes `limit`, and its wings."""
    total = sums[0] = 0.0
    for channel in range(len(spectrum)):
        total += spectrum[channel] if free[channel] else 0.0
        sums[channel + 1] = total
    wing, done, ahead = 2 + width // 3, 0, sums[width:]
    for start in range(len(ahead)):
        if abs(ahead[start] - sums[start]) > limit:
            for channel in span(max(start - wing, done), min(start + width + wing, len(free))):
                free[channel] = False
            done = start + width + wing


@kernel
def _measure(
    values: np.ndarray,
    widths: np.ndarray,
    limits: np.ndarray,
    least_roughness: float,
    scratch: np.ndarray,
    frees: np.ndarray,
    measured: np.ndarray,
) -> None:
    for row in range(len(values)):
        spectrum, free = values[row], frees[row]
        roughness, n_differences = _roughness(spectrum, scratch)
        for channel in range(len(spectrum)):
            free[channel] = not math.isnan(spectrum[channel])
        for box in range(len(widths)):
            _mask_boxes(spectrum, widths[box], limits[box] * max(roughness, least_roughness), scratch, free)
        total, n_free = 0.0, 0
        for channel in range(len(spectrum)):
            total += spectrum[channel] * spectrum[channel] if free[channel] else 0.0
            n_free += free[channel]
        # The flanks of narrow lines have raised the roughness.
        quiet, n_quiet = _free_roughness(spectrum, free, _CLIP * roughness)
        if n_quiet >= max(12, 0.4 * n_differences) and quiet > 0:
            roughness, n_differences = quiet, n_quiet
        measured[row, 0], measured[row, 1] = roughness, n_differences
        measured[row, 2], measured[row, 3] = math.sqrt(total / max(n_free, 1)), n_free


@kernel
def _measure_roughness(values: np.ndarray, scratch: np.ndarray, measured: np.ndarray) -> None:
    for row in range(len(values)):
        measured[row, 0], measured[row, 1] = _roughness(values[row], scratch)


@kernel
def _mask_lines(
    values: np.ndarray, widths: np.ndarray, limits: np.ndarray, scratch: np.ndarray, free: np.ndarray
) -> None:
    for row in range(len(values)):
        for box in range(len(widths)):
            _mask_boxes(values[row], widths[box], limits[box], scratch, free[row])
