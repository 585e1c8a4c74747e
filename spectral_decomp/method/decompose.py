"""Decompose a batch of spectra, each on its own."""

from dataclasses import replace

import numpy as np

from ..solvers.batch import AMPLITUDE, MEAN, SIGMA, Fits, Spectra, tidy
from .bench import Bench
from .guesses import derivative_guesses
from .improve import improve
from .pricing import Judge
from .search import search
from .vetting import Rules, paper_limits


def decompose(bench: Bench, given: np.ndarray | None = None) -> Fits:
    """Run the method of `bench.settings`. Spectra with `given` components start from those."""
    spectra, settings = bench.spectra, bench.settings
    alpha2 = settings.alpha2 if settings.two_phase_decomposition else None
    guesses = Fits.whole(spectra, derivative_guesses(spectra, settings, settings.alpha1, alpha2))
    started = np.zeros(len(guesses), bool)
    if given is not None:
        start = Fits.whole(spectra, _scaled_to_data(spectra, tidy(given)))
        started = start.counts > 0
        guesses = guesses.updated(np.flatnonzero(started), start[started])
    if settings.method == "gausspy":
        return replace(bench, rules=Rules(1e-3, 0.0, max_count=bench.rules.max_count)).fit(guesses)
    if settings.method == "gausspy+":
        return improve(bench, bench.fit(guesses))
    # The paper's checks would discard the faint components that a user has supplied.
    paper = replace(bench, rules=paper_limits(settings, spectra.n_channels)[1]._replace(min_mean=-np.inf))
    own = np.flatnonzero(~started)
    fits = guesses.updated(own, improve(paper, paper.fit(guesses[own])))
    return search(Judge.alone(bench, fits), fits)


def _scaled_to_data(spectra: Spectra, guesses: np.ndarray) -> np.ndarray:
    """Keep only the guesses' relative heights: they may come from a tracer of any brightness."""
    channels = np.nan_to_num(guesses[..., MEAN]).round().clip(0, spectra.n_channels - 1).astype(int)
    model = np.zeros(channels.shape)
    for slot in guesses.transpose(1, 2, 0)[..., None]:
        model += np.nan_to_num(
            slot[AMPLITUDE] * np.exp(-0.5 * ((guesses[..., MEAN] - slot[MEAN]) / slot[SIGMA]) ** 2)
        )
    heights = np.maximum(np.take_along_axis(spectra.data, channels, axis=1), 1.0)
    guesses[..., AMPLITUDE] *= heights / np.maximum(model, 1e-300)
    return guesses
