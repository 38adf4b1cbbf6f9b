"""Who runs on how many threads, safely under concurrent callers and after a fork.

While the library works, BLAS is held to one thread and large products are split over row blocks
instead: BLAS's idle threads spin, and would take the cores from Numba's.
"""

import multiprocessing
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

import numba
import numpy as np
import scipy.linalg  # noqa: F401  Loads SciPy's own BLAS, so that it is limited too.
from numba.core import event
from threadpoolctl import ThreadpoolController

from ..arrays import Array
from .jit import CompileNotice
from .parallel import address_of, run_parallel

Item = TypeVar("Item")
Result = TypeVar("Result")

POLL_SECONDS = 0.1


class _Process:
    """What all callers in this process share."""

    def __init__(self) -> None:
        self.guard = threading.Lock()
        self.numba_pool = threading.Lock()
        self.users = 0
        self.blas_threads = 1
        self.undo = ExitStack()
        self.forked = multiprocessing.parent_process() is not None and _pool_started()

    def after_fork(self) -> None:
        self.guard, self.numba_pool = threading.Lock(), threading.Lock()
        self.users = 0
        self.undo.close()
        self.forked = _pool_started()


def _pool_started() -> bool:
    try:
        numba.threading_layer()
    except ValueError:
        return False
    return True


_process = _Process()
_notice = CompileNotice()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_process.after_fork)


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def managed_threads() -> Iterator[None]:
    """Hold BLAS to one thread until the last concurrent caller has left."""
    with _process.guard:
        if _process.users == 0:
            limits = [library.num_threads for library in _blas().lib_controllers]
            _process.blas_threads = min(limits, default=numba.config.NUMBA_NUM_THREADS)
            _process.undo.enter_context(_blas().limit(limits=1))
            _process.undo.enter_context(event.install_listener("numba:compile", _notice))
        _process.users += 1
    try:
        yield
    finally:
        with _process.guard:
            _process.users -= 1
            if _process.users == 0:
                _process.undo.close()


@managed_threads()
def thread_count() -> int:
    """The lower of Numba's limit and BLAS's."""
    return int(min(numba.get_num_threads(), _process.blas_threads))


@managed_threads()
def launch(share: Any, tasks: int, *args: Any) -> None:
    """Run `share(part, parts, *args)` on as many of Numba's threads as help."""
    _launch(share, min(tasks, thread_count()), args)


def _launch(share: Any, workers: int, args: tuple[Any, ...]) -> None:
    # GNU OpenMP aborts after a fork and workqueue on concurrent use, so one worker does it all.
    if workers <= 1 or _process.forked or not _process.numba_pool.acquire(blocking=False):
        share(0, 1, *args)
        return
    try:
        run_parallel(share, workers, args)
    finally:
        _process.numba_pool.release()


@managed_threads()
def launch_stoppable(share: Any, tasks: int, *args: Any, tick: Callable[[], None]) -> None:
    """Launch `share(part, parts, stop, *args)` from another thread, so this one hears Ctrl-C."""
    stop = np.zeros(1, np.int64)
    address_of(share, (stop, *args))  # Compiling can be interrupted only on this thread.
    with ThreadPoolExecutor(1) as helper:
        try:
            running = helper.submit(_launch, share, min(tasks, thread_count()), (stop, *args))
            while wait([running], POLL_SECONDS).not_done:
                tick()
            running.result()
        finally:
            stop[0] = 1


@managed_threads()
def map_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Apply a function that spends its time in NumPy or BLAS to every item."""
    workers = min(len(items), thread_count())
    if workers <= 1:
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    queue = list(range(len(items)))[::-1]

    def drain() -> None:
        try:
            while (position := _pop(queue)) is not None:
                results[position] = function(items[position])
        finally:
            queue.clear()

    with ThreadPoolExecutor(workers - 1) as pool:
        helpers = [pool.submit(drain) for _ in range(workers - 1)]
        drain()
        for helper in helpers:
            helper.result()
    return results


def _pop(queue: list[int]) -> int | None:
    try:
        return queue.pop()
    except IndexError:
        return None


def sum_threads(function: Callable[[Item], Array], items: Sequence[Item]) -> Array:
    """Add up `function` over items, holding few results at once, in an order fixed by the items."""
    shares = [items[start::8] for start in range(min(8, len(items)))]
    parts = map_threads(lambda share: sum(map(function, share)), shares)
    return np.asarray(sum(parts))
