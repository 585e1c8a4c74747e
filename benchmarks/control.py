"""Time a constrained fit of real cubes beside astropy's fitter, a new line shape, and an edit."""

import argparse
import time
import warnings
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.modeling import Model
from astropy.modeling.fitting import TRFLSQFitter
from astropy.modeling.models import Gaussian1D
from spectral_cube import SpectralCube

import spectral_decomp as sd

OPTIONS = {"workers": 1, "progress": False}
LEAST_SNR = 10
N_COMPARED = 30
N_CHANNELS = 64


def pair(peak: np.ndarray, mean: np.ndarray, stddev: np.ndarray, typical: float) -> Model:
    """A narrow and a broad line with one mean, and widths bounded about a typical one."""
    stddev = stddev.clip(0.6 * typical, 2 * typical)
    model = Gaussian1D(0.7 * peak, mean, 0.7 * stddev) + Gaussian1D(0.3 * peak, mean, 1.8 * stddev)
    model.mean_1.tied = lambda whole: whole.mean_0
    model.amplitude_0.min = 0
    model.amplitude_1.min = 0
    model.stddev_0.bounds = (0.3 * typical, 2 * typical)
    model.stddev_1.bounds = (typical, 5 * typical)
    return model


def constrained(path: Path) -> None:
    cube = sd.read_cube(path).with_spectral_unit(u.km / u.s)
    single = cube.gpp.decompose(max_ncomps=1, baseline=None, **OPTIONS)
    is_bright = single.parameter_map("snr").value > LEAST_SNR
    peak, mean, stddev = (
        np.where(is_bright, single.parameter_map(name).value, np.nan)
        for name in ("amplitude", "mean", "stddev")
    )
    typical = np.nanmedian(stddev)
    rms = single.noise.value
    options = {"search": False, "baseline": None, "noise": np.ones(cube.shape) * rms, "response": 0}
    start = time.process_time()
    fit = cube.gpp.decompose(guesses=pair(peak, mean, stddev, typical), **options, **OPTIONS)
    ours = (time.process_time() - start) / is_bright.sum()

    theirs = 0.0
    excess = []
    distances = []
    axis = cube.spectral_axis
    for y, x in np.random.default_rng(0).choice(np.argwhere(is_bright), N_COMPARED, replace=False):
        data = cube[:, y, x].value / rms[y, x]
        model = pair(peak[y, x] / rms[y, x], mean[y, x], stddev[y, x], typical)
        start = time.process_time()
        # Its own derivatives leave out the tie, and it would stop short of the minimum.
        found = TRFLSQFitter()(model, axis.value, data, maxiter=1000, estimate_jacobian=True)
        theirs += (time.process_time() - start) / N_COMPARED
        our_curve = fit.model(x=x, y=y)(axis).value / rms[y, x]
        their_curve = found(axis.value)
        excess.append(np.sum((data - our_curve) ** 2) - np.sum((data - their_curve) ** 2))
        distances.append(np.max(abs(our_curve - their_curve)))
    print(path.stem)
    print(f"  Our chi-square less astropy's, in {N_COMPARED} spectra: {min(excess):.3f} to {max(excess):.3f}")
    print(f"  The curves differ by a median of {np.median(distances):.3f} rms, at most {max(distances):.3f}")
    print(f"  A spectrum takes {1e3 * ours:.3f} ms of a whole call on {is_bright.sum():,}")
    print(f"  In astropy it takes {1e3 * theirs:.1f} ms, or {theirs / ours:.0f} times as long")


def shapes() -> None:
    """Each shape is fitted to its own line, of S/N 20."""
    z = (np.arange(200) - 100) / 5
    noise = np.random.default_rng(0).standard_normal((len(z), 60, 60))
    header = sd.simulate.from_components([], np.ones((1, 1)), len(z)).cube.header

    def timed(sky: np.ndarray, line: object, side: int = 60) -> float:
        data = 20 * sky[:, None, None] + noise[:, :side, :side]
        cube = SpectralCube.read(fits.PrimaryHDU(data, header))
        start = time.process_time()
        cube.gpp.refit_spatial(cube.gpp.decompose(line=line, alpha1=2, alpha2=5, **OPTIONS), **OPTIONS)
        return time.process_time() - start

    def skewed_top(z: np.ndarray, power: float, skew: float, dip: float) -> np.ndarray:
        return np.exp(-0.5 * abs(z) ** power) * (1 + skew * np.tanh(z)) * (1 - dip * np.exp(-4 * z**2))

    gaussian = min(timed(np.exp(-(z**2) / 2), None) for _ in range(2))
    sky = skewed_top(z, 4, 0.2, 0.2)
    start = time.process_time()
    ranges = {"power": (3, 1.5, 8), "skew": (0, -0.5, 0.5), "dip": (0.1, 0, 0.6)}
    shape = sd.LineShape("skewed top", skewed_top, parameters=ranges)
    timed(sky, shape, side=2)
    print(f"A new shape of three parameters gives its first fits in {time.process_time() - start:.1f} s")
    print(f"  Both stages then take {timed(sky, shape) / gaussian:.1f} times as long as for a Gaussian")


def edit(side: int) -> None:
    line = 8 * np.exp(-0.5 * ((np.arange(N_CHANNELS, dtype="f4") - 30) / 3) ** 2)
    data = np.random.default_rng(0).standard_normal((N_CHANNELS, side, side), "f4") + line[:, None, None]
    header = sd.simulate.from_components([], np.ones((1, 1)), N_CHANNELS).cube.header
    cube = SpectralCube.read(fits.PrimaryHDU(data, header))
    region = np.zeros((side, side), bool)
    region[100:105, 100:106] = True
    start = time.perf_counter()
    fit = cube.gpp.decompose(alpha1=2, alpha2=5, progress=False)
    whole = time.perf_counter() - start
    model = Gaussian1D(8, cube.spectral_axis[30], abs(cube.spectral_axis[3] - cube.spectral_axis[0]))
    start = time.perf_counter()
    cube.gpp.refit(fit, region=region, guesses=model, progress=False)
    part = time.perf_counter() - start
    print(f"decompose takes {whole:.1f} s on {side**2:,} spectra")
    print(f"  An edit of {region.sum()} takes {part:.2f} s, or {part / whole:.1%} of that")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cubes", nargs="+", type=Path)
    parser.add_argument("--side", type=int, default=1000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for own in arguments.cubes:
        constrained(own)
    shapes()
    edit(arguments.side)
