"""A batch of pixels in several cubes, laid out for kernels: every array has the cubes along its first axis.

Bands are padded to the longest, and turned so that velocity rises. The search then does the same whichever
way a cube's axis runs.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ....fitting.batch import MAX_GROUP, Baselines
from ....fitting.compiled import work_for
from ....fitting.joint import JointProblem
from ....fitting.linearise import Work
from ....fitting.problem import Problem
from ....profiles.either import MOST_PARAMETERS, Either
from ....ragged import padded
from .bands import BAND, Bands, JointScratch, load_cubes
from .filters import Filters
from .joint_pixel import JointPixel, Layout
from .pixel import Observed


class JointObserved(NamedTuple):
    """See `Observed`."""

    profile: Any  # A `Layout`.
    bands: Bands

    @classmethod
    def of(cls, problem: JointProblem) -> "JointObserved":
        joint = problem.joint
        cubes = [
            _mirrored(cube) if band.falls else cube
            for cube, band in zip(problem.cubes, joint.bands, strict=True)
        ]
        observed = [Observed.of(cube) for cube in cubes]
        profiles = [Either.of(cube.spectra.profile) for cube in cubes]
        table = np.zeros(len(cubes), BAND)
        table["n_channels"] = [cube.n_channels for cube in cubes]
        table["first_channel"] = np.cumsum(table["n_channels"]) - table["n_channels"]
        table["n_modes"] = [cube.spectra.n_modes for cube in cubes]
        table["absorbs"] = [cube.spectra.absorbs for cube in cubes]
        table["n_transitions"] = [len(profile.offsets) for profile in profiles]
        table["main"] = [profile.main for profile in profiles]
        table["n_peaks"] = [len(own.filters.places) for own in observed]
        table["n_scales"] = [len(own.filters.scales) for own in observed]
        table["opacity"] = [max(joint.opacity_columns(band), default=0) for band in range(len(cubes))]
        table["weight"] = problem.weights
        table["min_mean"] = [cube.bounds.min_mean for cube in cubes]
        table["max_mean"] = [cube.bounds.max_mean for cube in cubes]
        arrays = {
            name: padded([getattr(own, name) for own in observed])
            for name in ("data", "weight", "continuum", "level", "spikes", "ceiling")
        }
        bands = Bands(
            table=table,
            channels=joint.channels,
            offsets=padded([profile.offsets for profile in profiles]),
            strengths=padded([profile.strengths for profile in profiles]),
            filters=_stacked(Filters, [own.filters for own in observed]),
            baselines=_stacked(Baselines, [own.baselines for own in observed]),
            depths=np.ascontiguousarray(problem.depths),
            gains=np.ascontiguousarray(problem.depths * joint.gains),
            no_continuum=np.zeros((len(problem.depths), 0)),
            **arrays,
        )
        return cls(Layout(joint.size(), *joint.extent()), bands)

    @property
    def n_channels(self) -> int:
        return int(self.bands.table["n_channels"].sum())

    @property
    def filters(self) -> Filters:
        return self.bands.filters

    def buffers(self, problem: Problem, slots: int) -> tuple[JointScratch, Work]:
        n_cubes, _, n_channels = self.bands.data.shape
        n_entries = (MOST_PARAMETERS + 1) * min(slots, MAX_GROUP)
        scratch = JointScratch(
            data=np.empty((n_cubes, n_channels)),
            pull=np.empty(self.bands.baselines.modes.shape[:2]),
            works=_stacked(Work, [work_for(cube.spectra, slots) for cube in problem.cubes]),
            lines=np.empty((n_cubes, slots + 1, MOST_PARAMETERS)),
            places=np.empty((n_entries, 2), np.int64),
            factors=np.empty(n_entries),
            peaks=np.empty((n_channels, 4)),
            line=np.ones(self.profile.n_parameters),
        )
        return scratch, work_for(problem.spectra, slots)

    # Compiled.

    def load(self, row: int, scratch: JointScratch, work: Work) -> None:
        load_cubes(self.bands, row, scratch, work)

    def pixel(self, row: int, scratch: JointScratch, work: Work) -> JointPixel:
        ceiling = 0.0
        for band in range(len(self.bands.table)):
            if self.bands.gains[row, band] > 0:
                ceiling = max(ceiling, self.bands.ceiling[band, row] / self.bands.gains[row, band])
        first_ratio = self.profile.n_parameters - len(self.bands.table)
        return JointPixel(
            self.bands, row, scratch, first_ratio, ceiling, self.profile.after - self.profile.before
        )


def _stacked(kind: Any, items: Sequence[Any]) -> Any:
    """One named tuple from several, with their fields along a new first axis."""
    return kind(*(padded([np.asarray(part) for part in field]) for field in zip(*items, strict=True)))


def _mirrored(cube: Problem) -> Problem:
    spectra = cube.spectra
    arrays = {name: getattr(spectra, name)[:, ::-1] for name in ("data", "weight", "spikes", "continuum")}
    baselines = spectra.baselines._replace(modes=spectra.baselines.modes[:, ::-1])
    spectra = replace(spectra, profile=spectra.profile.mirrored(), baselines=baselines, **arrays)
    last = cube.n_channels - 1
    bounds = cube.bounds._replace(min_mean=last - cube.bounds.max_mean, max_mean=last - cube.bounds.min_mean)
    return replace(cube, spectra=spectra, bounds=bounds)
