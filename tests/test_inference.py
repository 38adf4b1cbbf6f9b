from dataclasses import replace

import intervals
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import make
from scipy import stats

import pflm_numba as pflm


def test_with_few_scalars_and_no_curve_intervals_are_the_full_regressions():
    case, weights = make(), np.linspace(1, 3, 60)
    design = np.column_stack([np.ones(60), case.Z])
    inverse = np.linalg.inv(design.T * weights @ design)
    coef = inverse @ (design.T * weights) @ case.y
    error = np.sqrt(inverse.diagonal() * (weights @ (case.y - design @ coef) ** 2) / 53)
    fit = pflm.fit_arrays(case.y, None, case.Z, lam=0.5, weights=weights)
    assert_allclose(fit.conf_int(0.9), np.transpose(stats.t.interval(0.9, 53, coef, error))[1:])
    assert_allclose(fit.pvalues, 2 * stats.t.sf(abs(coef / error), 53)[1:])


def test_prediction_intervals_without_penalties_are_the_textbook_ones():
    case = make(p=1)
    design, data = np.column_stack([np.ones(60), case.Z]), {"y": case.y, "z": case.Z[:, 0]}
    leverage, fit = (design @ np.linalg.pinv(design)).diagonal(), pflm.fit("y ~ z", data, lam=0)
    for kind, variance in (("mean", leverage), ("observation", 1 + leverage)):
        want = stats.t.interval(
            0.95, 58, fit.fitted, np.sqrt(variance * (fit.resid @ fit.resid) / 58)
        )
        assert_allclose(fit.predict_interval(data, kind=kind), np.transpose(want))


def test_grouped_errors_are_the_jackknifes():
    case, groups = make(p=2), np.arange(60) // 5
    design = np.column_stack([np.ones(60), case.Z])
    coefs = np.array(
        [np.linalg.lstsq(design[groups != k], case.y[groups != k])[0] for k in range(13)]
    )
    scores = coefs[:12] - coefs[12]
    fit = pflm.fit_arrays(case.y, None, case.Z, lam=0, groups=groups)
    assert_allclose(fit.summary().scalars.se, np.linalg.norm(scores, axis=0)[1:])


def test_edf_is_the_trace_of_the_hat_matrix():
    case = make()
    fit = case.fit()
    columns = np.hstack([case.features, case.Z[:, fit.params != 0]])
    columns -= columns.mean(axis=0)
    ridge = np.diag(60 * case.mu**2 * (np.arange(columns.shape[1]) < 25))
    shares = np.linalg.solve(columns.T @ columns + ridge, columns.T @ columns).diagonal()
    assert (fit.terms["X"].edf, fit.edf) == pytest.approx((shares[:25].sum(), shares.sum() + 1))
    assert fit.sigma**2 == pytest.approx(fit.resid @ fit.resid / (60 - fit.edf))


@pytest.mark.parametrize(
    "setting",
    [
        intervals.Setting("tall", 120, 10),
        intervals.Setting("wide", 120, 130),
        intervals.Setting("grouped", 160, 10, group_size=4),
        intervals.Setting("counts", 200, 10, family="poisson"),
    ],
    ids=lambda own: own.name,
)
def test_coverage_in_a_small_simulation(setting):
    found = intervals.measure(setting, 30)
    assert found[["zero", "non-zero", "band", "new row"]].min() > 87
    assert found["zero"] < 99
    assert found["curve test"] < 20


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_a_real_effect_is_found(family):
    case = make(n=600, family=family)
    fit = case.fit(mu=None)
    assert fit.curve_pvalues["X"] < 1e-3
    point, whole = fit.slope_band(), fit.slope_band(simultaneous=True)
    assert (
        (whole.lower < point.lower) & (point.lower < point.upper) & (point.upper < whole.upper)
    ).all()
    assert_allclose(case.fit(mu=None, grid=case.grid * 10).slope_band() * 10, point, atol=1e-6)


def test_a_slope_shrunk_to_nothing_still_has_a_band():
    case = replace(make(), y=np.random.default_rng(1).normal(size=60))
    band = case.fit(mu=1e3).slope_band()
    assert (band.upper - band.lower).min() * np.ptp(case.grid) > 0.1


@pytest.mark.parametrize("p", [6, 200])
def test_scalars_that_cannot_be_told_apart_get_no_interval(p):
    case = make(p=p)
    case.Z[:, 3], case.Z[:, 4] = 2 * case.Z[:, 0], 7
    bounds = case.fit().conf_int()
    assert list(bounds.index[bounds.lower.isna()]) == ["z1", "z4", "z5"]
    with pytest.raises(pflm.InputError, match="level must"):
        case.fit().conf_int(95)
