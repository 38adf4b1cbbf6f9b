"""Coverage for surfaces and sparse curves: python tests/benchmarks/surface_bands.py [REPLICATES].

A surface's band is checked where there is data, and its test on rows where it has no effect.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from pool import run_all
from scipy.special import expit

import pflm_numba as pflm

sys.path.append(str(Path(__file__).parents[1]))
import surface_cases
from surface_cases import SURFACES, T

SETTINGS = [("gaussian", 500), ("gaussian", 3000), ("binomial", 1000)]


def response(rng, eta, family):
    return rng.normal(eta, 0.5) if family == "gaussian" else rng.binomial(1, expit(2 * eta)) * 1.0


def true_surface(term, surface, index, columns):
    """As the fit shows it, and flags for where there is data."""
    u, v = (index.get_level_values(k).to_numpy() for k in (0, 1))
    if term == "s(a, b)":
        return surface(u, v) - surface(columns["a"], columns["b"]).mean(), u == u
    if term != "af(X)":
        return surface(u, v), u == u
    at, X = np.searchsorted(T, u), columns["X"]
    low, high = np.quantile(X, [0.005, 0.995], axis=0)[:, at]
    return surface(u, v) - surface(T, X).mean(axis=0)[at], (low <= v) & (v <= high)


def of_surface(name, family, n, seed):
    (term, maker, surface), rng = SURFACES[name], np.random.default_rng(seed)
    (columns, effect), (new, truth) = maker(surface)(rng, n), maker(surface)(rng, 200)
    centre, spread = effect.mean(), effect.std()
    y, scale = response(rng, (effect - centre) / spread, family), 1 + (family == "binomial")
    fit = pflm.fit(f"y ~ {term}", columns | {"y": y}, family=family)
    band = fit.effect(term) * spread / scale
    values, has_data = true_surface(term, surface, band.index, columns)
    mean, bounds = (truth - centre) / spread, fit.predict_interval(new, kind="mean")
    mean = mean if family == "gaussian" else expit(2 * mean)
    idle = pflm.fit(f"y ~ {term}", columns | {"y": rng.permutation(y)}, family=family)
    return {
        "band": ((band.lower <= values) & (values <= band.upper))[has_data].mean(),
        "means": ((bounds.lower <= mean) & (mean <= bounds.upper)).mean(),
        "idle test": idle.curve_pvalues.iloc[0] < 0.05,
    }


def of_sparse_curves(visits, seed):
    rng = np.random.default_rng(seed)
    (columns, effect), (new, truth) = (surface_cases.sparse_curves(rng, 500, visits) for _ in "ab")
    fit = pflm.fit("y ~ fn(fpca(X))", columns | {"y": rng.normal(effect, 0.5)})
    band, slope = fit.slope_band(), 1 + 2 * np.cos(2 * np.pi * T)
    bounds, y = fit.predict_interval(new), rng.normal(truth, 0.5)
    covered, counts = (bounds.lower <= y) & (y <= bounds.upper), np.isfinite(new["X"]).sum(axis=1)
    return {
        "band": ((band.lower <= slope) & (slope <= band.upper)).mean(),
        "observations": covered.mean(),
        "with fewest visits": covered[counts <= np.quantile(counts, 0.1)].mean(),
        "with most": covered[counts >= np.quantile(counts, 0.9)].mean(),
    }


def quietly(function, *arguments):
    warnings.simplefilter("ignore", pflm.DataWarning)
    return function(*arguments)


def table(function, settings, replicates):
    tasks = [(function, *setting, seed) for setting in settings for seed in range(replicates)]
    index = pd.MultiIndex.from_tuples([task[1:-1] for task in tasks])
    found = pd.DataFrame(run_all(quietly, tasks, function.__name__), index)
    return 100 * found.groupby(level=list(range(index.nlevels)), sort=False).mean()


def main(replicates=40):
    settings = [(name, *setting) for name in SURFACES for setting in SETTINGS]
    found = table(of_surface, settings, replicates)
    print(
        found.unstack([1, 2]).round(1).to_string(),
        found.groupby(level=[1, 2]).mean().round(1),
        sep="\n",
    )
    print(table(of_sparse_curves, [(2,), (4,), (10,)], replicates).round(1))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
