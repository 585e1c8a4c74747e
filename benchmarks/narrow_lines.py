"""Deconvolved widths and opacities of narrow lines, as spectrometers of three kinds show them."""

import argparse
import warnings

import numpy as np
from astropy.io import fits
from scipy import ndimage
from spectral_cube import SpectralCube

import spectral_decomp as sd

SIDE = 16
N_CHANNELS = 300
POINTS = 15  # In a channel.
TAU = 10.0
SIGMAS = (0.4, 0.6, 1.0, 2.0)
KERNELS = {
    "white": [1],
    "Hanning": [1, 2, 1],
    "boxcar of 2": [1, 1],
    "boxcar of 3": [1] * 3,
    "boxcar of 5": [1] * 5,
}


def observed(line: str | None, sigma: float, kernel: list[int], snr: float, seed: int) -> SpectralCube:
    """Each channel integrates the line over its width, and then both line and noise are smoothed."""
    rng = np.random.default_rng(seed)
    simulated = sd.simulate.from_components(
        [(0, 0, 1.0, 150, 2.3548 * sigma)], np.full((1, 1), 1e-9), N_CHANNELS, line=line
    )
    header = simulated.cube.header
    places = (np.arange(N_CHANNELS * POINTS) + 0.5) / POINTS - 0.5
    means = 150 + np.linspace(0, 1.5, SIDE * SIDE).reshape(SIDE, SIDE)
    if line is None:
        sky = np.exp(-0.5 * ((places[:, None, None] - means) / sigma) ** 2)
    else:
        pattern = simulated.cube.gpp.decompose(line=line, noise=0.01, progress=False).model(0, 0)
        offsets = pattern.offsets.to_value("m/s") / np.diff(simulated.cube.spectral_axis[:2].to_value("m/s"))
        opacity = sum(
            strength * np.exp(-0.5 * ((places[:, None, None] - means - offset) / sigma) ** 2)
            for offset, strength in zip(offsets, pattern.strengths, strict=True)
        )
        sky = -np.expm1(-TAU * opacity)
    sky = sky.reshape(N_CHANNELS, POINTS, SIDE, SIDE).mean(axis=1)
    taps = np.array(kernel) / sum(kernel)
    sky, noise = (
        ndimage.convolve1d(part, taps, 0, mode="wrap") for part in (sky, rng.normal(size=sky.shape))
    )
    return SpectralCube.read(fits.PrimaryHDU(snr * sky / sky.max() + noise / noise.std(), header))


def measure(line: str | None, sigma: float, kernel: list[int], snr: float, seed: int) -> str:
    cube = observed(line, sigma, kernel, snr, seed)
    options = {"line": line} if line else {"alpha1": 2.0, "alpha2": 5.0}
    table = cube.gpp.refit_spatial(workers=1, progress=False, **options).table
    channel = abs(np.diff(cube.spectral_axis[:2].value)[0])
    width = np.median(np.nan_to_num(table["stddev_deconvolved"].value)) / channel / sigma
    tau = f" {np.median(table['tau']) / TAU:4.2f}" if line else ""
    return f"{width:4.2f}{tau} {len(table) / SIDE**2:4.2f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--snr", type=float, default=50)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print("Each entry: measured over true width, the same for any opacity, and components for each line.")
    for line in (None, "NH3 (1,1)"):
        print(f"\n{(line or 'Gaussian') + '; sigma':17}" + "".join(f"{sigma:17}" for sigma in SIGMAS))
        for name, kernel in KERNELS.items():
            cells = (measure(line, sigma, kernel, arguments.snr, arguments.seed) for sigma in SIGMAS)
            print(f"{name:17}" + "".join(f"{cell:>17}" for cell in cells))
