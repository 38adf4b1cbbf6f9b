"""Threads, forks, interrupts, caches and imports."""

import io
import os
import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import threadpoolctl
from oracle import make

import pflm_numba as pflm
from pflm_numba.common import progress

pytestmark = pytest.mark.slow

PRELUDE = """
import numpy as np, pflm_numba as pflm
rng = np.random.default_rng(0)
X, Z = rng.normal(size=(2000, 200)), rng.normal(size=(2000, 30))
y = X.mean(axis=1) + Z[:, 0] + rng.normal(size=2000)
"""


def run(code, cwd=None, **env):
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | env,
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize("layer", ["omp", "workqueue", "tbb"])
def test_concurrent_and_forked_fits(layer):
    pytest.importorskip(
        f"numba.np.ufunc.{layer}{'' if layer == 'workqueue' else 'pool'}", exc_type=ImportError
    )
    code = """
import multiprocessing, numba
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
def job(_):
    return pflm.fit_arrays(y, X, Z, sketch="ros").objective
want = job(0)
with ThreadPoolExecutor(4) as pool:
    got = list(pool.map(job, range(8)))
with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
    got += pool.map(job, range(4))
print(numba.threading_layer(), np.allclose(got, want))
"""
    assert run(PRELUDE + code, NUMBA_THREADING_LAYER=layer).stdout.split() == [layer, "True"]


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize(
    "call", ["interruptibly(blocked, np.inf)", "map_threads(lambda _: blocked(), range(2))"]
)
def test_ctrl_c_does_not_wait_for_other_threads(call):
    code = f"""
import signal, threading
from pflm_numba.compiled.threads import interruptibly, map_threads
release = threading.Event()
blocked = release.wait
signal.signal(signal.SIGALRM, signal.default_int_handler)
signal.alarm(1)
try:
    {call}
except KeyboardInterrupt:
    print(pflm.fit_arrays(y, X).converged)
release.set()
"""
    assert run(PRELUDE + code).stdout.strip() == "True"


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_ctrl_c_stops_a_solver_that_would_never_finish():
    code = """
import signal
want = pflm.fit_arrays(y, X, Z, solver="ista").objective
def interrupt(*_):
    raise KeyboardInterrupt
signal.signal(signal.SIGALRM, interrupt)
signal.alarm(1)
try:
    twins = Z[:, :1] + 1e-5 * Z
    pflm.fit_arrays(y, X, twins, solver="ista", lam=[1e-9, 1e-10], max_iter=10**15)
except KeyboardInterrupt:
    print(pflm.fit_arrays(y, X, Z, solver="ista").objective == want)
"""
    assert run(PRELUDE + code).stdout.strip() == "True"


def test_runs_with_no_writable_cache_and_says_once_that_it_compiles(tmp_path):
    # Files stand where the cache folders would go, which stops root too.
    copy = shutil.copytree(
        Path(pflm.__file__).parent, tmp_path / "pflm_numba", ignore=lambda *_: ["__pycache__"]
    )
    (blocked := copy / "compiled" / "__pycache__").touch()
    code = PRELUDE + "print(pflm.__file__, pflm.fwht(np.ones(2)), pflm.fwht(np.ones(2, 'f')))"
    done = run(code, tmp_path, HOME=str(blocked), XDG_CACHE_HOME=str(blocked), NUMBA_CACHE_DIR="")
    assert done.stdout.strip() == f"{copy / '__init__.py'} [2. 0.] [2. 0.]"
    assert done.stderr.count("compiling") == 1


def test_a_second_run_compiles_nothing_and_imports_no_extras():
    code = "import sys; pflm.fit_arrays(y, X, Z)\n"
    code += "print({'sklearn', 'dask', 'matplotlib', 'tqdm', 'scipy.special'} & set(sys.modules))"
    run(PRELUDE + code)
    done = run(PRELUDE + code)
    assert (done.stdout.strip(), done.stderr) == ("set()", "")


@pytest.mark.parametrize("collecting", [True, False])
def test_the_garbage_collector_is_left_as_it_was(collecting):
    code = f"import gc; gc.{'enable' if collecting else 'disable'}()\n"
    code += "pflm.fit_arrays(y, X); print(gc.isenabled())"
    assert run(PRELUDE + code).stdout.strip() == str(collecting)


def test_thread_limits_are_respected_and_left_as_they_were():
    # In a process of its own, so that no earlier fit can have left a limit behind.
    code = """
import numba, threadpoolctl
from pflm_numba.compiled import threads
def limits():
    pools = [own for own in threadpoolctl.threadpool_info() if own["user_api"] == "blas"]
    return [own["num_threads"] for own in pools], numba.get_num_threads()
threadpoolctl.threadpool_limits(2, "blas")
before = limits()
pflm.fit_arrays(y, X, Z)
print(set(before[0]), limits() == before, threads.thread_count())
with threadpoolctl.threadpool_limits(1, "blas"):
    print(threads.thread_count())
numba.set_num_threads(1)
print(threads.thread_count())
"""
    assert run(PRELUDE + code, NUMBA_NUM_THREADS="2").stdout.split() == [
        "{2}",
        "True",
        "2",
        "1",
        "1",
    ]


@pytest.mark.parametrize(
    ("setting", "terminal", "patience", "shown"),
    [
        ("auto", False, 0, False),
        ("auto", True, 0, True),
        ("auto", True, 1e9, False),
        (False, True, 0, False),
        (True, False, 1e9, True),
    ],
)
def test_progress_shows_only_when_asked_or_watched(monkeypatch, setting, terminal, patience, shown):
    class Stream(io.StringIO):
        def isatty(self):
            return terminal

    monkeypatch.setattr(sys, "stderr", Stream())
    monkeypatch.setattr(progress, "PATIENCE_SECONDS", patience)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    make().fit(lam=None, progress=setting)
    assert ("%|" in sys.stderr.getvalue()) == shown


def test_a_thread_that_outlives_the_main_one_can_fit():
    code = """
import threading
want = pflm.fit_arrays(y, X, Z)
def work():
    threading.main_thread().join()
    fit = pflm.fit_arrays(y, X, Z)
    print(np.isclose(fit.objective, want.objective), "z1" in str(fit.summary()))
threading.Thread(target=work).start()
"""
    done = run(PRELUDE + code)
    assert done.stdout.split() == ["True", "True"], done.stderr


def test_results_are_the_same_with_the_jit_disabled():
    code = """
import warnings
warnings.simplefilter("error")
X, Z, y = X[:60, :12], Z[:60, :3], y[:60]
for response, options in [
    (y, {}),
    (y, {"solver": "fista", "sketch": "ros", "kernel": pflm.Matern(), "penalty": "adaptive"}),
    (y > 0, {"family": "binomial", "kernel": pflm.Gaussian()}),
    (np.round(y**2), {"family": "poisson"}),
]:
    print(pflm.fit_arrays(response, X, Z, mu=0.1, lam=[0.2, 0.1], tol=1e-9, **options).objective)
print(*pflm.fwht(np.arange(512.0) ** 2)[:9], *pflm.fwht(np.eye(16), axis=0)[5])
"""
    plain, compiled = (run(PRELUDE + code, NUMBA_DISABLE_JIT=flag).stdout.split() for flag in "10")
    np.testing.assert_allclose(np.array(plain, float), np.array(compiled, float), rtol=1e-6)


def test_a_newer_numba_gets_the_public_path():
    code = "import numba, sys; numba.__version__ = '1.0.0rc1'" + PRELUDE
    code += """
from scipy.linalg import hadamard
values = rng.normal(size=(512, 512))
print(np.allclose(values @ hadamard(512), pflm.fwht(values)))
print([name for name in sys.modules if "compiled.internal" in name])
"""
    assert run(code, PFLM_PUBLIC_ONLY="").stdout.split() == ["True", "[]"]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_curves_are_neither_copied_nor_widened(dtype):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((10_000, 3000), dtype)
    y = X.mean(axis=1) + rng.normal(size=10_000)
    y[5] = np.nan
    pflm.fit_arrays(y[:500], X[:500], missing="ignore")
    with threadpoolctl.threadpool_limits(1):
        tracemalloc.start()
        pflm.fit_arrays(y, X, missing="ignore")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 0.5 * X.nbytes
