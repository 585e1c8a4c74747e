"""The result of training."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class Training:
    """The smoothing parameters whose guesses best match a training set.

    Attributes
    ----------
    alpha1, alpha2 : float
        In channels. ``alpha2`` is None with one phase.
    f1 : float
        The F1 score of the guesses, from 0 to 1. NaN if there was nothing to train on.
    n_spectra : int
        The spectra in the training set.
    trials : numpy.ndarray
        A row of alpha1, alpha2 and F1 for each pair that was tried.

    Examples
    --------
    >>> training = cube.gpp.train(fitter="compiled")
    >>> fit = cube.gpp.decompose(alpha1=training.alpha1, alpha2=training.alpha2)
    """

    alpha1: float
    alpha2: float | None
    f1: float
    n_spectra: int
    trials: np.ndarray = field(repr=False)
