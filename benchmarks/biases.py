"""Map measured over true values, and the coverage of their errors, against S/N, size and sampling.

Each cube holds round Gaussian sources of one size, with one S/N at each velocity. Their lines have a sigma of
3 channels, and move by two sigmas across a large source's FWHM. The noise is smoothed by the beam and by a
Hanning kernel. Peaks are judged above 80% of a source's peak, and the rest above half of it.
"""

import argparse
import itertools
import warnings
from pathlib import Path
from typing import Any

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
from astropy.io import fits
from astropy.table import Table
from common import PAPER_ALPHAS
from matplotlib.patches import Rectangle
from scipy import ndimage
from spectral_cube import SpectralCube

SNRS = (3, 5, 10, 30, 100, 1000)
SIZES = (1, 2, 4, 10)  # FWHM as observed, in beams.
SIDES = {2.5: 48, 5: 24, 10: 24}  # In beams, by the pixels in a beam's FWHM.
SIGMA = 3.0
SLOT = 44  # Channels for each S/N.
PIXEL = 0.002  # Degrees.
FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))
# What each panel shows, and the range that is aimed at from S/N 5.
TARGETS = {
    "peak": (0.95, 1.05),
    "width": (0.95, 1.05),
    "gradient": (0.88, 1.12),
    "flux": (0.85, 1.15),
    "coverage": (0.58, 0.78),
    "flux pull": (0.0, 1.5),
}


def noise_of(shape: tuple[int, ...], beam: float, seed: int) -> np.ndarray:
    noise = np.random.default_rng(seed).normal(size=shape)
    noise = ndimage.gaussian_filter(noise, beam / FWHM_PER_SIGMA, mode="wrap", axes=(1, 2))
    noise = ndimage.convolve1d(noise, [0.25, 0.5, 0.25], axis=0, mode="wrap")
    return noise / noise.std()


def cube_of(data: np.ndarray, beam: float) -> SpectralCube:
    header = fits.Header({"BUNIT": "K", "BMAJ": beam * PIXEL, "BMIN": beam * PIXEL, "CUNIT3": "km/s"})
    for axis, (kind, step) in enumerate([("RA---SIN", -PIXEL), ("DEC--SIN", PIXEL), ("VRAD", 1.0)], 1):
        header.update({f"CTYPE{axis}": kind, f"CRVAL{axis}": 0, f"CDELT{axis}": step, f"CRPIX{axis}": 1})
    return SpectralCube.read(fits.PrimaryHDU(data.astype("f4"), header))


def samples(size: int, beam: float, seed: int, spatial: bool) -> list[dict[str, np.ndarray]]:
    """For each S/N, the values of which each panel shows a mean."""
    spacing = round(min(max(3 * size, 4), 24) * beam)
    side = spacing * round(SIDES[beam] * beam / spacing)
    dy, dx = np.mgrid[:side, :side] % spacing - spacing // 2
    profile = 0.5 ** (4 * (dx**2 + dy**2) / (size * beam) ** 2)
    gradient = 2 * SIGMA / (size * beam) * (1 - size**-2)  # The beam smooths it away from a point source.
    shift = (gradient * dx).clip(-3 * SIGMA, 3 * SIGMA)
    line = profile * np.exp(-0.5 * ((np.arange(SLOT)[:, None, None] - SLOT // 2 - shift) / SIGMA) ** 2)
    sky = np.concatenate([snr * line for snr in SNRS])
    cube = cube_of(sky + noise_of(sky.shape, beam, seed), beam)
    fit = cube.gpp.decompose(progress=False, **PAPER_ALPHAS)
    fit = cube.gpp.refit_spatial(fit, progress=False) if spatial else fit
    table = Table(fit.table)
    structures = fit.structures()
    table["label"] = structures.labels
    clouds = Table(structures.table)
    true_flux = line.sum() / (side // spacing) ** 2 * (PIXEL * u.deg).to_value(u.arcsec) ** 2
    found = []
    for slot, snr in enumerate(SNRS):
        rows = table[(table["mean"] // SLOT == slot) & (profile[table["y"], table["x"]] > 0.5)]
        pixels = rows["y"], rows["x"]
        truth = {
            "amplitude": snr * profile[pixels],
            "mean": SLOT * (slot + 0.5) + shift[pixels],
            "stddev": SIGMA,
        }
        # The structures that hold the sources' peaks. Bright sources may share one.
        labels, counts = np.unique(rows["label"][profile[pixels] == 1], return_counts=True)
        own = clouds[labels[labels > 0] - 1]
        flux = snr * true_flux * counts[labels > 0]
        found.append(
            {
                "peak": (rows["amplitude"] / truth["amplitude"])[profile[pixels] > 0.8],
                "width": rows["stddev"] / SIGMA,
                "gradient": (rows["mean"] - SLOT * (slot + 0.5))
                * shift[pixels]
                / np.mean(shift[pixels] ** 2),
                "flux": np.repeat(own["flux"] / flux, counts[labels > 0]),
                "coverage": np.ravel([abs(rows[name] - truth[name]) < rows[f"{name}_err"] for name in truth]),
                "flux pull": ((own["flux"] - flux) / own["flux_err"]) ** 2,
            }
        )
    return found


def measure(beams: list[float], seeds: list[int], spatial: bool) -> dict[tuple[str, float], np.ndarray]:
    """A (size, S/N) table for each panel and sampling."""
    tables = {key: np.full((len(SIZES), len(SNRS)), np.nan) for key in itertools.product(TARGETS, beams)}
    for beam, (row, size) in itertools.product(beams, enumerate(SIZES)):
        runs = [samples(size, beam, 100 * seed + size, spatial) for seed in seeds]
        for name, column in itertools.product(TARGETS, range(len(SNRS))):
            mean = np.mean(np.concatenate([run[column][name] for run in runs]))
            tables[name, beam][row, column] = np.sqrt(mean) if name == "flux pull" else mean
    return tables


def misses(name: str, table: np.ndarray) -> np.ndarray:
    low, high = TARGETS[name]
    return ((table < low) | (table > high)) & (np.array(SNRS) >= 5)


def draw(tables: dict[tuple[str, float], np.ndarray], beams: list[float], path: Path) -> None:
    grid: Any
    figure, grid = plt.subplots(
        len(TARGETS),
        len(beams),
        figsize=(10, 11),
        sharex=True,
        sharey=True,
        squeeze=False,
        layout="constrained",
    )
    for axes, ((name, beam), table) in zip(grid.flat, tables.items(), strict=True):
        ideal = 0.68 if name == "coverage" else 1.0
        reach = 1.0 if name == "flux pull" else 0.3
        axes.imshow(
            table,
            cmap="RdBu_r",
            vmin=ideal - reach,
            vmax=ideal + reach,
            origin="lower",
            aspect="auto",
            alpha=0.6,
        )
        for (row, column), value in np.ndenumerate(table):
            axes.text(
                column, row, f"{value:.2f}" if np.isfinite(value) else "", ha="center", va="center", size=8
            )
        for row, column in np.argwhere(misses(name, table)):
            axes.add_patch(Rectangle((column - 0.46, row - 0.44), 0.92, 0.88, fill=False, linewidth=1.5))
        axes.set_title(f"{name}, {beam:g} pixels a beam", size=10)
        axes.set_xticks(range(len(SNRS)), SNRS)
        axes.set_yticks(range(len(SIZES)), SIZES)
    figure.supxlabel("Peak S/N")
    figure.supylabel("FWHM on the sky, in beams")
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beams", type=float, nargs="+", choices=list(SIDES), default=list(SIDES))
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--alone", action="store_true", help="leave out refit_spatial")
    parser.add_argument("--figure", type=Path)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    tables = measure(arguments.beams, arguments.seeds, not arguments.alone)
    for (name, beam), table in tables.items():
        rows = (
            " ".join(f"{value:.2f}{'*' * bool(miss):1}" for value, miss in zip(*row, strict=True))
            for row in zip(table, misses(name, table), strict=True)
        )
        print(f"{name:10}{beam:4g}  " + " | ".join(rows))
    if arguments.figure:
        draw(tables, arguments.beams, arguments.figure)


if __name__ == "__main__":
    main()
