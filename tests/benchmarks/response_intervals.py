"""The coverage study for ordered classes, quantiles, several responses and the further penalties.

python tests/benchmarks/response_intervals.py [replicates] [part of a setting's name ...]

Each model has a curve, five scalars that are correlated with it, and a group without an effect.
The mean is a class's probability, the quantile or the response's mean, at new rows.
"""

import sys
import warnings
import zlib
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from pool import run_all
from scipy import special, stats

import pflm_numba as pflm

GAMMA, CUTS, GRID = np.array([0.7, -0.3, 0, 0, 0]), np.array([-1.5, 0, 2]), np.linspace(0, 1, 40)
RIGHT = "fn(X) + z0 + ... + z4 + group(bs(u, df=4)) + s(v)"


@dataclass
class Setting:
    n: int
    options: dict = field(default_factory=dict)
    varies: bool = False  # whether the noise grows with a scalar
    left: str = "y"


def quantile(level):
    return {"family": "quantile", "quantile": level}


SETTINGS = {
    "Four ordered classes, 200 rows": Setting(200, {"family": "ordinal"}),
    "Four ordered classes, 1,000 rows": Setting(1000, {"family": "ordinal"}),
    "Median, 200 rows": Setting(200, quantile(0.5)),
    "Quantile 0.9, 200 rows": Setting(200, quantile(0.9)),
    "Quantile 0.9, 1,000 rows": Setting(1000, quantile(0.9)),
    "The same, with noise that varies": Setting(1000, quantile(0.9), varies=True),
    "Two responses, 200 rows": Setting(200, left="cbind(y, other)"),
    "Elastic net, 200 rows": Setting(200, {"l1_ratio": 0.3}),
}


def draw(setting, n, rng):
    """Rows, their true means, and the scalars' true effects."""
    X = rng.normal(size=(n, len(GRID))).cumsum(axis=1) / len(GRID) ** 0.5
    Z = rng.uniform(-1.5, 1.5, (n, 5)) + np.tanh(X[:, [10]]) / 2
    eta, gamma = np.trapezoid(X * 6 * np.sin(5 * GRID), GRID) + Z @ GAMMA, GAMMA
    data = pd.concat([pd.DataFrame(X).add_prefix("X_"), pd.DataFrame(Z).add_prefix("z")], axis=1)
    data = data.assign(u=rng.normal(size=n), v=rng.random(n), other=rng.normal(size=n) + Z[:, 1])
    if setting.options.get("family") == "ordinal":
        chances = np.diff(special.expit(CUTS - eta[:, None]), prepend=0, append=1)
        return data.assign(y=np.digitize(eta + rng.logistic(size=n), CUTS)), chances, gamma
    growth = 0.35 * setting.varies * (np.arange(5) == 2)
    scale, above = 1 + Z @ growth, stats.norm.ppf(setting.options.get("quantile", 0.5))
    data = data.assign(y=eta + scale * rng.normal(size=n))
    return data, eta + above * scale, gamma + above * growth


def inside(truth, limits):
    return np.mean((limits.lower.to_numpy() <= truth) & (truth <= limits.upper.to_numpy()))


def replicate(name, seed):
    warnings.simplefilter("ignore")
    setting, rng = SETTINGS[name], np.random.default_rng([zlib.crc32(name.encode()), seed])
    (data, _, gamma), (new, truth, _) = draw(setting, setting.n, rng), draw(setting, 200, rng)
    new["u"] = new.u.clip(data.u.min(), data.u.max())  # A spline ends with its rows.
    fit = pflm.fit(f"{setting.left} ~ {RIGHT}", data, **setting.options)
    fit = fit if setting.left == "y" else fit["y"]
    summary, limits = fit.summary(), fit.predict_interval(new, kind="mean")
    return {
        "Scalars": inside(gamma, fit.conf_int().loc[[f"z{j}" for j in range(5)]]),
        "Mean": inside(truth, limits),
        "Idle group rejected": summary.scalar_groups.pvalue.item() < 0.05,
        "Idle smooth rejected": fit.curve_pvalues.iloc[1] < 0.05,
        "New rows below": np.mean(new.y < fit.predict(new)) if fit.quantile else np.nan,
    }


def main(replicates="400", *parts):
    names = [name for name in SETTINGS if not parts or any(part in name for part in parts)]
    tasks = [(name, seed) for name in names for seed in range(int(replicates))]
    found = pd.DataFrame(run_all(replicate, tasks, "Replicates"), [name for name, _ in tasks])
    table = 100 * found.groupby(level=0, sort=False).mean()
    print(f"| Setting | {' | '.join(table)} |\n" + "|---" * (1 + table.shape[1]) + "|")
    for name, row in table.iterrows():
        print(f"| {name} | {' | '.join(f'{each:.1f}'.replace('nan', '') for each in row)} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
