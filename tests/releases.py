"""The models in `saved/*.pickle`, all fitted to `saved/pickled.csv`, and what is read off them."""

from pathlib import Path

import numpy as np
import pandas as pd

import pflm_numba as pflm
from pflm_numba.terms.band_pass import BandPass

SAVED = Path(__file__).parent / "saved"
GIVEN = {"mu": 0.1, "lam": 0.1, "tol": 1e-12}
MODELS = {
    "gaussian": (
        "y ~ fn(X):g + g + scale(z1)",
        GIVEN | {"kernel": pflm.Matern(0.3), "weights": "w"},
    ),
    "wide": ("y ~ fn(X) + z1 + ... + z45 + (z1 + ... + z14)**2", GIVEN | {"lam": 1.0}),
    "binomial": ("label ~ fn(X) + z1", GIVEN | {"family": "binomial", "groups": "id"}),
    "poisson": (
        "count ~ fn(X) + z1",
        GIVEN | {"family": "poisson", "kernel": np.minimum, "offset": "z2"},
    ),
}

# The model in `saved/terms.*`.
TERMS = (
    "y ~ fn(deriv(msc(X), window=5)) + gp(snv(X), z1) + s(np.exp(z2)) + ridge(z3 + ... + z45)"
    " + (z1 || id) + (1 | g) + z2",
    {"mu": 0.3, "lam": 0, "groups": "id", "sketch": "ros", "sketch_size": 8},
)

# The model in `saved/version3.*`, which has the fields that are new in that version.
VERSION_3 = (
    "y ~ fn(X) + s(np.exp(5 * z1)) + cr(z3, df=3) + g + (1 | g)",
    {"lam": 0},
)

# The model in `saved/surfaces.*`, for the data of `with_images`.
SURFACES = (
    "y ~ af(stretch(X)) + fn(fpca(X)):s(z1) + s(z2, z3) + image(P)",
    {"sketch": "ros", "sketch_size": 2, "mu": 0.1, "kernel": pflm.Gaussian(1.0)},
)


# The models in `saved/version4/`, for the data of `with_gaps`.
VERSION_4 = {
    "penalties": (
        "y ~ fn(X) + group(g) + group(z1 + z2) + z3 + z4",
        {"l1_ratio": 0.5, "penalty_factor": {"z3": 0.5}},
    ),
    "ordinal": ("grade ~ fn(X) + z1", {"family": "ordinal"}),
    "quantile": ("y ~ fn(X) + z1", {"family": "quantile", "quantile": 0.8}),
    "several": ("cbind(y, z5) ~ fn(X) + z1", {}),
}


# The models in `saved/version5/`, for the data of `with_days`. They have that version's new fields.
SMALL = {"sketch": "ros", "sketch_size": 2, "mu": 0.1, "lam": 0}
VERSION_5 = {
    "circle": ("y ~ fn(X, period=6) * s(day) + z1", SMALL | {"weights": "load"}),
    "band_pass": ("y ~ fn(X) + z1", SMALL | {"kernel": BandPass(0.3, 2)}),
    "origins": ("y ~ af(steep) + s(z1 / load) * year", SMALL),
    "quantile": ("spread ~ g + z1", {"family": "quantile", "quantile": 0.8}),
}


def with_days(data):
    steep = data.filter(regex="^z").to_numpy()[:, 9:14] + 20 * np.arange(5)
    made = {"day": pd.Timestamp("2024-03-01") + pd.to_timedelta(data.index, "D")}
    made |= {"steep": list(steep), "load": 2 + data.w, "year": 2020 + data.z2}
    return data.assign(spread=data.z3 * np.where(data.g == "a", 0.01, 10), **made)


def with_gaps(data):
    return data.assign(z1=data.z1.mask(data.index % 9 == 2), grade=data["count"].clip(0, 2))


def tables(fit, data):
    found = {"predict": fit.predict(data[:4]), "params": fit.params, "path": fit.path}
    found |= {"mean": fit.predict_interval(data[:4], kind="mean"), "conf_int": fit.conf_int()}
    return {name: np.asarray(values).tolist() for name, values in found.items()}


def with_images(data):
    images = data.filter(regex="^z").to_numpy()[:, 9:21].reshape(-1, 3, 4)
    return data.assign(P=list(np.where(np.eye(3, 4), np.nan, images)))


# The models in `saved/responses/`.
RESPONSES = {
    "cox": ("Surv(abs(y), label == 'yes') ~ fn(X) + z1 + strata(g)", {}),
    "multinomial": ("third ~ fn(X) + z1", {"family": "multinomial"}),
    "trials": ("cbind(count, w) ~ fn(X) + z1", {"family": "binomial"}),
    "gamma": ("np.exp(y / 3) ~ fn(X) + z1", {"family": "gamma"}),
    "negbin": ("count ~ fn(X) + z1", {"family": "negbin"}),
}


def results(fit, data):
    rows = data[:4]
    found = {
        "predict": fit.predict_survival(rows, 1) if fit.family == "cox" else fit.predict(rows),
        "mean": fit.predict_interval(rows, kind="mean"),
        "parts": fit.contributions(rows, centered=True),
        "novelty": fit.novelty(rows).astype(float),
        "figures": [fit.aic, fit.theta or 0],
    }
    return {name: np.asarray(values).tolist() for name, values in found.items()}


def effects(fit, data):
    found = {"parts": fit.contributions(data[:4]), "new": fit.predict_interval(data[:4])}
    found |= {name: fit.effect(name).head(5) for name in fit.terms if not name.startswith("gp")}
    found |= {"sd": [term.sd or 0 for term in fit.terms.values()]}
    return {name: np.asarray(values).tolist() for name, values in found.items()}


def readings(fit, data):
    found = {"predict": fit.predict(data[:4]), "params": fit.params, "edf": fit.edf}
    found |= {f"slope {name}": fit.slope(name, grid=["2024-01-02 12:00"]) for name in fit.terms}
    return {name: np.asarray(values).tolist() for name, values in found.items()}


def intervals(fit, data):
    found = {
        "conf_int": fit.conf_int(),
        "mean": fit.predict_interval(data[:4], kind="mean"),
        "tests": fit.curve_pvalues,
    }
    found |= {f"band {name}": fit.slope_band(name) for name in fit.terms}
    return {name: np.asarray(values).tolist() for name, values in found.items()}


def assert_same(got, want, rtol=1e-7):
    assert got.keys() == want.keys()
    for name in want:
        np.testing.assert_allclose(got[name], want[name], rtol=rtol, atol=1e-9, err_msg=name)
