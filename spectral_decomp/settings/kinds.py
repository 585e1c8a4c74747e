"""The kinds of value that a keyword takes: how each is checked and brought to one form."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import astropy.units as u
import numpy as np


@dataclass(frozen=True)
class Kind:
    """`normalise` raises ValueError or TypeError for a value that is not as `expected` says."""

    expected: str
    normalise: Callable[[Any], Any]


def _require(condition: Any) -> None:
    if not condition:
        raise ValueError


def _real(value: Any) -> float:
    _require(isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value))
    return float(value)


def number(expected: str, allowed: Callable[[float], bool]) -> Kind:
    def normalise(value: Any) -> float:
        _require(allowed(_real(value)))
        return float(value)

    return Kind(expected, normalise)


def whole(least: int, most: int = 2**31 - 1) -> Kind:
    def normalise(value: Any) -> int:
        _require(least <= _real(value) <= most and value == int(value))
        return int(value)

    return Kind(f"a whole number from {least}" + (f" to {most}" if most < 2**31 - 1 else ""), normalise)


def or_quantity(kind: Kind) -> Kind:
    def normalise(value: Any) -> Any:
        if not isinstance(value, u.Quantity):
            return kind.normalise(value)
        _require(value.isscalar and _real(value.value) >= 0 and (value.value > 0 or kind is not POSITIVE))
        return float(value.value) * value.unit

    return Kind(f"{kind.expected}, or a Quantity", normalise)


def _switch(value: Any) -> bool:
    _require(isinstance(value, bool | np.bool_ | int) and value in (0, 1))
    return bool(value)


def _baseline(value: Any) -> Any:
    return (
        None if value is None else "auto" if str(value).lower() == "auto" else whole(0, 20).normalise(value)
    )


def _ranges(value: Any) -> tuple:
    def end(item: Any) -> Any:
        return _real(item.value) * item.unit if isinstance(item, u.Quantity) else _real(item)

    return tuple((end(low), end(high)) for low, high in value)


def _velocity_unit(value: Any) -> str:
    unit = u.Unit(value)
    _require(unit.is_equivalent(u.m / u.s))
    return unit.to_string()


POSITIVE = number("a positive number", lambda value: value > 0)
NOT_NEGATIVE = number("a number from 0", lambda value: value >= 0)
PROBABILITY = number("a number between 0 and 1", lambda value: 0 < value < 1)
SHARE = number("a number from 0 to 1", lambda value: 0 <= value <= 1)
POSITIVE_SHARE = number("a number above 0 and at most 1", lambda value: 0 < value <= 1)
WEIGHT_RATIO = number("a number from 1 to 100", lambda value: 1 <= value <= 100)
SMOOTHING = number("a number from 0.1 to 1000", lambda value: 0.1 <= value <= 1000)
SWITCH = Kind("True or False", _switch)
RANGES = Kind("a list of (low, high) pairs", _ranges)
VELOCITY_UNIT = Kind("a unit of velocity", _velocity_unit)


BASELINE = Kind("'auto', None, or a polynomial's order from 0 to 20", _baseline)
AUTO_OR_OFF = Kind(
    "'auto' or False", lambda value: "auto" if str(value).lower() == "auto" or _switch(value) else False
)
