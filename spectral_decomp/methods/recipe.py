"""What a method is made of. The pipeline runs whichever recipe it is given."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ..fitting.batch import Bounds, Fits, Spectra
from ..fitting.patch import Loader, Patch, Update
from ..fitting.problem import Problem
from ..fitting.vetting import Rules
from ..likeness import Likeness
from ..noise_model import NoiseModel
from ..profiles.base import Profile
from ..settings import Settings


class Sample(NamedTuple):
    """A seeded sample of a cube's spectra, with NaN for blanks."""

    values: np.ndarray  # (spectrum, channel)
    blocks: list[np.ndarray]  # The same, as (y, x, channel) pieces of the map.
    beam_fwhm: float | None  # In pixels.
    clipped: bool  # Whether the data have been masked to their signal.
    rms_given: bool
    channels_given: bool


@dataclass(frozen=True)
class NoiseEstimator:
    """In the order of use."""

    describe: Callable[[Sample, NoiseModel, Settings], NoiseModel]
    # Each spectrum's rms, and the number of independent channels behind it.
    measure: Callable[[np.ndarray, NoiseModel, Settings], tuple[np.ndarray, np.ndarray]]
    # From maps of those two, the map of the rms.
    pool: Callable[[np.ndarray, np.ndarray, NoiseModel], tuple[np.ndarray, NoiseModel]]
    # From those two maps and the cube's average rms, where that must stand in.
    fall_back: Callable[[np.ndarray, np.ndarray, float], np.ndarray]
    measures_correlation: bool
    unused: tuple[str, ...] = ()  # Settings of the noise that it ignores.


Survey = Callable[[Patch, np.ndarray, Loader, Settings], dict[str, np.ndarray]]
SpatialStep = Callable[[Patch, np.ndarray, Loader, Settings], Update | None]


class Rounds(Protocol):
    """A map's fits. A round reads only the previous round's, so no order or tiling can show."""

    settings: Settings
    likeness: Likeness | None  # Once it has been learned.
    n_parameters: int
    coherent: bool  # Whether the coherent fit has been run.
    shaped: bool | None  # Whether neighbours shape the fits that this call may change. None keeps what was.

    def sample(self, stage: str, function: Survey, margin: int) -> dict[str, np.ndarray]:
        """Gather (pixel, item, slot, ...) arrays from a seeded sample, as (item, slot, ...) ones."""

    @property
    def noise_model(self) -> NoiseModel: ...

    def sweep(self, stage: str, step: SpatialStep, margin: int) -> None:
        """Run one round, in which a step sees `margin` pixels each way."""

    def iterate(
        self, stage: str, step: SpatialStep, margin: int, influence: int, most_rounds: int | None = None
    ) -> None:
        """Run rounds until nothing changes. A change calls for another look within `influence` pixels."""


class Measured(NamedTuple):
    """What is reported about finished fits."""

    quality: np.ndarray  # A record for each fit, with the flags of the spectrum.
    errors: np.ndarray  # (fit, slot, error)
    flags: np.ndarray  # (fit, slot)
    neighbour_weight: np.ndarray  # (fit, slot)
    baseline: np.ndarray  # (fit, mode)


@dataclass(frozen=True)
class Recipe:
    """A method's noise estimator, its steps for one spectrum, and its spatial steps."""

    noise: NoiseEstimator
    # From (spectrum, channel) values, each one's rms, and the channels' relative noise.
    prepare: Callable[[np.ndarray, np.ndarray, np.ndarray, Settings, NoiseModel, Profile], Spectra]
    limits: Callable[[Settings, int], tuple[Bounds, Rules]]
    # Spectra that are given components start from those.
    decompose: Callable[[Problem, np.ndarray | None], Fits]
    # Runs some phases, and returns the names of the stages that this took.
    refit: Callable[[Rounds, Sequence[int]], list[str]]
    # Learns how alike neighbours are.
    compare: Callable[[Rounds], Likeness]
    # Measures some fits of a patch beside their neighbours, given that and which of them it has shaped.
    review: Callable[[Problem, Fits, Patch, np.ndarray, Likeness, np.ndarray], Measured]
    # Each fit's false components, perhaps beside its neighbours in a patch.
    count_false: Callable[[Problem, Fits, Patch | None, np.ndarray, Likeness | None], np.ndarray]
    unused: tuple[str, ...]  # Settings that it accepts, and ignores.
    fits_any_profile: bool = False
    fits_baselines: bool = False
    trains_from_close: bool = False  # Whether a rough fit may start the training set's fitter.
