"""Rows that are unlike the training data, and codes for no data."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from releases import SAVED
from sklearn.decomposition import PCA

import pflm_numba as pflm

GRID = np.linspace(0, 1, 50)
BANDS = np.exp(-(((GRID - np.array([[0.2], [0.5], [0.8]])) / 0.1) ** 2))


def spectra(n, seed=0):
    rng = np.random.default_rng(seed)
    amounts = rng.lognormal(0, 0.2, (n, 3))
    X = amounts @ BANDS + rng.normal(0, 0.002, (n, 50))
    curves = pd.DataFrame(X, columns=[f"nir_{900 + 2 * k}" for k in range(50)])
    return curves.assign(age=rng.uniform(20, 70, n), y=amounts[:, 0] + rng.normal(0, 0.05, n))


def spoiled(data, column="nir_940", value=-999):
    return data.assign(**{column: data[column].mask(data.index == 3, value)})


def test_the_statistics_are_those_of_principal_components():
    train, new = spectra(200), spectra(20, seed=1).filter(like="nir")
    found, X = pflm.fit("y ~ fn(nir) + age", train).novelty(new), train.filter(like="nir")
    pca = PCA(20, svd_solver="full").fit(X)
    scores = pca.transform(new)
    assert_allclose(found.leverage, (scores**2 / pca.explained_variance_).sum(axis=1), rtol=1e-6)
    left = np.square(new - pca.inverse_transform(scores)).sum(axis=1)
    assert_allclose(found.residual, left / X.var().sum(), rtol=1e-6)


@pytest.mark.parametrize(("n", "copies"), [(40, 1), (400, 1), (60, 3)])
def test_about_one_new_row_in_a_hundred_is_flagged(n, copies):
    new, rates = spectra(2000, seed=99), []
    for seed in range(12):
        train = spectra(n, seed).loc[np.arange(n).repeat(copies)]
        groups = train.index.to_numpy() if copies > 1 else None
        fit = pflm.fit("y ~ fn(nir)", train, mu=0.01, groups=groups)
        rates.append(fit.novelty(new).flagged.mean())
    assert 0.004 < np.mean(rates) < 0.025


@pytest.mark.parametrize("terms", ["fn(nir)", "gp(age, snv(nir))", "fn(nir) + fn(deriv(nir))"])
def test_odd_rows_are_flagged_also_after_saving(terms, tmp_path):
    fit, new = pflm.fit(f"y ~ {terms}", spectra(100), mu=0.01), spectra(4, seed=1)
    new.loc[1, "nir_940"] += 0.1
    new.iloc[2, :50] += 3 * BANDS[0]
    new.iloc[3, :50] = np.nan
    found = fit.novelty(new)
    assert found.flagged.tolist() == [False, True, True, False] and np.isnan(found.leverage[3])
    fit.save(tmp_path / "fit")
    for copy in (pflm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(copy.novelty(new), found)


def test_dask_learns_the_same():
    train, new = spectra(1500), spectra(300, seed=1)
    lazy, plain = (pflm.fit("y ~ fn(nir)", data) for data in (dd.from_pandas(train, 3), train))
    pd.testing.assert_frame_equal(lazy.novelty(new), plain.novelty(new))


def test_what_cannot_say_says_why():
    with pytest.raises(pflm.InputError, match="the model has none"):
        pflm.fit("y ~ age", spectra(30)).novelty(spectra(3))
    old, data = pflm.load(SAVED / "version1.pflm"), pd.read_csv(SAVED / "version1.csv")
    for ask in (
        old.novelty,
        lambda data: old.contributions(data, centered=True),
        lambda _: old.aic,
    ):
        with pytest.raises(pflm.InputError, match="format version 1"):
            ask(data)


@pytest.mark.parametrize(
    ("terms", "column", "value", "told"),
    [
        ("fn(nir)", "nir_940", -999, "'nir' at 940 is -999"),
        ("fn(nir)", "nir_940", 50, "'nir' at 940 is 50"),
        ("fn(nir) + age", "age", -999, "'age' is -999"),
        ("s(age)", "age", 9999, "'age' is 9999"),
    ],
)
def test_prediction_warns_of_rows_that_are_far_out(terms, column, value, told, tmp_path):
    pflm.fit(f"y ~ {terms}", spectra(60), lam=0).save(tmp_path / "fit")
    fit, new = pflm.load(tmp_path / "fit"), spectra(5000, seed=1)
    assert fit.predict(new.assign(age=2 * new.age)).notna().all()
    for method in (fit.predict, fit.predict_interval, fit.contributions):
        with pytest.warns(pflm.DataWarning, match=f"1 row far outside.*In row 3, {told}"):
            method(spoiled(new[:9], column, value))


def test_a_transform_does_not_hide_a_code_from_prediction():
    fit = pflm.fit("y ~ fn(snv(nir))", spectra(60))
    with pytest.warns(pflm.DataWarning, match="'nir' at 940 is -999 in row 3"):
        fit.predict(spoiled(spectra(9))[3:4])


@pytest.mark.parametrize(
    ("terms", "column", "value"),
    [
        ("fn(nir)", "nir_940", -999),
        ("gp(snv(nir))", "nir_940", np.float32(999.9)),
        ("fn(nir) + age", "age", -99),
        ("scale(age)", "age", 999),
        ("s(age)", "age", 999),
        ("ridge(age + nir_900)", "age", 32767),
        ("age", "y", -9999),
    ],
)
def test_fitting_warns_of_a_code(terms, column, value):
    data, name = spoiled(spectra(100)[::-1], column, value), column.replace("_", "' at ")
    with pytest.warns(
        pflm.DataWarning, match=f"'{name}'? is {value:.5g}.* in row 3, but otherwise"
    ):
        pflm.fit(f"y ~ {terms}", data, mu=0.1, lam=0)


def test_a_code_is_found_in_any_partition():
    with pytest.warns(pflm.DataWarning, match="is -999 in row 3"):
        pflm.fit("y ~ fn(nir)", dd.from_pandas(spoiled(spectra(300))[::-1], 3, sort=False))


def test_ordinary_nines_are_left_alone():
    data = spectra(100)
    assert pflm.fit("y ~ age", spoiled(data, "age", 99), lam=0).nobs == 100
    with pytest.warns(pflm.DataWarning, match="Dropped 1 row") as caught:
        pflm.fit("y ~ age", spoiled(spoiled(data, "age"), "y", np.nan))
    assert len(caught) == 1


def test_novelty_treats_gaps_as_predict_does(data):
    new = data[:3].assign(nir_950=np.nan)
    with pytest.raises(pflm.InputError, match="has a gap"):
        pflm.fit("y ~ fn(nir)", data, missing="raise").novelty(new)
    with pytest.warns(pflm.DataWarning, match="Filled 3 missing values"):
        pflm.fit("y ~ fn(nir)", data).novelty(new)
    assert pflm.fit("y ~ fn(nir)", data, missing="ignore").novelty(new).notna().all(axis=None)


def with_spikes(data, count, apart):
    """The first rows get a spike of 50 times the noise, so many points from one another."""
    data = data.copy()
    for row in range(count):
        data.iloc[row, 10 + apart * row] += 0.1
    return data


@pytest.mark.parametrize(("n", "count", "apart"), [(20, 3, 7), (200, 3, 7), (200, 20, 0)])
def test_outliers_in_training_are_flagged_and_leave_the_components_alone(n, count, apart):
    train, new = with_spikes(spectra(n), count, apart), spectra(500, seed=1)
    fit = pflm.fit("y ~ fn(nir)", train, mu=0.01)
    assert fit.novelty(train[:count]).flagged.all()
    assert fit.novelty(new.assign(nir_920=new.nir_920 + 0.05)).flagged.all()
    assert fit.novelty(new).flagged.mean() < 0.05
    pca = PCA(min(n // 5, 20), svd_solver="full").fit(train[count:].filter(like="nir"))
    leverage = (pca.transform(new.filter(like="nir")) ** 2 / pca.explained_variance_).sum(axis=1)
    assert_allclose(fit.novelty(new).leverage, leverage, rtol=1e-6)


@pytest.mark.parametrize("form", ["groups", "weights", "dask", "image", "second curve"])
def test_outliers_in_training_are_found_in_every_form(form):
    train, new = with_spikes(spectra(90), 3, 7), spectra(50, seed=1)
    new = pd.concat([train[:3], new.assign(nir_980=new.nir_980 + 0.05)])
    formula, options = "y ~ fn(nir)", {}
    if form == "groups":
        train = train.loc[train.index.repeat(3)]
        options = {"groups": train.index.to_numpy()}
    elif form == "weights":
        options = {"weights": 4 - np.arange(90) % 4, "weight_kind": "frequency"}
    elif form == "dask":
        train = dd.from_pandas(train, 3)
    elif form == "image":
        formula = "y ~ image(X)"
        train, new = (
            {"X": rows.filter(like="nir").to_numpy().reshape(-1, 5, 10), "y": rows.y}
            for rows in (train, new)
        )
    else:
        formula = "y ~ fn(`nir_900`:`nir_918`) + fn(`nir_920`:`nir_998`)"
    assert pflm.fit(formula, train, mu=0.01, **options).novelty(new).flagged.all()


def test_a_subpopulation_is_not_taken_for_outliers():
    train, new = (with_spikes(spectra(400, seed), 80, 0) for seed in (0, 1))
    assert pflm.fit("y ~ fn(nir)", train, mu=0.01).novelty(new).flagged.mean() < 0.03


def test_curves_that_are_nearly_all_zero_have_no_outliers():
    train, new = spectra(400), spectra(400, seed=1)
    train.iloc[40:, :50] = new.iloc[40:, :50] = 0.0
    assert pflm.fit("y ~ fn(nir)", train, mu=0.01).novelty(new).flagged.mean() < 0.03
