"""Unpenalised columns that are linearly dependent, exactly or nearly."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import pflm_numba as pflm

QUARTIC = "year + I(year**2) + I(year**3) + I(year**4)"
RESPONSES = {
    "gaussian": "y",
    "quantile": "y",
    "binomial": "event",
    "poisson": "count",
    "negbin": "count",
    "gamma": "time",
    "ordinal": "grade",
    "multinomial": "grade",
    "cox": "Surv(time, event)",
}


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 300
    year, (x, z), site = (
        rng.integers(1990, 2021, n) * 1.0,
        rng.normal(size=(2, n)),
        np.arange(n) % 15,
    )
    eta = x / 2 + np.cos((year - 2005) / 3) / 2
    y = eta + rng.normal(size=n)
    return pd.DataFrame(
        {
            "year": year,
            "x": x,
            "z": z,
            "total": x + z,
            "site": site,
            "altitude": rng.normal(size=15)[site],
            "arm": rng.choice(list("abc"), n),
            "y": y,
            "event": 1 * (y > 0),
            "grade": np.digitize(y, [-0.5, 0.5]),
            "count": rng.negative_binomial(3, 3 / (3 + np.exp(1 + eta))),
            "time": rng.exponential(np.exp(-eta)),
        }
    )


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("how", ["lam", "unpenalized"])
@pytest.mark.parametrize("degree", [9, 10])
def test_the_gap_of_a_raw_polynomial_is_its_distance_from_the_optimum(form, how, degree):
    rng = np.random.default_rng(1)
    x = rng.uniform(-9, -3, 80)
    y, Z = np.tanh(2 * x + 14) + rng.normal(0, 0.05, 80), x[:, None] ** np.arange(1, degree + 1)
    least = np.mean((y - np.polynomial.Legendre.fit(x, y, degree)(x)) ** 2)
    options = {"lam": 0} if how == "lam" else {"unpenalized": [f"z{k + 1}" for k in range(degree)]}
    with pytest.warns(pflm.ConvergenceWarning, match="nearly aliased columns.*'z7'"):
        fit = pflm.fit_arrays(y, None, form(Z), **options)
    assert not fit.converged
    assert fit.gap == pytest.approx(fit.objective - least, rel=0.01)


@pytest.mark.parametrize("family", RESPONSES)
def test_near_aliasing_in_every_family(data, family):
    left, options = RESPONSES[family], {"family": family, "lam": 0}
    with pytest.warns(pflm.ConvergenceWarning, match=r"nearly aliased.*'I\(year \*\* 4\)'") as told:
        fit = pflm.fit(f"{left} ~ x + {QUARTIC}", data, **options)
    assert not fit.converged and "'x'" not in str(told[0].message)
    best = pflm.fit(f"{left} ~ x + poly(year, 4)", data, **options)
    if family not in ("quantile", "negbin"):  # Their losses depend on the fit.
        assert fit.gap == pytest.approx(fit.objective - best.objective, rel=0.2)


@pytest.mark.parametrize("family", RESPONSES)
def test_exact_aliasing_in_every_family(data, family):
    with pytest.warns(pflm.DataWarning, match="rank deficient") as told:
        fit = pflm.fit(f"{RESPONSES[family]} ~ x + z + total + year", data, family=family, lam=0)
    named = [name for name in data if repr(name) in str(told[0].message)]
    assert fit.converged and named == ["x", "z", "total"]


@pytest.mark.parametrize(
    ("formula", "name"),
    [
        ("y ~ x + I(0 * x + 3)", r"I\(0"),
        ("y ~ C(site) + altitude", "altitude"),
        ("y ~ x + z + total + s(year) + (1 | site)", "total"),
        ("y ~ x + cr(x, df=5)", "x"),
        ("Surv(time, event) ~ x + altitude + strata(site)", "altitude"),
        # The duality gap of this one is all rounding.
        ("y ~ year + I(year**2) + I(year**3) + I((year - 2005)**3)", "year"),
    ],
)
def test_other_exact_aliases_are_named_and_converge(data, formula, name):
    with pytest.warns(pflm.DataWarning, match=f"rank deficient.*'{name}"):
        assert pflm.fit(formula, data, lam=0).converged


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_dask_finds_the_same(data, family):
    formula, fits = f"{RESPONSES[family]} ~ {QUARTIC}", []
    for rows in data, dd.from_pandas(data, 3):
        with pytest.warns(pflm.ConvergenceWarning, match="nearly aliased"):
            fits.append(pflm.fit(formula, rows, family=family, lam=0))
    assert fits[1].gap == pytest.approx(fits[0].gap, rel=0.05)


@pytest.mark.parametrize(
    "right",
    [
        "year + I(year**2) + I(year**3)",
        "0 + arm * C(site)",
        "cr(year, df=5) * arm + cc(x, df=4)",
        "altitude + (1 | site)",
        "x + s(x)",
    ],
)
def test_ordinary_formulas_are_quiet(data, right):
    assert pflm.fit(f"y ~ {right}", data, lam=0).converged


def test_a_lasso_and_more_scalars_than_rows_are_quiet(data):
    assert pflm.fit("y ~ x + z + total", data).converged
    Z = np.random.default_rng(0).normal(size=(20, 50))
    assert pflm.fit_arrays(data.y[:20], None, Z, lam=0).converged


def test_vanishing_working_weights_are_not_aliasing(data):
    rows = data.assign(event=data.event * (data.arm != "a"))
    with pytest.warns(pflm.DataWarning) as told:
        pflm.fit("event ~ arm + x", rows, family="binomial", lam=0, tol=1e-12)
    assert ["separated" in str(each.message) for each in told] == [True]
