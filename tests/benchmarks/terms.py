"""gp() and random effects: python tests/benchmarks/terms.py [tuning] [large] [sketches] [mixed].

The last needs R with lme4, and is skipped without.
"""

import multiprocessing
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.kernel_ridge import KernelRidge
from sklearn.model_selection import GridSearchCV

import pflm_numba as pflm


def timed(call):
    start = time.perf_counter()
    result = call()
    return result, time.perf_counter() - start


def spectra(n, points, seed=0):
    """Mixtures of six bands with a little noise, and a mean that bends with three of them."""
    rng, grid = np.random.default_rng(seed), np.linspace(0, 1, points)
    bands = np.exp(-(((grid - np.linspace(0.1, 0.9, 6)[:, None]) / 0.07) ** 2))
    amounts = rng.normal(size=(n, 6))
    mean = np.sin(1.5 * amounts[:, 0]) + amounts[:, 2] * amounts[:, 4] / 2
    X = amounts @ bands
    X += 0.02 * rng.normal(size=(n, points))
    return {"X": X, "y": mean + 0.3 * rng.normal(size=n)}, mean


def error(predict, points):
    data, mean = spectra(5000, points, seed=1)
    return np.sqrt(np.mean((np.asarray(predict(data)) - mean) ** 2))


def tuning():
    """The peer gets 20 kernels, as many as ours starts with, and far fewer penalties for each."""
    data, _ = spectra(600, 700)
    fit, ours = min(
        (timed(lambda: pflm.fit("y ~ gp(X)", data)) for _ in range(3)), key=lambda run: run[1]
    )
    print(f"600 spectra of 700 points: {ours:.2f} s, error {error(fit.predict, 700):.3f}")
    gammas = np.geomspace(1e-3, 3, 20) / data["X"].var(axis=0).sum()
    for alphas in ([0.01], np.geomspace(1e-5, 10, 10)):
        search = GridSearchCV(KernelRidge(kernel="rbf"), {"gamma": gammas, "alpha": alphas})
        _, theirs = timed(lambda search=search: search.fit(data["X"], data["y"]))
        missed = error(lambda new, search=search: search.predict(new["X"]), 700)
        times = f"{theirs:.1f} s, {theirs / ours:.1f}x"
        print(f"KernelRidge, 20 x {len(alphas)}: {times}, error {missed:.3f}")


def fit_large():
    data, _ = spectra(100_000, 100)
    fit, seconds = timed(lambda: pflm.fit("y ~ gp(X)", data))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    size, missed = fit.terms["gp(X)"].sketch_size, error(fit.predict, 100)
    print(f"100,000 curves: {seconds:.0f} s, peak {peak:.2f} GB, size {size}, error {missed:.3f}")


def large():
    """In a process of its own, so that the peak is this fit's."""
    process = multiprocessing.get_context("spawn").Process(target=fit_large)
    process.start()
    process.join()


def sketches(n=8000):
    data, _ = spectra(n, 100)
    chosen = pflm.fit("y ~ gp(X)", data).terms["gp(X)"]

    def cell(**options):
        formula, start = "y ~ gp(X, kernel=chosen.kernel)", time.perf_counter()
        fit = pflm.fit(formula, data, mu=chosen.mu, **options)
        seconds = time.perf_counter() - start
        return f"{error(fit.predict, 100):.3f}, {seconds:.2g} s", fit.terms["gp(X)"].sketch_size

    methods = ["subsample", "ros", "gaussian"]
    print(f"| Size | {' | '.join(methods)} |")
    for size in [50, 100, 200, 400, 800, 1600, "auto"]:
        cells = [cell(sketch=method, sketch_size=size) for method in methods]
        texts = [f"{text} ({found})" if size == "auto" else text for text, found in cells]
        print(f"| {size} | {' | '.join(texts)} |", flush=True)
    print(f"| All {n:,} rows | {cell(sketch='subsample', sketch_size=n)[0]} | | |")


def clusters(n, count, family):
    rng = np.random.default_rng(0)
    g, h, x = rng.integers(count, size=n), rng.integers(40, size=n), rng.normal(size=n)
    z, (first, second) = rng.normal(size=count)[g], rng.normal(size=(2, count))
    eta = first[g] + 0.5 * rng.normal(size=40)[h] + 0.5 * z + (0.5 + 0.5 * second[g]) * x
    draws = {
        "gaussian": lambda: rng.normal(eta),
        "binomial": lambda: rng.binomial(1, expit(eta)),
        "poisson": lambda: rng.poisson(np.exp(eta / 2)),
    }
    return pd.DataFrame({"y": draws[family](), "x": x, "z": z, "g": g, "h": h})


ONE_SIGMA = 0.682689
MIXED = [
    (100_000, 10_000, "gaussian", "(1 | g)"),
    (100_000, 10_000, "gaussian", "(1 | g) + (0 + x | g) + (1 | h)"),
    (100_000, 10_000, "binomial", "(1 | g)"),
    (100_000, 10_000, "poisson", "(1 | g) + (0 + x | g)"),
    (2000, 40, "binomial", "(1 | g) + (0 + x | g)"),
    (2000, 500, "binomial", "(1 | g)"),
    (2000, 500, "poisson", "(1 | g) + (0 + x | g) + (1 | h)"),
]


def lme4(data, formula, family):
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        command = ["Rscript", Path(__file__).with_name("mixed.R"), path, formula, family]
        lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return [np.array(line.split(), float) for line in lines.strip().splitlines()]


def mixed():
    check = ["Rscript", "-e", "library(lme4)"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        print("Skipped: this needs Rscript, with the package lme4.")
        return
    for n, count, family, terms in MIXED:
        data, formula = clusters(n, count, family), f"y ~ x + z + {terms}"
        pflm.fit(formula, data[:1000].assign(g=data.g % 100), family=family)
        fit, ours = timed(lambda: pflm.fit(formula, data, family=family))  # noqa: B023
        (theirs,), errors, sds = lme4(data, formula, family)
        ratios = [
            np.sort([term.sd for term in fit.terms.values()]) / np.sort(sds),
            fit.conf_int(ONE_SIGMA).diff(axis=1).upper.to_numpy() / 2 / errors,
        ]
        spans = " | ".join(f"{each.min():.3f} to {each.max():.3f}" for each in ratios)
        case = f"{n:,} rows, {count:,} levels, {family} | `{terms.replace('|', chr(92) + '|')}`"
        print(f"| {case} | {ours:.2g} s | {theirs:.2g} s | {spans} |", flush=True)


if __name__ == "__main__":
    pflm.fit("y ~ gp(X)", spectra(100, 20)[0], sketch="ros")
    for part in [tuning, large, sketches, mixed]:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
