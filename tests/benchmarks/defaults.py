"""The call with no options, against glmnet and mgcv: python tests/benchmarks/defaults.py.

Any arguments pick cases by a part of their names.
Needs R with both packages, and is skipped without. Each side is timed within its own process.
"""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import expit

import pflm_numba as pflm

SCRIPT = Path(__file__).with_suffix(".R")


class Task(NamedTuple):
    peer: str
    family: str
    y: np.ndarray
    curves: list[np.ndarray]
    Z: np.ndarray | None = None
    groups: np.ndarray | None = None


def scalars(rng, n, points, p, family):
    """One smooth curve, and scalars of which ten matter."""
    data, truth = pflm.datasets.simulate(n, points=points, p=0)
    Z = rng.normal(size=(n, p))
    eta = truth.mean.to_numpy() + Z[:, :10] @ np.linspace(-1, 1, 10)
    return Task("glmnet", family, response(rng, eta, family), [data.filter(like="X_").values], Z)


def response(rng, eta, family):
    if family == "cox":  # Half are censored, and whole days make ties.
        times = np.ceil(1000 * rng.exponential([np.exp(-eta), np.ones(len(eta))]))
        return np.column_stack([times.min(axis=0), times[0] <= times[1]])
    if family == "multinomial":
        return (np.outer(eta, [-0.6, -0.2, 0.2, 0.6]) + rng.gumbel(size=(len(eta), 4))).argmax(1)
    return rng.normal(eta) if family == "gaussian" else rng.binomial(1, expit(eta))


def only_scalars(rng, n, p, family):
    Z = rng.normal(size=(n, p))
    return Task("glmnet", family, response(rng, Z[:, :10] @ np.linspace(-1, 1, 10), family), [], Z)


def activity(rng, n, peer):
    """A day of noisy counts by the minute, on the log scale, and three scalars."""
    t, Z = np.linspace(0, 1, 1440), rng.normal(size=(n, 3))
    habits = (
        rng.normal(size=(n, 12)) / np.arange(1, 13) @ np.cos(np.outer(np.arange(12), np.pi * t))
    )
    X = np.log1p(rng.poisson(np.exp(2 * np.sin(np.pi * t) + habits / 2)))
    eta = (X - X.mean(axis=0)) @ np.sin(2 * np.pi * t) / 400 + Z[:, 0] / 2
    return Task(peer, "cox", response(rng, eta, "cox"), [X], Z)


def spectra(rng, n, points, count, group_size):
    """Mixtures of forty overlapping bands, with noise; the response is two of their amounts."""
    t, amounts, curves = np.linspace(0, 1, points), rng.lognormal(0, 0.3, (n, 40)), []
    for _ in range(count):
        bands = np.exp(-(((t - rng.uniform(size=(40, 1))) / rng.uniform(0.01, 0.1, (40, 1))) ** 2))
        curves.append(amounts @ bands + rng.normal(0, 0.01, (n, points)))
    groups = np.arange(n) // group_size if group_size else None
    return Task(
        "mgcv", "gaussian", rng.normal(amounts[:, :2].sum(axis=1), 0.1), curves, None, groups
    )


def lagged_counts(rng, days, lags):
    """Daily counts that depend on the recent past of three series, in blocks of 100 days."""
    series = [np.convolve(rng.normal(size=days + 2 * lags), np.ones(5)) for _ in range(3)]
    curves = [np.lib.stride_tricks.sliding_window_view(x, lags)[:days].copy() for x in series]
    Z = rng.normal(size=(days, 3))
    eta = 3 + sum(curves[:2]) @ np.exp(-np.arange(lags) / 4) / 100 + Z[:, 0] / 20
    return Task("mgcv", "poisson", rng.poisson(np.exp(eta)), curves, Z, np.arange(days) // 100)


TASKS = {
    "16,000 rows, 50 scalars, binomial": (scalars, 16_000, 1000, 50, "binomial"),
    "500 rows, 10,000 scalars": (scalars, 500, 200, 10_000, "gaussian"),
    "500 rows, 10,000 scalars, binomial": (scalars, 500, 200, 10_000, "binomial"),
    "5,000 rows, 2,000 scalars": (scalars, 5000, 200, 2000, "gaussian"),
    "2,000 rows, 1,000 scalars, binomial": (scalars, 2000, 200, 1000, "binomial"),
    "600 spectra of 700 points": (spectra, 600, 700, 1, None),
    "1,000 rows, ten spectra": (spectra, 1000, 200, 10, None),
    "300 rows, seven spectra, groups": (spectra, 300, 150, 7, 10),
    "5,000 counts, three curves, groups": (lagged_counts, 5000, 28),
    "5,000 rows, 500 scalars, no curve, Cox": (only_scalars, 5000, 500, "cox"),
    "5,000 rows, 500 scalars, no curve, four classes": (only_scalars, 5000, 500, "multinomial"),
    "20,000 activity curves of 1,440 points, Cox": (activity, 20_000, "mgcv"),
    "The same Cox model": (activity, 20_000, "mgcv by matrix"),
}


def has_r():
    check = ["Rscript", "-e", "library(glmnet); library(mgcv)"]
    return shutil.which("Rscript") and not subprocess.run(check, capture_output=True).returncode


def time_peer(task):
    tables = {"y": task.y, "Z": task.Z} | {f"X{j}": X for j, X in enumerate(task.curves)}
    with tempfile.TemporaryDirectory() as folder:
        for name, values in tables.items():
            if values is not None:
                Path(folder, name).write_bytes(np.asarray(values, float).tobytes(order="F"))
        command = ["Rscript", SCRIPT, task.peer, task.family, str(len(task.y))]
        return float(subprocess.check_output(command, cwd=folder))


def time_ours(task):
    times = []
    for _ in range(3):
        start = time.perf_counter()
        pflm.fit_arrays(task.y, task.curves or None, task.Z, family=task.family, groups=task.groups)
        times.append(time.perf_counter() - start)
    return min(times)


def main():
    if not has_r():
        print("Skipped: this needs Rscript, with the packages glmnet and mgcv.")
        return
    ratios = []
    for label, (make, *sizes) in TASKS.items():
        if not any(part in label for part in sys.argv[1:] or [""]):
            continue
        task = make(np.random.default_rng(0), *sizes)
        theirs, ours = time_peer(task), time_ours(task)
        if task.peer != "mgcv by matrix":  # The mean takes each peer at its fastest.
            ratios.append(theirs / ours)
        print(
            f"| {label} | {ours:.2g} s | {task.peer}, {theirs:.2g} s | {theirs / ours:.1f}x |",
            flush=True,
        )
    print(f"| Geometric mean | | | {np.exp(np.mean(np.log(ratios))):.1f}x |")


if __name__ == "__main__":
    main()
