"""One small frame with a response of every family, all driven by the same linear predictor."""

import numpy as np
import pandas as pd
from scipy.special import expit

# The left of a formula, and the family.
RESPONSES = {
    "cox": ("Surv(time, event)", "cox"),
    "counting": ("Surv(start, stop, event)", "cox"),
    "multinomial": ("kind", "multinomial"),
    "trials": ("cbind(ill, well)", "binomial"),
    "gamma": ("cost", "gamma"),
    "negbin": ("count", "negbin"),
    "ordinal": ("grade", "ordinal"),
    "quantile": ("skewed", "quantile"),
}


def frame(n=300, p=4, seed=0):
    rng = np.random.default_rng(seed)
    X, Z = rng.normal(size=(n, 12)).cumsum(axis=1) / 2, rng.normal(size=(n, p))
    clinic, trials = rng.integers(12, size=n), rng.integers(1, 9, n)
    eta = X @ np.sin(np.linspace(0, 5, 12)) / 3 + 0.7 * Z[:, 0] - 0.5 * Z[:, 1]
    time = np.ceil(20 * np.minimum(rng.exponential(np.exp(-eta)), 3))
    scores = np.column_stack([eta, -eta, Z[:, 1]]) + rng.gumbel(size=(n, 3))
    ill, start = rng.binomial(trials, expit(eta)), np.floor(time * rng.random(n))
    columns = {
        "time": time,
        "event": (time < 60) & (rng.random(n) < 0.8),
        "start": start * rng.integers(2, size=n),
        "stop": time,
        "kind": np.array(["oat", "rye", "wheat"])[scores.argmax(axis=1)],
        "ill": ill,
        "well": trials - ill,
        "cost": rng.gamma(3, np.exp(eta) / 3),
        "count": rng.poisson(rng.gamma(2, np.exp(1 + eta / 2) / 2)),
        "clinic": clinic,
        "sex": rng.choice(["f", "m"], n),
        "copies": rng.integers(1, 4, n),
        "grade": np.digitize(eta + rng.logistic(size=n), [-1.5, 0, 1]),
        "skewed": eta + rng.exponential(size=n),
    }
    curves = {f"X_{t}": X[:, t] for t in range(12)}
    return pd.DataFrame(columns | curves | {f"z{j + 1}": Z[:, j] for j in range(p)})
