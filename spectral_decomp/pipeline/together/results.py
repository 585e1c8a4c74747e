"""Give a joint fit its errors, and make a result of it for each cube."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np

from ...cubes.axis import SpectralAxis
from ...cubes.window import Window
from ...execution.run import Made
from ...execution.tiles import COMPONENTS, Tiles, starts_of, tile_from
from ...fitting.batch import Fits
from ...fitting.joint_errors import joint_errors
from ...flags import Flag, bit
from ...methods.extended.search.review import line_flags, smoothing_of
from ...methods.extended.search.sweeps import weighted
from ...methods.likeness import Likeness
from ...results.contents import BLANK, PIXEL, Contents, component_dtype, result_tile
from ...results.patches import patch_around
from ...results.together import Together, shared_dtype
from ..collect import contents_of, no_result, warn_of_trouble
from ..false_count import false_counts
from ..reader import CubeReader
from ..rounds import TiledRounds
from .judge import Neighbourhood, judge_tile
from .reader import JointReader


def results_of(
    rounds: TiledRounds, bands: list[int], stages: list[str], naming: Callable[[int], AbstractContextManager]
) -> list[Contents]:
    """In the order of the call, whose cubes are these bands."""
    run = rounds.run
    reader: Any = rounds.reader
    work = reader.noise.work
    grid = rounds.fits.grid
    likeness = rounds.likeness
    review = functools.partial(_review_tile, reader, rounds.fits, likeness if rounds.shaped else None)
    blank = result_tile(BLANK, np.zeros(0, _reviewed_dtype(reader)), np.zeros(0), None)
    reviewed = run.step("errors", review, Tiles(grid, blank), work, 1, [rounds.fits])
    around = Neighbourhood(reviewed.tiles, reader.noise.model, likeness, len(bands))
    members = []
    for number, band in enumerate(bands):
        cube = reader.cubes[band]
        split = functools.partial(
            _cube_tile, cube, reviewed.tiles, band, reader.profile.bands[band].falls, around
        )
        done = run.step("flagging", split, no_result(cube.call, cube.noise), work, around.margin)
        with naming(number):
            warn_of_trouble(done, cube.noise)
        counted = reviewed._replace(tiles=done.tiles)
        noise = replace(cube.noise, work=work)
        members.append(
            contents_of(run, cube.call, noise, counted, stages, likeness=likeness, coherent=rounds.coherent)
        )
    blank = blank | {COMPONENTS: np.zeros(0, shared_dtype(reader.profile))}
    used = [reviewed.tiles, reader.noise.tiles, *(cube.noise.tiles for cube in reader.cubes)]
    shared = run.step(
        "flagging", functools.partial(_shared_tile, reviewed.tiles, blank), Tiles(grid, blank), work, 0, used
    )
    return _together(members, bands, reader, run.keep(shared.tiles))


def _together(members: list[Contents], bands: list[int], reader: JointReader, tiles: Tiles) -> list[Contents]:
    joint = reader.profile
    first = members[0]
    against_velocity = first.is_reversed != joint.bands[bands[0]].falls
    members = [
        replace(member, rows_reversed=against_velocity != joint.bands[band].falls, has_reliability=False)
        for member, band in zip(members, bands, strict=True)
    ]
    axis = SpectralAxis(joint.velocities, u.m / u.s, "VRAD")
    shared = replace(
        first,
        frame=replace(first.frame, axis=axis, unit=u.one, beam_areas=None),
        noise_model=reader.noise.model,
        tiles=tiles,
        continuum=None,
        joint=joint,
        rows_reversed=against_velocity,
    )
    return [Together(tuple(members), tuple(bands), own, shared).result() for own in range(len(members))]


def _reviewed_dtype(reader: JointReader) -> np.dtype:
    """The shared record, and then each band's own."""
    own = [
        (f"{name}.{band}", *kind)
        for band, cube in enumerate(reader.cubes)
        for name, *kind in component_dtype(cube.profile).descr
    ]
    return np.dtype([*shared_dtype(reader.profile).descr, *own])


def _of_band(records: np.ndarray, band: int) -> np.ndarray:
    """A view of a band's own fields. They go by their order."""
    return records[[name for name in records.dtype.names or () if name.endswith(f".{band}")]]


def _review_tile(reader: JointReader, fits: Tiles, likeness: Likeness | None, window: Window) -> Made:
    """There is a likeness only if the neighbours have shaped the fits."""
    joint = reader.profile
    y, x, units = reader.noise.usable(window)
    patch, pixels, *_ = patch_around(fits, y, x, 1)
    problem = reader.pixels(y, x)
    final = Fits.whole(problem.spectra, patch.components[pixels])
    shaped = np.full(len(y), likeness is not None)
    smoothing = smoothing_of(problem, final, patch, pixels, likeness, shaped)
    errors = joint_errors(problem, weighted(problem), final, smoothing)
    present = np.isfinite(final.components[..., 0])
    flags = line_flags(problem, final, likeness, shaped)[present] if likeness else 0
    weight = errors.shared.prior_share[present]
    records = np.zeros(present.sum(), _reviewed_dtype(reader))
    lines = final.components[present]
    lines[:, joint.first_ratio :] *= errors.is_seen[present]
    _fill(records, lines, errors.shared.values[present], flags, weight)
    records["covariance"] = errors.covariance[present]
    for band, own in enumerate(problem.in_cubes(final)):
        own_lines = own.components[present]
        is_unseen = ~errors.is_seen[present][:, band]
        # Over blank channels, the far wings have given any amplitude. Past the band, they are all that shows.
        n_channels = problem.cubes[band].n_channels
        own_lines[is_unseen & (abs(own_lines[:, 1] - (n_channels - 1) / 2) <= n_channels / 2), 0] = 0.0
        own_flags = flags | bit(Flag.UNSEEN, is_unseen)
        _fill(_of_band(records, band), own_lines, errors.in_cubes[band][present], own_flags, weight)
    summary = np.full(len(y), BLANK, PIXEL)
    summary["count"] = final.counts
    summary["rms"] = units
    summary["flags"] = patch.quality["flags"][pixels]
    rows = result_tile(summary, records, np.zeros((len(y), 0)), None)
    false = false_counts(reader.call, problem, final, reader.noise.is_counted(y, x), patch, pixels, likeness)
    blank = result_tile(BLANK, records[:0], np.zeros(0), None)
    return Made(tile_from(blank, window, y, x, rows), {"false": [false.sum(), len(false)]})


def _fill(records: np.ndarray, lines: np.ndarray, errors: np.ndarray, flags: Any, weight: np.ndarray) -> None:
    for name, values in zip(records.dtype.names or (), (*lines.T, errors, flags, weight), strict=False):
        records[name] = values


def _cube_tile(
    cube: CubeReader, reviewed: Tiles, band: int, falls: bool, around: Neighbourhood, window: Window
) -> Made:
    found = reviewed.read(window)
    records = _of_band(found[COMPONENTS], band).astype(component_dtype(cube.profile))
    if falls:  # A result keeps each pixel's components by rising channel.
        counts = found["count"].clip(0).ravel()
        records = records[np.repeat(2 * starts_of(counts) + counts - 1, counts) - np.arange(len(records))]
    pixels = found["pixel"]
    pixels["rms"] = cube.noise.tiles.read(window, "rms")["rms"]
    baseline = np.zeros((*window.shape, len(cube.noise.model.baseline_modes)))
    tile = result_tile(pixels, records, baseline, cube.call.continuum_at(*np.mgrid[window]))
    return judge_tile(cube, tile, around, window)


def _shared_tile(reviewed: Tiles, blank: dict[str, np.ndarray], window: Window) -> Made:
    tile = reviewed.read(window)
    dtype = blank[COMPONENTS].dtype
    return Made(tile | {COMPONENTS: tile[COMPONENTS][list(dtype.names or ())].astype(dtype)})
