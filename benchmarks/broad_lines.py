"""The flux of one broad line on a baseline, and the pull of its error, over widths and baselines."""

import argparse
import warnings

import numpy as np
from astropy.io import fits
from spectral_cube import SpectralCube

import spectral_decomp as sd

N_CHANNELS = 200
SIDE = 16
WIDTHS = (50, 20, 10, 6, 4)  # The band over the line's sigma.
BASELINES = {f"order {order}": order for order in (1, 2, 3, 5)}
BASELINES |= {f"{cycles} cycles": float(cycles) for cycles in (1.5, 2, 3, 5, 10)}


def baselines_of(kind: float, rng: np.random.Generator) -> np.ndarray:
    """Of about the noise's size: a polynomial for an integer, and otherwise a wave of random phase."""
    band = np.linspace(-1, 1, N_CHANNELS)
    if isinstance(kind, int):
        return np.tensordot(
            np.polynomial.legendre.legvander(band, kind), rng.normal(size=(kind + 1, SIDE, SIDE)), 1
        )
    return np.sin(np.pi * kind * band[:, None, None] + rng.uniform(0, 2 * np.pi, (SIDE, SIDE)))


def measure(width: float, kind: float, snr: float, seed: int, spatial: bool) -> str:
    rng = np.random.default_rng(seed)
    mean = N_CHANNELS / 2 + 0.1 * np.arange(SIDE) + np.zeros((SIDE, 1))
    sky = snr * np.exp(-0.5 * ((np.arange(N_CHANNELS)[:, None, None] - mean) * width / N_CHANNELS) ** 2)
    header = sd.simulate.from_components([], np.ones((SIDE, SIDE)), N_CHANNELS).cube.header
    data = sky + baselines_of(kind, rng) + rng.normal(size=sky.shape)
    cube = SpectralCube.read(fits.PrimaryHDU(data, header))
    options = {"alpha1": 2.0, "alpha2": 5.0, "workers": 1, "progress": False}
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        fit = cube.gpp.refit_spatial(**options) if spatial else cube.gpp.decompose(**options)
    truth = sky.sum(axis=0) * abs(np.diff(cube.spectral_axis[:2].value)[0])
    flux = fit.moment(0).value
    pull = np.sqrt(np.nanmean(((flux - truth) / fit.moment_error(0).value) ** 2))
    is_warned = any("baseline=" in str(warning.message) for warning in said)
    return f"{flux.sum() / truth.sum():5.2f} {pull:4.1f}{'w' if is_warned else ' '}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--snr", type=float, nargs="+", default=[5, 20])
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--alone", action="store_true", help="leave out refit_spatial")
    arguments = parser.parse_args()
    print("Each entry: measured over true flux, and the rms pull. A w marks a warning that names baseline=.")
    for snr in arguments.snr:
        print(f"\n{f'S/N {snr:g}; sigma':16}" + "".join(f"{f'band/{width}':>11} " for width in WIDTHS))
        for name, kind in BASELINES.items():
            cells = (measure(width, kind, snr, arguments.seed, not arguments.alone) for width in WIDTHS)
            print(f"{name:17}" + " ".join(cells))
