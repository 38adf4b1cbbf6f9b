"""Threads, forks, interrupts, caches and imports."""

import os
import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numba
import numpy as np
import pytest
import threadpoolctl
from oracle import make

import pflm_numba as pflm
from pflm_numba.compiled import threads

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
    code += "print({'sklearn', 'dask', 'matplotlib', 'tqdm'} & set(sys.modules))"
    run(PRELUDE + code)
    done = run(PRELUDE + code)
    assert (done.stdout.strip(), done.stderr) == ("set()", "")


def test_thread_limits_are_respected_and_left_as_they_were():
    before = threadpoolctl.threadpool_info(), numba.get_num_threads()
    make().fit(lam=None)
    assert (threadpoolctl.threadpool_info(), numba.get_num_threads()) == before
    with threadpoolctl.threadpool_limits(1):
        assert threads.thread_count() == 1
    numba.set_num_threads(1)
    try:
        assert threads.thread_count() == 1
    finally:
        numba.set_num_threads(before[1])


def test_progress_shows_only_when_asked_or_watched(capsys):
    make().fit(lam=None)
    assert "Cross-validating" not in capsys.readouterr().err
    make().fit(lam=None, progress=True)
    assert "%|" in capsys.readouterr().err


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
