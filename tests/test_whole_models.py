"""What must hold for any model, whatever its terms, family, weights and columns."""

import pickle
import re
import warnings
from dataclasses import replace

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from whole_models import CURVE, Model, models

import pflm_numba as pflm

# Awkward columns earn warnings. A RuntimeWarning stays an error.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]
few = settings(max_examples=settings().max_examples // 3)  # since each takes a second or so
OTHER_GRID = {name: f"X_{900_000 + 2500 * t}" for t, name in enumerate(CURVE)}


def results(fit, data):
    """Those that no change of units or names may move, on the scale of the linear predictor.

    A saved file has them all.
    """
    mean = fit.predict_interval(data, kind="mean")
    has_log_link = fit.family in ("poisson", "negbin", "gamma", "cox")
    found = {
        "link": fit.predict(data, scale="link"),
        "interval": np.log(mean.clip(1e-100)) if has_log_link else mean,
        "edf": fit.edf,
        "explained": fit.r_squared,
        "scalars' tests": fit.pvalues,
        "terms' tests": fit.curve_pvalues,
        "anova": fit.anova().pvalue,
        "score": fit.score(data),
    }
    if fit.family == "cox":
        found["survival"] = fit.predict_survival(data)
    return {name: np.asarray(values, float) for name, values in found.items()}


def checks(fit, data):
    """As `results`, and those too that need the training rows. Each row's are those of one copy."""
    first = lambda values: values.groupby(level=0).first()  # noqa: E731
    found = {"influence": first(fit.influence()), "held-out score": fit.score()}
    if fit.family != "quantile":
        found["deviance residuals"] = first(fit.residuals("deviance"))
        if any(term.sd is not None for term in fit.terms.values()):
            found["sd"] = fit.sd_interval().div(fit.sd_interval().upper, axis=0)
    if fit.family == "cox":
        found["survival interval"] = fit.predict_survival(data, level=0.95)
        if has_fixed_effect(fit):
            found["proportional hazards"] = fit.proportional_hazards().pvalue
    else:
        found["average"] = fit.contrast(data, data[:1], scale="response", average=True).pvalue
    return results(fit, data) | {name: np.asarray(values, float) for name, values in found.items()}


def has_fixed_effect(fit):
    return len(fit.params) or any(term.sd is None for term in fit.terms.values())


def assert_same(got, want, tolerance=0.02):
    for name in want:
        assert_allclose(got[name], want[name], rtol=tolerance, atol=tolerance, err_msg=name)


@few
@given(models())
def test_every_result_is_finite_or_explained(model):
    data, fit = model.data, model.fit()
    summary, family = fit.summary(), model.options["family"]
    found = [fit.intercept, fit.params, fit.objective, fit.gap, fit.edf, fit.aic, fit.bic]
    found += [fit.dispersion, fit.fitted, fit.resid, fit.contributions(data, centered=True)]
    found += [fit.cv_error, fit.cv_fitted] * (fit.cv_error is not None)
    found += [fit.effect(name) for name in fit.terms if not name.startswith("gp")]
    if "X" in model.formula:
        found.append(fit.novelty(data))
    if family in ("gaussian", "poisson", "negbin", "gamma"):
        found.append(fit.predict_interval(data))
    found.append(fit.predict_interval(data, kind="mean"))
    found += [fit.contrast(data, data.sort_values("z0").assign(g=data.g.to_numpy()))]
    found += [fit.predict(data, random=False), np.diag(fit.cov_params().fillna(0))]
    assert fit.converged
    assert all(np.isfinite(np.asarray(values, float)).all() for values in found)
    text = " ".join(str(summary).split())
    assert text.count("has no test") == summary.curves.pvalue.isna().sum()
    assert len(summary.scalar_groups) == model.formula.count("group(")
    assert_allclose(
        fit.path.loc[fit.lam].to_numpy().ravel(),
        fit.params.loc[fit.path.columns.unique(0)].to_numpy().ravel(),
    )
    assert ("A dash marks" in text) == fit.conf_int().isna().any(axis=None)
    assert_allclose(fit.predict(data), fit.fitted, rtol=1e-5, atol=1e-7)


@few
@given(models())
def test_every_diagnostic_is_finite_or_explained(model):
    data, fit, family = model.data, model.fit(), model.options["family"]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        found = checks(fit, data)
    said = " ".join(str(each.message) for each in caught)
    reasons = dict.fromkeys(["anova", "proportional hazards"], "There is no test for")
    reasons |= {"influence": "The influence of", "average": "not estimable"}
    for name in found.keys() - {"scalars' tests", "terms' tests"}:
        assert np.isfinite(found[name]).all() or reasons[name] in said, name
    curves = [name for name in fit.terms if re.match(r"(fn|af|gp)\(X\)|image", name)]
    for name in curves:
        shares = np.asarray(fit.selectivity(name))
        assert np.nanmax(np.abs(shares - 0.5)) <= 0.5 + 1e-9
        assert np.isnan(shares).mean() == (1 / 12 if "image" in name else 0)  # the masked pixel
    for name in (name for name in fit.terms if name.startswith("s(")):
        whole, pointwise = fit.effect(name, simultaneous=True), fit.effect(name)
        assert np.all(whole["upper"] >= pointwise["upper"])
    if family != "quantile":
        assert np.isfinite(fit.residuals("quantile")).all(axis=None)
    baseline = re.sub("~.*?( [+] strata.*)?$", r"~ z1\1", model.formula)
    table = pflm.compare([fit, replace(model, formula=baseline).changed(penalty_factor=None).fit()])
    assert np.isfinite(table[["cv_error", "difference", "se"]]).all(axis=None)
    if fit.cv_error is not None and family != "negbin":  # whose errors are compared by likelihood
        assert table.cv_error.iloc[0] == pytest.approx(fit.cv_error, rel=1e-4)


@few
@given(models())
def test_saving_loses_nothing(tmp_path_factory, model):
    data, fit, path = model.data, model.fit(), tmp_path_factory.getbasetemp() / "whole.pflm"
    pickled = pickle.loads(pickle.dumps(fit))
    fit.save(path)
    for copy in (pflm.load(path), pickled):
        assert_same(results(copy, data), results(fit, data), 1e-6)
        assert copy.summary().overview.equals(fit.summary().overview)
    assert_same(checks(pickled, data), checks(fit, data), 1e-4)
    fit.save(path, inference=False)
    assert_allclose(pflm.load(path).predict(data), fit.predict(data), rtol=1e-6, atol=1e-9)


def with_fixed_folds(model):
    """Single rows are dealt to the folds by their position, and groups by their content."""
    return model if model.options["groups"] else model.changed(cv="fold")


@few
@given(models())
def test_the_order_of_rows_changes_nothing(model):
    model, data = with_fixed_folds(model), model.data
    shuffled = model.fit(data.sample(frac=1, random_state=0))
    assert_same(checks(shuffled, data), checks(model.fit(), data))


@few
@given(models(), st.sampled_from([3e-5, 7e4]))
def test_units_change_nothing(model, unit):
    data = model.data
    other = data.assign(
        **{name: unit * data[name] for name in ["a", "z1", "start", "stop", *CURVE]}
    )
    other = other.assign(b=data.b / unit).rename(columns=OTHER_GRID)
    assert_same(checks(model.fit(other), other), checks(model.fit(), data))


@few
@given(models())
def test_the_names_of_levels_change_nothing(model):
    data, names = model.data, np.random.default_rng(0).permutation(model.n)
    # The order of a factor's labels stays: it picks the level that the lasso shrinks others to.
    other = data.assign(
        subject=[f"no. {name}" for name in names[data.subject]],
        site=pd.Timestamp("2024") + pd.to_timedelta(names[data.site], "D"),
        g=data.g.map({"p": "0 (no)", "q": "yes"}),
        kind=data.kind.map({"oat": 30, "rye": 10, "wheat": 20}).astype("category"),
    )
    other["kind"] = other.kind.cat.reorder_categories([30, 10, 20])
    assert_same(checks(model.fit(other), other), checks(model.fit(), data))


TABLES = [
    pl.from_pandas,
    pa.Table.from_pandas,
    lambda data: data.to_dict("list"),
    lambda data: data.convert_dtypes(),
    lambda data: data.astype(dict.fromkeys(["g", "site", "subject"], "category")),
]


@few
@given(models(), st.sampled_from(TABLES))
def test_the_kind_of_table_changes_nothing(model, convert):
    data, fit = model.data, model.fit()
    assert_same(results(model.fit(convert(data)), data), results(fit, convert(data)), 1e-4)


@few
@given(models())
def test_frequency_weights_are_repeated_rows(model):
    # Groups keep a repeated row's copies in one fold, as a weight does.
    model = model.changed(groups=model.options["groups"] or "subject")
    data = model.data.assign(w=lambda rows: rows.w * (rows.index % 10 > 0))
    weighted = model.changed(weights="w", weight_kind="frequency").fit(data)
    repeated = model.changed(weights=None, weight_kind="auto").fit(
        data.loc[data.index.repeat(data.w)]
    )
    assert_same(checks(weighted, data), checks(repeated, data))
    assert_allclose([weighted.aic, weighted.bic], [repeated.aic, repeated.bic], rtol=0.01)


@few
@given(models())
def test_sparse_columns_change_nothing(model):
    data, names = model.data, ["b", *(f"z{j}" for j in range(6))]
    data[names[1:]] = data[names[1:]].where(data[names[1:]] > 0.5, 0.0)
    sparse = data.astype(dict.fromkeys(names, pd.SparseDtype(float, 0.0)))
    model = replace(
        model, formula=f"{model.formula} + z0 + z1" if "z0" not in model.formula else model.formula
    )
    assert_same(checks(model.fit(sparse), sparse), checks(model.fit(data), data))


def runs_on_dask(model):
    """Dask refuses the rest, whose losses or standard errors need all rows together."""
    is_summed = model.options["family"] not in ("cox", "ordinal", "quantile")
    return is_summed and model.options.get("weight_kind") != "sampling"


def assert_dask_gives_the_fit_in_memory(model):
    """Tests and intervals are not compared: only in memory can they have Firth's correction."""
    model, data = model.changed(groups=None, cv="fold"), model.data
    with dask.config.set(scheduler="synchronous"):
        lazy, plain = model.fit(dd.from_pandas(data, 3)), model.fit()
    assert lazy.edf == pytest.approx(plain.edf, rel=0.01)
    assert lazy.dispersion == pytest.approx(plain.dispersion, rel=0.01)
    if plain.theta:
        assert 1 / lazy.theta == pytest.approx(1 / plain.theta, rel=0.01, abs=1e-4)
    assert_allclose(*(fit.predict(data, scale="link") for fit in (lazy, plain)), atol=0.02)


@few
@given(models().filter(runs_on_dask))
def test_dask_gives_the_fit_in_memory(model):
    assert_dask_gives_the_fit_in_memory(model)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ fn(X) + s(b) + (1 | site) + a + z0", "gaussian"),
        ("sick ~ fn(X) + g + z0", "binomial"),
        ("count ~ s(b) + g + z0", "negbin"),
        ("cost ~ fn(X) + (1 | site) + z0", "gamma"),
    ],
)
def test_smoothing_by_passes_gives_the_fit_in_memory(formula, family, monkeypatch):
    """Where rows are few for the edf, a fit in memory would leave out each, as no pass can."""
    monkeypatch.setattr("pflm_numba.smoothing.selection.MOST_FETCHED", 0)
    model = Model(formula, {"family": family}, seed=0, n=1000, shapes=("normal", "normal"))
    assert_dask_gives_the_fit_in_memory(model)


@few
@given(models())
def test_several_responses_are_separate_fits(model):
    right = model.formula.partition("~")[2].removesuffix(" + strata(g)")
    data = model.data.assign(cost=lambda rows: rows.cost.mask(rows.index % 9 == 0))
    model = model.changed(family="gaussian", quantile=0.5)
    fit = replace(model, formula=f"cbind(y, np.log1p(count), cost) ~ {right}").fit(data)
    for name, own in fit.responses.items():
        alone = replace(model, formula=f"{name} ~ {right}").fit(data)
        assert_same(checks(own, data), checks(alone, data))
        assert_allclose(fit.predict(data)[name], own.predict(data))
