"""The ``spectral-decomp`` command."""

import atexit
import gc
import logging
import os
import signal
import sys
import warnings
from collections.abc import Sequence

from .parser import build_parser, with_flag_names

FAILED, INTERRUPTED = 1, 130
_OBJECTS_BETWEEN_COLLECTIONS = 200_000  # Python's own is 700.


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and turn what users can put right into one line and an exit code."""
    arguments = build_parser().parse_args(argv)
    if argv is None:  # The process is ours. Searching the libraries' objects for garbage would take seconds.
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)
        signal.signal(signal.SIGTERM, lambda number, _: _exit_now(128 + number))
    from . import commands

    log = logging.getLogger("spectral_decomp")
    handler, level = logging.StreamHandler(), log.level
    log.addHandler(handler)
    log.setLevel(logging.ERROR if arguments.quiet else logging.INFO)
    said: set[str] = set()

    def show_warning(message: Warning | str, *_: object) -> None:
        if str(message) not in said:
            said.add(str(message))
            _report("warning", message)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning  # type: ignore[assignment]
            getattr(commands, arguments.command)(arguments)
    except (ValueError, TypeError, OSError, MemoryError) as error:
        if arguments.debug:
            raise
        message = getattr(error, "strerror", None) or str(error) or "Out of memory."
        _report("error", f"{name}: {message}." if (name := getattr(error, "filename", None)) else message)
        return FAILED
    except KeyboardInterrupt:
        resume = (
            " The same command continues from the checkpoint."
            if getattr(arguments, "checkpoint", None)
            else ""
        )
        _report("stopped", f"interrupted.{resume}")
        _exit_now(INTERRUPTED)
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
    return 0


def _exit_now(code: int) -> None:
    """A normal exit would wait for the tiles that are running."""
    from ..execution.folder import remove_temporary_folders

    remove_temporary_folders()
    os._exit(code)


def _report(kind: str, message: object) -> None:
    print(
        f"spectral-decomp: {kind}: {with_flag_names(' '.join(str(message).split()))}",
        file=sys.stderr,
        flush=True,
    )
