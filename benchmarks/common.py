"""What the benchmarks share: scoring against the truth, timing, and tables in reStructuredText."""

import io
import os
import platform
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table
from scipy.optimize import linear_sum_assignment

import spectral_decomp as sd

PAPER_ALPHAS = {"alpha1": 2.08, "alpha2": 4.91}
warnings.simplefilter("ignore", sd.SpectralDecompWarning)


def by_pixel(table: Table) -> dict[tuple[int, int], np.ndarray]:
    """The rows of each pixel. They must be adjacent."""
    x, y = np.asarray(table["x"]), np.asarray(table["y"])
    groups = np.split(np.arange(len(x)), 1 + np.flatnonzero((np.diff(x) != 0) | (np.diff(y) != 0)))
    return {(x[rows[0]], y[rows[0]]): rows for rows in groups if len(rows)}


def distances(truth: Table, found: Table) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each pixel of both tables: their rows, and the channels between each pair of means."""
    true_rows, found_rows = by_pixel(truth), by_pixel(found)
    true_means, found_means = np.asarray(truth["mean_channel"]), np.asarray(found["mean_channel"])
    for pixel in true_rows.keys() & found_rows.keys():
        one, other = true_rows[pixel], found_rows[pixel]
        yield one, other, abs(true_means[one, None] - found_means[other])


def matches(truth: Table, found: Table, within: Any = 2.0) -> np.ndarray:
    """Rows of (true row, found row), paired one to one. `within` is in channels, for all or each true row."""
    pairs, limits = [np.zeros((0, 2), int)], np.broadcast_to(within, len(truth))
    for one, other, distance in distances(truth, found):
        cost = np.where(distance <= limits[one, None], distance, 1e9)
        rows, columns = linear_sum_assignment(cost)
        pairs.append(np.column_stack([one[rows], other[columns]])[cost[rows, columns] < 1e9])
    return np.concatenate(pairs)


def score(truth: Table, found: Table, n_spectra: int) -> str:
    """Correct and incorrect, in %, as in the paper's Table 1. Without lines, the spectra with any fit."""
    if not len(truth):
        return f"{100 * len(by_pixel(found)) / n_spectra:.2f}"
    near = sum(int((distance.min(axis=0) <= 4).sum()) for *_, distance in distances(truth, found))
    counted = truth[truth["amplitude"] >= 2 * truth["rms"]]
    correct, incorrect = len(matches(counted, found)) / len(counted), 1 - near / max(len(found), 1)
    return f"{100 * correct:.1f} / {100 * incorrect:.1f}"


def phspectra_table(cube: Any, count: int) -> Table:
    """phspectra's components, at its defaults, for the first spectra of a cube."""
    from phspectra import fit_gaussians

    rows = []
    for y, x in list(np.ndindex(cube.shape[1:]))[:count]:
        rows += [(x, y, line.mean) for line in fit_gaussians(cube.filled_data[:, y, x].value.astype(float))]
    return Table(np.array(rows).reshape(-1, 3), names=("x", "y", "mean_channel"))


def seconds(
    work: Callable[[], Any], clock: Callable[[], float] = time.process_time, repeats: int = 1
) -> float:
    """The least time that some work takes."""
    times = []
    for _ in range(repeats):
        start = clock()
        work()
        times.append(clock() - start)
    return min(times)


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    names = (
        [line.split(":")[1].strip() for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    processor = names[0] if names else platform.processor()
    return f"{processor}, {os.cpu_count()} cores, Python {platform.python_version()}"


def report(name: str, header: list[str], rows: list[list], folder: Path | None) -> None:
    """Print a table, and write it to `folder` for the docs to include."""
    text = io.StringIO()
    Table(rows=[[str(cell) for cell in row] for row in rows], names=header).write(text, format="ascii.rst")
    print(f"\n{name}\n{text.getvalue()}", flush=True)
    if folder:
        (folder / f"{name}.txt").write_text(text.getvalue(), encoding="utf-8")
