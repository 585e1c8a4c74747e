"""An absorber: a Gaussian in opacity, so that I = continuum exp(-sum(tau)).

Kernels use the Gaussian's values and derivatives, with an amplitude of tau times the spectrum's typical
continuum, and turn the sum into a depth (`fitting.model.absorb`).
"""

from typing import Any

import numpy as np
from astropy.modeling import Fittable1DModel, Parameter

DEEPEST = 50.0  # The greatest peak opacity. No spectrum tells it from more.
LEAST_CONTINUUM = 1.0  # Times the rms. Under a fainter one, even a black absorber is lost in the noise.
SATURATED_BELOW = 3.0  # Times a channel's noise: less light than this is not detected.


class Transmission1D(Fittable1DModel):
    """The astropy twin: the share of the continuum that one absorber lets through."""

    tau = Parameter(default=1)
    mean = Parameter(default=0)
    stddev = Parameter(default=1)

    @staticmethod
    def evaluate(x: Any, tau: Any, mean: Any, stddev: Any) -> Any:
        return np.exp(-tau * np.exp(-0.5 * ((x - mean) / stddev) ** 2))

    @property
    def return_units(self) -> None:
        """Without this, astropy would take the annotation of `evaluate` for a unit."""

    @property
    def input_units(self) -> dict[str, Any] | None:
        return None if self.mean.unit is None else {self.inputs[0]: self.mean.unit}

    def _parameter_units_for_data_units(self, inputs: dict, outputs: dict) -> dict[str, Any]:
        return {"mean": inputs[self.inputs[0]], "stddev": inputs[self.inputs[0]]}
