"""The spectra of some pixels in several cubes, as one problem."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..profiles.base import started
from ..profiles.joint import Joint
from .batch import Baselines, Bounds, Fits, Spectra, tidy
from .covariance import Errors
from .noise_model import NoiseModel
from .observations import Observations, Pixel
from .problem import Problem
from .starts import scaled_to_data
from .vetting import FAINTEST


@dataclass(frozen=True)
class JointProblem(Problem):
    """The data are in `parts`. Its own spectra have no channels, and its noise and bounds are common ones."""

    parts: tuple[Problem, ...]
    joint: Joint
    depths: np.ndarray  # (spectrum, cube): see `Joint.units_and_depths`.

    @classmethod
    def of(cls, parts: Sequence[Problem], joint: Joint, depths: np.ndarray) -> "JointProblem":
        first = parts[0]
        noise = common_noise(joint, [part.noise for part in parts])
        spectra = _no_spectra(len(depths), joint)
        bounds = _common_bounds(joint, [part.bounds for part in parts])
        return cls(
            spectra, first.settings, noise, first.solver, bounds, first.rules, tuple(parts), joint, depths
        )

    @property
    def n_channels(self) -> int:
        return len(self.joint.velocities)

    @property
    def cubes(self) -> tuple[Problem, ...]:
        return self.parts

    @property
    def bands(self) -> tuple[Problem, ...]:
        """Velocity rises in each, so that the search does the same whichever way a cube's axis runs."""
        pairs = zip(self.parts, self.joint.bands, strict=True)
        return tuple(_mirrored(part) if band.falls else part for part, band in pairs)

    def observed(self, negative_share: float) -> tuple[Observations, Pixel]:
        joint = self.joint
        parts = self.bands
        each = [Observations.of(part.spectra, part.bounds.amplitude_factor) for part in parts]
        observations = Observations.joined(each, self.weights)
        observations.gain[...] = self.depths * joint.gains
        pixel = Pixel.empty([part.spectra for part in parts], observations)
        bands = pixel.bands
        bands["opacity_column"] = [max(joint.opacity_columns(band), default=0) for band in range(len(parts))]
        bands["ratio_column"] = joint.first_ratio + np.arange(len(parts))
        bands["negative_cost"] = negative_share * math.sqrt(math.pi) * bands["power"]
        bands["power"] *= self.weights * self.stretches
        bands["min_mean"] = bands["low"] + [part.bounds.min_mean for part in parts]
        bands["max_mean"] = bands["low"] + [part.bounds.max_mean for part in parts]
        return observations, pixel._replace(to_channel=joint.channels + bands["low"][:, None])

    @property
    def stretches(self) -> np.ndarray:
        return self.joint.stretches

    @property
    def weights(self) -> np.ndarray:
        return np.array([band.weight for band in self.joint.bands])

    def with_cubes(self, cubes: Sequence[Problem]) -> "JointProblem":
        return replace(self, parts=tuple(cubes))

    def in_cubes(self, fits: Fits) -> list[Fits]:
        """The lines keep their slots, so that they run backwards in a band whose velocity falls."""
        return [
            Fits.whole(part.spectra, self.joint.lines_in(band, fits.components, self.depths)[0])
            for band, part in enumerate(self.parts)
        ]

    def started(self, given: np.ndarray | None) -> np.ndarray:
        """The guesses are on the common axis. Each cube's data give their amplitudes there."""
        if given is None:
            return super().started(None)
        components = started(self.spectra.profile, tidy(given))
        amplitudes = components[..., self.joint.first_ratio :]
        for band, part in enumerate(self.parts):
            lines, slopes = self.joint.lines_in(band, components, self.depths)
            lines[..., 0] = components[..., 0]
            gains = np.where(slopes[..., 0] > 0, slopes[..., 0], np.inf)
            amplitudes[..., band] = scaled_to_data(part.spectra, lines[..., :3])[..., 0] / gains
        components[..., 0] = np.maximum(amplitudes.max(axis=2), FAINTEST)
        amplitudes /= components[..., :1]
        return components

    def subset(self, rows: np.ndarray) -> "JointProblem":
        parts = tuple(part.subset(rows) for part in self.parts)
        return replace(self, spectra=self.spectra[rows], parts=parts, depths=self.depths[rows])

    def errors(self, fits: Fits) -> Errors:
        from .joint_errors import joint_errors

        return joint_errors(self, self, fits, None).shared


def _mirrored(cube: Problem) -> Problem:
    spectra = cube.spectra
    arrays = {name: getattr(spectra, name)[:, ::-1] for name in ("data", "weight", "spikes", "continuum")}
    baselines = spectra.baselines._replace(modes=spectra.baselines.modes[:, ::-1])
    spectra = replace(spectra, profile=spectra.profile.mirrored(), baselines=baselines, **arrays)
    last = cube.n_channels - 1
    bounds = cube.bounds._replace(min_mean=last - cube.bounds.max_mean, max_mean=last - cube.bounds.min_mean)
    return replace(cube, spectra=spectra, bounds=bounds)


def common_noise(joint: Joint, models: Sequence[NoiseModel]) -> NoiseModel:
    """The cubes' weights make it white. In all else it is as unfavourable as the worst of them."""
    correlation = np.zeros(max(len(model.pixel_correlation) for model in models))
    for model in models:
        own = slice(len(model.pixel_correlation))
        correlation[own] = np.maximum(correlation[own], model.pixel_correlation)
    heaviest = min(models, key=lambda model: model.tail_freedom)
    return NoiseModel(
        np.ones(len(joint.velocities)),
        pixel_correlation=correlation,
        freedom=min(model.freedom for model in models),
        tail_freedom=heaviest.tail_freedom,
        tail_scale=heaviest.tail_scale,
    )


def _common_bounds(joint: Joint, bounds: Sequence[Bounds]) -> Bounds:
    """The means and the least width that any of the cubes allows."""
    means = [
        joint.common_mean(band, np.array([own.min_mean, own.max_mean])) for band, own in enumerate(bounds)
    ]
    sigmas = np.array([(own.min_sigma, own.max_sigma) for own in bounds]) / joint.stretches[:, None]
    return Bounds(math.inf, np.min(means), np.max(means), sigmas.min(), sigmas.max())


def _no_spectra(count: int, profile: Any) -> Spectra:
    values = np.zeros((count, 0))
    mask = np.zeros((count, 0), bool)
    return Spectra(
        data=values,
        weight=values,
        peak=np.zeros(count),
        signal=mask,
        spikes=mask,
        has_signal=np.zeros(count, bool),
        n_judged=np.zeros(count, int),
        work=np.zeros(count),
        profile=profile,
        baselines=Baselines.none(count, 0),
        continuum=values,
        level=np.ones(count),
    )
