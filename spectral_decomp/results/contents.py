"""What a decomposition holds, in channels and noise units."""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..cubes.continuum import Continuum, amplitude_units
from ..cubes.frame import Frame
from ..files import release, scratch_array
from ..flags import Flag
from ..likeness import Likeness
from ..noise_model import NoiseModel
from ..settings import Settings
from .frames import frame_cards

if TYPE_CHECKING:
    from ..cubes.placement import Placement
    from ..execution.scratch import Scratch
    from ..execution.store import ComponentStore
    from ..profiles.base import Profile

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
_BLANK = np.array((-1, 0, np.nan, np.nan, np.nan, np.nan), PIXEL)
PROBE = np.dtype([("channel", "i4"), ("y", "i4"), ("x", "i4"), ("value", "f8")])


class Stage(NamedTuple):
    """One step in the making of a result."""

    name: str
    settings: Settings
    fitter: str
    n_false: float | None = None  # The estimate of how many of its components are noise.


@dataclass(frozen=True, eq=False)
class Contents:
    """Components are ordered by y, then x, then channel."""

    frame: Frame
    settings: Settings
    noise_model: NoiseModel
    pixels: np.ndarray
    components: np.ndarray
    probes: np.ndarray  # A few voxels of the cube, by which to recognise it.
    history: tuple[Stage, ...]
    given_noise: str = ""  # "map" or "cube" if the user gave the noise.
    notes: tuple[str, ...] = ()
    versions: dict[str, str] = field(default_factory=dict)
    baseline: np.ndarray | None = None  # (y, x, mode): coefficients of the whitened modes, over the rms.
    likeness: Likeness | None = None  # If neighbours have been compared.
    coherent: bool = False  # Whether the coherent fit has been run.
    continuum: Continuum | None = None  # In absorption.

    def __post_init__(self) -> None:
        for value in (self.pixels, self.components, *vars(self.noise_model).values()):
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    @property
    def stages(self) -> tuple[str, ...]:
        return tuple(stage.name for stage in self.history)

    @property
    def informed(self) -> bool:
        """Whether neighbours were allowed to inform the parameters."""
        return self.coherent and bool(self.settings.coherence)

    @property
    def measured_correlation(self) -> bool:
        """Whether the method measured the noise's correlation, or took it as white."""
        from ..methods.choice import recipe_for

        return recipe_for(self.settings).noise.measures_correlation

    @property
    def fitter(self) -> str:
        return self.history[-1].fitter

    @property
    def fitted(self) -> np.ndarray:
        return self.pixels["count"] >= 0

    @functools.cached_property
    def placement(self) -> "Placement":
        from ..cubes.placement import placement

        return placement(self.settings, self.frame.axis)

    @property
    def frame_cards(self) -> dict[str, Any]:
        return frame_cards(self.frame, self.placement.frequency)

    @property
    def profile(self) -> "Profile":
        return self.placement.profile

    def store(self, rms: np.ndarray | None = None, scratch: "Scratch | None" = None) -> "ComponentStore":
        """The components, to be refitted. With `rms`, those of its finite pixels, in units of it."""
        from ..execution.store import ComponentStore

        counts, records = self.pixels["count"], self.components
        units = self.units if rms is None else amplitude_units(rms, self.continuum)
        if rms is not None and not np.array_equal(rms, self.pixels["rms"], equal_nan=True):
            scale = (self.units / units).ravel()
            pixels, records = self._kept(lambda _, owners: np.isfinite(scale[owners]))
            counts = np.where(np.isfinite(rms), counts, -1)
            for _, part, owners in replace(self, pixels=pixels, components=records.view()).bands():
                records["snr"][part] *= scale[owners]
        store = ComponentStore(counts, records, self.profile.size(), units, scratch)
        store.quality["flags"] = self.pixels["flags"]
        return store

    @functools.cached_property
    def starts(self) -> np.ndarray:
        """A map of where each pixel's components begin."""
        counts = self.pixels["count"].clip(0)
        return counts.cumsum(dtype=np.int64).reshape(counts.shape) - counts

    @functools.cached_property
    def units(self) -> np.ndarray:
        """A map of what the components' amplitudes are in units of."""
        return amplitude_units(self.pixels["rms"], self.continuum)

    def bands(self, size: int = 100_000) -> Iterator[tuple[slice, slice, np.ndarray]]:
        """Runs of the map's rows with about `size` components: the rows, those, and their flat pixels."""
        firsts, width = np.append(self.starts[:, 0], len(self.components)), self.pixels.shape[1]
        edges = np.append(np.flatnonzero(np.diff(firsts[:-1] // size, prepend=-1)), len(self.pixels))
        for top, bottom in itertools.pairwise(edges.tolist()):
            counts = self.pixels["count"][top:bottom].clip(0).ravel()
            owners = np.repeat(np.arange(top * width, bottom * width), counts)
            yield slice(top, bottom), slice(int(firsts[top]), int(firsts[bottom])), owners
            release(self.components)

    def _kept(self, wanted: Callable[[slice, np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """New pixels and components, with those that `wanted` masks, given a run and its flat pixels."""
        pixels, masks = blank_pixels(self.frame.shape), []
        for rows, part, owners in self.bands():
            masks.append(np.packbits(mask := wanted(part, owners)))
            pixels[rows] = own = self.pixels[rows]
            counts = np.bincount(owners[mask] - rows.start * own.shape[1], minlength=own.size)
            pixels["count"][rows] = np.where(own["count"] >= 0, counts.reshape(own.shape), -1)
        components, done = scratch_array((int(pixels["count"].clip(0).sum()),), self.components.dtype), 0
        for (_, part, owners), bits in zip(self.bands(), masks, strict=True):
            found = self.components[part][np.unpackbits(bits, count=len(owners)).view(bool)]
            components[done : done + len(found)], done = found, done + len(found)
            release(components)
        return pixels, components

    def selected(self, rows: np.ndarray | None, pixels: np.ndarray | None = None) -> "Contents":
        """With only the rows of the table in one mask, and the pixels in another."""

        def wanted(part: slice, owners: np.ndarray) -> np.ndarray:
            inside = np.ones(len(owners), bool) if pixels is None else pixels.ravel()[owners]
            return (
                inside if rows is None else inside & rows[self.table_order(np.arange(part.start, part.stop))]
            )

        kept, components = self._kept(wanted)
        if pixels is not None:
            kept[~pixels] = _BLANK
        return replace(
            self,
            pixels=kept,
            components=components,
            history=(*self.history, self.history[-1]._replace(name="select", n_false=None)),
        )

    def coherent_pixels(self) -> np.ndarray:
        """A map of the fits that show their neighbours' hand."""
        shaped = np.zeros(self.pixels.shape, bool)
        for _, part, owners in self.bands() if self.coherent else ():
            found = self.components[part]
            shaped.flat[
                owners[(found["neighbour_weight"] > 0) | Flag.FROM_NEIGHBOURS.is_set(found["flags"])]
            ] = True
        return shaped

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
    pixels = scratch_array(shape, PIXEL)
    pixels[...] = _BLANK
    release(pixels)
    return pixels


def parameter_fields(profile: "Profile") -> list[str]:
    return ["snr", "mean", "sigma", *(extra.name for extra in profile.extras)]


def component_dtype(profile: "Profile") -> np.dtype:
    """The errors are those of each parameter, and then of what the profile derives."""
    names = parameter_fields(profile)
    return np.dtype(
        [
            *((name, "f8") for name in names),
            ("errors", "f4", (len(names) + profile.n_derived,)),
            ("flags", "i4"),
            ("neighbour_weight", "f4"),
        ]
    )
