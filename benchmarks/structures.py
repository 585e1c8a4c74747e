"""Score ``fit.structures()`` on blended clouds, beside HDBSCAN tuned against the truth.

For each component, precision is the share of its structure that is of its cloud, and recall the share
of its cloud that is in its structure. The score is the F1 of their means (B-cubed).
"""

import argparse
import itertools
from pathlib import Path

import numpy as np
from common import PAPER_ALPHAS, matches, report
from scipy import ndimage
from sklearn.cluster import HDBSCAN

import spectral_decomp as sd

SIDE = 64
LAYERS = ((45, 7), (105, 10), (117, 7), (185, 13), (200, 8))  # Mean and FWHM, in channels.


def sky(seed: int) -> tuple[sd.simulate.Simulation, np.ndarray]:
    """Layers that overlap on the sky and blend in velocity, and the cloud of each row of the truth."""
    rng, (y, x), rows = np.random.default_rng(seed), np.mgrid[:SIDE, :SIDE], []
    for number, (mean, fwhm) in enumerate(LAYERS):
        height, drift, width = (
            ndimage.gaussian_filter(rng.normal(size=x.shape), scale, mode="wrap") * np.sqrt(4 * np.pi) * scale
            for scale in (4, 6, 5)
        )
        clouds = ndimage.label(height > -0.3, np.ones((3, 3)))[0]
        layer = [x, y, 0.35 + 0.6 * height, mean + 3 * drift, fwhm * 1.15**width, 1000 * number + clouds]
        rows.append(np.stack(layer, axis=-1)[clouds > 0])
    lines = np.concatenate(rows)
    lines = lines[np.lexsort(lines.T[[3, 0, 1]])]
    return sd.simulate.from_components(lines[:, :5], np.full(x.shape, 0.12), 256, seed=seed), lines[:, 5]


def f1(true: np.ndarray, found: np.ndarray) -> float:
    """A component with no label, 0, stands alone."""
    found = np.where(found > 0, found, -1 - np.arange(len(found)))

    def sizes(labels: np.ndarray) -> np.ndarray:
        _, group, count = np.unique(labels, return_inverse=True, return_counts=True)
        return count[group]

    precision, recall = (np.mean(sizes(true + 1j * found) / sizes(labels)) for labels in (found, true))
    return 2 * precision * recall / (precision + recall)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", type=Path, metavar="DIR", help="also write the table there")
    args, rows = parser.parse_args(), []
    for seed in (1, 2, 3):
        (cube, truth, _), clouds = sky(seed)
        fit = cube.gpp.refit_spatial(**PAPER_ALPHAS)
        table = fit.table
        true, found = matches(truth, table, np.asarray(truth["fwhm_channels"]) / 2).T
        points = np.column_stack([table["x"], table["y"], table["mean_channel"], table["fwhm_channels"]])
        peer = max(
            f1(
                clouds[true],
                1 + HDBSCAN(size, copy=True).fit_predict(points * [1, 1, speed, speed * width])[found],
            )
            for size, speed, width in itertools.product((5, 20), (0.3, 0.6, 1.2), (0, 0.5))
        )
        rows.append([seed, f"{f1(clouds[true], fit.structures().labels[found]):.3f}", f"{peer:.3f}"])
    report("structures", ["Sky", "structures()", "HDBSCAN, best of 12"], rows, args.write)


if __name__ == "__main__":
    main()
