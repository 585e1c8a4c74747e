"""The package's warning class, and the wording that its errors share."""

import contextlib
import difflib
import inspect
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)
# Warning filters belong to the process: two threads that change them at once restore each other's.
# astropy changes them whenever it parses a unit or makes a WCS, so readers hold this too.
FILTERS_LOCK = threading.RLock()
_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class SpectralDecompWarning(UserWarning):
    """The class of every warning that this package gives.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", SpectralDecompWarning)
    """


def warn(message: str) -> None:
    """Give a warning that points at the user's call."""
    if (collected := _COLLECTED.get()) is not None:
        collected.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith((_PACKAGE, contextlib.__file__)):
        frame, level = frame.f_back, level + 1
    with FILTERS_LOCK:  # Or another thread's `caught_warnings` would swallow it.
        warnings.warn(message, SpectralDecompWarning, stacklevel=level)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Collect what this thread gives to `warn`, so that a worker can hand it to the user's process."""
    collected: list[str] = []
    token = _COLLECTED.set(collected)
    try:
        yield collected
    finally:
        _COLLECTED.reset(token)


@contextmanager
def caught_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Collect the warnings of a block in place of showing them."""
    with FILTERS_LOCK, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that names the closest of `known`, or nothing if none is close."""
    close = difflib.get_close_matches(str(name).lower(), list(known), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Raise unless `value` is one of `choices`."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name}={value!r} is not one of {listed}.{suggestion(str(value), choices)}")


@contextmanager
def naming_cube(number: int, n_cubes: int) -> Iterator[None]:
    """Say which of several cubes a block's warnings and errors are about."""
    if n_cubes == 1:
        yield
        return
    said: list[str] = []
    try:
        with collected_warnings() as said:
            yield
    except ValueError as error:
        error.args = (f"Cube {number + 1}: {error}",)
        raise
    finally:
        for message in said:
            warn(f"Cube {number + 1}: {message}")
