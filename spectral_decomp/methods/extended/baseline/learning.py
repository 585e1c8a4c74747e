"""Learn a cube's baselines: b = c @ modes, with c standard normal in each spectrum."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ....fitting.noise_model import NoiseModel
from ..constants import MAX_SHAPES
from ..noise.sample import SampleNoise, part_of
from ..trial_fit import trial_fit
from .one_signed import one_signed_shapes
from .pursuit import Evidence, next_shapes, principal_modes, sized


def with_baselines_learned(
    values: np.ndarray,
    noise: SampleNoise,
    independent: float,
    measure: Callable[[NoiseModel, np.ndarray], SampleNoise],
) -> SampleNoise:
    """`measure` gives the noise of these spectra under a model's baselines, from their last rms."""
    given = noise.model.baseline_modes
    shapes = given[:0]
    is_tried = len(given) > 0
    evidence = _evidence(values, noise, given, independent)
    for _ in range(MAX_SHAPES):
        if len(new := next_shapes(evidence, shapes)):
            shapes = sized(evidence, np.vstack([shapes, new]))
        elif not is_tried and len(new := one_signed_shapes(values / noise.rms[:, None], noise)):
            shapes = new
            is_tried = True
        else:
            break
        before = noise.rms
        noise = measure(replace(noise.model, baseline_modes=np.vstack([given, shapes])), before)
        shapes = shapes * np.nanmedian(before / noise.rms)  # They are in units of the rms.
        noise = noise._replace(model=replace(noise.model, baseline_modes=np.vstack([given, shapes])))
        evidence = _evidence(values, noise, given, independent)
        shapes = sized(evidence, shapes)
    modes = np.vstack([given, principal_modes(evidence, shapes)])
    return noise._replace(model=replace(noise.model, baseline_modes=modes))


def _evidence(values: np.ndarray, noise: SampleNoise, given: np.ndarray, independent: float) -> Evidence:
    standard = part_of(values / noise.rms[:, None])
    if len(noise.model.baseline_modes):
        # Less a baseline, the wings that a mask leaves would have both signs.
        standard -= trial_fit(standard, noise.model).bright_lines
    used = part_of(noise.free) & np.isfinite(standard)
    weight = 1 / (noise.model.channel_noise * math.sqrt(noise.slow_variance))
    return Evidence(
        np.where(used, standard, 0.0), np.where(used, weight, 0.0), given, min(independent, len(standard))
    )
