"""What a decomposition holds, in channels and noise units."""

import functools
from dataclasses import dataclass, field

import numpy as np

from ..cubes.frame import Frame
from ..noise_model import NoiseModel
from ..settings import Settings

# The errors are those of the S/N, the mean, sigma, and S/N times sigma.
COMPONENT = np.dtype(
    [("snr", "f8"), ("mean", "f8"), ("sigma", "f8"), ("errors", "f4", (4,)), ("flags", "i4")]
)
# A count of -1 marks a pixel that was not fitted. The rms is on the cube's own scale.
PIXEL = np.dtype(
    [
        ("count", "i4"),
        ("flags", "i4"),
        ("rms", "f8"),
        ("reduced_chi2", "f8"),
        ("aicc", "f8"),
        ("pvalue", "f8"),
    ]
)
PROBE = np.dtype([("channel", "i4"), ("y", "i4"), ("x", "i4"), ("value", "f8")])


@dataclass(frozen=True, eq=False)
class Contents:
    """Components are ordered by y, then x, then channel."""

    frame: Frame
    settings: Settings
    noise_model: NoiseModel
    pixels: np.ndarray
    components: np.ndarray
    probes: np.ndarray  # A few voxels of the cube, by which to recognise it.
    stages: tuple[str, ...]
    fitter: str
    given_noise: str = ""  # "map" or "cube" if the user gave the noise.
    notes: tuple[str, ...] = ()
    versions: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for value in (self.pixels, self.components, *vars(self.noise_model).values()):
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    @property
    def fitted(self) -> np.ndarray:
        return self.pixels["count"] >= 0

    @property
    def efficiency(self) -> float:
        return self.settings.main_beam_efficiency or 1.0

    @functools.cached_property
    def starts(self) -> np.ndarray:
        """A map of where each pixel's components begin."""
        counts = self.pixels["count"].clip(0)
        return counts.cumsum(dtype=np.int64).reshape(counts.shape) - counts

    def owners(self, index: np.ndarray | None = None) -> np.ndarray:
        """The flat pixel number of some components, or of all."""
        if index is None:
            return np.repeat(np.arange(self.pixels.size), self.pixels["count"].clip(0).ravel())
        return np.searchsorted(self.starts.ravel(), index, "right") - 1

    def table_order(self, index: np.ndarray) -> np.ndarray:
        """The component in each of some rows of the table, where means rise even if the axis falls."""
        if self.frame.axis.values[0] < self.frame.axis.values[-1]:
            return index
        owners = self.owners(index)
        return 2 * self.starts.ravel()[owners] + self.pixels["count"].ravel()[owners] - 1 - index


def blank_pixels(shape: tuple[int, int]) -> np.ndarray:
    return np.full(shape, np.array((-1, 0, np.nan, np.nan, np.nan, np.nan), PIXEL))


def ragged_index(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The indices of runs that begin at `starts`, one run after another."""
    return np.arange(counts.sum()) + np.repeat(starts - (np.cumsum(counts) - counts), counts)
