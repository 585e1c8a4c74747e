"""Take an earlier result into the rounds over its map, and make a new result of what they leave."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..cubes.continuum import amplitude_units
from ..cubes.window import Window
from ..execution.run import Made, Run
from ..execution.tiles import COMPONENTS, Tiles, tile_from
from ..fitting.batch import QUALITY, Fits
from ..flags import Flag
from ..methods.gausspyplus.recipe import REACH_OF_FLAGS
from ..methods.likeness import Likeness
from ..results.contents import Contents
from ..results.decomposition import Decomposition
from ..results.patches import parameters_of
from ..results.reliability import whole_reliability
from .call import Call
from .collect import contents_of, no_result, result_of_tile, warn_of_trouble
from .false_count import false_counts
from .reader import CubeReader, records_of
from .regional import call_outside, lasting_tiles, review_in_parts
from .rounds import TiledRounds, surroundings
from .spectra import Noise
from .working import BLANK


class MapRounds(TiledRounds):
    """The rounds of one cube, from an earlier result."""

    def __init__(self, run: Run, call: Call, earlier: Contents, noise: Noise) -> None:
        no_records = records_of(call.profile, np.zeros((0, call.profile.size())))
        load = functools.partial(_load_tile, call, noise, earlier.tiles, earlier.coherent)
        done = run.step("loading", load, Tiles(call.fit_grid, BLANK | {COMPONENTS: no_records}), noise.work)
        super().__init__(run, CubeReader(call, noise), done.tiles, done.by_tile("open"))
        self.earlier = earlier
        self.coherent = earlier.coherent
        if earlier.likeness and earlier.likeness.stride == noise.model.stride:
            self.likeness = earlier.likeness

    def finish(self, stages: Sequence[str], refitted: bool = True) -> Decomposition:
        """The result, after these further stages."""
        call = self.reader.call
        likeness = self.likeness or call.recipe.compare(self)
        noise = self.reader.noise
        if not refitted:
            noise = replace(noise, counted=noise.counted[:0])
        review_part = functools.partial(_review_tile, noise, self.fits, likeness, self.shaped)
        review = functools.partial(review_part, call, True)
        outside = None
        if refitted and self.n_open.sum() < noise.work.sum():
            outside = call_outside(call, self.earlier.settings)
            lasting = lasting_tiles(self.earlier, outside, noise.model)
            review = functools.partial(review_in_parts, review_part, call, outside, lasting)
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
        if outside is not None and call.region is not None:
            history = list(contents.history)
            for number in range(len(self.earlier.history), len(history)):
                history[number] = history[number].within(call.region.values)
            contents = replace(contents, settings=outside.given, history=tuple(history))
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
    components = records_of(call.profile, parameters_of(records))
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


def _review_tile(
    noise: Noise,
    fits: Tiles,
    likeness: Likeness,
    now_shaped: bool | None,
    call: Call,
    wanted: np.ndarray | bool,
    window: Window,
) -> Made:
    """The result of the window's usable pixels that are `wanted`."""
    y, x = window.pixels(wanted & np.isfinite(noise.tiles.read(window, "rms")["rms"]))
    if not len(y):
        return Made(no_result(call, noise).read(window), {"trouble": 0, "false": 0, "shaped": False})
    own = fits.at(y, x, "open", "shaped")
    shaped = own["shaped"] if now_shaped is None else np.where(own["open"], now_shaped, own["shaped"])
    patch, pixels, load = surroundings(CubeReader(call, noise), fits, y, x, _reach(likeness))
    problem = load(pixels)
    stalled = Flag.WORK_LIMIT.is_set(patch.quality["flags"][pixels])
    final = Fits.whole(problem.spectra, patch.components[pixels]).stalling(stalled)
    measured = call.recipe.review(problem, final, patch, pixels, likeness, shaped)
    counted = noise.is_counted(y, x)
    false = [  # Each fit's false components are sought as its real ones were.
        false_counts(call, problem, final, counted & (shaped == bool(used)), patch, pixels, used)
        for used in (likeness, None)
    ]
    tile, summary = result_of_tile(call, noise, window, (y, x), final, measured, np.concatenate(false))
    return Made(tile, summary | {"shaped": shaped.any()})
