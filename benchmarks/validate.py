"""Reproduce the paper's Table 1 and blend test; and test correlated noise, errors, profiles and smoothing."""

import argparse
import itertools
import re
from functools import partial
from pathlib import Path

import numpy as np
from common import PAPER_ALPHAS, distances, matches, phspectra_table, report, score, seconds

from spectral_decomp import simulate

METHODS = ("gausspy", "gausspy+", "extended")
# Riener et al. (2019), Table 1: GaussPy, then GaussPy+.
PUBLISHED = {
    "A": ("2.8", "0.0"),
    "B": ("78.0 / 3.9", "93.7 / 1.6"),
    "C": ("72.6 / 3.7", "93.4 / 1.8"),
    "D": ("29.4 / 6.5", "81.7 / 4.5"),
}
# The paper's Table B.1. It uses D's for A, which has nothing to train on.
ALPHAS = {"A": (3.23, 4.98), "B": (2.08, 4.91), "C": (2.11, 4.89), "D": (3.23, 4.98)}


def scores(
    simulation: simulate.Simulation, alphas: tuple[float, float], n_peer: int, spatial: bool = False
) -> list[str]:
    """A score for each of our methods, then phspectra's on a subsample."""
    cube, truth, rms = simulation
    row = []
    for method in METHODS:
        fit = cube.gpp.decompose(method=method, alpha1=alphas[0], alpha2=alphas[1])
        fit = cube.gpp.refit_spatial(fit) if spatial and method != "gausspy" else fit
        row.append(score(truth, fit.table, rms.size))
    subsample = truth[truth["y"] * rms.shape[1] + truth["x"] < n_peer]
    return [*row, score(subsample, phspectra_table(cube, n_peer), min(n_peer, rms.size)) if n_peer else "-"]


def table_one(side: int, seed: int, n_peer: int) -> list[list]:
    return [
        [
            name,
            *PUBLISHED[name],
            *scores(simulate.paper_sample(name, side=side, seed=seed), ALPHAS[name], n_peer),
        ]
        for name in "ABCD"
    ]


def real_noise(side: int, seed: int, n_peer: int) -> list[list]:
    rows = []
    for name in "AB":
        sample = simulate.paper_sample(name, side=side, seed=seed, hanning=True)
        rows.append([f"{name}, Hanning", *scores(sample, ALPHAS["B"], n_peer)])
    correlated = {"seed": seed, "hanning": True, "beam": 4}
    fields = {
        "Noise, Hanning and beam": simulate.from_components(
            np.zeros((0, 5)), np.full((side, side), 0.1), 256, **correlated
        ),
        "Clouds, Hanning and beam": simulate.clouds(side=side, **correlated),
        "Clouds, white": simulate.clouds(side=side, seed=seed),
    }
    return rows + [
        [name, *scores(field, ALPHAS["B"], n_peer, spatial=True)] for name, field in fields.items()
    ]


def blends(seed: int) -> list[list]:
    """The grid of the paper's App. B.7: how often two equal lines are fitted as two. At 0, there is one."""
    separations = np.round([0, *np.arange(1, 5.1, 0.2)], 1)
    cases = list(itertools.product(np.arange(3, 7.1, 0.5), range(5, 31, 5), range(10)))
    lines = [
        (x, y, 0.13 * snr, 330 + side * separation * fwhm / np.sqrt(8 * np.log(2)) / 2, fwhm)
        for (y, separation), (x, (snr, fwhm, _)) in itertools.product(
            enumerate(separations), enumerate(cases)
        )
        for side in ((-1, 1) if separation else (0,))
    ]
    cube = simulate.from_components(
        np.array(lines), np.full((len(separations), len(cases)), 0.13), 659, seed=seed
    ).cube
    counts = np.array(
        [cube.gpp.decompose(method=method, alpha1=2.16, alpha2=6.19).n_components.value for method in METHODS]
    )
    shares = 100 * (counts == 2).mean(axis=2)
    rows = [["One line", *(f"{100 * share:.1f}" for share in (counts[:, 0] >= 2).mean(axis=1))]]
    rows += [
        [f"{separation:.1f}", *(f"{share:.1f}" for share in column)]
        for separation, column in zip(separations[1:], shares.T[1:], strict=True)
    ]
    return [*rows, ["All pairs", *(f"{share:.1f}" for share in shares[:, 1:].mean(axis=1))]]


def coverage(side: int, seed: int) -> list[list]:
    """How often the truth lies within one error of a component of S/N over 5."""
    rows = []
    for hanning, method in itertools.product((False, True), METHODS[1:]):
        cube, truth, _ = simulate.paper_sample("B", side=side, seed=seed, hanning=hanning)
        table = cube.gpp.decompose(method=method, alpha1=ALPHAS["B"][0], alpha2=ALPHAS["B"][1]).table
        pairs = matches(truth, table, np.asarray(truth["fwhm_channels"]) / 2)
        true, found = truth[pairs[:, 0]], table[pairs[:, 1]]
        bright = true["amplitude"] > 5 * true["rms"]
        inside = [
            (abs(found[name] - true[name]) < found[f"{name}_err"])[bright].mean()
            for name in ("amplitude", "mean", "stddev", "integral")
        ]
        rows.append(["Hanning" if hanning else "White", method, *(f"{100 * share:.1f}" for share in inside)])
    return rows


def profiles(seed: int) -> list[list]:
    """Clouds in each profile, through both stages: the score, and how often errors cover the truth."""
    rows, kinds = (
        [],
        {
            "Gaussian": {},
            "N2H+ 1-0": {"line": "n2hp"},
            "thick": {"line": "thick"},
            "absorption": {"continuum": 2.0},
        },
    )
    for name, kind in kinds.items():
        cube, truth, rms = simulate.clouds(side=40, seed=seed, **kind)
        table = cube.gpp.refit_spatial(line=kind.get("line"), absorption="continuum" in kind).table
        pairs = matches(truth, table, np.asarray(truth["fwhm_channels"]) / 2)
        true, found, inside = truth[pairs[:, 0]], table[pairs[:, 1]], []
        for column in ("mean", "stddev", "tau")[: 2 + bool(kind)]:
            known = (true["amplitude"] > 5 * true["rms"]) & np.isfinite(found[f"{column}_err"])
            inside.append(
                f"{100 * (abs(found[column] - true[column]) < found[f'{column}_err'])[known].mean():.1f}"
            )
        rows.append([name, score(truth, table, rms.size), *inside, ""][:5])
    return rows


def smoothing(seed: int) -> list[list]:
    """The share of a known scatter of velocities, independent from pixel to pixel, that a map keeps."""
    rows, (y, x) = [], np.mgrid[:40, :40].reshape(2, -1)
    for snr in (3, 6, 20):
        cells = []
        for scatter in (0.1, 0.3, 1.0):
            shift = 4 * scatter * np.random.default_rng(seed).normal(size=len(x))
            lines = np.column_stack([x, y, 0 * x + snr, 100 + shift, 0 * x + 4 * np.sqrt(8 * np.log(2))])
            fit = simulate.from_components(lines, np.ones((40, 40)), 200, seed=seed).cube.gpp.refit_spatial(
                alpha1=2, alpha2=5
            )
            mean, weight = (
                fit.parameter_map(name).value.ravel() for name in ("mean_channel", "neighbour_weight")
            )
            near = abs(mean - 100 - shift) < 8
            cells.append(f"{np.polyfit(shift[near], mean[near], 1)[0]:.2f} / {np.nanmedian(weight):.2f}")
        rows.append([snr, *cells])
    return rows


def false_components(side: int, seed: int) -> list[list]:
    """Components beyond the FWHM of any true line, and the estimate of ``summary()``."""
    fields = {name: simulate.paper_sample(name, side=side, seed=seed) for name in "ABD"}
    fields["Clouds"], rows = simulate.clouds(side=side, seed=seed), []
    for name, (cube, truth, _) in fields.items():
        cells, widths = [], np.asarray(truth["fwhm_channels"])
        for chance in (1e-3, 1e-2):
            fit = cube.gpp.refit_spatial(false_alarm=chance, **PAPER_ALPHAS)
            table = fit.table
            near = sum(
                (distance < widths[true, None]).any(axis=0).sum()
                for true, _, distance in distances(truth, table)
            )
            cells.append(f"{len(table) - near} / {re.findall(r'about ([0-9,]+) after', fit.summary())[-1]}")
        rows.append([name, *cells])
    return rows


def total_variation(side: int, seed: int) -> list[list]:
    """The paper's method on sample B, trained, with each way to take derivatives."""
    (cube, truth, rms), rows = simulate.paper_sample("B", side=side // 2, seed=seed), []
    for kind in ("gaussian", "total_variation"):
        options = {"method": "gausspy+", "smoothing": kind, "workers": 1}
        training = cube.gpp.train(**options)
        work = partial(cube.gpp.decompose, alpha1=training.alpha1, alpha2=training.alpha2, **options)
        rows.append([kind, score(truth, work().table, rms.size), f"{1e3 * seconds(work) / rms.size:.2f}"])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=100, help="each sample has side**2 spectra")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--peer", type=int, default=200, help="spectra given to phspectra; 0 leaves it out")
    parser.add_argument("--write", type=Path, metavar="DIR", help="also write the tables there")
    parser.add_argument("--only", nargs="*", metavar="TABLE", help="the tables to make, by their names")
    args = parser.parse_args()
    side, seed, peers = args.side, args.seed, [*METHODS, "phspectra"]
    tables = {
        "table-one": (
            ["Sample", "GaussPy (paper)", "GaussPy+ (paper)", *peers],
            partial(table_one, side, seed, args.peer),
        ),
        "real-noise": (["Field", *peers], partial(real_noise, side, seed, args.peer)),
        "profiles": (["Profile", "Correct / incorrect", "Mean", "Width", "Opacity"], partial(profiles, seed)),
        "smoothing": (["S/N", "0.1 sigma", "0.3 sigma", "1 sigma"], partial(smoothing, seed)),
        "false": (["Field", "false_alarm=0.001", "false_alarm=0.01"], partial(false_components, side, seed)),
        "total-variation": (
            ["Smoothing", "Correct / incorrect", "ms a spectrum"],
            partial(total_variation, side, seed),
        ),
        "blends": (["Separation (sigma)", *METHODS], partial(blends, seed)),
        "coverage": (
            ["Noise", "Method", "Amplitude", "Mean", "FWHM", "Integral"],
            partial(coverage, side, seed),
        ),
    }
    for name in args.only or tables:
        report(name, tables[name][0], tables[name][1](), args.write)


if __name__ == "__main__":
    main()
