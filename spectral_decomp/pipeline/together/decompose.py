"""Decompose several cubes together: each pixel alone, and then beside its neighbours."""

import functools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from spectral_cube.spectral_cube import BaseSpectralCube

from ...cubes.frame import Frame
from ...cubes.placement import gas_velocities
from ...cubes.source import Source
from ...cubes.window import Window
from ...exceptions import collected_warnings, warn
from ...execution.grid import Grid, tile_side
from ...execution.run import Made, Run
from ...execution.tiles import COMPONENTS, Tiles, tile_from
from ...fitting.batch import MEAN, QUALITY, SIGMA
from ...flags import Flag, bit
from ...results.decomposition import Decomposition
from ...results.patches import in_slots
from ...settings.keywords import CUBE_BY_CUBE
from ..call import Call, call_for, opened
from ..checks import check_continuum
from ..guesses import starting_tiles
from ..noise import measure_noise
from ..reader import CubeReader, records_of
from ..resume import identity_of
from ..rounds import TiledRounds
from ..spectrum import as_cube, check_even
from ..working import BLANK
from .checks import check_distinct, check_overlap, check_shared, check_together
from .reader import JointReader, joint_reader
from .results import results_of


def decompose_together(
    data: Sequence[Any], spatial: Any, guesses: Any, options: dict[str, Any]
) -> tuple[Decomposition, ...]:
    if not isinstance(spatial, bool | np.bool_):
        raise ValueError(f"spatial={spatial!r:.60} is not allowed: give True or False.")
    is_lone = _are_spectra(data)
    spatial = bool(spatial) and not is_lone
    own_options = _options_of_each(options, len(data))
    calls = []
    velocities = []
    for number, (item, own) in enumerate(zip(data, own_options, strict=True)):
        with naming(number):
            cube = as_cube(item, None) if is_lone else (Frame.of(item), Source.of(item))
            calls.append(call_for("spectra together" if is_lone else "decompose_with", cube, own))
            velocities.append(gas_velocities(calls[-1].frame.axis, calls[-1].placement))
    _check(calls, velocities)
    calls = _with_one_greatest_width(calls, velocities)
    if guesses is not None:
        guesses = starting_tiles(guesses, calls[0].frame, calls[0].placement, calls[0].settings.vel_unit)
    shape = calls[0].frame.shape
    n_channels = sum(len(call.frame.axis) for call in calls)
    fit_grid = Grid.of(shape, tile_side(n_channels))
    with Run("decompose_with", (n_channels, *shape), options) as run:
        for number, own in enumerate(own_options):
            with naming(number):
                falls = bool(velocities[number][-1] < velocities[number][0])
                calls[number] = opened(run, replace(calls[number], fit_grid=fit_grid, is_mirrored=falls), own)
        _open_checkpoint(run, calls, spatial, guesses)
        cubes = [_measured(run, call, number) for number, call in enumerate(calls)]
        reader, bands = joint_reader(run, cubes, velocities)
        empty = Tiles(
            fit_grid, BLANK | {COMPONENTS: records_of(reader.profile, np.zeros((0, reader.profile.size())))}
        )
        first = run.step(
            "decompose",
            functools.partial(_decompose_tile, reader, spatial, guesses, bands[0]),
            empty,
            reader.noise.work,
        )
        rounds = TiledRounds(run, reader, first.tiles, reader.noise.work)
        stages = ["decompose_with"]
        if spatial:
            stages += reader.call.recipe.refit(rounds, (1, 2))
        results = results_of(rounds, bands, stages, naming)
    for number, result in enumerate(results if is_lone else ()):
        with naming(number):
            check_even(result.frame.axis, result.components)
    check_shared(results)
    return tuple(map(Decomposition, results))


@contextmanager
def naming(number: int) -> Iterator[None]:
    """Say which cube a block's warnings and errors are about."""
    said: list[str] = []
    try:
        with collected_warnings() as said:
            yield
    except ValueError as error:
        error.args = (f"Cube {number + 1}: {error}",)
        raise
    finally:
        for message in said:
            warn(f"Cube {number + 1}: {message}")


def _are_spectra(data: Sequence[Any]) -> bool:
    if len(data) < 2:
        raise TypeError("decompose_with needs another cube or spectrum. For one alone, use decompose().")
    is_lone = not isinstance(data[0], BaseSpectralCube)
    for item in data[1:]:
        if not hasattr(type(item), "gpp") or getattr(item, "ndim", 0) != (1 if is_lone else 3):
            kind = "OneDSpectrum" if is_lone else "SpectralCube"
            raise TypeError(
                f"decompose_with was given a {type(item).__name__}. Give each {kind} as its own argument."
            )
    return is_lone


def _options_of_each(options: dict[str, Any], count: int) -> list[dict[str, Any]]:
    each = [dict(options) for _ in range(count)]
    for name in CUBE_BY_CUBE:
        if isinstance(values := options.get(name), list):
            if len(values) != count:
                raise ValueError(
                    f"{name}= is a list of {len(values)}, but there are {count} cubes. Give an item for each."
                )
            for own, value in zip(each, values, strict=True):
                own[name] = value
    if isinstance(options.get("absorption"), list) and not isinstance(options.get("continuum"), list):
        for own in each if any(options["absorption"]) else ():
            own["continuum"] = own.get("continuum") if own["absorption"] else None
    return each


def _check(calls: list[Call], velocities: list[np.ndarray]) -> None:
    first = calls[0]
    if not first.recipe.fits_together:
        raise ValueError(
            f"decompose_with needs the default method: method={first.settings.method!r} fits one cube."
        )
    check_together([call.frame for call in calls])
    margins = [
        np.ptp(call.profile.extent()) * np.median(abs(np.diff(own)))
        for call, own in zip(calls, velocities, strict=True)
    ]
    check_overlap(velocities, margins)
    check_distinct([call.placement.frequency or call.frame.axis.rest_frequency for call in calls], velocities)


def _with_one_greatest_width(calls: list[Call], velocities: list[np.ndarray]) -> list[Call]:
    """A `max_fwhm` in channels is in those of the first cube."""
    width = calls[0].given.max_fwhm
    if width is None or hasattr(width, "unit"):
        return calls
    steps = [float(np.median(abs(np.diff(own)))) for own in velocities]
    changed = calls[:1]
    for call, step in zip(calls[1:], steps[1:], strict=True):
        own = width * steps[0] / step
        least = {"min_fwhm": own / 2} if call.settings.min_fwhm >= own else {}
        changed.append(call.changed(max_fwhm=own, **least))
    return changed


def _open_checkpoint(run: Run, calls: list[Call], spatial: bool, guesses: Tiles | None) -> None:
    if run.checkpoint is not None:
        identity = {"the number of cubes": str(len(calls)), "spatial": str(spatial)}
        for number, call in enumerate(calls, 1):
            own = identity_of(run, call, guesses=guesses if number == 1 else None)
            identity |= {f"in cube {number}, {name}": text for name, text in own.items()}
        run.resume(identity)


def _measured(run: Run, call: Call, number: int) -> CubeReader:
    with naming(number):
        cube = CubeReader(call, measure_noise(run, call))
        if call.continuum:
            run.once("checking", functools.partial(_check_continuum, cube), call.grid)
    return cube


def _check_continuum(cube: CubeReader) -> dict[str, Any]:
    assert cube.call.continuum is not None
    check_continuum(cube.call.continuum.values, cube.noise.tiles.image("rms"))
    return {"checked": True}


def _decompose_tile(
    reader: JointReader, is_start: bool, guesses: Tiles | None, band: int, window: Window
) -> Made:
    """The guesses are in the channels of one `band`."""
    y, x, units = reader.noise.usable(window)
    problem = reader.pixels(y, x)
    given = None
    if guesses is not None:
        given = in_slots(guesses.at(y, x))
        given[..., MEAN] = reader.profile.common_mean(band, given[..., MEAN])
        given[..., SIGMA] /= reader.profile.stretches[band]
    fits = reader.call.recipe.decompose(problem.rough() if is_start else problem, given)
    quality = np.zeros(len(y), QUALITY)
    quality["flags"] = bit(Flag.WORK_LIMIT, fits.stalled)
    found = BLANK | {
        "count": fits.counts,
        "quality": quality,
        "units": units,
        "open": np.ones(len(y), bool),
        COMPONENTS: records_of(reader.profile, fits.components),
    }
    return Made(tile_from(BLANK, window, y, x, found))
