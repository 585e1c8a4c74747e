"""Gather the tiles' fits into one result, and recognise the cube that a result belongs to."""

import functools
import importlib.metadata
from typing import Any

import numpy as np

from ..cubes.checkpoint import Result
from ..cubes.engine import Task
from ..cubes.frame import Frame
from ..cubes.source import Source
from ..exceptions import warn
from ..flags import Flag
from ..method.measure import Measured
from ..results.contents import COMPONENT, PROBE, Contents, blank_pixels, ragged_index
from ..results.decomposition import Decomposition
from ..solvers.batch import Fits
from ..version import __version__
from .feed import Noise
from .run import Run

_N_PROBES = 12
_TROUBLE = {
    Flag.BASELINE: "have a baseline offset",
    Flag.ABSORPTION: "have absorption or a negative spike",
    Flag.AVERAGE_NOISE: "use the cube's average noise",
    Flag.WORK_LIMIT: "reached the bound on work",
}


def packed(y: np.ndarray, x: np.ndarray, fits: Fits, measured: Measured) -> Result:
    """A tile's finished fits, as flat arrays."""
    present = np.isfinite(fits.components[..., 0])
    components = np.empty(present.sum(), COMPONENT)
    components["snr"], components["mean"], components["sigma"] = fits.components[present].T
    components["errors"], components["flags"] = measured.errors[present], measured.flags[present]
    return {
        "y": y.astype(np.int32),
        "x": x.astype(np.int32),
        "counts": fits.counts,
        "components": components,
        "quality": measured.quality,
    }


class Collector:
    """Takes results from `packed`, in any order."""

    def __init__(self, run: Run, noise: Noise) -> None:
        self.run, self.noise = run, noise
        self.pixels = blank_pixels(run.frame.shape)
        self.parts: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

    def __call__(self, _: Task | None, result: Result) -> None:
        y, x, quality = result["y"], result["x"], result["quality"]
        rms, pixels = self.noise.rms[y, x], self.pixels
        pixels["count"][y, x], pixels["rms"][y, x] = result["counts"], rms
        pixels["flags"][y, x] = quality["flags"] | self.noise.averaged[y, x] * int(Flag.AVERAGE_NOISE)
        pixels["reduced_chi2"][y, x], pixels["pvalue"][y, x] = quality["reduced_chi2"], quality["pvalue"]
        # The AICc was computed in noise units, and is reported in the data's.
        scale = rms / (self.run.settings.main_beam_efficiency or 1.0)
        pixels["aicc"][y, x] = np.where(
            np.isfinite(quality["aicc"]), quality["aicc"] + 2 * quality["n_judged"] * np.log(scale), np.nan
        )
        self.parts.append((y, x, result["components"]))

    def result(self, stages: tuple[str, ...], notes: tuple[str, ...] = ()) -> Decomposition:
        run, counts = self.run, self.pixels["count"].clip(0)
        starts = counts.cumsum(dtype=np.int64).reshape(counts.shape) - counts
        components = np.empty(counts.sum(), COMPONENT)
        while self.parts:
            y, x, part = self.parts.pop()
            components[ragged_index(starts[y, x], counts[y, x])] = part
        contents = Contents(
            frame=run.frame,
            settings=run.given_settings,
            noise_model=self.noise.model,
            pixels=self.pixels,
            components=components,
            probes=_probes(run.source, self.pixels["count"] >= 0),
            stages=stages,
            fitter=run.fitter,
            given_noise=self.noise.given,
            notes=(*notes, *run.notes),
            versions=dict(_versions()),
        )
        return Decomposition(contents)

    def warn_of_trouble(self) -> None:
        """The run's one warning about its spectra."""
        counts = {flag: int(flag.is_set(self.pixels["flags"]).sum()) for flag in _TROUBLE}
        parts = [f"{count:,} {_TROUBLE[flag]} (Flag.{flag.name})" for flag, count in counts.items() if count]
        if self.noise.failed:
            parts.append(f"{self.noise.failed:,} were skipped, since their noise is unknown (give noise=)")
        fitted = int((self.pixels["count"] >= 0).sum())
        if parts:
            warn(f"Of {fitted + self.noise.failed:,} spectra, {'; '.join(parts)}.")
        elif not fitted:
            warn("Every spectrum is blank, masked or constant, so nothing was fitted.")


@functools.cache
def _versions() -> dict[str, str]:
    others = ("astropy", "spectral-cube", "numpy", "scipy", "numba")
    return {"spectral_decomp": __version__, **{name: importlib.metadata.version(name) for name in others}}


def _probes(source: Source, fitted: np.ndarray) -> np.ndarray:
    """The greatest and least value of a few spectra."""
    flat = np.flatnonzero(fitted)
    y, x = np.divmod(flat[:: -(-len(flat) // _N_PROBES) or 1], fitted.shape[1])
    values = source.read_scattered(y, x)
    channels = np.concatenate([np.fmax(sign * values, -np.inf).argmax(axis=1) for sign in (1, -1)])
    rows = np.tile(np.arange(len(y)), 2)
    return np.array(list(zip(channels, y[rows], x[rows], values[rows, channels], strict=True)), PROBE)


def contents_for(fit: Any, frame: Frame, source: Source) -> Contents:
    """The contents of a result, which must be of this cube. Its mask and spectral unit may differ."""
    if not isinstance(fit, Decomposition):
        raise TypeError(f"fit={fit!r:.60} is not a Decomposition. Give the result of cube.gpp.decompose().")
    contents = fit._contents
    difference, probes = contents.frame.difference(frame), contents.probes
    if difference is None:
        values = source.read_scattered(probes["y"], probes["x"])[np.arange(len(probes)), probes["channel"]]
        if (abs(values - probes["value"]) > 1e-5 * abs(probes["value"])).any():
            difference = "the data values differ"
    if difference:
        raise ValueError(
            f"This result belongs to another cube: {difference}. Give the cube that it was made from."
        )
    return contents
