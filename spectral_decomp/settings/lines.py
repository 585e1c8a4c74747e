"""Lines with hyperfine structure: the user's own, and those known by name."""

import functools
import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.constants import c

from .shapes import KNOWN_SHAPES, LineShape, from_literal

THICK = "thick"
LIGHT = float(c.value)  # m/s


@dataclass(frozen=True, init=False, repr=False)
class HyperfineLine:
    """A line made of several transitions, for ``line=``.

    Parameters
    ----------
    strengths : array-like
        Their relative opacities, on any scale.
    offsets : Quantity, optional
        Their radio velocities, when the gas is at rest.
    frequencies : Quantity, optional
        Their rest frequencies, in place of `offsets`.
    rest_frequency : Quantity, optional
        The frequency of zero offset; by default, the strongest of `frequencies`. Without either, the
        offsets refer to the cube's own rest frequency.
    name : str, optional
        What to call it.

    Examples
    --------
    >>> line = HyperfineLine(offsets=[-7.06, 0, 4.84] * u.km / u.s, strengths=[1, 5, 3], name="my HCN")
    >>> line
    <HyperfineLine 'my HCN' of 3 transitions>
    """

    name: str
    _strengths: tuple[float, ...]
    _offsets: tuple[float, ...]  # In m/s.
    _rest_frequency: float  # In Hz; 0 if unknown.

    def __init__(
        self,
        *,
        strengths: Any,
        offsets: u.Quantity | None = None,
        frequencies: u.Quantity | None = None,
        rest_frequency: u.Quantity | None = None,
        name: str = "own line",
    ) -> None:
        if (offsets is None) == (frequencies is None):
            raise ValueError("Give a HyperfineLine either offsets or frequencies.")
        places = (
            _in(u.m / u.s, offsets, "offsets")
            if frequencies is None
            else _in(u.Hz, frequencies, "frequencies")
        )
        weights = np.array(strengths, float)
        if (
            places.ndim != 1
            or weights.shape != places.shape
            or not weights.size
            or not ((weights > 0) & np.isfinite(weights)).all()
        ):
            raise ValueError(
                f"strengths={strengths!r:.60} is not allowed: give one positive number for each transition."
            )
        rest = 0.0 if rest_frequency is None else float(_in(u.Hz, rest_frequency, "rest_frequency"))
        if frequencies is not None:
            rest = rest or float(places[weights.argmax()])
            places = LIGHT * (1 - places / rest)
        values = str(name), tuple(weights.tolist()), tuple(places.tolist()), rest
        for field, value in zip(("name", "_strengths", "_offsets", "_rest_frequency"), values, strict=True):
            object.__setattr__(self, field, value)

    def __repr__(self) -> str:
        return f"<HyperfineLine {self.name!r} of {len(self._offsets)} transitions>"

    @classmethod
    def named(cls, name: str) -> "HyperfineLine":
        """Give a line that the package knows, as a start for one's own.

        Parameters
        ----------
        name : str
            As for ``line=``.

        Returns
        -------
        HyperfineLine

        Examples
        --------
        >>> known = HyperfineLine.named("HCN 1-0")
        >>> own = HyperfineLine(
        ...     strengths=known.strengths * [1, 1, 0.8],
        ...     offsets=known.offsets,
        ...     rest_frequency=known.rest_frequency,
        ... )
        """
        found = checked_line(name)
        if found not in known_table():
            raise ValueError(f"{name!r:.60} is no hyperfine line. Give one of: {'; '.join(known_table())}.")
        return known_line(found)

    @property
    def strengths(self) -> np.ndarray:
        """The transitions' relative opacities."""
        return np.array(self._strengths)

    @property
    def offsets(self) -> u.Quantity:
        """Their radio velocities, when the gas is at rest."""
        return (self._offsets * u.m / u.s).to(u.km / u.s)

    @property
    def rest_frequency(self) -> u.Quantity | None:
        """The frequency of zero offset, if it is known."""
        return self._rest_frequency * u.Hz if self._rest_frequency else None


def _in(unit: u.UnitBase, value: Any, name: str) -> np.ndarray:
    if not (
        isinstance(value, u.Quantity) and value.unit.is_equivalent(unit) and np.isfinite(value).all()
    ) or (unit == u.Hz and (value <= 0).any()):
        raise ValueError(f"{name}={value!r:.60} is not allowed: give a Quantity that converts to {unit}.")
    return np.array(value.to_value(unit), float)


def as_literal(line: HyperfineLine) -> dict[str, Any]:
    """As it stands in a settings file."""
    return {
        "name": line.name,
        "strengths": list(line._strengths),
        "offsets_m_s": list(line._offsets),
        "rest_hz": line._rest_frequency,
    }


@functools.cache
def known_table() -> dict[str, dict[str, Any]]:
    """Frequencies in Hz, strengths and sources, by name."""
    return json.loads(Path(__file__).with_name("hyperfine.json").read_text(encoding="utf-8"))


@functools.cache
def known_line(name: str) -> HyperfineLine:
    entry = known_table()[name]
    return HyperfineLine(
        name=name,
        strengths=entry["strengths"],
        frequencies=entry["frequencies"] * u.Hz,
        rest_frequency=entry["rest_frequency"] * u.Hz,
    )


def _key(name: str) -> str:
    name = name.lower().translate(str.maketrans("\u2081\u2082\u2083\u207a", "123+")).replace("+", "p")
    name = re.sub(r"j\s*=", "", name).replace("ammonia", "nh3").replace("ortho", "o").replace("para", "p")
    return re.sub(r"[^a-z0-9]", "", name)


def checked_line(value: Any) -> str | HyperfineLine | LineShape | None:
    """A name in its usual spelling. A molecule alone stands for its lowest transition."""
    if value is None or isinstance(value, HyperfineLine | LineShape):
        return value
    if isinstance(value, dict) and value.keys() == {"name", "parameters", "samples"}:
        return from_literal(value)
    if isinstance(value, dict) and value.keys() == {"name", "strengths", "offsets_m_s", "rest_hz"}:
        rest = value["rest_hz"] * u.Hz if value["rest_hz"] else None
        return HyperfineLine(
            name=value["name"],
            strengths=value["strengths"],
            offsets=value["offsets_m_s"] * u.m / u.s,
            rest_frequency=rest,
        )
    for name in (THICK, *KNOWN_SHAPES, *known_table()) if isinstance(value, str) else ():
        if _key(value) in (_key(name), _key(name.split()[0])):
            return name
    raise ValueError(
        f"line={value!r:.60} is not known. Give an sd.HyperfineLine, an sd.LineShape, or one of: "
        f"{'; '.join([THICK, *KNOWN_SHAPES, *known_table()])}."
    )
