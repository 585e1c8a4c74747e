"""The covariance of `covariance`, for lines that are fitted to several cubes.

It is that of each line's *linear parameters*: mean, sigma, opacities, and for each cube height times ratio.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..flags import Flag
from .baselines import models_of, plain
from .batch import Fits
from .covariance import ABSURD, CLEAR_MISFIT, Errors, Smoothing, has_data_under
from .joint import JointProblem
from .problem import Problem
from .propagation import Linearised, correlated, regular_inverse, slopes_of

_VALUES_AT_ONCE = 1_000_000  # Of derivatives.
_UNDER_LINES = 1e-5  # Of a line's peak, about as `support` has it.


class JointLinearised(NamedTuple):
    """Fits with equally many lines."""

    whole: Linearised  # In the linear parameters, line by line, and then the cubes' baselines.
    places: list[np.ndarray]  # For each cube, where its own parameters are among those;
    scales: list[np.ndarray]  # their (fit, parameter) derivatives by those;
    slopes: list[np.ndarray]  # and its `Linearised.slopes`.
    n_lines: int  # Of lines.

    def of_cube(self, cube: int, is_reversed: bool = False) -> Linearised:
        """In one cube's own parameters, perhaps with the lines in reverse order."""
        order = np.arange(len(self.places[cube]))
        n_line = self.slopes[cube].shape[1]
        if is_reversed:
            order[:n_line] = order[:n_line].reshape(self.n_lines, -1)[::-1].ravel()
        places = self.places[cube][order]
        scales = self.scales[cube][:, order]
        own = self.whole._replace(slopes=self.slopes[cube][:, order[:n_line]])
        return _mapped(
            own, lambda matrix: matrix[:, places[:, None], places] * scales[:, None] * scales[:, :, None]
        )


class JointErrors(NamedTuple):
    """Each array starts with the axes (fit, slot)."""

    shared: Errors  # Of the joint line's parameters, with NaN for the ratios.
    covariance: np.ndarray  # Of a line's linear parameters.
    in_cubes: list[np.ndarray]  # As `Errors.values`.
    is_seen: np.ndarray  # Whether each cube has data under the line.


def linearise_jointly(
    problem: JointProblem, fitted: Problem, lines: np.ndarray, smoothing: Smoothing | None
) -> JointLinearised:
    """For lines with no empty slot. `fitted` has the fit's weights, and `problem` the noise's."""
    joint = problem.joint
    n_fits, count = lines.shape[:2]
    each = joint.size() - 1
    size = each * count + sum(cube.spectra.n_modes for cube in fitted.cubes)
    curvature = np.zeros((n_fits, size, size))
    stiffness, left_open = _neighbours_terms(problem, lines, smoothing, size)
    prior = np.zeros(size)
    all_places = []
    all_scales = []
    all_slopes = []
    noises = []
    first_mode = each * count
    for band, (cube, own) in enumerate(zip(problem.cubes, fitted.cubes, strict=True)):
        spectra = own.spectra
        own_lines, by_linear = joint.lines_in(band, lines, problem.depths)
        fits = Fits.whole(spectra, own_lines)
        columns = np.array([joint.first_ratio + band, 1, 2, *joint.opacity_columns(band)]) - 1
        modes = first_mode + np.arange(spectra.n_modes)
        first_mode += spectra.n_modes
        places = np.append(each * np.arange(count)[:, None] + columns, modes)
        scales = np.hstack([by_linear.reshape(n_fits, -1), np.ones((n_fits, len(modes)))])
        rows = slopes_of(spectra, fits)
        jacobian = rows * spectra.weight[:, None] * scales[..., None]
        weight = joint.bands[band].weight
        curvature[:, places[:, None], places] += weight * jacobian @ jacobian.swapaxes(1, 2)
        prior[modes] = weight
        left_open[:, modes] = weight**2 * cube.noise.slow_variance
        noise = spectra.weight / np.maximum(cube.spectra.weight, 1e-300)
        excess = _misfit(cube, own, fits, rows)
        noises.append(jacobian * (weight * noise * np.sqrt(excess)[:, None])[:, None])
        all_places.append(places)
        all_scales.append(scales)
        all_slopes.append(rows[:, : own_lines[0].size])
    inverse = regular_inverse(curvature, stiffness + prior)
    from_noise = np.zeros(curvature.shape)
    for cube, places, noise in zip(problem.cubes, all_places, noises, strict=True):
        response = inverse[:, :, places] @ noise
        from_noise += correlated(response, cube.noise.channel_correlation) @ response.swapaxes(1, 2)
    whole = Linearised(
        slopes=np.zeros((n_fits, 0, 0)),
        inverse=inverse,
        from_noise=from_noise,
        from_priors=inverse * left_open[:, None] @ inverse,
        held=inverse * stiffness[:, None] @ inverse,
        noise_gain=np.ones(1) if smoothing is None else smoothing.noise_gain,
    )
    return JointLinearised(whole, all_places, all_scales, all_slopes, count)


def _strongest(problem: JointProblem, lines: np.ndarray) -> np.ndarray:
    """The (fit, slot) linear parameter that is a line's height."""
    first = problem.joint.first_ratio
    return first - 1 + abs(lines[..., first:] - 1).argmin(axis=-1)


def _neighbours_terms(
    problem: JointProblem, lines: np.ndarray, smoothing: Smoothing | None, size: int
) -> np.ndarray:
    """The stiffness of each parameter, and the variance that this leaves open."""
    terms = np.zeros((2, len(lines), size))
    if smoothing is not None:
        strongest = _strongest(problem, lines)[..., None]
        for term, own in zip(
            terms, (smoothing.stiffness, (smoothing.stiffness * smoothing.scatter) ** 2), strict=True
        ):
            linear = own[..., 1:].copy()
            np.put_along_axis(linear, strongest, own[..., :1], axis=2)
            term[:, : linear[0].size] = linear.reshape(len(lines), -1)
    return terms


def _misfit(cube: Problem, fitted: Problem, fits: Fits, rows: np.ndarray) -> np.ndarray:
    """A cube's reduced chi-square under the lines if it is clearly above 1, or else 1."""
    spectra, own = plain(fitted.spectra, fits)
    to_noise = cube.spectra.weight / np.maximum(fitted.spectra.weight, 1e-300)
    residual = (spectra.data - models_of(spectra, own)) * spectra.weight * to_noise
    count, each = fits.components.shape[1:]
    under = (rows[:, : count * each : each].max(axis=1) > _UNDER_LINES) & (spectra.weight > 0)
    freedom = np.maximum(under.sum(axis=1) - count * each, 1)
    ratio = (residual**2 * under).sum(axis=1) / freedom
    scatter = 2 * np.sum(cube.noise.channel_correlation**2) - 1
    return np.where(ratio > 1 + CLEAR_MISFIT * np.sqrt(2 * scatter / freedom), ratio, 1.0)


def joint_errors(
    problem: JointProblem, fitted: Problem, fits: Fits, smoothing: Smoothing | None
) -> JointErrors:
    """Of one tidy fit to each spectrum."""
    joint = problem.joint
    shape = fits.components.shape[:2]
    each = joint.size()
    sizes = [band.profile.size() + band.profile.n_derived for band in joint.bands]
    found = JointErrors(
        Errors(np.full((*shape, each + 1), np.nan), np.zeros(shape)),
        np.full((*shape, each - 1, each - 1), np.nan),
        [np.full((*shape, size), np.nan) for size in sizes],
        np.zeros((*shape, len(joint.bands)), bool),
    )
    counts = fits.counts
    n_channels = sum(cube.n_channels for cube in problem.cubes)
    for count in np.unique(counts[counts > 0]).tolist():
        alike = np.flatnonzero(counts == count)
        size = max(_VALUES_AT_ONCE // (count * each * n_channels), 1)
        for start in range(0, len(alike), size):
            rows = alike[start : start + size]
            part = rows, slice(count)
            held = smoothing and Smoothing(
                smoothing.stiffness[part], smoothing.scatter[part], smoothing.noise_gain
            )
            own = _errors(problem.subset(rows), fitted.subset(rows), fits.components[part], held)
            for whole, some in zip(_arrays(found), _arrays(own), strict=True):
                whole[part] = some
    return found


def _arrays(errors: JointErrors) -> list[np.ndarray]:
    return [*errors.shared, errors.covariance, *errors.in_cubes, errors.is_seen]


def _errors(
    problem: JointProblem, fitted: Problem, lines: np.ndarray, smoothing: Smoothing | None
) -> JointErrors:
    joint = problem.joint
    linearised = linearise_jointly(problem, fitted, lines, smoothing)
    n_fits, count, size = lines.shape
    each = size - 1
    own = _by_line(linearised.whole, count, each)
    limit = ABSURD * (lines[..., :1] + 1) * problem.n_channels

    def errors_of(gradients: np.ndarray) -> np.ndarray:
        variance = own.variance(gradients.reshape(n_fits * count, -1, each)).reshape(n_fits, count, -1)
        return np.sqrt(np.where((variance > 0) & (variance < limit**2), variance, np.nan))

    in_cubes = []
    is_seen = np.zeros((n_fits, count, len(joint.bands)), bool)
    for band, cube in enumerate(problem.cubes):
        profile = cube.spectra.profile
        own_lines, by_linear = joint.lines_in(band, lines, problem.depths)
        identity = np.broadcast_to(np.eye(profile.size()), (*own_lines.shape, profile.size()))
        by_own = np.concatenate([identity, profile.derived(own_lines)[1]], axis=2)
        gradients = np.zeros((*by_own.shape[:3], each))
        gradients[..., linearised.places[band][: profile.size()]] = by_own * by_linear[:, :, None]
        in_cubes.append(errors_of(gradients))
        is_seen[..., band] = _is_seen(cube, own_lines, in_cubes[-1]) & (by_linear[..., 0] > 0)
    identity = np.broadcast_to(np.eye(each), (n_fits * count, each, each))
    linear = errors_of(identity)
    errors = np.full((n_fits, count, size + 1), np.nan)
    errors[..., 0] = np.take_along_axis(linear, _strongest(problem, lines)[..., None], axis=2)[..., 0]
    errors[..., 1 : joint.first_ratio] = linear[..., : joint.first_ratio - 1]
    errors[..., size] = errors_of(_area_gradient(lines, is_seen))[..., 0]
    share = (own.held[:, 0, 0] / own.inverse[:, 0, 0]).clip(0, 1).reshape(n_fits, count)
    covariance = own.covariance(identity).reshape(n_fits, count, each, each)
    return JointErrors(Errors(errors, share), covariance, in_cubes, is_seen)


def _by_line(whole: Linearised, count: int, each: int) -> Linearised:
    """With each line as a fit of its own."""
    index = np.arange(count * each).reshape(count, each)
    return _mapped(whole, lambda matrix: matrix[:, index[:, :, None], index[:, None]].reshape(-1, each, each))


def _mapped(linearised: Linearised, function: Callable[[np.ndarray], np.ndarray]) -> Linearised:
    names = "inverse", "from_noise", "from_priors", "held"
    return linearised._replace(**{name: function(getattr(linearised, name)) for name in names})


def _is_seen(cube: Problem, lines: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Whether a cube measures each line's amplitude. Its weaker peaks do so only if they give its opacity."""
    profile = cube.spectra.profile
    has_data = has_data_under(cube.spectra, lines)
    knows_opacity = ~Flag.UNDETERMINED_TAU.is_set(profile.flags(lines, errors))
    return has_data[..., profile.pattern()[1].argmax()] | (has_data.any(axis=2) & knows_opacity)


def _area_gradient(lines: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
    """Of `Joint.derived`, over the cubes that see each line."""
    ratios = lines[..., -is_seen.shape[2] :] * is_seen
    norm = np.maximum(np.linalg.norm(ratios, axis=2, keepdims=True), 1e-300)
    gradient = np.zeros((*lines.shape[:2], lines.shape[2] - 1))
    gradient[..., 1:2] = lines[..., :1] * norm
    gradient[..., -is_seen.shape[2] :] = lines[..., 2:3] * ratios / norm
    return gradient
