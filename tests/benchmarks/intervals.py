"""How often intervals cover and tests reject: python tests/benchmarks/intervals.py.

It takes a number of replicates, and then parts of the names of the settings to run.
It fails if intervals for a mean or bands fall short where the manual says that they hold.
"""

import sys
import warnings
import zlib
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pool import run_all
from scipy.signal import lfilter
from scipy.special import expit, softmax

import pflm_numba as pflm

GRID = np.linspace(0, 1, 60)
SMOOTH = 2 * np.sin(2 * np.pi * GRID) + 2 * GRID
PEAK = 6 * np.exp(-(((GRID - 0.4) / 0.08) ** 2))
SIGNALS = {0: 1.0, 1: -0.7, 5: 0.5, 9: 0.2}
NEIGHBOURS = [2, 4, 6, 8]  # of no effect, beside those that have one
# Simulation error is allowed for in the whole band, which is one verdict a replicate.
LEAST = {"mean": 90, "band": 90, "whole band": 87}
CLASSES = np.array([0.6, 0.1, -0.7])  # what each class's linear predictor is a multiple of
MEANS = dict.fromkeys(["poisson", "negbin", "gamma", "cox"], np.exp) | {
    "gaussian": lambda eta: eta,
    "binomial": expit,
    "multinomial": lambda eta: softmax(np.outer(eta, CLASSES), axis=1),
}
LEFT = {"cox": "Surv(y, event)", "trials": "cbind(y, rest)"}


@dataclass
class Setting:
    name: str
    n: int
    p: int
    rho: float = 0.6  # between neighbouring scalars
    link: float = 0.5  # between each scalar and a local mean of the curve
    family: str = "gaussian"
    peak: bool = False
    group_size: int = 1
    pass_groups: bool = True
    unseen: bool = False  # the curves never vary along the slope's sine
    dense: bool = False  # every scalar has an effect
    level_size: int = 0  # if given, a factor has a level, with its own effect, for this many rows
    surveyed: bool = False  # rows have sampling weights
    trials: bool = False  # a binomial row has up to ten


SETTINGS = [
    Setting("p < n, independent", 200, 20, rho=0, link=0),
    Setting("p < n, correlated", 200, 20),
    Setting("p < n, peaked slope", 200, 20, peak=True),
    Setting("p > n, independent", 200, 400, rho=0, link=0),
    Setting("p > n, correlated", 200, 400),
    Setting("groups of 4", 240, 10, group_size=4),
    Setting("groups of 4, p > n", 240, 300, group_size=4),
    Setting("binomial", 500, 10, family="binomial"),
    Setting("Poisson", 300, 10, family="poisson"),
    Setting("Poisson, p > n", 300, 400, family="poisson"),
    Setting("binomial, p > n", 300, 400, family="binomial"),
    Setting("binomial trials", 200, 10, family="binomial", trials=True),
    Setting("gamma", 300, 10, family="gamma"),
    Setting("negative binomial", 300, 10, family="negbin"),
    Setting("three classes", 600, 10, family="multinomial"),
    Setting("Cox", 400, 10, family="cox"),
    Setting("Cox, groups of 4", 400, 10, family="cox", group_size=4),
    Setting("Cox, p > n", 300, 400, family="cox"),
    Setting("three classes, p > n", 300, 400, family="multinomial"),
    Setting("p > n, n = 60", 60, 200, rho=0.9),
    Setting("dense", 100, 60, dense=True),
    Setting("dense, p near n", 100, 85, dense=True),
    Setting("dense, binomial", 200, 25, family="binomial", dense=True),
    Setting("dense, binomial, p = n / 2", 200, 100, family="binomial", dense=True),
    Setting("dense, Poisson", 150, 50, family="poisson", dense=True),
    Setting("dense, p > n", 200, 400, dense=True),
    Setting("a level for 2 rows", 120, 10, level_size=2),
    Setting("a level for 5 rows, binomial", 300, 10, family="binomial", level_size=5),
    Setting("a level for 2 rows, Poisson", 120, 10, family="poisson", level_size=2),
    Setting("sampling weights", 300, 10, surveyed=True),
    Setting("groups of 4, not given", 240, 10, group_size=4, pass_groups=False),
    Setting("slope partly unseen", 200, 20, unseen=True),
]


def effects(setting, rng):
    """Of the scalars, and of the factor's levels."""
    gamma = np.zeros(setting.p)
    if setting.dense:
        gamma = rng.normal(size=setting.p) * 1.5 / setting.p**0.5
        gamma[NEIGHBOURS] = 0
    gamma[list(SIGNALS)] = list(SIGNALS.values())
    return gamma, rng.normal(size=setting.n // setting.level_size if setting.level_size else 0)


def response(setting, mean, rng):
    """The response's columns, for any family but the Gaussian."""
    family, n = setting.family, len(mean)
    if family == "cox":  # About a third are censored, and many times are tied.
        times = np.ceil(100 * rng.exponential([1 / mean, np.full(n, 3.0)]))
        return {"y": times.min(axis=0), "event": times[0] <= times[1]}
    if family == "multinomial":
        return {"y": (np.log(mean) + rng.gumbel(size=mean.shape)).argmax(axis=1)}
    if setting.trials:
        y = rng.binomial(trials := rng.integers(1, 11, n), mean)
        return {"y": y, "rest": trials - y}
    if family in ("gamma", "negbin"):
        mean = rng.gamma(3, mean / 3)
    if family == "binomial":
        return {"y": rng.binomial(1, mean)}
    return {"y": mean if family == "gamma" else rng.poisson(mean)}


def draw(setting, gamma, levels, rng):
    """Data with a curve X that matters and a curve W that does not, and the true mean."""
    n, size = setting.n, setting.group_size

    def normal(width):
        individual, shared = rng.normal(size=(n, width)), rng.normal(size=(n // size, width))
        return individual if size == 1 else (individual + np.repeat(shared, size, axis=0)) / 2**0.5

    def chain(width, rho):
        return lfilter([(1 - rho**2) ** 0.5], [1, -rho], normal(width + 50), axis=1)[:, 50:]

    X, W = chain(len(GRID), 0.92), chain(20, 0.8)
    if setting.unseen:
        wave = np.sin(2 * np.pi * GRID)
        X -= np.outer(np.trapezoid(X * wave, GRID) * 2, wave)
    local = X[:, np.arange(setting.p) * 7 % len(GRID)]
    Z = (1 - setting.link**2) ** 0.5 * chain(setting.p, setting.rho) + setting.link * local
    scale = 0.4 if setting.family in ("poisson", "negbin", "gamma") else 1.0
    gamma, slope, labels = scale * gamma, scale * (PEAK if setting.peak else SMOOTH), {}
    eta = np.full(n, float(scale < 1))
    if setting.level_size:
        labels["level"] = pd.Categorical(np.arange(n) // setting.level_size)
        shift = np.repeat(levels, setting.level_size)
        eta, Z = eta + scale * shift, Z + shift[:, None] / 2  # The factor confounds every scalar.
    mean = MEANS[setting.family](eta + np.trapezoid(X * slope, GRID) + Z @ gamma)
    if setting.family == "gaussian":
        y = {"y": mean + normal(1)[:, 0]}
    else:
        y = response(setting, mean, rng)
    scalars = {f"z{j + 1}": column for j, column in enumerate(Z.T)}
    return {**y, "X": X, "W": W, **scalars, **labels}, gamma, slope, mean


def inside(bounds, truth):
    return ((bounds.lower <= truth) & (truth <= bounds.upper)).to_numpy()


def replicate(setting, rng):
    truth = effects(setting, rng)
    data, gamma, slope, fitted = draw(setting, *truth, rng)
    options = {"family": setting.family}
    if setting.group_size > 1 and setting.pass_groups:
        options["groups"] = np.arange(setting.n) // setting.group_size
    if setting.surveyed:
        options |= {"weights": rng.lognormal(size=setting.n), "weight_kind": "sampling"}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*separates", pflm.DataWarning)
        left = LEFT.get("trials" if setting.trials else setting.family, "y")
        fit = pflm.fit(f"{left} ~ fn(X) + fn(W) + .", data, **options)
    new, _, _, mean = draw(setting, *truth, rng)
    if setting.family == "cox":  # Hazards are relative to the average training row.
        mean /= np.exp(np.log(fitted).mean())
    if setting.family == "multinomial":
        gamma, slope = np.outer(gamma, CLASSES), np.outer(slope, CLASSES)
    covered = inside(fit.conf_int()[: setting.p], gamma)
    binary = setting.family in ("binomial", "multinomial", "cox")
    return {
        "zero": covered[gamma == 0].mean(),
        "zero, by a signal": covered[NEIGHBOURS].mean(),
        "non-zero": covered[gamma != 0].mean(),
        "band": inside(fit.slope_band("X"), slope).mean(),
        "whole band": inside(fit.slope_band("X", simultaneous=True), slope).all(axis=0).mean(),
        "mean": inside(fit.predict_interval(new, kind="mean"), mean).mean(),
        "new row": np.nan if binary else inside(fit.predict_interval(new), new["y"]).mean(),
        "curve test": fit.curve_pvalues["W"] < 0.05,
    }


def measure(setting, replicates):
    rng = np.random.default_rng(zlib.crc32(setting.name.encode()))
    return 100 * pd.DataFrame([replicate(setting, rng) for _ in range(replicates)]).mean()


if __name__ == "__main__":
    replicates = int(sys.argv[1]) if sys.argv[1:] else 300
    settings = [s for s in SETTINGS if any(part in s.name for part in sys.argv[2:] or [""])]
    rows = run_all(measure, [(setting, replicates) for setting in settings], "Settings")
    print("| Setting | n | p |", " | ".join(rows[0].index), "|")
    print("|---" * (len(rows[0]) + 3) + "|")
    for setting, row in zip(settings, rows, strict=True):
        cells = " | ".join("" if np.isnan(value) else f"{value:.1f}" for value in row)
        print(f"| {setting.name} | {setting.n} | {setting.p} | {cells} |")
    for setting, row in zip(settings, rows, strict=True):
        if setting.pass_groups and not setting.unseen:
            assert all(row[column] >= least for column, least in LEAST.items()), setting.name
