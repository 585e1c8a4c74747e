"""Hand tasks to any dask scheduler."""

import functools
import math
import multiprocessing
import os
import re
import signal
import sys
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, contextmanager
from numbers import Integral
from typing import Any

import dask.local
import dask.multiprocessing
import dask.threaded
from dask.system import CPU_COUNT

from ..exceptions import caught_warnings, check_choice, warn

# Fetching a result from a cluster costs the caller a millisecond, so they come in a few groups.
_N_GROUPS = 8
_LARGEST_GROUP = 64
_LEAST_WAVE = 32
_MOST_WINDOWS_PROCESSES = 61  # Python's pool refuses more there.
_KILLED = (
    "A worker process ended abruptly, as when memory runs out. Repeat the call with fewer workers; "
    "with checkpoint= (--checkpoint), finished work is kept."
)
_NAMES = {
    **dict.fromkeys(("threads", "threading"), "threads"),
    **dict.fromkeys(("synchronous", "sync", "single-threaded"), "synchronous"),
    **dict.fromkeys(("processes", "multiprocessing"), "processes"),
    **dict.fromkeys(("distributed", "dask.distributed"), "distributed"),
}
Task = Callable[[], Any]


class Scheduler(ExitStack):
    """Holds one call's pool, or its client."""

    def __init__(self, workers: int | None = None, scheduler: Any = None) -> None:
        super().__init__()
        if workers is not None and (
            isinstance(workers, bool) or not isinstance(workers, Integral) or workers < 1
        ):
            raise ValueError(
                f"workers={workers!r} is not allowed: give a whole number from 1, or None for all cores."
            )
        self.workers = int(workers or CPU_COUNT)
        self.client, self.kind = self._choose(scheduler)
        if self.kind == "processes" and sys.platform == "win32":
            self.workers = min(self.workers, _MOST_WINDOWS_PROCESSES)
        if workers not in (None, 1) and self.kind in ("distributed", "synchronous"):
            warn(f"workers={workers} has no effect under the {self.kind} scheduler.")

    @property
    def shares_memory(self) -> bool:
        return self.kind in ("threads", "synchronous")

    def wave(self) -> int:
        """How many tasks that carry data to send at once."""
        threads = sum(self.client.nthreads().values()) if self.client else self.workers
        return max(4 * threads, _LEAST_WAVE)

    def _choose(self, scheduler: Any) -> tuple[Any, str]:
        if isinstance(scheduler, str) and re.fullmatch(r"\w+://.+|[\w.-]+:\d+", scheduler):
            return self.enter_context(
                _distributed().Client(scheduler, set_as_default=False, timeout=10)
            ), "distributed"
        if hasattr(scheduler, "submit") and hasattr(scheduler, "scheduler_info"):
            return scheduler, "distributed"
        if scheduler is not None:
            check_choice("scheduler", scheduler, _NAMES)
            if _NAMES[scheduler] != "distributed":
                return None, _NAMES[scheduler]
        try:
            return sys.modules["distributed"].default_client(), "distributed"
        except (KeyError, ValueError):
            if scheduler is not None:
                raise ValueError(
                    "scheduler='distributed' needs an active dask.distributed.Client. Start one."
                ) from None
            return None, "threads"

    @functools.cached_property
    def _pool(self) -> Executor:
        if self.kind != "processes":
            threads = ThreadPoolExecutor(self.workers, "spectral_decomp")
            self.callback(threads.shutdown, wait=False, cancel_futures=True)
            return threads
        if multiprocessing.current_process().daemon:
            raise ValueError(
                "A worker of a pool or a cluster cannot start processes. Give scheduler='threads'."
            )
        others = set(multiprocessing.active_children())
        pool = ProcessPoolExecutor(self.workers, multiprocessing.get_context("spawn"), _serve_parent)

        def end(failure: Any, *_: Any) -> None:
            for worker in set(multiprocessing.active_children()) - others if failure else ():
                worker.kill()
            pool.shutdown(cancel_futures=True)

        self.push(end)
        return pool

    def compute(self, tasks: Sequence[Task], deliver: Callable[[Any], None]) -> None:
        """Call `deliver` in this thread with each task's result, in any order."""
        name = f"spectral_decomp-{uuid.uuid4().hex}"
        graph: dict = {(name, index): (_boxed, task) for index, task in enumerate(tasks)}
        if self.client is not None:
            self._compute_on_cluster(graph, name, deliver)
            return

        def on_result(_: tuple, box: list, *__: Any) -> None:
            deliver(box.pop())  # Emptied, or dask would hold every result to the end.

        options: dict[str, Any] = {"callbacks": [(None, None, None, on_result, None)], "chunksize": 1}
        if self.kind == "synchronous":
            dask.local.get_sync(graph, list(graph), **options)
            return
        get = dask.threaded.get if self.kind == "threads" else dask.multiprocessing.get
        try:
            get(graph, list(graph), pool=self._pool, **options)
        except BrokenProcessPool:
            raise BrokenProcessPool(
                f"{_KILLED} A script must start its work under if __name__ == '__main__'."
            ) from None

    def _compute_on_cluster(self, graph: dict, name: str, deliver: Callable[[Any], None]) -> None:
        keys = list(graph)
        size = min(math.ceil(len(keys) / _N_GROUPS), _LARGEST_GROUP)
        groups = {(f"group-{name}", at): (list, keys[at : at + size]) for at in range(0, len(keys), size)}
        with caught_warnings():  # dask warns of a large graph if tasks carry data.
            futures = self.client.get(graph | groups, list(groups), sync=False)
        try:
            with _seceded():
                for future in _distributed().as_completed(futures, loop=self.client.loop):
                    for box in future.result():
                        deliver(box.pop())
                    future.release()
        except BaseException as error:
            self.client.cancel(futures)
            if isinstance(error, _distributed().KilledWorker):
                raise BrokenProcessPool(_KILLED) from error
            raise


@contextmanager
def _seceded() -> Iterator[None]:
    """If this is itself a cluster's task, free its thread for the tasks that it waits for."""
    try:
        _distributed().secede()
    except (ValueError, AttributeError, KeyError):  # It is no task, or has seceded already.
        yield
        return
    try:
        yield
    finally:
        _distributed().rejoin()


def _boxed(task: Task) -> list:
    return [task()]


def _serve_parent() -> None:
    """Leave Ctrl-C to the calling process, and end when it does, however that ends."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if parent := multiprocessing.parent_process():

        def follow() -> None:
            parent.join()
            os._exit(1)

        threading.Thread(target=follow, daemon=True).start()


def _distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise ValueError(
            "A scheduler address needs dask's distributed package: pip install distributed."
        ) from None
    return distributed
