"""How often intervals cover and tests reject: python tests/benchmarks/intervals.py [replicates]."""

import sys
import zlib
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pool import run_all
from scipy.signal import lfilter
from scipy.special import expit

import pflm_numba as pflm

GRID = np.linspace(0, 1, 60)
SMOOTH = 2 * np.sin(2 * np.pi * GRID) + 2 * GRID
PEAK = 6 * np.exp(-(((GRID - 0.4) / 0.08) ** 2))
SIGNALS = {0: 1.0, 1: -0.7, 5: 0.5, 9: 0.2}
MEANS = {"gaussian": lambda eta: eta, "binomial": expit, "poisson": np.exp}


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
    Setting("p > n, n = 60", 60, 200, rho=0.9),
    Setting("groups of 4, not given", 240, 10, group_size=4, pass_groups=False),
    Setting("slope partly unseen", 200, 20, unseen=True),
]


def draw(setting, rng):
    """Data with a curve X that matters and a curve W that does not, and the true mean."""
    n, size = setting.n, setting.group_size

    def normal(width):
        own, shared = rng.normal(size=(n, width)), rng.normal(size=(n // size, width))
        return own if size == 1 else (own + np.repeat(shared, size, axis=0)) / 2**0.5

    def chain(width, rho):
        return lfilter([(1 - rho**2) ** 0.5], [1, -rho], normal(width + 50), axis=1)[:, 50:]

    X, W = chain(len(GRID), 0.92), chain(20, 0.8)
    if setting.unseen:
        wave = np.sin(2 * np.pi * GRID)
        X -= np.outer(np.trapezoid(X * wave, GRID) * 2, wave)
    local = X[:, np.arange(setting.p) * 7 % len(GRID)]
    Z = (1 - setting.link**2) ** 0.5 * chain(setting.p, setting.rho) + setting.link * local
    scale = 0.4 if setting.family == "poisson" else 1.0
    gamma, slope = np.zeros(setting.p), scale * (PEAK if setting.peak else SMOOTH)
    gamma[list(SIGNALS)] = scale * np.array(list(SIGNALS.values()))
    mean = MEANS[setting.family](np.trapezoid(X * slope, GRID) + Z @ gamma + (scale < 1))
    if setting.family == "gaussian":
        y = mean + normal(1)[:, 0]
    else:
        y = rng.poisson(mean) if setting.family == "poisson" else rng.binomial(1, mean)
    scalars = {f"z{j + 1}": column for j, column in enumerate(Z.T)}
    return {"y": y, "X": X, "W": W, **scalars}, gamma, slope, mean


def inside(bounds, truth):
    return ((bounds.lower <= truth) & (truth <= bounds.upper)).to_numpy()


def replicate(setting, rng):
    data, gamma, slope, _ = draw(setting, rng)
    grouped = setting.group_size > 1 and setting.pass_groups
    groups = np.arange(setting.n) // setting.group_size if grouped else None
    fit = pflm.fit("y ~ fn(X) + fn(W) + .", data, family=setting.family, groups=groups)
    covered, (new, _, _, mean) = inside(fit.conf_int(), gamma), draw(setting, rng)
    binary = setting.family == "binomial"
    return {
        "zero": covered[gamma == 0].mean(),
        "zero, by a signal": covered[[2, 4, 6, 8]].mean(),
        "non-zero": covered[gamma != 0].mean(),
        "band": inside(fit.slope_band("X"), slope).mean(),
        "whole band": inside(fit.slope_band("X", simultaneous=True), slope).all(),
        "mean": inside(fit.predict_interval(new, kind="mean"), mean).mean(),
        "new row": np.nan if binary else inside(fit.predict_interval(new), new["y"]).mean(),
        "curve test": fit.curve_pvalues["W"] < 0.05,
    }


def measure(setting, replicates):
    rng = np.random.default_rng(zlib.crc32(setting.name.encode()))
    return 100 * pd.DataFrame([replicate(setting, rng) for _ in range(replicates)]).mean()


if __name__ == "__main__":
    replicates = int(sys.argv[1]) if sys.argv[1:] else 300
    rows = run_all(measure, [(own, replicates) for own in SETTINGS], "Settings")
    print("| Setting | n | p |", " | ".join(rows[0].index), "|")
    print("|---" * (len(rows[0]) + 3) + "|")
    for own, row in zip(SETTINGS, rows, strict=True):
        cells = " | ".join("" if np.isnan(value) else f"{value:.1f}" for value in row)
        print(f"| {own.name} | {own.n} | {own.p} | {cells} |")
