"""Speed and memory, as ratios within one run: python tests/benchmarks/compare.py [section ...].

Needs the extra `bench`. Each search is first checked to give its peer's answer.
"""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from functools import partial
from unittest import mock

import fht_cpu
import numba
import numpy as np
import pandas as pd
import peers
from scipy.signal import lfilter
from scipy.special import expit

import pflm_numba as pflm
from pflm_numba.lasso import fold_solver
from pflm_numba.terms import kernels

MUS = np.geomspace(1e-1, 1e-4, 10)
TALL_LAMS, WIDE_LAMS = np.geomspace(0.4, 4e-4, 50), np.geomspace(2.5, 0.05, 50)
SCRIPT = """
import pflm_numba as pflm
data, _ = pflm.datasets.simulate(100, p=1, points=30)
pflm.fit("y ~ fn(X) + z1", data.assign(y=data.y > 0), family={family!r})
"""


def best(call, repeats=7):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
    return min(times), result


def show(label, ours, theirs=None, against=""):
    versus = "" if theirs is None else f" | {against} {theirs:.3g} s | {theirs / ours:.3g}x"
    print(f"| {label} | {ours:.3g} s{versus} |", flush=True)


def example(n=16_384, points=1000, p=50, rho=None):
    """Example 1 as arrays. With `rho`, the scalars are autoregressive and ten of them matter."""
    data, truth = pflm.datasets.simulate(n, points=points, p=p if rho is None else 0)
    X = np.ascontiguousarray(data.iloc[:, -points:])
    y, Z = data.y.to_numpy(copy=True), np.ascontiguousarray(data.iloc[:, 1:-points])
    if rho is not None:
        Z = lfilter([(1 - rho**2) ** 0.5], [1, -rho], np.random.default_rng(1).normal(size=(n, p)))
        y += Z[:, np.linspace(0, p - 1, 10).astype(int)] @ (-1.0) ** np.arange(10)
    return y, X, Z, truth.slope.index.to_numpy()


def search(y, X, Z, grid, lams, **options):
    fixed = {"mu": MUS, "kernel": "cosine", "standardize": False, "cv": np.arange(len(y)) % 5}
    return partial(pflm.fit_arrays, y, X, Z, grid=grid, lam=lams, **fixed | options)


def race(label, data, lams, path, against, repeats=1):
    folds = np.arange(len(data[0])) % 5
    theirs, want = best(lambda: peers.least_squares_search(*data, MUS, lams, folds, path), repeats)
    ours, fit = best(search(*data, lams), 3 * repeats + 1)
    np.testing.assert_allclose(fit.cv_errors, want, rtol=1e-3)
    show(label, ours, theirs, against)
    return theirs


def tall():
    y, X, Z, grid = data = example()
    sklearn = (TALL_LAMS, peers.scikit_learn_path, "scikit-learn")
    theirs = race("tall, exact", data, *sklearn, repeats=2)
    for kind in ("gaussian", "ros", "subsample"):
        ours = best(search(*data, TALL_LAMS, sketch=kind, sketch_size=25))[0]
        show(f"tall, {kind} sketch", ours, theirs, "scikit-learn")
    for label, curves in (("Fortran order", np.asfortranarray(X)), ("float32", X.astype("f"))):
        show(
            f"tall, {label}", best(search(y, curves, Z, grid, TALL_LAMS))[0], theirs, "scikit-learn"
        )
    frame = pflm.datasets.simulate(len(y))[0]
    show(
        "tall, frame, defaults",
        best(lambda: pflm.fit("y ~ fn(X) + .", frame))[0],
        theirs,
        "scikit-learn",
    )
    one = best(lambda: peers.scikit_fda_fit(*data), 2)[0]
    show("tall, one fit", best(search(*data, 0, mu=1e-3))[0], one, "scikit-fda")
    noisy = X + 0.3 * np.random.default_rng(2).normal(size=X.shape)
    race("tall, noisy curves", (y, noisy, Z, grid), *sklearn)
    race("tall, scalars correlated 0.99", example(rho=0.99), *sklearn)


def wide():
    for rho in (0.5, 0.9):
        race(
            f"wide, scalars correlated {rho}",
            example(500, 200, 10_000, rho),
            WIDE_LAMS,
            peers.celer_path,
            "celer",
        )


def binomial():
    y, X, Z, grid = example(2000, 200)
    y = np.random.default_rng(3).binomial(1, expit(y)).astype(float)
    lams, mus, folds = np.geomspace(0.1, 1e-3, 20), MUS[::2], np.arange(len(y)) % 5
    peers.logistic_search(y, X, Z, grid, mus[:1], lams[:1], folds)  # compiles
    theirs, want = best(lambda: peers.logistic_search(y, X, Z, grid, mus, lams, folds), 1)
    ours, fit = best(search(y, X, Z, grid, lams, mu=mus, family="binomial"), 3)
    np.testing.assert_allclose(fit.cv_errors, want, rtol=1e-3)
    show("binomial", ours, theirs, "skglm")


def hadamard():
    a = np.random.default_rng(0).normal(size=(1000, 16_384))
    show(
        "Hadamard",
        best(lambda: pflm.fwht(a), 15)[0],
        best(lambda: fht_cpu.fht(a, axis=-1), 15)[0],
        "fht-cpu",
    )


def startup():
    def run(code, repeats, **env):
        command = [sys.executable, "-c", code]
        return best(lambda: subprocess.run(command, env=os.environ | env, check=True), repeats)[0]

    imports = "import formulaic, numba, numpy, pandas, scipy.linalg"
    show(
        "small script",
        run(imports + SCRIPT.format(family="gaussian"), 7),
        run(imports, 7),
        "imports",
    )
    for family in ("gaussian", "binomial"):
        with tempfile.TemporaryDirectory() as empty:
            show(f"first {family} fit", run(SCRIPT.format(family=family), 1, NUMBA_CACHE_DIR=empty))


def peak(call):
    tracemalloc.start()
    call()
    size = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return size / 1e6


def scaling():
    sizes = [{}, {"n": 163_840}, {"points": 10_000}]
    sizes += [{"n": 500, "points": 200, "p": p, "rho": 0.5} for p in (10_000, 100_000)]
    for size in sizes:
        y, X, Z, grid = example(**size)
        call = search(y, X, Z, grid, WIDE_LAMS if "rho" in size else TALL_LAMS)
        memory = f"input {(X.nbytes + Z.nbytes) / 1e6:.0f} MB, extra {peak(call):.0f} MB"
        show(f"n, T, p = {len(y)}, {len(grid)}, {Z.shape[1]}: {memory}", best(call, 3)[0])
    frame = pflm.datasets.simulate(16_384)[0]
    for label, table in (("one block", frame), ("columns reversed", frame.iloc[:, ::-1].copy())):
        extra = peak(partial(pflm.fit, "y ~ fn(X) + .", table))
        print(f"| frame, defaults, {label} | extra {extra:.0f} MB |")


def formulas():
    names = [f"z{j}" for j in range(1, 10_001)]
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(500, 10_001)), columns=["y", *names])
    for label, terms in (
        ("dot", "."),
        ("dots", "z1 + ... + z10000"),
        ("written", " + ".join(names)),
    ):
        show(
            f"10,000 scalars, {label}", best(partial(pflm.fit, f"y ~ {terms}", frame, lam=9), 3)[0]
        )


def solver_loop(**options):
    """The compiled call of a search, to be run again by itself."""
    with mock.patch.object(
        fold_solver, "launch_stoppable", wraps=fold_solver.launch_stoppable
    ) as spy:
        search(*example(1000, 50, 200, 0.5), TALL_LAMS, **options)()
    *args, job = spy.call_args_list[0].args

    def call():
        job.gaps[:], job.coefs[:] = np.nan, 0
        fold_solver.launch_stoppable(*args, job, tick=lambda: None)

    return call


def threads():
    rng, points = np.random.default_rng(0), np.linspace(0, 1, 1000)
    curves, rows = rng.normal(size=(2000, 1000)), np.zeros((128, 16_384))
    calls = {
        "kernel integration": lambda: kernels.integrate("sobolev2", curves, points, points),
        "Hadamard": lambda: pflm.fwht(rows),
        "coordinate descent": solver_loop(),
        "FISTA": solver_loop(solver="fista"),
    }
    for label, call in calls.items():
        times = {1: [], 2: []}
        for count in (1, 2) * 3:
            numba.set_num_threads(count)
            times[count].append(best(call, 5)[0])
        show(f"{label}, two threads", min(times[2]), min(times[1]), "one thread")


def sketches():
    """Where the exact fit needs many features: noisy curves, a rough kernel and a small mu."""
    y, X, Z, grid = example()
    X += 0.3 * np.random.default_rng(2).normal(size=X.shape)
    call = partial(search, y, X, Z, grid, TALL_LAMS, kernel=pflm.Matern(0.01), mu=MUS[:5])
    theirs, exact = best(call(), 2)
    for size in (25, 100):
        ours, fit = best(call(sketch="ros", sketch_size=size), 3)
        show(
            f"ROS of {size}, error {fit.cv_error / exact.cv_error:.3f} of exact",
            ours,
            theirs,
            "exact",
        )


if __name__ == "__main__":
    # Threads come first: the peers start OpenMP teams of their own, which slow short loops.
    sections = (threads, tall, wide, binomial, hadamard, startup, scaling, formulas, sketches)
    for name in sys.argv[1:] or [section.__name__ for section in sections]:
        {section.__name__: section for section in sections}[name]()
