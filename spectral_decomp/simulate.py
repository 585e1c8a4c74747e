"""Cubes with known components."""

from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import QTable
from scipy import ndimage, special
from spectral_cube import SpectralCube

from .constants import FWHM_PER_SIGMA
from .exceptions import check_choice
from .settings import Settings
from .settings.lines import LIGHT, THICK, HyperfineLine, known_line
from .settings.shapes import shape_of

__all__ = ["Simulation", "clouds", "from_components", "paper_sample"]

_CHANNEL_WIDTH = 0.2  # km/s
_PIXEL = 20 / 3600  # degrees
_PAPER_CHANNELS = 659
# Centre (as a share of the band), FWHM in channels, and typical peak in K.
_CLOUDS = ((0.18, 7.0, 0.7), (0.42, 10.0, 0.6), (0.465, 6.5, 0.8), (0.72, 13.0, 0.5), (0.79, 8.0, 0.6))


class Simulation(NamedTuple):
    """A cube, and what was put into it.

    Attributes
    ----------
    cube : SpectralCube
        In K and km/s.
    truth : QTable
        ``x``, ``y``, ``amplitude``, ``mean``, ``stddev``, ``integral``, ``mean_channel``,
        ``fwhm_channels`` and ``rms`` of each line, as in a decomposition's table; and ``tau``, if it has one.
    rms : numpy.ndarray
        The map of the noise, in K.

    Examples
    --------
    >>> cube, truth, rms = clouds(side=4)
    """

    cube: SpectralCube
    truth: QTable
    rms: np.ndarray


def from_components(
    components: np.ndarray,
    rms: np.ndarray,
    n_channels: int,
    *,
    seed: int = 0,
    hanning: bool = False,
    beam: float = 0,
    line: str | HyperfineLine | None = None,
    tau: Any = 1.0,
    continuum: Any = None,
) -> Simulation:
    """Make a cube from a list of Gaussians and a noise map.

    Parameters
    ----------
    components : array-like
        Rows of x, y, amplitude in K, and mean and FWHM in channels. Negative ones are added to the
        cube but left out of the truth.
    rms : numpy.ndarray
        The noise of each pixel, in K. It sets the size of the map.
    n_channels : int
        The length of the spectra.
    seed : int
        Seed of the noise.
    hanning : bool
        Correlate the noise between channels, as Hanning smoothing does.
    beam : float
        Correlate the noise between pixels, over a beam of this FWHM in pixels.
    line : str or HyperfineLine, optional
        As for ``decompose``. The amplitudes are then those at infinite opacity, J(Tex) - J(Tbg).
    tau : float or array-like
        With `line`, the total opacity of each row.
    continuum : float or numpy.ndarray, optional
        A level or a map in K, against which the rows absorb. Their amplitudes are then peak opacities.

    Returns
    -------
    Simulation

    Examples
    --------
    >>> from_components([(0, 0, 2.0, 50, 8)], np.full((2, 3), 0.1), 128).cube.shape
    (128, 2, 3)
    """
    rms, rows = np.asarray(rms, float), np.asarray(components, float).reshape(-1, 5)
    noise = _unit_noise(
        np.random.default_rng([seed, 1]), (n_channels, *rms.shape), hanning, beam
    ) * rms.astype(np.float32)
    (x, y), (amplitude, mean, sigma) = rows[:, :2].T.astype(int), (rows[:, 2:] / [1, 1, FWHM_PER_SIGMA]).T
    header, pattern = (
        _header(beam or 2),
        _pattern_of(Settings(line=line, absorption=continuum is not None).line),
    )
    if pattern is not None and pattern._rest_frequency:
        header["RESTFRQ"] = pattern._rest_frequency
    tau, data = np.broadcast_to(np.array(tau, float), len(rows)), noise if continuum is None else 0 * noise
    peak, area = amplitude.copy(), np.sqrt(2 * np.pi) * amplitude * sigma
    for start in range(0, len(rows), 4096):
        part, channels = slice(start, start + 4096), np.arange(n_channels)[:, None]
        if pattern is None:
            profiles = amplitude[part] * np.exp(-0.5 * ((channels - mean[part]) / sigma[part]) ** 2)
        else:
            profiles = amplitude[part] * _slabs(pattern, channels, mean[part], sigma[part], tau[part])
            peak[part], area[part] = profiles.max(axis=0), profiles.sum(axis=0)
        np.add.at(data.transpose(1, 2, 0), (y[part], x[part]), profiles.T.astype(np.float32))
    speed = _CHANNEL_WIDTH * u.km / u.s
    truth = QTable({"x": x, "y": y, "amplitude": peak * u.K, "mean": mean * speed, "stddev": sigma * speed})
    truth["integral"] = area * u.K * speed
    truth["mean_channel"], truth["fwhm_channels"], truth["rms"] = mean, rows[:, 4], rms[y, x] * u.K
    if continuum is not None:
        behind = np.broadcast_to(np.float32(continuum), rms.shape)
        data = behind * np.exp(-data) + noise
        truth["amplitude"], truth["integral"] = -behind[y, x] * np.expm1(-amplitude) * u.K, area * speed
    if continuum is not None or pattern is not None:
        truth["tau"] = tau if continuum is None else amplitude
    order = np.lexsort((mean, x, y))
    return Simulation(
        SpectralCube.read(fits.PrimaryHDU(data, header)), truth[order[amplitude[order] > 0]], rms
    )


def _pattern_of(line: str | HyperfineLine | None) -> HyperfineLine | None:
    if shape_of(line):
        raise ValueError(f"line={line!r} is a shape, which cannot be simulated here. Name a hyperfine line.")
    if line == THICK:
        return HyperfineLine(offsets=[0] * u.km / u.s, strengths=[1])
    return known_line(line) if isinstance(line, str) else line


def _slabs(
    line: HyperfineLine, channels: np.ndarray, mean: np.ndarray, sigma: np.ndarray, tau: np.ndarray
) -> np.ndarray:
    """The (channel, row) values of 1 - exp(-opacity)."""
    step = 1e3 * _CHANNEL_WIDTH
    centres = mean + np.array(line._offsets)[:, None] / step * (1 - mean * step / LIGHT)
    shapes = (
        share * np.exp(-0.5 * ((channels - centre) / sigma) ** 2)
        for share, centre in zip(line._strengths, centres, strict=True)
    )
    return -np.expm1(-tau * sum(shapes) / sum(line._strengths))


def paper_sample(name: str, *, side: int = 32, seed: int = 0, hanning: bool = False) -> Simulation:
    """Make one of the samples of Riener et al. (2019, App. B.1), whose neighbours are unrelated.

    Parameters
    ----------
    name : {"A", "B", "C", "D"}
        Noise; with up to twelve lines; with negative spikes too; the same with weak lines.
    side : int
        The map has ``side**2`` spectra of 659 channels.
    seed : int
        Samples of one seed share their noise and the positions of their lines.
    hanning : bool
        Correlate the noise between channels.

    Returns
    -------
    Simulation

    Examples
    --------
    >>> paper_sample("B", side=4).cube.shape
    (659, 4, 4)
    """
    check_choice("name", name, "ABCD")
    rng = np.random.default_rng([seed, 0])
    rms = np.minimum(0.06 + rng.gamma(2, 0.035, (side, side)), 0.4)
    rows: list[tuple] = []
    for (y, x), level in np.ndenumerate(rms):
        lines = _draw_lines(rng, level)
        spikes, weak = _draw_spikes(rng, level, lines), lines.copy()
        weak[:, 0] = level * rng.uniform(2.5, 3.5, len(lines))
        chosen = {
            "A": [],
            "B": [*lines],
            "C": [*lines, *spikes],
            "D": [*weak[_significant(weak, level)], *spikes],
        }
        rows += [(x, y, *line) for line in chosen[name]]
    return from_components(np.array(rows), rms, _PAPER_CHANNELS, seed=seed, hanning=hanning)


def clouds(
    *,
    side: int = 32,
    n_channels: int = 256,
    seed: int = 0,
    hanning: bool = False,
    beam: float = 0,
    line: str | HyperfineLine | None = None,
    continuum: Any = None,
) -> Simulation:
    """Make spatially coherent clouds, some of them blended, under uneven noise.

    Parameters
    ----------
    side : int
        Pixels along each side of the map.
    n_channels : int
        The length of the spectra.
    seed : int
        Seed of the clouds and the noise.
    hanning, beam, line, continuum
        As for `from_components`. With `line`, the clouds are four times as warm, with an opacity of 3.

    Returns
    -------
    Simulation
        Its truth includes lines too faint to detect.

    Examples
    --------
    >>> clouds(side=8).cube.shape
    (256, 8, 8)
    """
    rng = np.random.default_rng([seed, 0])
    y, x = np.mgrid[:side, :side]
    rows = []
    for centre, fwhm, peak in _CLOUDS:
        height, drift, width = (_random_map(rng, side, scale) for scale in (4, 6, 5))
        layer = np.stack(
            [x, y, peak * (1 + height), centre * n_channels + 3 * drift, fwhm * 1.15**width], axis=-1
        )
        rows.append(layer[height > -1])
    rms = 0.1 + 0.06 * (x + y) / (2 * side)
    components = np.concatenate(rows) * [1, 1, 1 if line is None else 4, 1, 1]
    return from_components(
        components,
        rms,
        n_channels,
        seed=seed,
        hanning=hanning,
        beam=beam,
        line=line,
        tau=3.0,
        continuum=continuum,
    )


def _random_map(rng: np.random.Generator, side: int, scale: int) -> np.ndarray:
    """A smooth map of unit variance."""
    margin = 4 * scale
    smooth = ndimage.gaussian_filter(rng.normal(size=(side + 2 * margin,) * 2), scale)
    return smooth[margin:-margin, margin:-margin] * np.sqrt(4 * np.pi) * scale


def _unit_noise(rng: np.random.Generator, shape: tuple[int, ...], hanning: bool, beam: float) -> np.ndarray:
    offsets = np.arange(-int(2 * beam), int(2 * beam) + 1)
    # The noise's autocorrelation is the beam, so the filter is narrower by the root of two.
    sky = np.exp(-((offsets * FWHM_PER_SIGMA / (beam or 1)) ** 2))
    filters = [np.array([1.0, 2, 1] if hanning else [1.0]), sky, sky]
    noise = rng.standard_normal(
        [size + len(taps) - 1 for size, taps in zip(shape, filters, strict=True)], np.float32
    )
    for axis, taps in enumerate(filters):
        if len(taps) > 1:
            smooth = ndimage.convolve1d(noise, taps / np.linalg.norm(taps), axis)
            noise = smooth.take(len(taps) // 2 + np.arange(shape[axis]), axis)
    return noise


def _significant(lines: np.ndarray, rms: float) -> np.ndarray:
    return lines[:, 0] / rms * np.sqrt(np.pi * lines[:, 2]) / FWHM_PER_SIGMA > 6


def _draw_lines(rng: np.random.Generator, rms: float) -> np.ndarray:
    """Rows of amplitude, mean and FWHM, each at least one FWHM from every other."""
    tail = rng.uniform(special.ndtr(-2.5 / 0.4), special.ndtr(-3.5 * rms / 0.4), 150)
    pool = np.column_stack(
        [-0.4 * special.ndtri(tail), rng.uniform(0, _PAPER_CHANNELS, 150), abs(rng.normal(0, 13, 150))]
    )
    pool = pool[
        _significant(pool, rms) & (pool[:, 2] >= 1) & (pool[:, 2] <= np.where(pool[:, 0] > 1, 20, 50))
    ]
    lines = []
    for _ in range(rng.integers(1, 13)):
        lines += list(pool[:1])
        pool = pool[abs(pool[:, 1] - pool[:1, 1]) >= np.maximum(pool[:, 2], pool[:1, 2])]
    return np.array(lines).reshape(-1, 3)


def _draw_spikes(rng: np.random.Generator, rms: float, lines: np.ndarray) -> np.ndarray:
    pool = rng.uniform([-1.5, 0, 1], [-min(4 * rms, 1.5), _PAPER_CHANNELS, 20], (40, 3))
    return pool[(abs(pool[:, 1, None] - lines[:, 1]) >= lines[:, 2]).all(axis=1)][: rng.integers(1, 3)]


def _header(beam: float) -> fits.Header:
    header = fits.Header({"BUNIT": "K", "RESTFRQ": 110.2013543e9, "SPECSYS": "LSRK", "BPA": 0.0})
    header["BMAJ"] = header["BMIN"] = beam * _PIXEL
    axes = [
        ("GLON-CAR", "deg", 30.0, -_PIXEL),
        ("GLAT-CAR", "deg", 0.0, _PIXEL),
        ("VRAD", "km/s", 0.0, _CHANNEL_WIDTH),
    ]
    for number, (kind, unit, start, step) in enumerate(axes, 1):
        cards = {"CTYPE": kind, "CUNIT": unit, "CRVAL": start, "CDELT": step, "CRPIX": 1.0}
        header.update({f"{key}{number}": value for key, value in cards.items()})
    return header
