"""The coverage study for s, random effects, ridge and gp.

python tests/benchmarks/term_intervals.py [replicates] [part of a setting's name ...]

Each model has a term that matters, an idle one of the same kind, and five scalars that are
correlated with the first. It fails if an interval falls short where the manual says that it holds.
"""

import sys
import warnings
import zlib
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from intervals import MEANS, inside
from pool import run_all

import pflm_numba as pflm

GAMMA = np.array([0.7, -0.3, 0, 0, 0])
LEAST = {"scalars": 91, "effect": 90, "mean": 88, "new row": 91}
MOST_REJECTED = 9


def smooth(n, size, rng):
    """`size` is the width of a peak, or zero for a wave."""
    z = rng.random(n)

    def function(z):
        return 2 * np.exp(-(((z - 0.4) / size) ** 2)) if size else np.sin(6 * z)

    grid = np.linspace(0.05, 0.95, 30)
    truth = grid, function(grid) - function(z[: n // 2]).mean()
    return {"a": z, "b": rng.random(n)}, "s(a) + s(b)", function(z), truth


def levels(n, size, rng, slope=False):
    """`size` levels. A quarter of the new rows have new ones."""
    g, effects = rng.integers(size, size=n), rng.normal(size=2 * size)
    g[:size] = np.arange(size)
    g[-n // 8 :] += size
    x = rng.normal(size=n)
    terms = "(0 + x | a) + (1 | a)" if slope else "(1 | a) + (1 | b)"
    columns = {"a": g, "b": rng.integers(15, size=n), "x": x}
    return columns, terms, effects[g] * (x if slope else 1), (None, effects[:size])


def slopes(n, size, rng):
    return levels(n, size, rng, slope=True)


def markers(n, size, rng):
    A, effects = rng.normal(size=(n, size)), rng.normal(size=size) / size**0.5
    columns = {"a": A, "b": rng.normal(size=(n, 30))}
    return columns, "ridge(a) + ridge(b)", A @ effects, (None, effects)


def curves(n, size, rng):
    waves = np.cos(np.pi * np.outer(np.arange(4), np.linspace(0, 1, size)))
    scores, idle = rng.normal(size=(2, n, 4)) / np.arange(1, 5)
    columns = {"a": scores @ waves, "b": idle @ waves + 0.1 * rng.normal(size=(n, size))}
    return columns, "gp(a) + gp(b)", np.sin(2 * scores[:, 0]) + scores[:, 1] ** 2, None


@dataclass
class Setting:
    name: str
    draw: object
    n: int
    size: float
    family: str = "gaussian"
    options: dict = field(default_factory=dict)
    link: float = 0.25  # each scalar holds this much of the term's part of the response
    holds: bool = True  # False where the manual says that intervals fall short


SETTINGS = [
    Setting("`s`, a wave", smooth, 200, 0),
    Setting("`s`, a peak", smooth, 300, 0.06),
    Setting("`s`, binomial", smooth, 500, 0, "binomial"),
    Setting("`s`, Poisson", smooth, 300, 0, "poisson"),
    Setting("20 levels", levels, 200, 20),
    Setting("100 levels", levels, 300, 100),
    Setting("100 levels, as groups too", levels, 300, 100, options={"groups": "a"}),
    Setting("60 levels' slopes", slopes, 300, 60),
    Setting("60 levels, binomial", levels, 600, 60, "binomial"),
    Setting("60 levels, Poisson", levels, 300, 60, "poisson"),
    Setting("`ridge`, 40 columns", markers, 200, 40),
    Setting("`ridge`, 400 columns, scalars unrelated", markers, 200, 400, link=0),
    Setting("`ridge`, 400 columns", markers, 200, 400, holds=False),
    Setting("`ridge`, 40 columns, binomial", markers, 400, 40, "binomial"),
    Setting("`gp`", curves, 200, 40),
    Setting("`gp`, ROS sketch", curves, 200, 40, options={"sketch": "ros"}),
    Setting("`gp`, binomial", curves, 300, 40, "binomial"),
    Setting("`gp`, Poisson", curves, 200, 40, "poisson"),
]


def replicate(setting, rng):
    """The first half of the rows train, and the second half are new."""
    n, family = setting.n, setting.family
    columns, terms, part, truth = setting.draw(2 * n, setting.size, rng)
    scale = 0.5 if family == "poisson" else 1.0
    Z = rng.normal(size=(2 * n, 5))
    # A random effect is by definition unrelated to the scalars, but they may share its levels.
    shared = setting.draw in (levels, slopes)
    Z += (
        rng.normal(size=(2 * setting.size, 5))[columns["a"]]
        if shared
        else part[:, None] * setting.link
    )
    mean = MEANS[family](scale * (part + Z @ GAMMA) + (family == "poisson"))
    y = {"gaussian": rng.normal, "poisson": rng.poisson}.get(family, lambda p: rng.binomial(1, p))
    data = columns | {f"z{j + 1}": z for j, z in enumerate(Z.T)} | {"y": y(mean)}
    train, new = ({k: v[rows] for k, v in data.items()} for rows in (slice(n), slice(n, None)))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*separates", pflm.DataWarning)
        fit = pflm.fit(f"y ~ {terms} + z1 + ... + z5", train, family=family, **setting.options)
    (name, idle), binary = fit.terms, family == "binomial"
    return {
        "scalars": inside(fit.conf_int(), scale * GAMMA).mean(),
        "effect": inside(fit.effect(name, truth[0]), scale * truth[1]).mean() if truth else np.nan,
        "mean": inside(fit.predict_interval(new, kind="mean"), mean[n:]).mean(),
        "new row": np.nan if binary else inside(fit.predict_interval(new), new["y"]).mean(),
        "idle test": fit.curve_pvalues[idle] < 0.05,
        "power": fit.curve_pvalues[name] < 0.05,
    }


def measure(setting, replicates):
    rng = np.random.default_rng(zlib.crc32(setting.name.encode()))
    return 100 * pd.DataFrame([replicate(setting, rng) for _ in range(replicates)]).mean()


if __name__ == "__main__":
    replicates, parts = int(sys.argv[1]) if sys.argv[1:] else 300, sys.argv[2:] or [""]
    settings = [setting for setting in SETTINGS if any(part in setting.name for part in parts)]
    rows = run_all(measure, [(setting, replicates) for setting in settings], "Settings")
    print("| Setting | n |", " | ".join(rows[0].index), "|")
    print("|---" * (len(rows[0]) + 2) + "|")
    for setting, row in zip(settings, rows, strict=True):
        cells = " | ".join("" if np.isnan(value) else f"{value:.1f}" for value in row)
        print(f"| {setting.name} | {setting.n} | {cells} |")
    for setting, row in zip(settings, rows, strict=True):
        short = any(row[column] < least for column, least in LEAST.items())
        assert not (short and setting.holds), setting.name
        assert row["idle test"] <= MOST_REJECTED, setting.name
