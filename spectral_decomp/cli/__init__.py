"""The ``spectral-decomp`` command."""

import argparse
import atexit
import gc
import logging
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor

from .parser import build_parser, with_flag_names

FAILED, INTERRUPTED = 1, 130
_OBJECTS_BETWEEN_COLLECTIONS = 200_000  # Python's own is 700.


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and turn what users can put right into one line and an exit code."""
    arguments = build_parser().parse_args(argv)
    if argv is None:  # The process is ours. Searching the libraries' objects for garbage would take seconds.
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)
        for ending in {signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM)}:
            if signal.getsignal(ending) != signal.SIG_IGN:  # As under nohup.
                signal.signal(ending, lambda number, _: _exit_now(128 + number))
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
    except (ValueError, TypeError, OSError, MemoryError, BrokenExecutor) as error:
        if arguments.debug:
            raise
        message = getattr(error, "strerror", None) or str(error) or "Out of memory."
        _report("error", f"{name}: {message}." if (name := getattr(error, "filename", None)) else message)
        return FAILED
    except KeyboardInterrupt:
        _report("stopped", f"interrupted. {_how_to_continue(arguments)}")
        _exit_now(INTERRUPTED)
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
    return 0


def _how_to_continue(arguments: argparse.Namespace) -> str:
    from .products import RESULT

    if not getattr(arguments, "checkpoint", None):
        return ""
    results = [*arguments.output.glob(RESULT), *arguments.output.glob(f"*/{RESULT}")]
    if results and not arguments.overwrite:
        return "Some files are written, so the same command with --overwrite continues from the checkpoint."
    return "The same command continues from the checkpoint."


def _exit_now(code: int) -> None:
    """A normal exit would wait for the tiles that are running."""
    from ..execution.folder import remove_temporary_files

    remove_temporary_files()
    os._exit(code)


def _report(kind: str, message: object) -> None:
    print(
        f"spectral-decomp: {kind}: {with_flag_names(' '.join(str(message).split()))}",
        file=sys.stderr,
        flush=True,
    )
