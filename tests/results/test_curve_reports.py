"""Selectivity, the limits of novelty, and the warning of a novel batch."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from responses import frame
from whole_models import table

import pflm_numba as pflm

ROWS = table(0, 140, ("normal", "normal"))
CURVES = ROWS.filter(regex="^X_")


def squared_correlations(curves, contribution):
    return curves.corrwith(contribution).to_numpy() ** 2


@pytest.mark.parametrize("term", ["fn(X)", "fn(X, integration='sum')", "af(X)", "gp(X)"])
def test_selectivity_is_the_squared_correlation_with_the_contribution(term, tmp_path):
    fit = pflm.fit(f"y ~ {term} + a", ROWS)
    want = squared_correlations(CURVES, fit.contributions(ROWS).iloc[:, 1])
    fit.save(tmp_path / "fit.pflm")
    for each in (fit, pflm.load(tmp_path / "fit.pflm"), pickle.loads(pickle.dumps(fit))):
        assert_allclose(each.selectivity(), want, atol=1e-9)
    half = squared_correlations(CURVES[:70], fit.contributions(ROWS[:70]).iloc[:, 1])
    assert_allclose(fit.selectivity(data=ROWS[:70]), half, atol=1e-9)
    assert list(fit.selectivity().index) == list(range(12))


def test_selectivity_follows_levels_weights_classes_and_pixels():
    fit = pflm.fit("y ~ g + fn(X):g", ROWS, weights="w")
    rows = ROWS.loc[ROWS.index.repeat(ROWS.w)].query("g == 'q'").reset_index()
    want = squared_correlations(rows[CURVES.columns], fit.contributions(rows)["fn(X:g[q])"])
    assert_allclose(fit.selectivity("X:g[q]"), want, atol=1e-9)
    fit = pflm.fit("kind ~ fn(X)", ROWS, family="multinomial")
    want = squared_correlations(CURVES, fit.predict(scale="link")["rye"])
    assert_allclose(fit.selectivity()["rye"], want, atol=1e-9)
    fit = pflm.fit("y ~ image(P)", ROWS)
    assert fit.selectivity().shape == fit.slope().shape
    assert fit.selectivity().loc[2, 1] == pytest.approx(ROWS.P_2_1.corr(fit.fitted) ** 2)
    with pytest.raises(pflm.InputError, match="a term of one curve"):
        pflm.fit("y ~ s(a)", ROWS).selectivity()


@pytest.mark.parametrize("right", ["fn(X)", "fn(X) + fn(snv(X))"])
def test_a_row_is_flagged_exactly_if_it_exceeds_a_limit(right):
    new = table(1, 200, ("normal", "normal"))
    new[CURVES.columns] *= np.random.default_rng(0).lognormal(0, 0.03, (200, 12))
    found = pflm.fit(f"y ~ {right}", ROWS).novelty(new, limits=True)
    exceeds = (found.leverage > found.leverage_limit) | (found.residual > found.residual_limit)
    assert exceeds.tolist() == found.flagged.tolist()
    assert 0.05 < exceeds.mean() < 0.95
    assert (found.residual_limit.nunique() == 1) == (right == "fn(X)")


def test_a_batch_from_another_instrument_draws_a_warning(tmp_path):
    rows, new = frame(), frame(50, seed=1)
    fit = pflm.fit("skewed ~ fn(X)", rows)
    fit.save(tmp_path / "fit.pflm")
    other = new.assign(**{f"X_{t}": new[f"X_{t}"] + (-1) ** t for t in range(12)})
    for each in (fit, pflm.load(tmp_path / "fit.pflm")):
        for method in (each.predict, each.predict_interval, each.score):
            with pytest.warns(pflm.DataWarning, match="100% of these rows have curves unlike"):
                method(other)
            method(pd.concat([new, other[:10]]))


def test_selectivity_takes_bare_curves_but_not_a_single_one():
    fit = pflm.fit("y ~ fn(X) + a", ROWS)
    assert_allclose(fit.selectivity(data=CURVES.to_numpy()), fit.selectivity(), atol=1e-9)
    with pytest.raises(pflm.InputError, match="at least 3"):
        fit.selectivity(data=ROWS[:1])
