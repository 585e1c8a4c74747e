"""Measure what a fit misses: add sources to the cube's own data, and fit it again in the same way."""

import functools
import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.table import QTable

from ..cubes.added import Additions, WithAdditions
from ..cubes.frame import Frame
from ..cubes.source import Source
from ..cubes.window import Window
from ..exceptions import warn
from ..execution.grid import Grid, tile_side
from ..execution.run import Run
from ..results.contents import Contents
from ..results.decomposition import Decomposition
from ..results.lazy import Computed
from ..results.models import baseline_block, lines_block, model_block
from ..results.patches import in_slots
from ..results.together import Together
from .call import begin, call_for, on_one_grid, opened
from .decompose import decompose_cubes
from .fitters import fitter_named
from .inherit import inherited_noise, stored_noise
from .noise import work_in
from .planting import Plan, Planted, plan_of, plant, sampled_part
from .reader import Cube
from .recognition import contents_for
from .refit import MapRounds

_ROUNDS = 2  # Of sources. Each costs about one run of the fit.
_FEW_SOURCES = 5  # They give a share to 0.2.


def completeness(
    cube: Any, fit: Decomposition, fwhm: Any, size: Any, snr: Any, options: dict[str, Any]
) -> QTable:
    data = Frame.of(cube), Source.of(cube)
    whole = contents_for(fit, *data)
    plan = plan_of(whole, fwhm, size, snr)
    inside = sampled_part(whole, plan, options.pop("region", None))
    earlier = whole if (inside == whole.fitted).all() else whole.selected(None, inside)
    # The fit itself is the reference, unless it has been cut down, or had the data of other cubes.
    is_repeatable = not {"select", "decompose_with"} & set(earlier.stages)
    reference = earlier if is_repeatable else _fitted_again(data, earlier, None, options)
    rng = np.random.default_rng(whole.settings.random_seed)
    sums = np.zeros((4, plan.n_rows))
    n_planted = np.zeros(len(plan.fwhm), int)
    for _ in range(_ROUNDS):
        planted = plant(earlier, plan, rng, n_planted)
        if len(planted.row):
            again = _fitted_again(data, earlier, planted.additions, options)
            found = _count_near(again, planted) > _count_near(reference, planted)
            outcomes = np.ones(len(found)), found, *_fluxes(again, reference, planted)
            sums += [np.bincount(planted.row, outcome, plan.n_rows) for outcome in outcomes]
    return _table(whole, plan, *sums)


def _fitted_again(
    data: tuple[Frame, Source], earlier: Contents, additions: Additions | None, options: dict[str, Any]
) -> Contents:
    """Through the stages of an earlier result, with its noise and what it learned of the sky."""
    contents = earlier
    stages = [stage for stage in earlier.history if stage.name not in ("select", "flag")]
    for _, group in itertools.groupby(
        stages, lambda stage: (stage.settings, stage.fitter, stage.region, stage is stages[0])
    ):
        own = list(group)
        own_options = {"settings": own[0].settings, "fitter": fitter_named(own[0].fitter)}
        own_options["region"] = own[0].mask(earlier.frame.shape)
        with begin("decompose", data, options | own_options, Decomposition(earlier)) as (run, call):
            noise = inherited_noise(run, call, contents)  # Of the cube's own data, which it recognises.
            if additions is not None:
                has_fillers = not earlier.noise_model.noiseless
                source = WithAdditions(**vars(call.source), additions=additions, has_fillers=has_fillers)
                call = replace(call, source=source)
            if earlier.together:
                cubes = _with_stand_ins(run, earlier.together, Cube(call, noise))
                found = decompose_cubes(run, cubes, None, len(stages) > 1, earlier)
                return found[earlier.together.own]
            if own[0] is stages[0]:
                found = decompose_cubes(run, [Cube(call, noise)], None, False, earlier)
                contents = replace(found[0], likeness=earlier.likeness)
            else:
                rounds = MapRounds(run, call, contents, replace(noise, counted=noise.counted[:0]))
                phases = sorted({int(stage.name[-1]) for stage in own if stage.name.startswith("phase")})
                contents = rounds.finish(call.recipe.refit(rounds, phases), refitted=False)
    return contents


def _with_stand_ins(run: Run, together: Together, own: Cube) -> list[Cube]:
    """A joint fit's cubes. A result does not hold the others' data, so their fitted models stand in."""
    calls = []
    for member in together.members:
        frame = member.frame
        source = Source(Computed((len(frame.axis), *frame.shape), functools.partial(_as_fitted, member)))
        call = call_for("decompose_with", (frame, source), {}, member)
        calls.append(replace(opened(run, call, {}, member), solver=own.call.solver))
    calls[together.own] = own.call
    cubes = []
    for call, member in zip(on_one_grid(calls), together.members, strict=True):
        noise = own.noise if call.source is own.call.source else stored_noise(member)
        usable = np.isfinite(noise.tiles.image("rms"))
        cubes.append(Cube(call, replace(noise, **work_in(call, usable))))
    return cubes


def _as_fitted(contents: Contents, channels: slice, window: Window) -> np.ndarray:
    """The data without their noise."""
    baseline = baseline_block(contents, channels, window, as_in_data=True)
    return (baseline + model_block(contents, channels, window)) * contents.frame.efficiency


def _count_near(contents: Contents, planted: Planted) -> np.ndarray:
    """The components of each source's brightest pixel that lie within half its FWHM."""
    sources = planted.additions
    found = contents.tiles.at(sources.y, sources.x)
    means = in_slots(found | {"count": found["count"].clip(0)})[..., 1]
    return (abs(means - sources.lines[:, 1:2]) <= planted.fwhm[:, None] / 2).sum(axis=1)


def _fluxes(again: Contents, reference: Contents, planted: Planted) -> tuple[np.ndarray, np.ndarray]:
    """What the model gains around each source, and what was added there."""
    frame = again.frame
    sources = planted.additions
    gained = np.zeros(len(sources.y))
    added = np.zeros(len(sources.y))
    for window in Grid.of(frame.shape, tile_side(len(frame.axis))):
        rows, columns = (range(part.start, part.stop) for part in window)
        near = list(sources.squares(rows, columns, planted.reach))
        if not near:
            continue
        gain = lines_block(again, slice(None), window) - lines_block(reference, slice(None), window)
        truth = sources.block(np.arange(len(gain)), rows, columns)
        truth = np.where(np.isnan(gain), 0, frame.calibrated(abs(truth)))
        for source, square in near:
            box = slice(*planted.channels[source]), *square
            gained[source] += np.nansum(gain[box])
            added[source] += truth[box].sum()
    return gained, added


@np.errstate(invalid="ignore", divide="ignore")
def _table(
    contents: Contents,
    plan: Plan,
    count: np.ndarray,
    found: np.ndarray,
    gained: np.ndarray,
    added: np.ndarray,
) -> QTable:
    strongest = 1 / np.nanmin(contents.units) if contents.continuum else np.inf
    if plan.snr[-1] >= strongest:
        warn(
            f"No absorber can be deeper than the continuum, whose S/N is at most {strongest:.3g}. "
            "Rows with a higher snr are NaN."
        )
    possible = count[np.tile(plan.snr, len(plan.fwhm)) < strongest]
    if (possible < _FEW_SOURCES).any():
        warn(
            f"The cube has room for only {possible.min():.0f} sources of some kinds, so their shares are "
            "uncertain or NaN. Give fewer values of fwhm and snr."
        )
    axis = contents.frame.axis
    width = axis.channel_width(np.array((len(axis) - 1) / 2)) * axis.unit
    # Laplace's rule of succession, whose error is not zero where all are found.
    likely = (found + 1) / (count + 2)
    columns = {
        "fwhm": (np.repeat(plan.fwhm, len(plan.snr)) * width, "FWHM of the added lines"),
        "snr": (np.tile(plan.snr, len(plan.fwhm)), "Their peak over the local rms"),
        "found": (found / count, "Share of them whose brightest pixel gained a component, from 0 to 1"),
        "found_err": (np.sqrt(likely * (1 - likely) / (count + 3)), "One-sigma error of that share"),
        "flux_share": (gained / added, "Share of the added flux that the catalogue gained"),
        "n_sources": (count.astype(int), "Sources that were added"),
    }
    table = QTable({name: values for name, (values, _) in columns.items()})
    if plan.fwhm_given is not None:
        table["fwhm"] = np.repeat(plan.fwhm_given, len(plan.snr))
    for name, (_, meaning) in columns.items():
        table[name].info.description = meaning
        table[name].info.format = ".3g" if name != "n_sources" else None
    table.meta["SIZE"] = round(math.sqrt(math.sqrt(np.linalg.det(plan.ellipse))), 3)
    return table
