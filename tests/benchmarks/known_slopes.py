"""Known slopes on real curves, against mgcv: python tests/benchmarks/known_slopes.py FOLDER.

The curves are the first of each data set in the folder's tasks.json that has no gaps. Needs R.
"""

import json
import subprocess
import sys
import tempfile
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from real_data import read
from scipy.stats import gmean

import pflm_numba as pflm

MOST_ROWS, MOST_POINTS, REPLICATES = 400, 150, 3
EXPLAINED = (0.3, 0.8)
SHAPES = {
    "A line": lambda t: 1 - t,
    "A decay": lambda t: np.exp(-6 * t),
    "A hump": lambda t: t * (1 - t),
    "Two waves": lambda t: np.sin(4 * np.pi * t),
    "A window": lambda t: np.exp(-np.square((t - 0.6) / 0.1)),
    "A spike on a line": lambda t: np.exp(-np.square((t - 0.45) / 0.03)) + t / 3,
    "A step": lambda t: 1.0 * (t > 0.6),
}


def curve_sets(folder):
    tasks = json.loads(Path(folder, "tasks.json").read_text())
    for name, curve in {task["data"]: task["curves"][0] for task in tasks}.items():
        X = read(folder, name).filter(regex=f"^{curve}_").drop_duplicates().to_numpy(float)
        if not np.isnan(X).any():
            yield X[:: -(-len(X) // MOST_ROWS), :: -(-X.shape[1] // MOST_POINTS)]


def by_mgcv(X, responses):
    """(response, [estimate, half the band's width], point)."""
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "X"), X)
        np.savetxt(Path(folder, "Y"), responses.T)
        subprocess.run(
            ["Rscript", Path(__file__).resolve().with_suffix(".R")], cwd=folder, check=True
        )
        return np.loadtxt(Path(folder, "found")).reshape(len(responses), 2, -1) * [[1], [1.96]]


def by_pflm(X, responses):
    effects = (pflm.fit_arrays(y, X).effect("X") for y in responses)
    return np.array([[effect.estimate, effect.upper - effect.estimate] for effect in effects])


def figures(found, slopes):
    """For each fit. The interval score is Gneiting and Raftery's."""
    errors, reaches = np.abs(found[:, 0] - slopes), found[:, 1]
    scores = 2 * reaches + 2 / 0.05 * (errors - reaches).clip(0)
    error, cover = np.square(errors).mean(axis=1) ** 0.5, (errors <= reaches).mean(axis=1)
    return pd.DataFrame({"error": error, "score": scores.mean(axis=1), "cover": cover})


def compared(X, rng):
    t, cases = np.linspace(0, 1, X.shape[1]), list(product(SHAPES, EXPLAINED)) * REPLICATES
    slopes, shares = (
        np.array([SHAPES[shape](t) for shape, _ in cases]),
        np.array([share for _, share in cases]),
    )
    means = np.trapezoid(X * slopes[:, None], t)
    responses = rng.normal(means, (means.std(axis=1) * np.sqrt(1 / shares - 1))[:, None])
    keys = list(map(list, zip(*cases, strict=True)))
    ours, theirs = (
        figures(way(X, responses), slopes).groupby(keys).mean() for way in (by_pflm, by_mgcv)
    )
    return (ours / theirs).assign(cover=ours.cover, theirs=theirs.cover)


def main(folder):
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    found = [compared(X, rng) for X in curve_sets(folder)]
    print(f"{len(found)} sets of curves")
    print("| Slope | Error | Interval score | Coverage | mgcv's coverage |")
    table = pd.concat(found)
    for name, rows in [*((shape, table.loc[shape]) for shape in SHAPES), ("All", table)]:
        ratios = f"{gmean(rows.error):.2f} | {gmean(rows.score):.2f}"
        print(f"| {name} | {ratios} | {rows.cover.mean():.0%} | {rows.theirs.mean():.0%} |")


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]) if len(sys.argv) == 2 else __doc__)
