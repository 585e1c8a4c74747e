"""The spectra of several cubes, read as one problem."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...cubes.continuum import amplitude_units
from ...cubes.window import Window
from ...execution.folder import Arrays
from ...execution.grid import Grid, seeded_sample
from ...execution.run import Made, Run
from ...execution.tiles import Tiles, blanks
from ...fitting.joint import JointProblem, common_noise
from ...methods.extended.constants import REFERENCE_SIGMA
from ...profiles.joint import Band, Joint
from ...results.together import shown_units
from ..call import Call
from ..noise import N_COUNTED
from ..reader import CubeReader
from ..spectra import Noise


@dataclass(frozen=True, eq=False)
class JointReader:
    """See `Reader`. The noise's "rms" is each pixel's unit of height."""

    cubes: tuple[CubeReader, ...]  # In the order of the profile's bands.
    profile: Any  # A `Joint`.
    noise: Noise

    @property
    def call(self) -> Call:
        return self.cubes[0].call

    def pixels(self, y: np.ndarray, x: np.ndarray) -> JointProblem:
        depths = self.profile.units_and_depths(_units(self.cubes, y, x))[1]
        return JointProblem.of([cube.pixels(y, x) for cube in self.cubes], self.profile, depths)

    def observed(self, y: np.ndarray, x: np.ndarray, units: np.ndarray) -> Arrays:
        own_units = _units(self.cubes, y, x).T
        return _numbered([cube.observed(y, x, own) for cube, own in zip(self.cubes, own_units, strict=True)])

    def binned(self, observed: Arrays, members: np.ndarray) -> Arrays:
        cells = []
        for number, cube in enumerate(self.cubes):
            own = _of_cube(observed, number)
            shown = np.where(np.isfinite(own["units"][members]), members, -1)
            rows = np.flatnonzero(shown.max(axis=1) >= 0)
            cell = {name: blanks(value, (len(members),)) for name, value in _no_cell(cube).items()}
            for name, values in cube.binned(
                own | {"units": np.nan_to_num(own["units"])}, shown[rows]
            ).items():
                cell[name][rows] = values
            cells.append(cell)
        units = np.column_stack([cell["units"] for cell in cells])
        return _numbered(cells) | {"units": self.profile.units_and_depths(units)[0]}

    def no_cell(self) -> Arrays:
        return _numbered([_no_cell(cube) for cube in self.cubes])

    def cells(self, observed: Arrays) -> JointProblem:
        parts = [_of_cube(observed, number) for number in range(len(self.cubes))]
        depths = self.profile.units_and_depths(np.column_stack([part["units"] for part in parts]))[1]
        problems = [cube.cells(part) for cube, part in zip(self.cubes, parts, strict=True)]
        return JointProblem.of(problems, self.profile, depths)


def _no_cell(cube: CubeReader) -> Arrays:
    return cube.no_cell() | {"units": np.array(np.inf)}


def _numbered(parts: Sequence[Arrays]) -> Arrays:
    return {f"{name}.{number}": values for number, part in enumerate(parts) for name, values in part.items()}


def _of_cube(arrays: Arrays, number: int) -> Arrays:
    suffix = f".{number}"
    return {name.removesuffix(suffix): values for name, values in arrays.items() if name.endswith(suffix)}


def _units(cubes: Sequence[CubeReader], y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """See `shown_units`, as (pixel, cube)."""
    return np.column_stack(
        [
            shown_units(
                amplitude_units(cube.noise.rms(y, x), cube.call.continuum_at(y, x)), cube.call.settings
            )
            for cube in cubes
        ]
    )


def joint_reader(
    run: Run, cubes: list[CubeReader], velocities: list[np.ndarray]
) -> tuple[JointReader, list[int]]:
    """Also gives each cube's band. The bands' order follows from the data, so that the call's cannot show."""
    grid = cubes[0].call.grid
    typical = run.once("comparing the cubes", functools.partial(_typical_units, cubes), grid)["units"]
    bands = [
        Band(cube.profile, own, 1 / float(cube.noise.model.variance_factor(np.array(REFERENCE_SIGMA))), unit)
        for cube, own, unit in zip(cubes, velocities, typical.tolist(), strict=True)
    ]
    order = sorted(range(len(cubes)), key=lambda cube: (len(velocities[cube]), typical[cube]))
    joint = Joint(tuple(bands[cube] for cube in order))
    ordered = tuple(cubes[cube] for cube in order)
    empty = Tiles(Grid.whole(grid.shape), {"rms": np.array(np.nan)})
    tiles, summaries = run.step(
        "comparing the cubes", functools.partial(_unit_map, ordered, joint), empty, np.ones(1)
    )
    model = common_noise(joint, [cube.noise.model for cube in ordered])
    noise = Noise(tiles, model, "", 0, summaries[0]["work"], summaries[0]["counted"])
    return JointReader(ordered, joint, noise), np.argsort(order).tolist()


def _units_map(cube: CubeReader) -> np.ndarray:
    continuum = cube.call.continuum.values if cube.call.continuum else None
    return shown_units(amplitude_units(cube.noise.tiles.image("rms"), continuum), cube.call.settings)


def _typical_units(cubes: list[CubeReader]) -> Arrays:
    shown = (units[np.isfinite(units)] for units in map(_units_map, cubes))
    return {"units": np.array([np.median(units) if len(units) else 1.0 for units in shown])}


def _unit_map(cubes: Sequence[CubeReader], joint: Joint, _: Window) -> Made:
    """A pixel is fitted if any cube has it."""
    call = cubes[0].call
    usable = np.any([np.isfinite(cube.noise.tiles.image("rms")) for cube in cubes], axis=0)
    units = np.full(usable.shape, np.nan)
    units[usable] = joint.units_and_depths(np.column_stack([_units_map(cube)[usable] for cube in cubes]))[0]
    summary = {
        "work": call.fit_grid.counts(usable).astype(np.int32),
        "counted": seeded_sample(usable, N_COUNTED, call.settings.random_seed),
    }
    return Made({"rms": units}, summary)
