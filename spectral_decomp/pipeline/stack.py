"""Average the spectra of each bin of a map, after shifting each by its own velocity."""

import functools
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable

from ..cubes.frame import Frame
from ..cubes.given_velocities import check_sky, velocity_map
from ..cubes.window import Window
from ..exceptions import warn
from ..execution.portable import OnMap
from ..execution.run import Made, Run
from ..fitting.shifting import correlation_at, shifted
from ..methods.extended.baseline.first_estimate import levelled
from ..profiles.base import is_within_band
from ..results.decomposition import Decomposition
from .call import begin
from .flux import sky_of_result
from .moment_mask import Sky
from .noise import measure_noise
from .recognition import contents_for
from .spectra import relative_noise

_TILES_AT_ONCE = 256  # Their sums are held until all of them are done.
COLUMNS = {
    "bin": "Label of the bin",
    "n_spectra": "Spectra that were averaged",
    "axis": "Offset from each spectrum's given velocity",
    "spectrum": "Mean by inverse variance, without baselines; NaN where no spectrum has data",
    "noise": "One-sigma error of each channel of that mean",
}


def stack(cube: Any, velocity: Any, bins: Any, fit: Decomposition | None, options: dict[str, Any]) -> QTable:
    with begin("stack", cube, options, fit) as (run, call):
        frame = call.frame
        velocities = velocity_map(velocity, frame, "velocity")
        labels = _labels(bins, frame)
        if fit is None:
            sky = Sky(call, measure_noise(run, call))
        else:
            sky = sky_of_result(run, call, contents_for(fit, frame, call.source))
        centres = call.placement.centre(call.placement.fitted(frame.axis.channel_of(velocities)))
        wanted = (labels > 0) & np.isfinite(centres) & (call.region.values if call.region else True)
        wanted &= _within_band(centres, wanted, frame)
        names = np.unique(labels[labels > 0])
        rows = np.where(wanted, np.searchsorted(names, labels), -1)
        first = -int(np.rint(centres[wanted].max()))
        length = len(frame.axis) - int(np.rint(centres[wanted].min())) - first
        stacker = _Stacker(sky, OnMap(rows), OnMap(centres), first, length)
        counts, sums = _summed(run, stacker, call.grid.counts(wanted), len(names))
    axis = frame.axis.converted(velocities.unit)
    step = np.sign(axis.values[1] - axis.values[0]) * axis.channel_width(np.array((len(axis) - 1) / 2))
    rising = slice(None, None, 1 if step > 0 else -1)
    total, weight, shared_weight = sums[..., rising]
    weight[weight == 0] = np.nan
    sign = 1 if call.continuum is None else -1  # An absorber's values are depths.
    columns = {
        "bin": names,
        "n_spectra": counts,
        "axis": np.tile((step * (first + np.arange(length)))[rising], (len(names), 1)) * axis.unit,
        "spectrum": frame.calibrated(sign * total / weight) * frame.unit,
        "noise": frame.calibrated(np.sqrt(shared_weight) / weight) * frame.unit,
    }
    return QTable(columns, descriptions=list(COLUMNS.values()))


def _labels(bins: Any, frame: Frame) -> np.ndarray:
    """A map of whole numbers, which are positive in the bins."""
    if bins is None:
        return np.ones(frame.shape, np.int64)
    values = np.ma.asarray(getattr(bins, "value", bins))
    if values.shape != frame.shape:
        raise ValueError(
            f"bins has the shape {values.shape}, but the cube's maps have {frame.shape}. Give a map of "
            "labels from 1, such as np.digitize(radius, edges)."
        )
    check_sky(bins, frame, "bins")
    has_unit = getattr(bins, "unit", None) not in (None, u.one)
    if values.dtype.kind in "biuf" and not has_unit:
        values = np.nan_to_num(values.filled(0).astype(float), posinf=0, neginf=0)
        if (values == np.rint(values)).all() and (values > 0).any():
            return values.astype(np.int64)
    raise ValueError(
        "bins must hold whole numbers from 1, and 0 or NaN outside the bins. "
        "Make them with np.digitize(radius, edges)."
    )


def _within_band(centres: np.ndarray, wanted: np.ndarray, frame: Frame) -> np.ndarray:
    inside = is_within_band(centres, len(frame.axis))
    band = f"the band of {frame.axis.values[0]:g} to {frame.axis.values[-1]:g} {frame.axis.unit}"
    if not (wanted & inside).any():
        raise ValueError(f"No pixel of any bin has a velocity within {band}. Check its unit and its zero.")
    if n_outside := np.count_nonzero(wanted & ~inside):
        warn(f"{n_outside:,} spectra are left out, since their velocities lie outside {band}.")
    return inside


def _summed(run: Run, stacker: "_Stacker", work: np.ndarray, n_bins: int) -> tuple[np.ndarray, np.ndarray]:
    """The number of spectra in each bin, and the (sum, bin, channel) sums of `_Stacker.sums`."""
    counts = np.zeros(n_bins, int)
    sums = np.zeros((3, n_bins, stacker.length))
    batches = np.arange(len(work)) // _TILES_AT_ONCE
    for batch in np.unique(batches[work > 0]):
        own_work = work * (batches == batch)
        done = run.gather("stacking", stacker.sums, stacker.sky.call.grid, own_work, stacker.margin)
        for summary in filter(None, done.summaries.values()):
            counts[summary["rows"]] += summary["counts"]
            sums[:, summary["rows"]] += summary["sums"]
    if not counts.any():
        raise ValueError("Every spectrum that has a bin and a velocity is blank. Check both maps.")
    return counts, sums


@dataclass(frozen=True, eq=False)
class _Stacker:
    sky: Sky
    rows: OnMap  # Of the table, and -1 for none.
    centres: OnMap  # The fractional channel that goes to an offset of zero.
    first: int  # The least offset, in channels.
    length: int

    @functools.cached_property
    def margin(self) -> int:
        return int(abs(self.sky.noise.model.sky_correlation[:, :2]).max())

    def sums(self, window: Window) -> Made:
        """Of weight times value, of the weights, and of those times `_sharing`, for a window's bins."""
        call = self.sky.call
        model = self.sky.noise.model
        y, x, rms = self.sky.noise.usable(window)
        wanted = self.rows.at(y, x) >= 0
        y, x, rms = y[wanted], x[wanted], rms[wanted]
        if not len(y):
            return Made()
        values = self.sky.values(y, x, rms)
        if self.sky.fitted is None:
            values = levelled(values, model, rms)
        variance = (rms[:, None] * relative_noise(call, model, y, x, rms)) ** 2
        centres = self.centres.at(y, x)
        values, weights = shifted(values, variance, centres - np.rint(centres))
        rows, row = np.unique(self.rows.at(y, x), return_inverse=True)
        starts = row * self.length - np.rint(centres).astype(int) - self.first
        places = (starts[:, None] + np.arange(values.shape[1])).ravel()
        terms = weights * values, weights, weights * self._sharing(window, y, x)[:, None]
        sums = np.array([np.bincount(places, term.ravel(), len(rows) * self.length) for term in terms])
        counts = np.bincount(row, weights.any(axis=1)).astype(int)
        return Made(None, {"rows": rows, "counts": counts, "sums": sums.reshape(3, len(rows), -1)})

    def _sharing(self, window: Window, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """How many times a pixel's noise counts, since the beam repeats it in the bin's other pixels.

        Two pixels that are shifted by different amounts no longer have that noise in the same channel.
        """
        model = self.sky.noise.model
        wider = window.grown(self.margin, self.sky.call.frame.shape)
        around = wider.pixels()
        rms = self.sky.noise.rms(*around)
        maps = np.where(np.isfinite(rms), self.rows.at(*around), -1), self.centres.at(*around), rms
        rows, centres, rms = (
            np.pad(image.reshape(wider.shape), self.margin, constant_values=-1) for image in maps
        )
        here = tuple(np.array(wider.local(y, x)) + self.margin)
        sharing = np.zeros(len(y))
        for dy, dx, correlation in model.sky_correlation:
            there = here[0] + int(dy), here[1] + int(dx)
            together = rows[there] == rows[here]
            overlap = correlation_at(model.channel_correlation, (centres[there] - centres[here])[together])
            sharing[together] += correlation * overlap * (rms[here] / rms[there])[together]
        return sharing
