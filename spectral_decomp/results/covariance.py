"""The covariance of all of a pixel's components, worked out again from a result's model and noise.

A result stores each parameter's error. Those also allow for what only the cube shows, such as blank channels
and a misfit, so they set the scale.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..fitting import intervals
from ..fitting.baselines import absorbing, combined, models_of, with_baselines
from ..fitting.batch import Fits, Spectra
from ..fitting.compiled import CompiledSolver
from ..fitting.joint import JointProblem
from ..fitting.joint_errors import linearise_jointly
from ..fitting.noise_model import NoiseModel, whitened_modes
from ..fitting.problem import Problem
from ..fitting.propagation import Linearised, linearise
from ..methods.choice import recipe_for
from ..methods.extended.search.review import smoothing_of
from ..methods.extended.search.sweeps import weighted
from ..settings.keywords import in_channels
from .contents import Contents
from .patches import patch_around
from .together import Together, shown_units

_VALUES_AT_ONCE = 1_000_000  # Of derivatives.
_AGREE = 0.1  # A stored error within this share of the pixel's usual scale has that scale.


class Pixels(NamedTuple):
    """Some pixels that have equally many components."""

    y: np.ndarray
    x: np.ndarray
    lines: np.ndarray  # (pixel, slot, parameter), in channels and noise units.
    errors: np.ndarray  # (pixel, slot, error), as stored.
    linearised: Linearised


def linearised_pixels(
    contents: Contents,
    y: np.ndarray,
    x: np.ndarray,
    noise: NoiseModel | None = None,
    relative: np.ndarray | None = None,
) -> Iterator[tuple[np.ndarray, Pixels]]:
    """Those of these pixels that have components, in batches, with their places in the list.

    Given another `noise`, and each (pixel, channel)'s `relative` one, the fits are to each pixel's own data.
    """
    counts = contents.pixels["count"][y, x] * np.isfinite(contents.pixels["rms"][y, x])
    for count in np.unique(counts[counts > 0]).tolist():
        places = np.flatnonzero(counts == count)
        size = max(_VALUES_AT_ONCE // (count * contents.profile.size() * len(contents.frame.axis)), 1)
        for start in range(0, len(places), size):
            own = places[start : start + size]
            yield own, _pixels(contents, y[own], x[own], noise, None if relative is None else relative[own])


def _pixels(
    contents: Contents, y: np.ndarray, x: np.ndarray, noise: NoiseModel | None, relative: np.ndarray | None
) -> Pixels:
    count = contents.pixels["count"][y[0], x[0]]
    records = contents.components[(contents.starts[y, x, None] + np.arange(count)).ravel()].reshape(
        len(y), count
    )
    patch, pixels, *_ = patch_around(contents.tiles, y, x, 1)
    lines = patch.components[pixels, :count]
    errors = records["errors"].astype(float)
    shaped = (records["neighbour_weight"] > 0).any(axis=1) & (noise is None)
    if contents.together is not None and noise is None:
        return Pixels(y, x, lines, errors, _linearised_together(contents.together, y, x, shaped))
    problem = _model_problem(contents, y, x, lines, relative)
    problem = replace(problem, noise=noise or problem.noise)
    fits = Fits.whole(problem.spectra, lines)
    fitted, smoothing = recipe_for(problem.settings).weigh(
        problem, fits, patch, pixels, contents.likeness, shaped
    )
    linearised = linearise(fitted, fits, problem.noise.channel_correlation, problem.spectra.weight, smoothing)
    return Pixels(y, x, lines, errors, linearised)


def _linearised_together(together: Together, y: np.ndarray, x: np.ndarray, shaped: np.ndarray) -> Linearised:
    """With what the other cubes say of the means and widths."""
    shared = together.shared
    joint = together.joint
    members = together.by_band
    patch, pixels, *_ = patch_around(shared.tiles, y, x, 1)
    lines = patch.components[pixels, : patch.counts[pixels[0]]]
    units = np.column_stack([shown_units(member.units[y, x], member.settings) for member in members])
    depths = joint.units_and_depths(units)[1]
    parts = [
        _model_problem(member, y, x, joint.lines_in(band, lines, depths)[0], None)
        for band, member in enumerate(members)
    ]
    problem = JointProblem.of(parts, joint, depths)
    smoothing = smoothing_of(
        problem, Fits.whole(problem.spectra, lines), patch, pixels, shared.likeness, shaped
    )
    band = together.bands[together.own]
    return linearise_jointly(problem, weighted(problem), lines, smoothing).of_cube(
        band, joint.bands[band].falls
    )


def _model_problem(
    contents: Contents, y: np.ndarray, x: np.ndarray, lines: np.ndarray, relative: np.ndarray | None
) -> Problem:
    settings = in_channels(contents.settings, contents.frame.axis)
    model = contents.noise_model
    spectra = model_spectra(contents, y, x, lines, model.channel_noise if relative is None else relative)
    limits = recipe_for(settings).limits(settings, spectra.n_channels)
    return Problem(spectra, settings, model, CompiledSolver(), *limits)


def model_spectra(
    contents: Contents, y: np.ndarray, x: np.ndarray, lines: np.ndarray, relative: np.ndarray
) -> Spectra:
    """The spectra that these fits would match exactly."""
    shape = len(y), len(contents.frame.axis)
    settings = contents.settings.replace(signal_mask=False, pad_channels=0)
    spectra = intervals.prepare(np.zeros(shape), np.ones(len(y)), relative, settings, contents.profile)
    modes = whitened_modes(contents.noise_model)
    if contents.continuum is not None:
        rms = np.nan_to_num(contents.pixels["rms"][y, x], nan=1.0)
        behind = contents.continuum[y, x]
        continuum = behind.values / rms[:, None] - combined(contents.baseline[y, x], modes)
        spectra = absorbing(spectra, continuum, behind.level / rms, 1.0)
    spectra = replace(spectra, data=models_of(spectra, Fits.whole(spectra, lines)) * (spectra.weight > 0))
    return with_baselines(spectra, modes, np.zeros((len(y), len(modes))))


def variance_of(contents: Contents, pixels: Pixels, gradients: np.ndarray) -> np.ndarray:
    """Of functions of each pixel's components, from their (pixel, function, slot, parameter) gradients."""
    n_pixels, count, each = pixels.lines.shape
    # With the area in place of the amplitude, the stored errors are those that matter to a moment.
    area = contents.profile.derived(pixels.lines)[1][:, :, 0]
    basis = np.tile(np.eye(each), (n_pixels, count, 1, 1))
    basis[:, :, 0] = area
    stored = np.concatenate([pixels.errors[..., each, None], pixels.errors[..., 1:each]], axis=2)
    vectors = np.einsum("psij,st->psitj", basis, np.eye(count)).reshape(n_pixels, count * each, -1)
    with np.errstate(all="ignore"):
        ratios = stored.reshape(n_pixels, -1) / np.sqrt(pixels.linearised.variance(vectors))
        along = np.linalg.solve(basis.swapaxes(2, 3)[:, None], gradients[..., None])[..., 0]
    known = np.isfinite(ratios)
    usual = np.sort(ratios, axis=1)[np.arange(n_pixels), known.sum(axis=1) // 2, None]
    usual = np.where(np.isfinite(usual), usual, 1.0)
    # In a blend large errors cancel, which scales that differ by chance would spoil.
    scales = np.where(known & (abs(ratios / usual - 1) > _AGREE * (count > 1)), ratios, usual)
    return pixels.linearised.variance((along.reshape(n_pixels, -1, count * each) * scales[:, None]) @ vectors)


def pixel_covariance(contents: Contents, x: int, y: int) -> np.ndarray:
    """Of one pixel's parameters, by rising channel, and then of its baseline's coefficients."""
    ((_, pixel),) = linearised_pixels(contents, np.array([y]), np.array([x]))
    covariance = pixel.linearised.covariance(np.eye(pixel.linearised.inverse.shape[1])[None])[0]
    stored = pixel.errors[0, :, : pixel.lines.shape[2]].ravel()
    scales = np.ones(len(covariance))
    with np.errstate(invalid="ignore", divide="ignore"):  # A parameter that no data hold.
        scales[: len(stored)] = stored / np.sqrt(covariance.diagonal()[: len(stored)])
    return covariance * scales * scales[:, None]
