"""Refit in rounds over the whole map. A round visits only the tiles near a change."""

import functools
import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..cubes.continuum import amplitude_units
from ..cubes.window import Window
from ..execution.folder import Arrays
from ..execution.grid import grown, seeded_sample
from ..execution.run import Done, Made, Run
from ..execution.tiles import COMPONENTS, Tiles, tile_from
from ..fitting.batch import QUALITY, Fits
from ..fitting.patch import Loader, Patch
from ..flags import Flag, bit
from ..methods.gausspyplus.recipe import REACH_OF_FLAGS
from ..methods.likeness import Likeness
from ..methods.recipe import Level, SpatialStep, Survey
from ..results.contents import Contents
from ..results.decomposition import Decomposition
from ..results.patches import parameters_of, patch_around
from ..results.reliability import whole_reliability
from .call import Call
from .collect import contents_of, no_result, result_of_tile, warn_of_trouble
from .false_count import false_counts
from .inherit import inherited_noise
from .levels import descend
from .spectra import Noise, read_problem
from .working import BLANK, put_fits

log = logging.getLogger(__name__)

_SAMPLE = 600  # Pixels with components. They give each scale to about 5%.
MOST_CHANGES = 4  # Of one pixel in one phase or threshold. Neighbours can trade solutions for ever.


class _Round(NamedTuple):
    """One of a series of rounds, which are numbered through the whole call."""

    step: SpatialStep
    margin: int
    influence: int
    first: int
    number: int


class MapRounds:
    """See `Rounds`."""

    def __init__(self, run: Run, call: Call, earlier: Contents) -> None:
        self.run = run
        self.call = call
        self.earlier = earlier
        self.settings = call.settings
        self.shape = call.frame.shape
        self.n_parameters = call.profile.size()
        self.noise = inherited_noise(run, call, earlier)
        self.noise_model = self.noise.model
        holds = earlier.likeness and earlier.likeness.stride == self.noise_model.stride
        self.likeness = earlier.likeness if holds else None
        self.coherent = earlier.coherent
        self.shaped: bool | None = None
        self.n_rounds = 0
        empty = Tiles(call.fit_grid, BLANK | {COMPONENTS: call.records(np.zeros((0, self.n_parameters)))})
        load = functools.partial(_load_tile, call, self.noise, earlier.tiles, earlier.coherent)
        done = run.step("loading", load, empty, self.noise.work)
        self.fits = done.tiles
        self.n_open = done.by_tile("open")

    def sample(self, stage: str, function: Survey, margin: int) -> Arrays:
        grid = self.fits.grid
        draw = functools.partial(_draw_sample, self.fits, self.settings.random_seed)
        drawn = self.run.once(stage, draw, grid)
        work = np.bincount(grid.numbers(*np.divmod(drawn["flat"], grid.shape[1])), minlength=len(grid))
        survey = functools.partial(_survey_tile, self.call, self.noise, self.fits, function, margin, drawn)
        parts = list(self.run.gather(stage, survey, grid, work, margin).summaries.values())
        if not parts:
            return {}
        order = np.argsort(np.concatenate([part.pop("flat") for part in parts]))
        whole = {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}
        return {name: values.reshape(-1, *values.shape[2:]) for name, values in whole.items()}

    def sweep(self, stage: str, step: SpatialStep, margin: int) -> None:
        self._round(stage, _Round(step, margin, 0, self.n_rounds, self.n_rounds), self.n_open)

    def iterate(self, stage: str, step: SpatialStep, margin: int, influence: int) -> None:
        series = _Round(step, margin, influence, self.n_rounds, 0)
        limit = self.settings.max_refitting_iteration
        work = self.n_open
        for number in range(1, limit + 1):
            done = self._round(f"{stage}, round {number}", series._replace(number=self.n_rounds), work)
            changed = done.by_tile("changed")
            log.debug("%s, round %d: %d spectra changed.", stage, number, changed.sum())
            work = self.n_open * self.fits.grid.near(changed > 0, influence)
            if not work.any():
                break

    def descend(self, levels: Sequence[Level]) -> None:
        self.fits = descend(self.run, self.call, self.noise, self.fits, self.n_open, levels)

    def _round(self, stage: str, this: _Round, work: np.ndarray) -> Done:
        visit = functools.partial(_visit_tile, self.call, self.noise, self.fits, this)
        done = self.run.step(stage, visit, self.fits, work, max(this.margin, this.influence))
        self.fits = done.tiles
        self.n_rounds += 1
        return done

    def finish(self, stages: Sequence[str], refitted: bool = True) -> Decomposition:
        """The result, after these further stages."""
        call = self.call
        likeness = self.likeness or call.recipe.compare(self)
        noise = self.noise if refitted else replace(self.noise, counted=self.noise.counted[:0])
        review = functools.partial(_review_tile, call, noise, self.fits, likeness, self.shaped)
        done = self.run.step(
            "flagging", review, no_result(call, noise), noise.work, _reach(likeness), [self.fits, noise.tiles]
        )
        if refitted:
            warn_of_trouble(done, noise, [Flag.WORK_LIMIT])
        contents = contents_of(
            self.run,
            call,
            noise,
            done,
            stages,
            self.earlier.history,
            notes=self.earlier.notes,
            likeness=likeness if likeness.step else None,
            coherent=self.coherent or bool(done.total("shaped")),
        )
        is_same = not refitted and np.array_equal(contents.pixels["count"], self.earlier.pixels["count"])
        if is_same and self.earlier.has_reliability:  # Anew, it would be wrong for what a selection has left.
            contents = replace(contents, given_reliability=whole_reliability(self.earlier))
        return Decomposition(contents)


def _reach(likeness: Likeness) -> int:
    return max(REACH_OF_FLAGS, likeness.stride)


def _load_tile(call: Call, noise: Noise, earlier: Tiles, coherent: bool, window: Window) -> Made:
    """An earlier result's fits, in units of this call's noise."""
    y, x, rms = noise.usable(window)
    old = earlier.at(y, x)
    records = old[COMPONENTS]
    owners = np.repeat(np.arange(len(y)), old["count"])
    units = amplitude_units(rms, call.continuum_at(y, x))
    components = call.records(parameters_of(records))
    components["snr"] *= (old["units"] / units)[owners]
    quality = np.zeros(len(y), QUALITY)
    quality["flags"] = old["pixel"]["flags"]
    shows_neighbours = (records["neighbour_weight"] > 0) | Flag.FROM_NEIGHBOURS.is_set(records["flags"])
    found = BLANK | {
        "count": old["count"],
        "quality": quality,
        "units": units,
        "open": call.is_wanted(y, x),
        "shaped": coherent & (np.bincount(owners[shows_neighbours], minlength=len(y)) > 0),
        COMPONENTS: components,
    }
    return Made(tile_from(BLANK, window, y, x, found), {"open": found["open"].sum()})


def _surroundings(
    call: Call, noise: Noise, fits: Tiles, y: np.ndarray, x: np.ndarray, margin: int
) -> tuple[Patch, np.ndarray, Loader]:
    """What a method's step is given: a patch, which of its pixels these are, and how to read spectra."""
    patch, pixels, all_y, all_x = patch_around(fits, y, x, margin)
    rms = noise.rms(all_y, all_x)
    return patch, pixels, lambda some: read_problem(call, noise.model, all_y[some], all_x[some], rms[some])


def _active(fits: Tiles, this: _Round, window: Window) -> np.ndarray:
    """A mask of the window's pixels that a round visits."""
    wider = window.grown(this.influence, fits.grid.shape)
    near = fits.read(wider, "open", "changed_in", "n_changes")
    active = near["open"]
    if this.number > this.first:
        active &= grown(near["changed_in"] == this.number - 1, this.influence)
        active &= (near["changed_in"] < this.first) | (near["n_changes"] < MOST_CHANGES)
    return active[window.inside(wider)]


def _visit_tile(call: Call, noise: Noise, fits: Tiles, this: _Round, window: Window) -> Made:
    y, x = window.pixels(_active(fits, this, window))
    if not len(y):
        return Made()
    patch, pixels, load = _surroundings(call, noise, fits, y, x, this.margin)
    update = this.step(patch, pixels, load, call.settings)
    if update is None or not len(update.pixels):
        return Made()
    update.quality["flags"] |= bit(Flag.WORK_LIMIT, update.fits.stalled)
    which = np.searchsorted(pixels, update.pixels)
    places = window.local(y[which], x[which])
    tile = fits.read(window)
    put_fits(tile, places, update.fits.counts, call.records(update.fits.components))
    tile["quality"][places] = update.quality
    changed = np.zeros(window.shape, bool)
    changed[places] = True
    tile["n_changes"][tile["changed_in"] < this.first] = 0
    tile["n_changes"] += changed
    tile["changed_in"][changed] = this.number
    return Made(tile, {"changed": changed.sum()})


def _draw_sample(fits: Tiles, seed: int) -> Arrays:
    counts = fits.image("count")
    return {"flat": seeded_sample(counts > 0, _SAMPLE, seed), "slots": counts.max()}


def _survey_tile(
    call: Call, noise: Noise, fits: Tiles, function: Survey, margin: int, drawn: Arrays, window: Window
) -> Made:
    y, x = window.pixels()
    flat = np.intersect1d(y * fits.grid.shape[1] + x, drawn["flat"])
    y, x = np.divmod(flat, fits.grid.shape[1])
    found = function(*_surroundings(call, noise, fits, y, x, margin), call.settings)
    for name, values in found.items():  # To the same number of slots in every tile.
        padding = [(0, 0), (0, 0), (0, drawn["slots"] - values.shape[2]), (0, 0)]
        found[name] = np.pad(values, padding, constant_values=np.nan)
    return Made(None, found | {"flat": flat})


def _review_tile(
    call: Call, noise: Noise, fits: Tiles, likeness: Likeness, now_shaped: bool | None, window: Window
) -> Made:
    y, x, _ = noise.usable(window)
    own = fits.at(y, x, "open", "shaped")
    shaped = own["shaped"] if now_shaped is None else np.where(own["open"], now_shaped, own["shaped"])
    patch, pixels, load = _surroundings(call, noise, fits, y, x, _reach(likeness))
    problem = load(pixels)
    stalled = Flag.WORK_LIMIT.is_set(patch.quality["flags"][pixels])
    final = Fits.whole(problem.spectra, patch.components[pixels]).stalling(stalled)
    measured = call.recipe.review(problem, final, patch, pixels, likeness, shaped)
    counted = noise.is_counted(y, x)
    false = [  # Each fit's false components are sought as its real ones were.
        false_counts(call, problem, final, counted & (shaped == bool(used)), patch, pixels, used)
        for used in (likeness, None)
    ]
    tile, summary = result_of_tile(call, noise, window, final, measured, np.concatenate(false))
    return Made(tile, summary | {"shaped": shaped.any()})
