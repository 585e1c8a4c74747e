"""Check that the moment mask's time follows the voxels, and completeness's memory not its sources' size."""

import sys
import time
import tracemalloc

import numpy as np
from common import PAPER_ALPHAS
from spectral_cube import SpectralCube

import spectral_decomp as sd

QUIET = {"progress": False, "workers": 1}
MOST_GROWTH = 3  # Margins and fixed costs give less. A square law would give sixteen.


def cube_of(side: int, n_channels: int) -> SpectralCube:
    return sd.simulate.from_components(
        [(0, 0, 1, 100, 7)], np.full((side, side), 0.1), n_channels, beam=2
    ).cube


def mask_microseconds(side: int, n_channels: int) -> float:
    """For each voxel."""
    cube = cube_of(side, n_channels)
    start = time.process_time()
    cube.gpp.moment_mask(**QUIET)
    return 1e6 * (time.process_time() - start) / cube.size


def completeness_megabytes(size: float) -> float:
    cube = cube_of(32, 200)
    fit = cube.gpp.decompose(**PAPER_ALPHAS, **QUIET)
    tracemalloc.start()
    cube.gpp.completeness(fit, fwhm=8, snr=3, size=size, **QUIET)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main() -> None:
    mask_microseconds(6, 200)  # These two load the kernels.
    completeness_megabytes(3)
    pairs = {
        "moment_mask, µs a voxel, 24² x 2,500 and 6² x 40,000": (
            mask_microseconds(24, 2500),
            mask_microseconds(6, 40_000),
        ),
        "moment_mask, µs a voxel, 32² x 2,000 and 32² x 32,000": (
            mask_microseconds(32, 2000),
            mask_microseconds(32, 32_000),
        ),
        "completeness, MB, sources of 3 and 500 pixels": (
            completeness_megabytes(3),
            completeness_megabytes(500),
        ),
    }
    for name, (small, large) in pairs.items():
        print(f"{name}: {small:.2f} and {large:.2f}")
    sys.exit(any(large > MOST_GROWTH * small for small, large in pairs.values()))


if __name__ == "__main__":
    main()
