"""The goodness of fit and the flags of one cube's part in a joint fit. Its errors are left as they are."""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...cubes.window import Window
from ...execution.run import Made, Run
from ...execution.tiles import COMPONENTS, Tile, Tiles
from ...fitting.batch import Fits, pack
from ...fitting.covariance import Errors
from ...fitting.measure import Known, measure
from ...fitting.noise_model import NoiseModel
from ...flags import Flag
from ...methods.extended.search.review import spectrum_flags
from ...methods.extended.search.sweeps import weighted
from ...methods.likeness import Likeness
from ...results.contents import Contents, Stage
from ...results.linking import likeness_of
from ...results.patches import in_slots, patch_around
from ..call import Call
from ..collect import no_result, rows_of, trouble_in
from ..inherit import inherited_noise
from ..reader import CubeReader

_OF_THE_JOINT_FIT = Flag.FROM_NEIGHBOURS | Flag.UNSEEN


class Neighbourhood(NamedTuple):
    """The joint lines, by which neighbours are compared."""

    tiles: Tiles
    noise: NoiseModel
    likeness: Likeness | None
    n_cubes: int

    @property
    def margin(self) -> int:
        return self.likeness.stride if self.likeness else 0


def judge_tile(cube: CubeReader, tile: Tile, around: Neighbourhood, window: Window) -> Made:
    """From a result's tile. Pixels that the cube lacks are left as they are."""
    call = cube.call
    own = np.isfinite(cube.noise.tiles.read(window, "rms")["rms"]) & (tile["count"] >= 0)
    if not own.any():
        return Made(tile)
    y, x = window.pixels(own)
    counts = tile["count"][own]
    judged = np.repeat(own.ravel(), tile["count"].clip(0).ravel())
    records = tile[COMPONENTS][judged]
    owners = np.repeat(np.arange(len(y)), counts)
    problem = cube.pixels(y, x)
    fits = Fits.whole(problem.spectra, in_slots({"count": counts, COMPONENTS: records}))
    fits = fits.stalling(Flag.WORK_LIMIT.is_set(tile["pixel"]["flags"][own]))
    shares = pack(owners, records["neighbour_weight"][:, None], len(y))[..., 0]
    errors = Errors(pack(owners, records["errors"], len(y)), shares)
    # The cubes that see a line share the cost of its mean and width.
    each = problem.spectra.profile.size() - 2 + 2 / around.n_cubes
    n_free = each * np.bincount(owners, ~Flag.UNSEEN.is_set(records["flags"]), len(y))
    measured = measure(problem, fits, weighted(problem).spectra, known=Known(errors, n_free))
    if around.likeness and around.likeness.share:
        patch, pixels, *_ = patch_around(around.tiles, y, x, around.margin)
        measured.quality["flags"] |= spectrum_flags(
            call.settings, around.noise, patch, pixels, around.likeness, around.n_cubes
        )
    rows = rows_of(call, cube.noise.tiles.at(y, x), call.continuum_at(y, x), fits, measured)
    flags = rows[COMPONENTS]["flags"] * ~Flag.UNSEEN.is_set(records["flags"])
    tile[COMPONENTS]["flags"][judged] = flags | (records["flags"] & int(_OF_THE_JOINT_FIT))
    tile["pixel"][own] = rows["pixel"]
    tile["baseline"][own] = rows["baseline"]
    return Made(tile, {"trouble": trouble_in(rows["pixel"])})


def flag_part(run: Run, call: Call, earlier: Contents) -> Contents:
    """What ``flag`` makes of a result that was fitted with others."""
    assert earlier.together is not None
    shared = earlier.together.shared
    cube = CubeReader(call, inherited_noise(run, call, earlier))
    likeness = shared.likeness or (likeness_of(shared) if len(shared.components) else None)
    around = Neighbourhood(shared.tiles, shared.noise_model, likeness, len(earlier.together.members))
    function = functools.partial(_flag_tile, cube, earlier.tiles, around)
    work = call.fit_grid.counts(earlier.fitted)
    done = run.step(
        "flagging", function, no_result(call, cube.noise), work, around.margin, [cube.noise.tiles]
    )
    history = (*earlier.history, Stage("flag", call.given, call.fitter))
    return replace(earlier, settings=call.given, tiles=run.keep(done.tiles), history=history)


def _flag_tile(cube: CubeReader, earlier: Tiles, around: Neighbourhood, window: Window) -> Made:
    return judge_tile(cube, earlier.read(window), around, window)
