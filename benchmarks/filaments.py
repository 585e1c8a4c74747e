"""Score ``max_gradient`` on bundles of crossing filaments, and their gradients against the truth."""

import argparse
from pathlib import Path

import astropy.units as u
import numpy as np
from common import PAPER_ALPHAS, matches, report
from structures import f1

import spectral_decomp as sd

SIDE = 64
SIGMA = 3.0  # Of the lines, in channels.
STEEPEST = 0.15  # Channels a pixel.
N_FILAMENTS = 4
N_SKIES = 10
CASES = ((5, 4, 0), (10, 4, 3), (30, 4, 3), (10, 2.5, 0), (10, 2.5, 3), (30, 2.5, 3), (30, 1.5, 0))


def bundle(seed: int, snr: float, apart: float, beam: float) -> tuple[sd.simulate.Simulation, np.ndarray]:
    """Filaments that cross near the middle, `apart` sigmas from the next; and each row's number and slope."""
    rng = np.random.default_rng(seed)
    y, x = np.mgrid[:SIDE, :SIDE]
    rows = []
    for number, turn in enumerate(rng.permutation(N_FILAMENTS)):
        angle = np.pi * (turn + rng.uniform(-0.2, 0.2)) / N_FILAMENTS
        dx, dy = x - SIDE / 2 - rng.uniform(-8, 8), y - SIDE / 2 - rng.uniform(-8, 8)
        along = dx * np.cos(angle) + dy * np.sin(angle)
        across = dy * np.cos(angle) - dx * np.sin(angle)
        height = snr * np.exp(-0.5 * (across / 2) ** 2 - (along / 24) ** 8)
        slope = rng.uniform(0.5, 1) * STEEPEST
        mean = 40 + number * apart * SIGMA + slope * along
        layer = np.broadcast_arrays(x, y, height, mean, 2.3548 * SIGMA, number, slope)
        rows.append(np.stack(layer, axis=-1)[height > 0.2])
    lines = np.concatenate(rows)
    lines = lines[np.lexsort(lines.T[[3, 0, 1]])]
    return sd.simulate.from_components(lines[:, :5], np.ones(x.shape), 128, seed=seed, beam=beam), lines[
        :, 5:
    ]


def scores(seed: int, snr: float, apart: float, beam: float) -> tuple[float, float, list[float]]:
    """The F1 without and with the limit, and the pull of each filament's gradient."""
    (cube, truth, _), known = bundle(seed, snr, apart, beam)
    fit = cube.gpp.refit_spatial(**PAPER_ALPHAS, progress=False)
    channel = abs(cube.spectral_axis[1] - cube.spectral_axis[0])
    pixel = abs(cube.wcs.wcs.cdelt[0]) * u.deg
    true, found = matches(truth, fit.table, SIGMA).T
    fibres = fit.structures(max_gradient=2 * STEEPEST * channel / u.pix)
    pulls = []
    for number in range(N_FILAMENTS):
        own = known[true, 0] == number
        row = fibres.table[np.bincount(fibres.labels[found[own]])[1:].argmax()]
        slope = known[true[own][0], 1] * channel / pixel
        pulls.append(((row["gradient"] - slope) / row["gradient_err"]).to_value(u.one))
    return f1(known[true, 0], fit.structures().labels[found]), f1(known[true, 0], fibres.labels[found]), pulls


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", type=Path, metavar="DIR", help="also write the table there")
    args = parser.parse_args()
    rows = []
    for snr, apart, beam in CASES:
        plain, limited, pulls = zip(*(scores(seed, snr, apart, beam) for seed in range(N_SKIES)), strict=True)
        within = [f"{np.mean(np.abs(pulls) < count):.0%}" for count in (1, 3)]
        rows.append([snr, apart, beam, f"{np.mean(plain):.2f}", f"{np.mean(limited):.2f}", *within])
    header = [
        "S/N",
        "Apart (sigmas)",
        "Beam (pixels)",
        "F1",
        "F1 with the limit",
        "Within 1 error",
        "Within 3",
    ]
    report("filaments", header, rows, args.write)


if __name__ == "__main__":
    main()
