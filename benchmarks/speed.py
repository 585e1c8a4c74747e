"""CPU time per spectrum of each stage, beside phspectra and beside fitter="slsqp"."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from common import PAPER_ALPHAS, hardware, phspectra_table, report, seconds
from phspectra import fit_gaussians

from spectral_decomp import read_cube, simulate


def real_cube(path: str, line: str | None = None) -> list[str]:
    """Both stages and the table, with the paper's smoothing parameters for the Galactic Ring Survey."""
    cube, options = read_cube(path), {"line": line, "workers": 1, "progress": False}
    cost = (
        seconds(lambda: cube.gpp.refit_spatial(alpha1=2.89, alpha2=6.65, **options).table, repeats=3)
        / cube[0].size
    )
    row = [Path(path).stem, f"{cube[0].size:,}", f"{1e3 * cost:.2f}"]
    if line:
        return [*row, "", ""]
    spectra = np.asarray(cube.unitless_filled_data[:], float).reshape(len(cube), -1).T
    sample = np.random.default_rng(1).choice(spectra[np.isfinite(spectra).all(axis=1)], 30, replace=False)
    peer = seconds(lambda: [fit_gaussians(spectrum) for spectrum in sample]) / len(sample)
    return [*row, f"{peer / cost:.0f}", f"{seconds(partial(cube.gpp.train, **options), repeats=2):.1f}"]


def first_runs() -> list[list[str]]:
    """CPU seconds of the demo in a new process: with no compiled kernels, and then with them."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "spectral_decomp", "demo"]
        environment = os.environ | {"NUMBA_CACHE_DIR": folder}
        demo = partial(subprocess.run, command, cwd=folder, env=environment, check=True, capture_output=True)
        return [[f"{seconds(demo, lambda: sum(os.times()[2:4]), repeats):.0f}" for repeats in (1, 3)]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", type=Path, metavar="DIR", help="also write the table there")
    parser.add_argument(
        "--real", nargs="+", action="append", metavar="FILE [LINE]", help="a cube to time too"
    )
    args = parser.parse_args()
    print(hardware())
    report("first-run", ["First run (s)", "Later runs (s)"], first_runs(), args.write)
    if args.real:
        header = ["Cube", "Spectra", "ms a spectrum", "Times phspectra", "Training (s)"]
        report("real-speed", header, [real_cube(*given) for given in args.real], args.write)
    samples = {
        "B": simulate.paper_sample("B", side=64).cube,
        "clouds": simulate.clouds(side=64, n_channels=424).cube,
    }
    peer = {name: seconds(partial(phspectra_table, cube, 100)) / 100 for name, cube in samples.items()}
    rows = [["decompose", name, "phspectra", "", f"{1e3 * cost:.0f}", "1"] for name, cost in peer.items()]
    for method, fitter in [
        ("gausspy+", "auto"),
        ("extended", "auto"),
        ("gausspy+", "slsqp"),
        ("extended", "slsqp"),
    ]:
        options = {"method": method, "fitter": fitter, "workers": 1, "progress": False, **PAPER_ALPHAS}
        side, repeats = (64, 3) if fitter == "auto" else (6, 1)
        samples["clouds"][:, :4, :4].gpp.refit_spatial(**options)  # Compiles, or loads the cache.
        sample, clouds = (cube[:, :side, :side] for cube in samples.values())
        stages = [
            ("noise", "B", partial(sample.gpp.noise, **options)),
            ("decompose", "B", partial(sample.gpp.decompose, **options)),
            ("decompose", "clouds", partial(clouds.gpp.decompose, **options)),
            (
                "refit_spatial",
                "clouds",
                partial(clouds.gpp.refit_spatial, clouds.gpp.decompose(**options), **options),
            ),
        ]
        for stage, name, work in stages[fitter == "slsqp" :]:
            cost = seconds(work, repeats=repeats) / side**2
            ratio = f"{peer[name] / cost:.{0 if fitter == 'auto' else 1}f}" if stage == "decompose" else ""
            rows.append([stage, name, method, fitter, f"{1e3 * cost:.3g}", ratio])
    report(
        "speed", ["Stage", "Sample", "Method", "Fitter", "ms a spectrum", "Times phspectra"], rows, args.write
    )
    training = seconds(partial(samples["B"].gpp.train, n_spectra=250, progress=False), time.perf_counter)
    print(f"Training on 250 spectra of B: {training:.1f} s")


if __name__ == "__main__":
    main()
