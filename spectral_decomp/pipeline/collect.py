"""Gather the tiles' fits into one result, and recognise the cube that a result belongs to."""

import functools
import importlib.metadata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..cubes.continuum import amplitude_units
from ..cubes.frame import Frame
from ..cubes.source import Source
from ..exceptions import warn
from ..execution.checkpoint import Result
from ..execution.engine import Task
from ..execution.scratch import Scratch
from ..execution.store import ComponentStore
from ..files import release
from ..fitting.batch import Fits
from ..flags import Flag
from ..likeness import Likeness
from ..methods.recipe import Measured
from ..profiles.base import Profile
from ..results.contents import PROBE, Contents, Stage, blank_pixels, component_dtype, parameter_fields
from ..results.decomposition import Decomposition
from ..version import __version__
from .call import Inputs, Plan
from .feed import Noise

_N_PROBES = 12
_TROUBLE = {
    Flag.BASELINE: "have a baseline offset",
    Flag.ABSORPTION: "have absorption or a negative spike",
    Flag.AVERAGE_NOISE: "use the cube's average noise",
    Flag.WORK_LIMIT: "reached the bound on work",
}


def packed(profile: Profile, y: np.ndarray, x: np.ndarray, fits: Fits, quality: np.ndarray) -> Result:
    """A tile's fits, as the flat arrays that `ComponentStore.put` takes."""
    present = np.isfinite(fits.components[..., 0])
    records = np.zeros(present.sum(), component_dtype(profile))
    for name, values in zip(parameter_fields(profile), fits.components[present].T, strict=True):
        records[name] = values
    return {
        "y": y.astype(np.int32),
        "x": x.astype(np.int32),
        "counts": fits.counts,
        "records": records,
        "quality": quality,
    }


def finished(
    profile: Profile,
    y: np.ndarray,
    x: np.ndarray,
    fits: Fits,
    measured: Measured,
    false: np.ndarray | None = None,
) -> Result:
    """The same, with what was measured. `false` counts the false components of some of the spectra."""
    result, present = packed(profile, y, x, fits, measured.quality), np.isfinite(fits.components[..., 0])
    for name in ("errors", "flags", "neighbour_weight"):
        result["records"][name] = getattr(measured, name)[present]
    return result | {"baseline": measured.baseline, "false": np.zeros(0, int) if false is None else false}


class Collector:
    """Takes results from `packed`, in any order."""

    def __init__(self, scratch: Scratch, inputs: Inputs, plan: Plan, noise: Noise) -> None:
        self.inputs, self.plan, self.noise = inputs, plan, noise
        self.pixels = blank_pixels(inputs.frame.shape)
        self.store = ComponentStore(
            self.pixels["count"],
            np.zeros(0, component_dtype(plan.profile)),
            plan.profile.size(),
            amplitude_units(noise.rms, inputs.continuum),
            scratch,
        )
        self.baseline = scratch.array((*inputs.frame.shape, len(noise.model.baseline_modes)), float)
        self.n_false = self.n_tried = 0

    def __call__(self, _: Task | None, result: Result) -> None:
        y, x, quality = result["y"], result["x"], result["quality"]
        rms, pixels = self.noise.rms[y, x], self.pixels
        pixels["count"][y, x], pixels["rms"][y, x] = result["counts"], rms
        pixels["flags"][y, x] = quality["flags"] | self.noise.averaged[y, x] * int(Flag.AVERAGE_NOISE)
        pixels["reduced_chi2"][y, x], pixels["pvalue"][y, x] = quality["reduced_chi2"], quality["pvalue"]
        # The AICc was computed in noise units, and is reported in the data's.
        scale = self.inputs.frame.calibrated(rms)
        pixels["aicc"][y, x] = np.where(
            np.isfinite(quality["aicc"]), quality["aicc"] + 2 * quality["n_judged"] * np.log(scale), np.nan
        )
        self.store.put(y, x, result["counts"], result["records"], quality)
        self.baseline[y, x] = result["baseline"]
        release(self.pixels, self.baseline)
        self.n_false, self.n_tried = (
            self.n_false + int(result["false"].sum()),
            self.n_tried + len(result["false"]),
        )

    def result(
        self,
        stages: Sequence[str],
        notes: tuple[str, ...] = (),
        earlier: tuple[Stage, ...] = (),
        likeness: Likeness | None = None,
        coherent: bool = False,
    ) -> Decomposition:
        inputs, plan = self.inputs, self.plan
        history = (*earlier, *(Stage(name, plan.given, plan.fitter) for name in stages))
        if self.n_tried and stages:
            n_false = self.n_false / self.n_tried * int((self.pixels["count"] >= 0).sum())
            history = (*history[:-1], history[-1]._replace(n_false=n_false))
        contents = Contents(
            frame=inputs.frame,
            settings=plan.given,
            noise_model=self.noise.model,
            pixels=self.pixels,
            components=self.store.in_order(),
            probes=_probes(inputs.source, self.pixels["count"] >= 0),
            history=history,
            given_noise=self.noise.given,
            notes=notes,
            versions=dict(_versions()),
            baseline=self.baseline,
            likeness=likeness,
            coherent=coherent,
            continuum=inputs.continuum,
        )
        return Decomposition(contents)

    def warn_of_trouble(self, kinds: Iterable[Flag] = _TROUBLE) -> None:
        """The run's one warning about its spectra."""
        counts = {flag: int(flag.is_set(self.pixels["flags"]).sum()) for flag in kinds}
        parts = [f"{count:,} {_TROUBLE[flag]} (Flag.{flag.name})" for flag, count in counts.items() if count]
        if self.noise.failed:
            parts.append(f"{self.noise.failed:,} were skipped, since their noise is unknown (give noise=)")
        fitted = int((self.pixels["count"] >= 0).sum())
        if parts:
            warn(f"Of {fitted + self.noise.failed:,} spectra, {'; '.join(parts)}.")
        elif not fitted and kinds is _TROUBLE:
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
