"""Cox models, against the partial likelihood written out, and against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from responses import frame
from scipy.optimize import approx_fprime, minimize

import pflm_numba as pflm
from pflm_numba.engine.columns import Dense
from pflm_numba.families import FAMILIES

EXACT, Z = {"lam": 0, "tol": 1e-12}, ["z1", "z2"]
ROWS = frame()


def log_likelihood(start, stop, event, stratum, eta, weights):
    """Efron's, as R weights it, one event time after another."""
    total, risks = 0.0, weights * np.exp(eta)
    for time, group in set(zip(stop[event], stratum[event], strict=True)):
        at_risk = (start < time) & (time <= stop) & (stratum == group)
        tied = at_risk & event & (stop == time)
        left = risks[at_risk].sum() - np.arange(tied.sum()) / tied.sum() * risks[tied].sum()
        total += weights[tied] @ eta[tied] - weights[tied].mean() * np.log(left).sum()
    return total


def plain_likelihood(data, eta):
    zeros = np.zeros(len(data))
    return log_likelihood(zeros - 1, data.time.values, data.event.values, zeros, eta, zeros + 1)


def errors(fit):
    return fit.summary().scalars.se.to_numpy()


@given(st.integers(0, 10**6), st.sampled_from([3, 12, 1000]), st.booleans(), st.integers(1, 3))
def test_the_loss_and_its_derivatives(seed, distinct, late, strata):
    rng, family = np.random.default_rng(seed), FAMILIES["cox"]
    stop, event = 1.0 + rng.integers(distinct, size=25), np.append(True, rng.random(24) < 0.7)
    start, stratum = np.floor(stop * rng.random(25)) * late, rng.integers(strata, size=25)
    eta, weights = rng.normal(size=25), rng.dirichlet(np.full(25, 5)) * 25
    y = family.reading.arranged(np.column_stack([start, stop, event, stratum]), None)

    def written_out(eta):
        return log_likelihood(start, stop, event, stratum, eta, weights)

    loss = family.loss.differentiator(y, weights)(eta[None])
    assert loss.deviance == pytest.approx(-2 * written_out(eta))
    assert_allclose(loss.residual[0], approx_fprime(eta, written_out), atol=1e-5)
    hessian = -approx_fprime(eta, lambda eta: family.loss.residual(y, eta, weights))
    assert_allclose(loss.gram(Dense(np.eye(25))), hessian, atol=1e-5)


def test_late_entry_and_strata_agree_with_statsmodels():
    fit = pflm.fit("Surv(start, stop, event) ~ z1 + z2 + strata(sex)", ROWS, **EXACT)
    # A row is at risk only after its start here, and from its start there.
    model = sm.PHReg(ROWS.stop, ROWS[Z], ROWS.event, ROWS.start + 0.5, ROWS.sex, ties="efron")
    want = model.fit()
    assert_allclose([fit.params, errors(fit)], [want.params, want.bse], rtol=1e-5)
    assert_allclose(fit.summary().scalars.hazard_ratio, np.exp(want.params), rtol=1e-5)
    assert f"{ROWS.event.sum()} events, in 2 strata" in str(fit.summary())


def test_splitting_follow_up_changes_nothing():
    cut = (ROWS.time / 2).to_numpy()
    halves = [ROWS.assign(start=0, stop=cut, event=False), ROWS.assign(start=cut)]
    options = {"mu": 0.03, "lam": 0, "tol": 1e-12}
    whole = pflm.fit("Surv(time, event) ~ fn(X) + z1", ROWS, **options)
    options["mu"] /= 2**0.5  # The loss is a mean over twice as many rows.
    split = pflm.fit("Surv(start, stop, event) ~ fn(X) + z1", pd.concat(halves), **options)
    assert_allclose(split.slope(), whole.slope(), atol=1e-6)
    assert_allclose(*(fit.predict_survival(ROWS[:3]) for fit in (split, whole)), atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*near-copy")
def test_frequency_weights_are_repeated_rows():
    formula, weights = "Surv(time, event) ~ z1 + z2", {"weight_kind": "frequency"}
    got = pflm.fit(formula, ROWS, weights="copies", **weights, **EXACT)
    want = pflm.fit(formula, ROWS.loc[ROWS.index.repeat(ROWS.copies)], **EXACT)
    assert_allclose([got.params, errors(got)], [want.params, errors(want)], rtol=1e-6)
    assert_allclose(*(fit.predict_survival(ROWS[:3]) for fit in (got, want)), rtol=1e-6)


def test_errors_by_group_are_the_jackknifes():
    data, formula = ROWS.assign(id=ROWS.index // 6), "Surv(time, event) ~ z1 + z2"
    fit = pflm.fit(formula, data, groups="id", **EXACT)
    moves = [pflm.fit(formula, data[data.id != k], **EXACT).params - fit.params for k in range(50)]
    assert_allclose(errors(fit), np.sqrt(np.square(moves).sum(axis=0)), rtol=0.04)


def test_survival_is_nelson_and_aalens_with_no_predictors():
    data = ROWS.assign(time=ROWS.time + np.linspace(0, 0.5, len(ROWS))).sort_values("time")
    want = np.exp(-np.cumsum(data.event / np.arange(len(data), 0, -1)))
    fit = pflm.fit("Surv(time, event) ~ 1", data)
    assert_allclose(fit.predict_survival(data[:1], data.time).iloc[0], want)
    with pytest.warns(pflm.DataWarning, match="Follow-up ends"):
        fit.predict_survival(data[:1], 1000)


def test_predictions_are_relative_hazards():
    fit = pflm.fit("Surv(time, event) ~ fn(X) + z1 + strata(sex)", ROWS)
    logs, new = fit.predict(ROWS, scale="link"), ROWS[ROWS.sex == "f"][:2]
    assert abs(logs.mean()) < 1e-9 and abs(fit.resid.sum()) < 1e-9
    assert_allclose(fit.predict(ROWS.drop(columns=["time", "event", "sex"])), np.exp(logs))
    first, second = np.log(fit.predict_survival(new, [5, 20]).to_numpy())
    assert_allclose(second / first, np.exp(np.diff(logs[new.index]).item()))
    assert fit.predict_survival(new.assign(sex=["f", None]), 5)[5].isna().tolist() == [False, True]
    with pytest.raises(pflm.InputError, match="no baseline hazard"):
        fit.predict_survival(new.assign(sex="x"))


def test_folds_are_scored_by_the_cross_validated_partial_likelihood():
    folds, total, agreeing = ROWS.index % 3, 0.0, []
    fit = pflm.fit("Surv(time, event) ~ z1 + z2", ROWS, lam=[0.05, 9], cv=folds, tol=1e-12)
    for k in range(3):
        train, test = ROWS[folds != k], ROWS[folds == k]
        own = pflm.fit("Surv(time, event) ~ z1 + z2", train, lam=0.05, tol=1e-12)
        eta = own.predict(ROWS, scale="link").to_numpy()
        total += plain_likelihood(ROWS, eta) - plain_likelihood(train, eta[folds != k])
        time, event, eta = test.time.to_numpy(), test.event.to_numpy(), eta[folds == k]
        outlasts = (time[:, None] < time) | ((time[:, None] == time) & ~event)
        agreeing += list((eta[:, None] > eta)[outlasts & event[:, None]])
    assert fit.cv_error == pytest.approx(-2 * total / len(ROWS), rel=1e-5)
    assert fit.summary().overview["Cross-validated"].endswith(f"{np.mean(agreeing):.3f}")


def test_a_scalar_with_no_events_gets_firths_estimate():
    data = ROWS[:60].assign(time=lambda rows: rows.time + rows.index / 100)
    data = data.assign(spared=~data.event & (data.index % 2 == 0))
    with pytest.warns(pflm.DataWarning, match="'spared' separates"):
        summary = pflm.fit("Surv(time, event) ~ spared", data, lam=0).summary()
    x, at_risk = data.spared.to_numpy(float), data.time.values[data.event, None] <= data.time.values

    def penalised(coef):
        shares = at_risk @ (x * np.exp(coef * x)) / (at_risk @ np.exp(coef * x))
        return -plain_likelihood(data, coef * x) - np.log(shares @ (1 - shares)) / 2

    assert summary.scalars.debiased.item() == pytest.approx(minimize(penalised, 0).x[0], abs=0.03)


def test_events_may_be_written_in_several_ways():
    want = pflm.fit("Surv(time, event) ~ z1", ROWS, **EXACT).params
    data = ROWS.assign(two=ROWS.event + 1, text=np.where(ROWS.event, "dead", "alive"))
    for left in ["Surv(time, two)", "Surv(time, text == 'dead')", "Surv(event=event, time=time)"]:
        assert_allclose(pflm.fit(f"{left} ~ z1", data, **EXACT).params, want)
    arrays = pflm.fit_arrays(ROWS[["time", "event"]], None, ROWS.z1, family="cox", **EXACT)
    assert_allclose(arrays.params, want)


@pytest.mark.parametrize(
    ("left", "change", "message"),
    [
        ("Surv(time, event)", {"time": lambda d: d.time.mask(d.index == 7, -1)}, "'time'.*row 7"),
        ("Surv(time, event)", {"event": lambda d: d.index % 3}, "'event' is 2.0 in row 2"),
        ("Surv(time, event)", {"event": 0}, "there is none, but 'event'"),
        ("Surv(time, event)", {"event": ["-", *"01" * 149, "1"]}, "pandas misread"),
        ("Surv(time, sex)", {}, "Say which is the event"),
        ("Surv(start, stop, event)", {"stop": lambda d: d.start}, "after its start.*'stop'"),
        ("Surv(time)", {}, r"Write Surv\(time, event\)"),
        ("Surv(z1 * z1, z1)", {}, "also a predictor"),
    ],
)
def test_impossible_responses_are_named(left, change, message):
    with pytest.raises(pflm.InputError, match=message):
        pflm.fit(f"{left} ~ z1", ROWS.assign(**change))


def test_what_belongs_to_other_families_is_refused():
    for formula, family in [("Surv(time, event) ~ z1", "gamma"), ("time ~ z1", "cox")]:
        with pytest.raises(pflm.InputError, match="Surv"):
            pflm.fit(formula, ROWS, family=family)
    with pytest.raises(pflm.InputError, match=r"strata\(\) is for Surv"):
        pflm.fit("cost ~ z1 + strata(sex)", ROWS)
    with pytest.raises(pflm.InputError, match="no survival curves"):
        pflm.fit("cost ~ z1", ROWS).predict_survival(ROWS)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("left", ["Surv(stop, event)", "Surv(start, stop, event)"])
def test_times_that_differ_by_rounding_are_tied(left, unit):
    exact = ROWS.assign(start=ROWS.start / 10 * unit, stop=ROWS.stop / 10 * unit)
    age = unit * np.random.default_rng(0).uniform(40, 80, len(ROWS))
    rounded = exact.assign(start=(age + exact.start) - age, stop=(age + exact.stop) - age)
    assert rounded.stop.nunique() > exact.stop.nunique()
    want, got = (pflm.fit(f"{left} ~ z1 + z2", data, **EXACT) for data in (exact, rounded))
    assert_allclose(got.params, want.params)
    assert_allclose(got.predict_survival(ROWS), want.predict_survival(ROWS))
    times = np.unique(exact.stop)
    curves = want.predict_survival(ROWS, times)
    for slip in (1 - 1e-13, 1 + 1e-13):
        assert_allclose(got.predict_survival(ROWS, slip * times), curves)


def test_times_far_from_their_origin_stay_apart():
    want = pflm.fit("Surv(time, event) ~ z1", ROWS, **EXACT)
    got = pflm.fit("Surv(time + 1.7e9, event) ~ z1", ROWS, **EXACT)
    assert_allclose(got.params, want.params)


@pytest.mark.parametrize("shift", [8.0, -2000.0])
def test_a_constant_in_the_offset_changes_no_prediction(shift):
    def results(data):
        formula = "Surv(time, event) ~ fn(X) + z1 + offset(z2)"
        fit = pflm.fit(formula, data, weights="copies", weight_kind="frequency")
        link = fit.predict(data, scale="link")
        assert np.average(link, weights=data.copies) == pytest.approx(0, abs=1e-9)
        interval = fit.predict_interval(data, kind="mean")
        return [link, fit.fitted, fit.cv_fitted, interval, fit.predict_survival(data)]

    for got, want in zip(results(ROWS.assign(z2=ROWS.z2 + shift)), results(ROWS), strict=True):
        assert_allclose(got, want, rtol=1e-5, atol=1e-9)


def test_folds_keep_small_strata_whole_and_share_out_large_ones():
    sets = np.where(ROWS.index < 200, ROWS.index // 4, -1)
    formula, data = "Surv(time, event) ~ z1 + z2 + strata(set)", ROWS.assign(set=sets)
    grouped = pflm.fit(formula, data, groups=np.where(sets < 0, -ROWS.index, sets))
    assert pflm.fit(formula, data).cv_error == pytest.approx(grouped.cv_error)


@pytest.mark.parametrize("fields", [["event", "stop"], ["start", "stop", "event"]])
def test_a_structured_array_is_a_survival_response(fields):
    y = np.asarray(ROWS[fields].to_records(index=False))
    times = ", ".join(name for name in fields if name != "event")
    want = pflm.fit(f"Surv({times}, event) ~ z1 + z2", ROWS, **EXACT)
    assert_allclose(pflm.fit_arrays(y, None, ROWS[Z], **EXACT).params, want.params)
    unflagged = ROWS[fields].astype(float).to_records(index=False)
    with pytest.raises(pflm.InputError, match="one boolean field"):
        pflm.fit_arrays(unflagged, None, ROWS[Z], family="cox")


def test_a_survival_table_beyond_the_size_limit_is_refused():
    fit = pflm.fit("Surv(time, event) ~ z1", ROWS, lam=0)
    with pytest.raises(pflm.InputError, match="Pass a few times="):
        fit.predict_survival({"z1": np.zeros(10**5)}, np.linspace(0, 50, 10**5))
