"""The values of ``fixed=`` and ``bounds=``, from a dict or from text."""

import math
from collections.abc import Mapping
from typing import Any

import astropy.units as u

from .ini import parse_value

_EXAMPLES = {
    "fixed": """a dict such as {"tau": 0.1}, or text such as "tau=0.1, stddev=1 km/s\"""",
    "bounds": """a dict such as {"mean": (5, 12) * u.km / u.s}, or text such as "mean=5 km/s:12 km/s\"""",
}


def checked_constraints(keyword: str, given: Any) -> dict[str, Any] | None:
    """By column: a number or a Quantity; or for bounds two of those, either of which may be None."""
    if given is None:
        return None
    try:
        items = given.items() if isinstance(given, Mapping) else _items_of(given)
        found = {str(name): _pair(value) if keyword == "bounds" else _number(value) for name, value in items}
    except (TypeError, ValueError, AttributeError):
        raise ValueError(
            f"{keyword}={given!r:.80} is not allowed: give {_EXAMPLES[keyword]}. For values that differ "
            "between pixels, give a model as guesses=."
        ) from None
    return found or None


def _items_of(texts: Any) -> list[tuple[str, Any]]:
    parts = (texts if isinstance(texts, str) else ",".join(texts)).replace("\N{MINUS SIGN}", "-").split(",")
    pairs = [part.split("=") for part in parts]
    return [(name.strip(), text.split(":") if ":" in text else text) for name, text in pairs]


def _number(value: Any) -> Any:
    if isinstance(value, str):
        value = parse_value(value.strip())
    quantity = u.Quantity(value, dtype=float)
    if quantity.shape or math.isnan(quantity.value):
        raise ValueError
    return float(quantity.value) if quantity.unit == u.one else quantity


def _pair(values: Any) -> tuple[Any, ...]:
    if isinstance(values, str):
        raise TypeError
    low, high = (
        None if end is None or (isinstance(end, str) and not end.strip()) else _number(end) for end in values
    )
    # "5:12 km/s" is 5 km/s, and not 5 in the cube's unit.
    unit = getattr(high, "unit", getattr(low, "unit", 1))
    return tuple(end * unit if isinstance(end, float) else end for end in (low, high))
