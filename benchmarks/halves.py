"""Fit a cube's even and odd channels, which are two observations of one sky, and compare the catalogues.

repeated  components with a partner in the other half, in %: means within a quarter of the FWHM, widths
          within a factor of 1.5, and integrals within 2
misfit    how far one half's model misses the other half's data: chi-square less the number of channels

Fitting less, or smoothing the sky, raises both. Channels that share their noise flatter both.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from common import distances, report
from scipy.optimize import linear_sum_assignment

import spectral_decomp as sd

VARIANTS = {
    "gausspy+": {"method": "gausspy+"},
    "coherence=False": {"coherence": False},
    "default": {},
}


def repeated_rows(one: Any, other: Any) -> tuple[np.ndarray, np.ndarray]:
    """Which rows of each table have a partner in the other."""
    first, second = np.zeros(len(one), bool), np.zeros(len(other), bool)
    for rows, columns, _ in distances(one, other):
        (m, w, a), (n, v, b) = (
            [np.asarray(table[name])[index] for name in ("mean", "fwhm", "integral")]
            for table, index in ((one, rows[:, None]), (other, columns))
        )
        alike = (
            (abs(m - n) < (w + v) / 8) & (abs(np.log(w / v)) < np.log(1.5)) & (abs(np.log(a / b)) < np.log(2))
        )
        ours, theirs = linear_sum_assignment(alike, maximize=True)
        first[rows[ours]] = second[columns[theirs]] = alike[ours, theirs]
    return first, second


def repeated(one: Any, other: Any) -> float:
    return 200 * repeated_rows(one, other)[0].sum() / max(len(one) + len(other), 1)


def misfit(fit: sd.Decomposition, other: Any, rms: np.ndarray) -> float:
    axis, baselines = other.spectral_axis, fit.baseline_cube()
    levels, order = baselines.unmasked_data[:].value, np.argsort(baselines.spectral_axis)
    excess = []
    for y, x in np.argwhere(np.isfinite(fit.noise.value * rms))[:: -(-rms.size // 500)]:
        baseline = np.interp(axis, baselines.spectral_axis[order], levels[order, y, x])
        residual = other.filled_data[:, y, x].value - baseline - np.asarray(fit.model(x, y)(axis))
        excess.append(np.nansum((residual / rms[y, x]) ** 2 - 1))
    return float(np.mean(excess))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cubes", nargs="+", type=Path, help="FITS cubes")
    parser.add_argument("--write", type=Path, metavar="DIR", help="also write the table there")
    args, rows = parser.parse_args(), []
    for path in args.cubes:
        cube = sd.read_cube(path)
        halves, rms, cells = (cube[::2], cube[1::2]), cube.gpp.noise().value, []
        for options in VARIANTS.values():
            fits = [half.gpp.refit_spatial(fitter="compiled", **options) for half in halves]
            missed = np.mean([misfit(fit, other, rms) for fit, other in zip(fits, halves[::-1], strict=True)])
            cells.append(f"{repeated(*(fit.table for fit in fits)):.1f} / {missed:.1f}")
        rows.append([path.name.partition(".")[0], *cells])
    report("halves", ["Cube", *VARIANTS], rows, args.write)


if __name__ == "__main__":
    main()
