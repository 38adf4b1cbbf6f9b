"""The size of the diagnostic tests and the coverage of the reports, with penalised terms.

python tests/benchmarks/diagnostics.py [REPLICATES] [PARTS OF THE SETTINGS' NAMES]

Each model has a curve, a smooth, a treatment, an idle factor and some scalars, under the defaults.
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
from scipy.stats import norm

import pflm_numba as pflm

GRID = np.linspace(0, 1, 40)
SLOPE = 1.5 * np.sin(2 * np.pi * GRID) + GRID
TIMES, LEVEL_SD, NEW_ROWS = np.array([0.3, 1.0]), 0.6, 40
MEANS = {
    "gaussian": lambda eta: eta,
    "binomial": expit,
    "poisson": np.exp,
    "cox": np.exp,
    "ordinal": lambda eta: np.diff(expit([-np.inf, -1, 0.5, 1.5, np.inf] - eta[:, None])),
    "multinomial": lambda eta: softmax(np.outer(eta, [0.8, 0, -0.8]), axis=1),
}


@dataclass
class Setting:
    name: str
    family: str
    n: int
    p: int = 5
    dependence: str = ""  # "groups" or "random", in sets of 8 rows
    surveyed: bool = False
    uneven: bool = False  # the noise's sd grows with the mean, about fivefold over its range


SETTINGS = [
    Setting("Gaussian", "gaussian", 200),
    Setting("Gaussian, p > n", "gaussian", 200, 300),
    Setting("Gaussian, random effect", "gaussian", 240, dependence="random"),
    Setting("Gaussian, groups", "gaussian", 400, dependence="groups"),
    Setting("Gaussian, uneven noise", "gaussian", 400, uneven=True),
    Setting("binomial", "binomial", 500),
    Setting("binomial, random effect", "binomial", 480, dependence="random"),
    Setting("binomial, sampling weights", "binomial", 600, surveyed=True),
    Setting("Poisson", "poisson", 300),
    Setting("ordinal", "ordinal", 400),
    Setting("three classes", "multinomial", 500),
    Setting("Cox", "cox", 400),
    Setting("Cox, p > n", "cox", 300, 400),
    Setting("Cox, frailty", "cox", 400, dependence="random"),
    Setting("Cox, groups", "cox", 480, dependence="groups"),
    Setting("Cox, sampling weights", "cox", 500, surveyed=True),
]


def smooth(z):
    return 0.6 * np.sin(5 * z)


def draw(setting, n, rng, levels):
    """The data, and its true linear predictor."""

    sets = np.arange(n) // 8 % len(levels)

    def normal(*shape):
        own, shared = rng.normal(size=(n, *shape)), rng.normal(size=(len(levels), *shape))[sets]
        return (own + shared) / 2**0.5 if setting.dependence == "groups" else own

    X = lfilter([0.44], [1, -0.9], normal(len(GRID) + 30), axis=1)[:, 30:]
    Z, z = normal(setting.p), norm.cdf(normal())
    data = pd.DataFrame(
        np.c_[X, Z],
        columns=[*(f"X_{t}" for t in range(40)), *(f"z{j + 1}" for j in range(setting.p))],
    )
    treated = 1 * (normal() + X[:, 10] / 2 > 0)
    data = data.assign(z=z, treated=treated, idle=np.digitize(normal(), [-0.6, 0, 0.6]))
    eta = np.trapezoid(X * SLOPE, GRID) + smooth(z) + 0.6 * treated + 0.5 * Z[:, 0] - 0.3 * Z[:, 1]
    eta += levels[sets] * (setting.dependence == "random") - 0.3
    mean, uniform = MEANS[setting.family](eta), norm.cdf(normal())
    sd = 0.7 * np.exp(0.35 * eta * setting.uneven)
    if setting.family == "cox":
        times = np.array([-np.log(uniform) / mean, rng.exponential(3, n)])
        data = data.assign(y=times.min(axis=0), event=times[0] < times[1])
    elif mean.ndim > 1:
        data["y"] = (mean.cumsum(axis=1) < uniform[:, None]).sum(axis=1)
    elif setting.family == "gaussian":
        data["y"] = mean + sd * norm.ppf(uniform)
    else:
        data["y"] = 1 * (uniform < mean) if setting.family == "binomial" else rng.poisson(mean)
    return data.assign(id=sets, w=rng.lognormal(0, 0.6, n)), eta


def inside(table, truth):
    return np.mean((table["lower"].to_numpy() <= truth) & (truth <= table["upper"].to_numpy()))


def replicate(setting, seed):
    warnings.simplefilter("ignore")
    rng = np.random.default_rng([zlib.crc32(setting.name.encode()), seed])
    levels, is_cox = rng.normal(0, LEVEL_SD, setting.n // 8), setting.family == "cox"
    (data, eta), (new, new_eta) = (draw(setting, n, rng, levels) for n in (setting.n, 400))
    right = f"fn(X) + s(z) + treated + C(idle) + z1 + ... + z{setting.p}"
    right += " + (1 | id)" * (setting.dependence == "random")
    options = {"groups": "id"} if setting.dependence == "groups" else {}
    options |= {"weights": "w", "weight_kind": "sampling"} if setting.surveyed else {}
    left, mean = "Surv(y, event)" if is_cox else "y", MEANS[setting.family]
    fit = pflm.fit(f"{left} ~ {right}", data, family=setting.family, **options)
    found = {"anova": fit.anova().pvalue["C(idle)"] < 0.05}
    band = fit.effect("s(z)", simultaneous=True)
    truth = smooth(band.index.to_numpy()) - np.average(
        smooth(data.z), weights=data.w**setting.surveyed
    )
    if setting.family != "multinomial":
        found["whole smooth"] = inside(band, truth) == 1
    if setting.dependence == "random":
        found["sd"] = inside(fit.sd_interval(), LEVEL_SD)
    few, few_eta = new[:: 400 // NEW_ROWS], new_eta[:: 400 // NEW_ROWS]
    if is_cox:
        tests = fit.proportional_hazards().pvalue < 0.05
        found |= {
            f"hazards: {name}": tests.get(name, np.nan) * 1.0 for name in ("fn(X)", "z1", "GLOBAL")
        }
        survival = np.exp(-np.outer(mean(few_eta), TIMES))
        return found | {"survival": inside(fit.predict_survival(few, TIMES, 0.95), survival)}
    for name, rows, truth in (("average", data, eta), ("difference", few, few_eta)):
        changes = mean(truth + 0.6 * (1 - rows.treated.to_numpy()))
        changes = changes - mean(truth - 0.6 * rows.treated.to_numpy())
        pair, average = (rows.assign(treated=1), rows.assign(treated=0)), name == "average"
        table = fit.contrast(*pair, scale="response", average=average)
        found[name] = inside(table, changes.mean(axis=0) if average else changes)
    raised = data.assign(**{name: data[name] + 0.5 for name in data.filter(like="X_")})
    changes = mean(eta + 0.5 * np.trapezoid(SLOPE, GRID)) - mean(eta)
    table = fit.contrast(raised, data, scale="response", average=True)
    found["average, curve"] = inside(table, changes.mean(axis=0))
    if setting.family == "gaussian":
        intervals, top = (
            fit.predict_interval(new),
            (fit.predict(new).rank(pct=True) > 0.9).to_numpy(),
        )
        found["outlier"] = np.mean(fit.influence().studentized.abs() > 1.97)
        found["new row"] = inside(intervals, new.y.to_numpy())
        found["top tenth"] = inside(intervals[top], new.y.to_numpy()[top])
        found["scaled"] = fit._uncertainty.noise_scale is not None
    return found


def main(count=400, *names):
    rows = {}
    for setting in (s for s in SETTINGS if not names or any(name in s.name for name in names)):
        tasks = [(setting, seed) for seed in range(int(count))]
        rows[setting.name] = 100 * pd.DataFrame(run_all(replicate, tasks, setting.name)).mean()
        print(setting.name, rows[setting.name].round(1).to_dict(), flush=True)
    print(pd.DataFrame(rows).T.round(1).to_string(na_rep=""))


if __name__ == "__main__":
    main(*sys.argv[1:])
