"""What each kind of weight means for intervals, against statsmodels."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from oracle import make
from responses import frame
from scipy.stats import binom

import pflm_numba as pflm

THEIRS = {
    "gaussian": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
}


def table(fit):
    return fit.summary().scalars[["debiased", "se"]]


@pytest.mark.filterwarnings("ignore:.*near-copy")
@pytest.mark.parametrize("family", THEIRS)
def test_frequency_weights_are_repeated_rows(family):
    case, counts = make(n=90, p=3, family=family), 1 + np.arange(90) % 4
    options = {"mu": None, "lam": 0, "kernel": "auto"}
    got = case.fit(weights=counts, weight_kind="frequency", **options)
    want = case.rows(np.repeat(np.arange(90), counts)).fit(**options)
    new = {"X": case.X, **{f"z{j + 1}": z for j, z in enumerate(case.Z.T)}}
    for read in (
        lambda f: f.mu,
        lambda f: f.conf_int(),
        lambda f: f.slope_band(),
        lambda f: np.log(f.curve_pvalues),
        lambda f: f.predict_interval(new, kind="mean"),
        lambda f: family != "gaussian" or f.sigma,
    ):
        assert_allclose(read(got), read(want), rtol=0.01, atol=1e-3)
    assert "frequency, summing to 223" in str(got.summary())


@pytest.mark.parametrize("kind", ["precision", "frequency"])
def test_rates_weighted_by_exposure_are_counts_with_an_offset(kind):
    case, years = make(n=200, p=2, family="poisson"), np.linspace(100, 300, 200)
    case.y = np.random.default_rng(0).binomial(9, years / 600) * 1.0
    want = sm.GLM(case.y, sm.add_constant(case.Z), THEIRS["poisson"], exposure=years).fit()
    options = {"family": "poisson", "lam": 0, "weights": years, "weight_kind": kind}
    got = pflm.fit_arrays(case.y / years, None, case.Z, **options)
    assert_allclose(got.conf_int(), want.conf_int()[1:], atol=1e-6)


def test_precisions_show_overdispersion_in_rates():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"z": rng.normal(size=300), "t": rng.uniform(50, 90, 300)})
    data["n"] = rng.poisson(data.t * rng.gamma(4, 0.05, 300))
    options = {"family": "poisson", "lam": 0}
    want = sm.GLM(data.n, sm.add_constant(data.z), THEIRS["poisson"], exposure=data.t).fit(
        scale="X2"
    )
    got = pflm.fit("I(n / t) ~ z", data, weights="t", weight_kind="precision", **options)
    assert want.scale > 3
    assert table(got).se["z"] == pytest.approx(want.bse["z"], rel=1e-4)


@pytest.mark.parametrize("family", THEIRS)
def test_sampling_weights_give_sandwich_errors_on_any_scale(family):
    case = make(n=300, p=3, family=family)
    weights, design = np.random.default_rng(0).lognormal(0, 0.7, 300), sm.add_constant(case.Z)
    plain = sm.GLM(case.y, design, THEIRS[family], var_weights=weights).fit(tol=1e-12)
    working = weights * THEIRS[family].variance(plain.mu)
    response = design @ plain.params + plain.resid_working
    want = sm.WLS(response, design, working).fit(cov_type="HC3")
    for scale in (1, 1e4):
        options = {
            "family": family,
            "lam": 0,
            "weights": scale * weights,
            "weight_kind": "sampling",
        }
        got = table(pflm.fit_arrays(case.y, None, case.Z, **options))
        assert_allclose(got, np.column_stack([want.params, want.bse])[1:], rtol=1e-4)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_auto_rescales_the_weights_and_warns(family):
    case = make(n=300, p=2, family=family)
    with pytest.warns(pflm.DataWarning, match="weight_kind"):
        got = case.fit(weights=np.full(300, 50))
    assert_allclose(got.conf_int(), case.fit().conf_int())
    assert case.fit(weights=np.arange(300) % 9 > 0).nobs == 266  # A mask is no cause to warn.


def test_gaussian_precisions_are_what_auto_means():
    case, weights = make(), np.linspace(10, 30, 60)
    got = case.fit(weights=weights, weight_kind="precision", mu=None)
    assert_allclose(got.conf_int(), case.fit(weights=weights / 7, mu=None).conf_int())


def test_doubtful_kinds():
    with pytest.raises(pflm.InputError, match="needs weights="):
        make().fit(weight_kind="frequency")
    with pytest.raises(pflm.InputError, match="Did you mean 'sampling'"):
        make().fit(weights=np.ones(60), weight_kind="sample")
    with pytest.warns(pflm.DataWarning, match="count 30 observations in 60 rows"):
        make().fit(weights=np.full(60, 0.5), weight_kind="frequency")


def test_weights_beside_trials_need_a_kind_and_count_rows():
    data, options = frame(), {"family": "binomial", "lam": 0, "weights": "copies"}
    with pytest.warns(pflm.DataWarning, match="multiply each row's trials"):
        pflm.fit("cbind(ill, well) ~ z1", data, **options)
    fit = pflm.fit("cbind(ill, well) ~ z1", data, weight_kind="frequency", **options)
    each = binom.logpmf(data.ill, data.ill + data.well, fit.fitted)
    assert fit.loglik == pytest.approx(data.copies @ each)


@pytest.mark.parametrize("why", ["weight", "response"])
@pytest.mark.parametrize("spoilt", [0.0, np.inf, np.nan])
@pytest.mark.parametrize("term", ["fn(snv(X))", "fn(msc(X))", "gp(snv(X))", "s(np.log(dose))"])
def test_a_row_that_is_left_out_may_hold_anything(term, spoilt, why):
    data = frame(n=60).assign(dose=lambda rows: np.exp(rows.z2), w=1.0)
    inputs = [*data.filter(like="X_"), "dose"]
    data[inputs[:-1]] += 3 * np.arange(12)
    want = pflm.fit(f"cost ~ {term}", data[1:])
    data.loc[0, inputs] = spoilt
    data.loc[0, "w" if why == "weight" else "cost"] = 0.0 if why == "weight" else np.nan
    missing = "raise" if why == "weight" else "ignore"
    got = pflm.fit(f"cost ~ {term}", data, weights="w", missing=missing)
    assert_allclose(got.fitted, want.fitted, rtol=1e-6)


@pytest.mark.parametrize(
    ("left", "family"),
    [
        ("many", "gaussian"),
        ("many", "binomial"),
        ("kind", "multinomial"),
        ("Surv(age, many)", "cox"),
    ],
)
def test_a_table_of_counts_is_cross_validated_by_its_observations(left, family):
    rows = frame(n=4000)
    rows = rows.assign(many=1 * (rows["count"] > 2), high=1 * (rows.z1 > 0), age=rows.time // 31)
    names = [name for name in ("many", "kind", "age") if name in left] + ["high"]
    counts = rows.groupby(names).size().reset_index(name="n")
    got = pflm.fit(f"{left} ~ high", counts, family=family, weights="n", weight_kind="frequency")
    want = pflm.fit(f"{left} ~ high", rows, family=family)
    assert got.cv_error == pytest.approx(want.cv_error, rel=0.003)
    assert_allclose(got.params, want.params, rtol=0.1, atol=0.01)


def test_novelty_counts_copies():
    data = frame(n=120)
    weighted = pflm.fit("z1 ~ fn(X)", data, weights="copies", weight_kind="frequency")
    rows = data.index.repeat(data.copies)
    repeated = pflm.fit("z1 ~ fn(X)", data.loc[rows], groups=rows.to_numpy())
    new, statistics = frame(seed=1), ["leverage", "residual"]
    assert_allclose(weighted.novelty(new)[statistics], repeated.novelty(new)[statistics])


def test_a_rate_of_no_exposure_is_left_out():
    data = frame().assign(years=lambda rows: rows.copies - 1.0)
    data = data.assign(rate=data.cost / data.years, x=data.z1 / data.years)
    got = pflm.fit("rate ~ x", data, weights="years")
    want = pflm.fit("rate ~ x", data[data.years > 0], weights="years")
    assert_allclose(got.conf_int(), want.conf_int())


@pytest.mark.filterwarnings("ignore:.*near-copy")
@pytest.mark.parametrize("lazy", [False, True])
def test_transforms_learn_from_every_copy(lazy):
    data, formula = frame(), "cost ~ poly(z1, 2) + bs(z2, df=5) + scale(z3) + sex"
    table = dd.from_pandas(data, 3) if lazy else data
    got = pflm.fit(formula, table, lam=0, weights="copies", weight_kind="frequency")
    want = pflm.fit(formula, data.loc[data.index.repeat(data.copies)], lam=0)
    assert_allclose(got.conf_int(), want.conf_int(), atol=1e-6)
