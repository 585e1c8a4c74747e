"""Adapt a call's line shape to its cube."""

import math
from dataclasses import replace

from ..fitting.noise_model import NoiseModel
from ..results.response import response_of, with_kernel
from .call import Call


def under_response(call: Call, model: NoiseModel) -> Call:
    """With the spectrometer's response in its model. Absorbers add before it acts, so they get none."""
    if not call.recipe.fits_any_profile or call.continuum:
        return call
    response = response_of(call.given, call.frame.axis, model, math.prod(call.frame.shape))
    return replace(call, adaptation=call.adaptation._replace(response=with_kernel(response, model)))
