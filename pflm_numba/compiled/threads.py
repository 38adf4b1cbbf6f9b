"""Thread management that is safe under concurrent callers and after a fork.

While the library works, BLAS is limited to one thread and large products are split over row blocks
instead: BLAS's idle threads spin, and would take the cores from Numba's.
"""

import multiprocessing
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from typing import Any, TypeVar

import numba
import numpy as np
import scipy.linalg  # noqa: F401  Loads SciPy's own BLAS, so that it is limited too.
from threadpoolctl import LibController, ThreadpoolController

from ..common.arrays import Array
from .jit import LOOPS, USES_INTERNALS, LoopBody
from .primitives import announcing_compiles, start_numba

if USES_INTERNALS:
    from .internal.parallel import launcher, under_prange

Item = TypeVar("Item")
Result = TypeVar("Result")

POLL_SECONDS = 0.1
SHORT_WORK = 3e6  # This many operations take as long as waking another thread.
SHORT_CALL = 1e6  # With fewer operations per call, contention for the GIL outweighs the gain.
LONG_CALL = 1e10  # So many operations take a few tenths of a second.
# The pool starts a thread only when none is idle. Each concurrent caller needs some.
MAX_HELPERS = 256


class _BlasLimit:
    """A limit of one thread on BLAS, to be lifted by the thread that imposed it.

    No other thread can: some libraries keep a limit for each thread, and for the rest threadpoolctl
    3.8 obeys only the thread that set the current limit.
    """

    def __init__(self) -> None:
        self.lowered: list[tuple[LibController, int]] = []

    def impose(self) -> None:
        for library in _blas().lib_controllers:
            if (before := library.num_threads) > 1:
                self.lowered.append((library, before))
                library.set_num_threads(1)

    def lift(self) -> None:
        if not self.lowered:
            return
        for library, before in self.lowered:
            if library.num_threads == 1:  # Any other limit is the user's, and newer.
                library.set_num_threads(before)
        with _blas().limit(limits=None):  # Leaving this lets other threads set limits again.
            self.lowered.clear()


class _Process:
    """The thread pools, locks and BLAS limit that all callers in this process share."""

    def __init__(self) -> None:
        self.undo, self.limit = ExitStack(), _BlasLimit()
        self.reset()
        self.forked &= multiprocessing.parent_process() is not None

    def reset(self) -> None:
        self.undo.close()
        self.limit.lift()  # After a fork, no other thread is left to do so.
        self.guard, self.numba_pool = threading.Lock(), threading.Lock()
        self.callers: set[int] = set()  # the threads that are inside the library
        self.holder: int | None = None  # the one of them that imposed the limit
        self.blas_threads = 1
        self.forked = _pool_started()
        # Threads are kept: a new one shares its parent's core for several milliseconds.
        self.launcher = ThreadPoolExecutor(1, "pflm-launcher")
        self.helpers = ThreadPoolExecutor(MAX_HELPERS, "pflm-helper")
        # This thread takes over the limit from a holder that leaves before the other callers.
        self.keeper = ThreadPoolExecutor(1, "pflm-keeper")

    def enter(self, caller: int) -> None:
        with self.guard:
            self.callers.add(caller)
            if len(self.callers) == 1:
                limits = [library.num_threads for library in _blas().lib_controllers]
                self.blas_threads = min(limits, default=numba.config.NUMBA_NUM_THREADS)
                self.holder = caller
                self.limit.impose()
                self.undo.enter_context(announcing_compiles())

    def leave(self, caller: int) -> None:
        """Calling this again finishes what an interrupt has cut short."""
        with self.guard:
            self.callers.discard(caller)
            if caller == self.holder:
                is_needed = bool(self.callers and self.limit.lowered)
                self.limit.lift()
                self.holder = None
                if is_needed:
                    _submit(self.keeper, self.limit.impose).result()
            if not self.callers:
                if self.limit.lowered:
                    _submit(self.keeper, self.limit.lift).result()
                self.undo.close()


def _pool_started() -> bool:
    try:
        numba.threading_layer()
    except ValueError:
        return False
    return True


_process = _Process()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_process.reset)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def rows_per_small_product(inner: int, width: int) -> int:
    """How many rows at a time to multiply by an (inner, width) matrix; 0 for all at once.

    On AVX-512, OpenBLAS multiplies up to a million terms without first copying its operands,
    which for a thin right-hand side is a third faster.
    """
    kernels = {getattr(library, "architecture", None) for library in _blas().lib_controllers}
    if width < 8 or not kernels or not kernels <= {"SkylakeX", "Cooperlake", "SapphireRapids"}:
        return 0
    return next((rows for rows in (16, 8) if rows * inner * width <= 10**6), 0)


@contextmanager
def managed_threads() -> Iterator[None]:
    """Hold BLAS to one thread until the last concurrent caller has left."""
    caller = threading.get_ident()
    if caller in _process.callers:
        yield
        return
    try:
        _process.enter(caller)
        yield
    finally:
        try:
            _process.leave(caller)
        except KeyboardInterrupt:
            _process.leave(caller)
            raise


@managed_threads()
def thread_count() -> int:
    """The lower of Numba's limit and BLAS's."""
    return int(min(numba.get_num_threads(), _process.blas_threads))


@contextmanager
def _workers_for(tasks: int) -> Iterator[int]:
    """How many of Numba's threads to use, holding their pool if that is more than one."""
    workers, pool = min(tasks, thread_count()), _process.numba_pool
    # GNU OpenMP aborts after a fork and workqueue on concurrent use, so one worker does it all.
    if workers <= 1 or _process.forked or not pool.acquire(blocking=False):
        yield 1
        return
    try:
        yield workers
    finally:
        pool.release()


@managed_threads()
def launch(body: LoopBody, tasks: int, *args: object) -> None:
    """Run `body(worker, n_workers, *args)` on the available threads, and at most `tasks`."""
    start_numba()
    with _workers_for(tasks) as workers:
        if workers > 1 and USES_INTERNALS:
            _run_in_background(
                under_prange(body, workers, args), workers, lambda: None, np.zeros(1)
            )
        else:
            _on_python_threads(body, workers, args)


def compile_launchers() -> None:
    """Compile the parallel launch of each loop that has run, be it only on one thread."""
    for body in LOOPS if USES_INTERNALS else ():
        if body.py_func.__code__.co_varnames[:2] == ("worker", "n_workers"):
            for signature in body.signatures:
                launcher(body, signature[2:])


def run_here(function: Callable[..., Result], *args: object) -> Result:
    """Run a short compiled loop on this thread."""
    start_numba()
    return function(*args)


@managed_threads()
def launch_stoppable(
    body: LoopBody, tasks: int, *args: object, tick: Callable[[], None], work: float = np.inf
) -> None:
    """Run `body(worker, n_workers, stop, *args)`; Ctrl-C sets stop[0], and `tick` shows progress.

    `work` is the approximate number of operations, if that is known.
    """
    stop = np.zeros(1, np.int64)
    start_numba()
    if work < SHORT_WORK:
        body(0, 1, stop, *args)
        return
    with _workers_for(tasks) as workers:
        if workers > 1 and USES_INTERNALS:
            call = under_prange(body, workers, (stop, *args))
        else:
            # With `stop` set it only compiles, on this thread, which receives Ctrl-C.
            body(0, 1, np.ones_like(stop), *args)
            call = partial(_on_python_threads, body, workers, (stop, *args))
        _run_in_background(call, workers, tick, stop)


def run_stoppable(
    function: Callable[[Item, Array], None],
    items: Sequence[Item],
    tick: Callable[[], None],
    work: float,
) -> None:
    """As `launch_stoppable`, for a Python `function(item, stop)`. It ticks between items."""
    stop, caller = np.zeros(1, np.int64), threading.current_thread()

    def run(item: Item) -> None:
        try:
            function(item, stop)
        except CancelledError:  # Another item's error is the one to raise.
            return
        except BaseException:
            stop[0] = 1
            raise
        if threading.current_thread() is caller:
            tick()

    map_threads(run, items, work)


def _on_python_threads(body: LoopBody, workers: int, args: tuple[object, ...]) -> None:
    """Run the workers without a `prange`. Compiled loops release the GIL, so they overlap."""

    def run(worker: int) -> None:
        # For NUMBA_DISABLE_JIT: the loops rely on silent overflow and division by zero.
        with np.errstate(all="ignore"):
            body(worker, workers, *args)

    map_threads(run, range(workers))


def _submit(pool: ThreadPoolExecutor, call: Callable[[], None]) -> Future[None]:
    """Start a call on a pool, or run it here if Python closed the pools with the main thread."""
    try:
        return pool.submit(call)
    except RuntimeError as error:
        if "after" not in str(error):  # "... after interpreter shutdown": the call was not queued
            raise
    done: Future[None] = Future()
    call()
    done.set_result(None)
    return done


def _run_in_background(
    call: Callable[[], None], workers: int, tick: Callable[[], None], stop: Array
) -> None:
    """Run `call` on another thread, so that this one can `tick` and receive Ctrl-C."""
    # One thread starts every parallel call: with two teams, OpenMP's threads sleep between calls.
    running = _submit(_process.launcher if workers > 1 else _process.helpers, call)
    try:
        while wait([running], POLL_SECONDS).not_done:
            tick()
        running.result()
    finally:
        stop[0] = 1
        if not running.cancel():
            wait([running])


def interruptibly(function: Callable[[], Result], work: float) -> Result:
    """Call NumPy on another thread if that takes long, so that this one receives Ctrl-C.

    After an interrupt the call runs to its end, and its result is dropped.
    """
    if work < LONG_CALL:
        return function()
    results: list[Result] = []
    _submit(_process.helpers, lambda: results.append(function())).result()
    return results[0]


def map_threads(
    function: Callable[[Item], Result], items: Sequence[Item], work: float = np.inf
) -> list[Result]:
    """Map a function that spends its time in NumPy or BLAS over `items`, on several threads.

    `work` is the approximate number of operations in its largest call, if that is known.
    """
    if (len(items) == 1 or work < SHORT_CALL) and _process.callers:
        return list(map(function, items))
    return _map_on_pool(function, items)


@managed_threads()
def _map_on_pool(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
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

    helpers = [_submit(_process.helpers, drain) for _ in range(workers - 1)]
    try:
        drain()
    except KeyboardInterrupt:
        helpers = []  # Each stops after its present item, and nobody waits for that.
        raise
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return results


def _pop(queue: list[int]) -> int | None:
    try:
        return queue.pop()
    except IndexError:
        return None


def sum_threads(function: Callable[[Item], Array], items: Sequence[Item]) -> Array:
    """Sum `function` over `items` in a reproducible order, holding few results at once."""
    batches = [items[start::8] for start in range(min(8, len(items)))]
    partial_sums = map_threads(lambda batch: sum(map(function, batch)), batches)
    return np.asarray(sum(partial_sums))
