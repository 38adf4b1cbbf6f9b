"""BLAS is on one thread while any call is running, and gets its threads back afterwards."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import permutations
from types import SimpleNamespace

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import pflm_numba as pflm
from pflm_numba.compiled import threads


def limits():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


class Caller:
    """A thread that enters and leaves contexts when it is told to, and stays alive."""

    def __init__(self):
        self.pool, self.stack = ThreadPoolExecutor(1), ExitStack()

    def run(self, function):
        return self.pool.submit(function).result()

    def enter(self, context=threads.managed_threads):
        self.run(lambda: self.stack.enter_context(context()))

    def leave(self):
        self.run(self.stack.close)


@pytest.fixture
def callers():
    """Three of them, with BLAS on three threads under a limit that no thread owns."""
    before, callers = limits(), [Caller() for _ in range(3)]

    def set_limit(count):
        thread = threading.Thread(target=threadpool_limits, args=(count, "blas"))
        thread.start()
        thread.join()

    with threadpool_limits(None):  # This thread gives up any limit that it owns.
        pass
    set_limit(3)
    if limits() != {3}:
        pytest.skip("needs a BLAS whose limit holds for the whole process")
    yield callers
    for caller in callers:
        caller.leave()
        caller.pool.shutdown()
    set_limit(min(before))


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_overlapping_calls_in_any_order(callers, order):
    for caller in callers:
        caller.enter()
    for k in order:
        assert limits() == {1}
        callers[k].leave()
    assert limits() == {3}
    with threadpool_limits(2, "blas"):  # No thread of ours still owns the limit.
        assert limits() == {2}


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_a_fit_that_fails_after_the_first_caller_has_left(callers, error):
    def fail(values):
        callers[0].leave()
        raise error

    callers[0].enter()
    with pytest.raises((error, pflm.InputError)):
        pflm.fit("y ~ fail(x)", {"x": np.arange(9.0), "y": np.arange(9.0)})
    assert limits() == {3}


@pytest.mark.parametrize("step", ["impose", "lift"])
def test_an_interrupt_while_the_limit_changes(callers, monkeypatch, step):
    def interrupt():
        monkeypatch.undo()
        threads._process.limit.impose()
        raise KeyboardInterrupt

    monkeypatch.setattr(threads._process.limit, step, interrupt)
    with pytest.raises(KeyboardInterrupt), threads.managed_threads():
        pass
    assert limits() == {3} and not threads._process.callers


@pytest.mark.parametrize("count", [1, 2])
def test_a_users_limit_that_ends_during_a_call(callers, count):
    user, fit, _ = callers
    user.enter(lambda: threadpool_limits(count, "blas"))
    fit.enter()
    user.leave()
    fit.leave()
    assert limits() == {3}


def test_calls_that_overlap_under_a_users_limit(callers):
    with threadpool_limits(2, "blas"):
        with threads.managed_threads():
            callers[0].enter()
        callers[0].leave()
        assert limits() == {2}
    assert limits() == {3}


def test_a_library_with_a_limit_for_each_thread(callers, monkeypatch):
    class Library(threading.local):
        num_threads = 4

        def set_num_threads(self, count):
            self.num_threads = count

    blas = SimpleNamespace(lib_controllers=[library := Library()], limit=lambda limits: ExitStack())
    monkeypatch.setattr(threads, "_blas", lambda: blas)
    for step in Caller.enter, Caller.leave:
        for caller in callers:
            step(caller)
    assert [caller.run(lambda: library.num_threads) for caller in callers] == [4, 4, 4]


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("leaving", [0, 1])
def test_a_child_forked_during_other_calls_has_its_threads(callers, leaving):
    callers[0].enter()
    callers[1].enter()
    callers[leaving].leave()
    if (child := os.fork()) == 0:
        try:
            seen = [limits()]
            with threads.managed_threads():
                seen.append(limits())
            os._exit([*seen, limits()] != [{3}, {1}, {3}])
        finally:
            os._exit(1)
    assert os.waitpid(child, 0)[1] == 0
