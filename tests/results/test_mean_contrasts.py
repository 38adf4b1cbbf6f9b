"""Differences of means and their averages, against the delta method on statsmodels' fits."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from responses import frame
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.numdiff import approx_fprime

import pflm_numba as pflm

ROWS = frame(600)
RAISED = ROWS.assign(z1=ROWS.z1 + np.linspace(0, 1, 600))
EXACT = {"lam": 0, "tol": 1e-12}


def design(rows):
    return np.c_[np.ones(len(rows)), rows[["z1", "z2"]]]


def reference(family):
    """Their fit, and its means as a function of the parameters and the rows."""
    if family == "ordinal":
        fit = OrderedModel(ROWS.grade, design(ROWS)[:, 1:], distr="logit").fit(
            method="newton", disp=False
        )
        return fit, lambda params, rows: fit.model.predict(params, design(rows)[:, 1:])
    if family == "multinomial":
        fit = sm.MNLogit(ROWS.kind, design(ROWS)).fit(disp=False)
        return fit, lambda params, rows: fit.model.predict(params.reshape(2, 3).T, design(rows))
    log = sm.families.links.Log()
    y, theirs = (
        (ROWS.cost, sm.families.Gamma(log))
        if family == "gamma"
        else (1 * ROWS.event, sm.families.Binomial())
    )
    fit = sm.GLM(y, design(ROWS), theirs).fit(tol=1e-13)
    return fit, lambda params, rows: fit.model.predict(params, design(rows))[:, None]


@pytest.mark.parametrize(
    ("left", "family"),
    [("event", "binomial"), ("cost", "gamma"), ("kind", "multinomial"), ("grade", "ordinal")],
)
@pytest.mark.parametrize("average", [False, True])
def test_errors_are_the_delta_methods(left, family, average):
    (theirs, means), rows = reference(family), slice(None) if average else slice(200, 203)
    weights = ROWS.copies.to_numpy() if average else None

    def changes(params):
        by_row = means(params, RAISED[rows]) - means(params, ROWS[rows])
        return np.average(by_row, 0, weights) if average else by_row.ravel()

    params = np.asarray(theirs.params).T.ravel()
    gradient = approx_fprime(params, changes, centered=True).reshape(-1, len(params))
    errors = np.sqrt(np.vecdot(gradient @ np.asarray(theirs.cov_params()), gradient))
    fit = pflm.fit(f"{left} ~ z1 + z2", ROWS, family=family, **EXACT)
    got = fit.contrast(RAISED[rows], ROWS[rows], scale="response", average=average, weights=weights)
    assert_allclose(np.ravel(got["estimate"]), changes(params), atol=1e-6)
    assert_allclose(np.ravel(got["se"]), errors, rtol=1e-3)


@pytest.mark.parametrize("family", ["poisson", "ordinal", "multinomial"])
def test_with_terms_and_an_offset_it_is_the_difference_of_predictions(family):
    left = {"poisson": "count", "ordinal": "grade", "multinomial": "kind"}[family]
    right = "fn(X) + s(z1) + (1 | clinic)" + " + offset(z4)" * (family != "multinomial")
    fit = pflm.fit(f"{left} ~ {right}", ROWS, family=family)
    other = RAISED.assign(clinic=ROWS.clinic[::-1].to_numpy(), z4=0.0)
    got = fit.contrast(other, ROWS, scale="response")
    assert_allclose(got["estimate"], fit.predict(other) - fit.predict(ROWS), rtol=2e-3, atol=2e-3)
    mean = fit.contrast(other, ROWS, scale="response", average=True)
    assert_allclose(np.ravel(mean["estimate"]), np.ravel(got["estimate"].mean()), atol=1e-12)
    assert (np.ravel(mean["se"]) < np.ravel(got["se"].mean())).all()


def test_an_average_on_the_link_scale_is_the_contrast_of_the_mean_row():
    fit = pflm.fit("skewed ~ fn(X) + z1 + z2", ROWS)
    numbers = ROWS.select_dtypes(float)
    other = 1.2 * numbers + 0.1
    want = fit.contrast(other.mean(), numbers.mean())
    for scale in ("link", "response"):
        assert_allclose(
            fit.contrast(other, numbers, scale=scale, average=True), want, rtol=0.02, atol=1e-6
        )


def test_a_treatment_that_is_no_control_keeps_its_debiased_effect():
    rows = frame(150, 300)
    fit = pflm.fit("event ~ z1 + ... + z300", rows, family="binomial")
    pair = rows.assign(z77=rows.z77 + 1e-3), rows
    link, risk = (fit.contrast(*pair, scale=scale, average=True) for scale in ("link", "response"))
    assert risk.pvalue.item() == pytest.approx(link.pvalue.item(), abs=0.02)
    assert link.pvalue.item() == pytest.approx(fit.pvalues["z77"])


def test_what_has_no_meaning_is_refused():
    with pytest.raises(pflm.InputError, match="Cox model has no mean"):
        pflm.fit("Surv(time, event) ~ z1", ROWS).contrast(RAISED, ROWS, scale="response")
    with pytest.raises(pflm.InputError, match="Add average=True"):
        pflm.fit("skewed ~ z1", ROWS).contrast(RAISED, ROWS, weights="copies")


def test_an_offset_that_was_an_array_is_not_taken_for_zero():
    data = pd.DataFrame({"y": np.arange(40) % 7, "x": np.arange(40) % 3})
    fit = pflm.fit("y ~ x", data, family="poisson", offset=np.full(40, 3.0), lam=0)
    with pytest.raises(pflm.InputError, match="depends on the offset"):
        fit.contrast(data.assign(x=1), data.assign(x=0), scale="response")
