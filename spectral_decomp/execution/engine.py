"""Run one function on many tiles, through any dask scheduler."""

import functools
import math
import multiprocessing
import os
import queue
import re
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack
from numbers import Integral
from typing import Any, NamedTuple

import dask.local
import dask.multiprocessing
import dask.threaded
import numpy as np
from dask.system import CPU_COUNT

from ..cubes.source import Source
from ..cubes.window import Window
from ..exceptions import caught_warnings, check_choice, warn
from .checkpoint import Checkpoint, Result
from .portable import Reference, UnreachableError
from .progress import progress_bar
from .scratch import Scratch
from .tiles import tiles

_POLL = 0.25  # Seconds between counts of a cluster's threads.
_NAMES = {
    **dict.fromkeys(("threads", "threading"), "threads"),
    **dict.fromkeys(("synchronous", "sync", "single-threaded"), "synchronous"),
    **dict.fromkeys(("processes", "multiprocessing"), "processes"),
    **dict.fromkeys(("distributed", "dask.distributed"), "distributed"),
}


class Task(NamedTuple):
    """`arguments` is called only when the task is about to run, so few inputs exist at once."""

    number: int
    n_spectra: int
    arguments: Callable[[], tuple]


def tile_tasks(
    mask: np.ndarray, side: int, arguments: Callable[[np.ndarray, np.ndarray], tuple]
) -> list[Task]:
    """A task for each tile that has pixels in a mask. `arguments` is given their (y, x)."""

    def for_tile(tile: Window) -> tuple:
        return arguments(*tile.pixels(mask))

    counted = ((tile, int(np.count_nonzero(mask[tile]))) for tile in tiles(mask.shape, side))
    return [
        Task(number, count, functools.partial(for_tile, tile))
        for number, (tile, count) in enumerate(counted)
        if count
    ]


Deliver = Callable[[Task, Result], None]


class Engine(ExitStack):
    """Holds the pool, the progress setting and the checkpoint for one call."""

    def __init__(
        self, workers: int | None = None, scheduler: Any = None, progress: bool = True, folder: Any = None
    ) -> None:
        super().__init__()
        if workers is not None and (
            isinstance(workers, bool) or not isinstance(workers, Integral) or workers < 1
        ):
            raise ValueError(
                f"workers={workers!r} is not allowed: give a whole number from 1, or None for all cores."
            )
        self.workers = int(workers or CPU_COUNT)
        self.progress, self.folder = progress, folder  # The folder is that of the checkpoint.
        self.checkpoint: Checkpoint | None = None
        self._references: dict[Source, Reference | None] = {}
        self._unchanged_maps: dict[str, bool] = {}
        self.client, self.kind = self._choose(scheduler)
        if workers not in (None, 1) and self.kind in ("distributed", "synchronous"):
            warn(f"workers={workers} has no effect under the {self.kind} scheduler.")
        self.scratch = Scratch(folder, shared=self.kind not in ("threads", "synchronous"))
        self.callback(self.scratch.close)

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
        others = set(multiprocessing.active_children())
        pool = ProcessPoolExecutor(self.workers, multiprocessing.get_context("spawn"), _serve_parent)

        def end(failure: Any, *_: Any) -> None:
            for worker in set(multiprocessing.active_children()) - others if failure else ():
                worker.kill()
            pool.shutdown(cancel_futures=True)

        self.push(end)
        return pool

    def ready_for_tiles(self, source: Source, side: int) -> Source:
        """The source, or a copy in a temporary file if its dask chunks cut across tiles."""
        if source.suits_tiles(side):
            return source
        return source.spooled(self.scratch.array)

    def refer_to(self, item: Any, source: Source) -> Reference | None:
        """None if that would send a worker much of the source's size."""
        return Reference.to(item, source.data.size // 2, self._unchanged_maps)

    def reader(self, source: Source, window: Window) -> Source | Reference:
        """What a worker needs in order to read a window: if at all possible, not the data."""
        if self.kind in ("threads", "synchronous"):
            return source
        if source not in self._references:
            self._references[source] = self.refer_to(source, source)
        return self._references[source] or source.cut(window)

    def run(
        self, stage: str, function: Callable[..., Result], tasks: Sequence[Task], deliver: Deliver
    ) -> None:
        """Call `deliver` in this thread with each task's result, in any order."""
        checkpoint, prefix = self.checkpoint, re.sub(r"\W+", "-", stage)
        waiting = []
        for task in tasks:
            if checkpoint and (result := checkpoint.load(f"{prefix}-{task.number}")) is not None:
                deliver(task, result)
            else:
                waiting.append(task)
        with progress_bar(stage, sum(task.n_spectra for task in waiting), self.progress) as bar:

            def finish(task: Task, result: Result) -> None:
                if checkpoint:
                    checkpoint.save(f"{prefix}-{task.number}", result)
                deliver(task, result)
                bar.update(task.n_spectra)

            if self.client is not None:
                self._run_on_cluster(function, waiting, finish)
            else:
                wave = 8 * self.workers if self.kind == "processes" else 10_000
                for start in range(0, len(waiting), wave):
                    self._run_here(function, waiting[start : start + wave], finish)

    def _run_here(self, function: Callable[..., Result], tasks: Sequence[Task], finish: Deliver) -> None:
        def arguments(task: Task) -> Callable[[], tuple]:
            return functools.partial(tuple, task.arguments()) if self.kind == "processes" else task.arguments

        graph = {
            ("tile", index): (functools.partial(_boxed, function, arguments(task)),)
            for index, task in enumerate(tasks)
        }

        def on_result(key: tuple, box: list, *_: Any) -> None:
            finish(tasks[key[1]], box.pop())  # Emptied, or dask would hold every result to the end.

        options: dict[str, Any] = {"callbacks": [(None, None, None, on_result, None)], "chunksize": 1}
        if self.kind == "synchronous":
            dask.local.get_sync(graph, list(graph), **options)
        else:
            get = dask.threaded.get if self.kind == "threads" else dask.multiprocessing.get
            get(graph, list(graph), pool=self._pool, **options)

    def _run_on_cluster(
        self, function: Callable[..., Result], tasks: Iterable[Task], finish: Deliver
    ) -> None:
        waiting, room, counted = deque(tasks), 0, -math.inf
        running: dict[Any, tuple[Any, Task]] = {}
        done: queue.SimpleQueue = queue.SimpleQueue()
        try:
            while waiting or running:
                if time.monotonic() > counted + _POLL:  # Workers come and go.
                    room, counted = 3 * max(sum(self.client.nthreads().values()), 2), time.monotonic()
                while waiting and len(running) < room:
                    task = waiting.popleft()
                    with caught_warnings():  # dask warns of a large graph if a tile holds data.
                        future = self.client.submit(
                            functools.partial(_if_reachable, function, task.arguments()), pure=False
                        )
                    running[future.key] = future, task
                    future.add_done_callback(done.put)
                try:
                    future, task = running[done.get(timeout=_POLL).key]
                except queue.Empty:
                    continue
                if (result := future.result()) is None:
                    self._references, self.scratch.shared = dict.fromkeys(self._references), False
                    waiting.appendleft(task)
                else:
                    finish(task, result)
                del running[future.key]
        finally:
            if running:
                self.client.cancel([future for future, _ in running.values()])


def _boxed(function: Callable[..., Result], arguments: Callable[[], tuple]) -> list[Result]:
    return [function(*arguments())]


def _if_reachable(function: Callable[..., Result], arguments: tuple) -> Result | None:
    try:
        return function(*arguments)
    except UnreachableError:
        return None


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
