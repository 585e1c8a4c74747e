"""One spectrum's cost as a plain sum of squares, which is all that astropy's fitters take.

Its terms are the weighted residuals, less the part that the baseline can take up, and those
of any prior.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
from astropy.modeling import Fittable1DModel, Model, Parameter

from ..jit import kernel
from ..numerics import ZERO
from ..profiles.base import REACH, Profile, Shape
from ..profiles.evaluation import derivatives, n_parameters
from .batch import Spectra


@dataclass(frozen=True)
class Terms:
    """For the channels from `first` on."""

    profile: Profile
    first: int
    data: np.ndarray
    weight: np.ndarray
    continuum: np.ndarray
    level: float
    modes: np.ndarray  # C^-1 L W, as `Baselines` defines them.
    pull: np.ndarray  # Whitened, and without that of these channels' own data.
    # From some lines' slots and values, further terms and their derivatives. `around` gives it the slots.
    prior: Callable[..., tuple[np.ndarray, np.ndarray]] | None = None

    @classmethod
    def of(cls, spectra: Spectra, row: int, window: np.ndarray, outside: np.ndarray) -> "Terms":
        channels, (modes, _, whitening, pull) = slice(*window), spectra.baselines
        data, weight = spectra.data[row, channels], spectra.weight[row, channels]
        whitened = whitening[row] @ modes[:, channels] * weight
        rest = whitening[row] @ (pull[row] - outside) - whitened @ (data * weight)
        return cls(
            spectra.profile,
            window[0],
            data,
            weight,
            spectra.continuum[row, channels],
            spectra.level[row],
            whitened,
            rest,
        )

    @property
    def is_plain(self) -> bool:
        return not len(self.modes) and not len(self.continuum) and self.prior is None

    def less(self, others: np.ndarray) -> "Terms":
        """With these components taken out of the data."""
        return replace(self, data=self.data - self._lines(others)[0]) if len(others) else self

    def model(self, values: np.ndarray) -> np.ndarray:
        return self._absorbed(self._lines(values)[0])

    def _absorbed(self, lines: np.ndarray) -> np.ndarray:
        return -self.continuum * np.expm1(-lines / self.level) if len(self.continuum) else lines

    def around(self, group: np.ndarray, slots: np.ndarray) -> "Terms":
        """For a group of components: the channels near it."""
        (before, after), reach = self.profile.extent(), (REACH + 1) * group[:, 2] + 2
        ends = np.ceil((group[:, 1] + before - reach).min()), (group[:, 1] + after + reach).max() + 1
        near = slice(*np.clip(np.array(ends) - self.first, 0, len(self.data)).astype(int))
        far = self.data * self.weight
        far[near] = 0
        arrays = self.data[near], self.weight[near], self.continuum[near], self.level, self.modes[:, near]
        prior = self.prior and partial(self.prior, slots)
        return Terms(self.profile, self.first + near.start, *arrays, self.pull + self.modes @ far, prior)

    def _lines(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sum of the lines, and its derivatives."""
        jacobian = np.empty((values.size, len(self.data)))
        _fill_jacobian(
            self.profile.shape,
            values,
            float(self.first),
            np.ones(len(self.data)),
            np.empty(values.shape[1]),
            jacobian,
        )
        return values[:, 0] @ jacobian[:: values.shape[1]], jacobian

    def residuals(self, lines: np.ndarray, values: np.ndarray) -> np.ndarray:
        """All the terms, given the sum of the lines that have these parameters."""
        terms = (self.data - self._absorbed(lines)) * self.weight
        if len(self.modes):
            shrink, shift = self._baseline
            terms = terms - self.modes.T @ (shrink @ (self.modes @ terms) + shift)
        return terms if self.prior is None else np.append(terms, self.prior(values)[0])

    @cached_property
    def _baseline(self) -> tuple[np.ndarray, np.ndarray]:
        """With Q the modes, |r|**2 - |pull + Q r|**2 is |r - Q'(S Q r + s)|**2 and a constant: S and s."""
        shares, axes = np.linalg.eigh(self.modes @ self.modes.T)
        roots = np.sqrt(np.maximum(1 - shares, 1e-12))
        return (axes / (1 + roots)) @ axes.T, (axes / roots) @ axes.T @ self.pull

    def linearised(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The terms, and their derivatives with the opposite sign."""
        lines, jacobian = self._lines(values)
        jacobian *= self.weight
        if len(self.continuum):
            jacobian *= self.continuum / self.level * np.exp(-lines / self.level)
        if len(self.modes):
            jacobian -= jacobian @ self.modes.T @ self._baseline[0] @ self.modes
        if self.prior is not None:
            jacobian = np.hstack([jacobian, self.prior(values)[1]])
        return self.residuals(lines, values), jacobian

    def cost(self, values: np.ndarray) -> float:
        terms = self.residuals(self._lines(values)[0], values)
        return float(terms @ terms)


def model_of_terms(lines: Model, terms_of: Any) -> Model:
    """A model with the parameters of `lines`, whose value is `terms_of` them."""
    model = _model_class(lines.param_names)()
    model.terms_of = terms_of
    return model


@cache
def _model_class(names: tuple[str, ...]) -> type:
    def evaluate(self: Any, _: np.ndarray, *parameters: np.ndarray) -> np.ndarray:
        return self.terms_of(np.ravel(parameters))

    unitless = {"input_units": None, "return_units": None}  # Or astropy takes the annotations for units.
    return type(
        "Terms1D",
        (Fittable1DModel,),
        {"evaluate": evaluate, **unitless, **{name: Parameter(default=1) for name in names}},
    )


@kernel
def _fill_jacobian(
    shape: Shape,
    values: np.ndarray,
    first: float,
    weight: np.ndarray,
    line: np.ndarray,
    jacobian: np.ndarray,
) -> None:
    for component in range(len(values)):
        for parameter in range(len(line)):
            line[parameter] = values[component, parameter]
        line[1] -= first
        derivatives(shape, line, weight, ZERO, len(weight), jacobian[n_parameters(shape) * component :])
