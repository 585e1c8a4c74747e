"""How kernels are compiled and cached.

A kernel may call helpers of its own file and of ``profile.py``, and no others: numba's cache
watches only the kernel's own file, and we add ``profile.py`` to its key.
"""

import logging
import threading
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# Full fastmath would break the NaN tests that mark absent components.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "no_cfunc_wrapper": True,
}
_SHARED_SOURCE = zlib.crc32(
    b"".join(Path(__file__).with_name(n).read_bytes() for n in ("jit.py", "profile.py"))
)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It is cached wherever a cache can be written."""
    function.__qualname__ += f"_{_SHARED_SOURCE:08x}"
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**_OPTIONS)(function))


def helper(function: Function) -> Function:
    """Compile a function that only kernels call. It may not allocate, so it counts no references.

    Unless it is inlined, a fresh kernel and a cached one call copies of it that round differently.
    """
    return cast(
        Function, numba.njit(no_cpython_wrapper=True, forceinline=True, _nrt=False, **_OPTIONS)(function)
    )


class _CompileNotice(event.Listener):
    """Says once why the first call is slow."""

    def __init__(self) -> None:
        self.unsaid = threading.Lock()

    def on_start(self, started: Any) -> None:
        ours = started.data["dispatcher"].py_func.__module__.startswith("spectral_decomp")
        if ours and self.unsaid.acquire(blocking=False):
            logging.getLogger("spectral_decomp").warning(
                "Compiling the fitting kernels. This takes under a minute, once; later runs use a cache."
            )

    def on_end(self, ended: Any) -> None:
        """Nothing to say."""


event.register("numba:compile", _CompileNotice())
