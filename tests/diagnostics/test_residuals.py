"""Residuals and influence, against statsmodels, dense formulas and refits."""

import pickle

import dask.dataframe as dd
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from responses import RESPONSES, frame
from scipy import stats

import pflm_numba as pflm

ROWS = frame().assign(w=np.random.default_rng(1).uniform(0.5, 3, 300))
EXACT = {"lam": 0, "tol": 1e-12}
EVERY = [*RESPONSES.values(), ("skewed", "gaussian"), ("count", "poisson"), ("event", "binomial")]
GLMS = {
    "gaussian": ("skewed", sm.families.Gaussian()),
    "poisson": ("count", sm.families.Poisson()),
    "gamma": ("cost", sm.families.Gamma(sm.families.links.Log())),
}


@pytest.mark.parametrize("family", GLMS)
def test_weighted_residuals_and_influence_are_those_of_a_glm(family):
    (left, theirs), options = GLMS[family], {"weights": "w", "weight_kind": "precision"}
    fit = pflm.fit(f"{left} ~ z1 + sex", ROWS, family=family, **options, **EXACT)
    want = smf.glm(f"{left} ~ z1 + sex", ROWS, family=theirs, var_weights=ROWS.w).fit(tol=1e-13)
    influence, got = want.get_influence(observed=False), fit.influence()
    assert_allclose(fit.residuals("pearson"), want.resid_pearson, atol=1e-5)
    assert_allclose(fit.residuals(), want.resid_deviance, atol=1e-5)
    assert_allclose(fit.residuals("response"), want.resid_response, atol=1e-5)
    assert_allclose(got.leverage, influence.hat_matrix_diag, rtol=1e-4)
    assert_allclose(got.cooks_distance, influence.cooks_distance[0], rtol=1e-3, atol=1e-9)


def test_counts_of_trials_have_one_residual_for_the_row():
    fit = pflm.fit("cbind(ill, well) ~ z1", ROWS, family="binomial", **EXACT)
    want = smf.glm("ill + well ~ z1", ROWS, family=sm.families.Binomial()).fit()
    h = want.get_influence().hat_matrix_diag
    assert_allclose(fit.residuals("deviance"), want.resid_deviance, atol=1e-5)
    assert_allclose(fit.residuals("pearson"), want.resid_pearson, atol=1e-5)
    williams = want.resid_deviance**2 + h / (1 - h) * want.resid_pearson**2
    assert_allclose(fit.influence().studentized ** 2, williams, rtol=1e-4, atol=1e-9)
    trials, uniform = ROWS.ill + ROWS.well, stats.norm.cdf(fit.residuals("quantile"))
    below, upto = (stats.binom.cdf(ROWS.ill - k, trials, fit.fitted) for k in (1, 0))
    assert ((below <= uniform) & (uniform <= upto)).all()


def test_influence_with_a_ridge_and_random_effects_is_that_of_the_dense_hat_matrix():
    fit = pflm.fit("skewed ~ ridge(z2 + z3 + z4) + z1 + (1 | clinic)", ROWS, **EXACT)
    block, (ridge, levels) = ROWS[["z2", "z3", "z4"]].to_numpy(), fit.terms.values()
    X = np.c_[np.ones(300), ROWS.z1, block / block.std(axis=0), np.eye(12)[ROWS.clinic]]
    S, y = 300 * np.diag(np.repeat([0, ridge.mu**2, levels.mu**2], [2, 3, 12])), ROWS.skewed.values
    H, got = X.T @ X + S, fit.influence()
    assert_allclose(got.leverage, np.diag(X @ np.linalg.solve(H, X.T)), rtol=1e-5)
    for i in (0, int(got.cooks_distance.argmax())):
        others = np.delete(X, i, axis=0)
        without = np.linalg.solve(others.T @ others + S, others.T @ np.delete(y, i))
        move = without - np.linalg.solve(H, X.T @ y)
        want = move @ H @ move / (fit.dispersion * fit.edf)
        assert got.cooks_distance[i] == pytest.approx(want, rel=1e-4)


@pytest.mark.parametrize("coupled_levels", [0, 300])
@pytest.mark.parametrize(("left", "family"), EVERY)
def test_leverages_add_up_to_the_edf(left, family, coupled_levels, monkeypatch):
    monkeypatch.setattr("pflm_numba.inference.deletion.MOST_COUPLED_LEVELS", coupled_levels)
    formula = f"{left} ~ fn(X) + group(z1 + z2) + z3 + (1 | clinic)"
    fit = pflm.fit(formula, ROWS, family=family, mu=0.1, lam=0.01)
    table = fit.influence()
    is_rough = family in ("cox", "ordinal") and not coupled_levels
    assert table.leverage.sum() == pytest.approx(fit.edf, abs=1.5 if is_rough else 0.02)
    assert np.isfinite(table).all(axis=None)


@pytest.mark.parametrize("name", ["cox", "multinomial", "ordinal"])
def test_cooks_distance_is_near_the_change_of_a_refit(name):
    left, family = RESPONSES[name]
    fit = pflm.fit(f"{left} ~ z1 + z2", ROWS, family=family, **EXACT)
    distances = fit.influence().cooks_distance
    refit = pflm.fit(fit.formula, ROWS.drop(distances.idxmax()), family=family, **EXACT)
    if family == "cox":
        move = refit.params - fit.params
        displacement = move @ np.linalg.solve(fit.cov_params(), move)
    else:
        displacement = 2 * 300 * (refit.score(ROWS).log_loss - fit.score(ROWS).log_loss)
    assert distances.max() * fit.edf == pytest.approx(displacement, rel=0.2)


@pytest.mark.parametrize(
    "name", ["cox", "counting", "multinomial", "trials", "gamma", "negbin", "ordinal"]
)
def test_quantile_residuals_are_normal_under_the_right_model(name):
    (left, family), rows = RESPONSES[name], frame(3000)
    if family == "cox":  # Rounded times would make them discrete.
        rng = np.random.default_rng(0)
        times = rng.exponential([np.exp(-rows.z1), np.full(3000, 2.0)])
        start = rng.exponential(0.2, 3000)
        rows = rows.assign(time=times.min(axis=0), event=times[0] < times[1], start=start)
        rows = rows.assign(stop=rows.time).query(
            "start < stop" if name == "counting" else "stop > 0"
        )
    fit = pflm.fit(f"{left} ~ fn(X) + z1 + z2", rows, family=family, lam=0, mu=0.003)
    residuals = fit.residuals("quantile")
    assert stats.kstest(residuals, "norm").pvalue > 0.01
    assert residuals.equals(fit.residuals("quantile"))
    assert residuals.equals(fit.residuals("quantile", random_state=1)) == (family == "gamma")


def test_a_far_outlier_keeps_its_size_as_a_quantile_residual():
    rows = ROWS.assign(skewed=ROWS.skewed.mask(ROWS.index == 5, 1e3))
    fit = pflm.fit("skewed ~ z1", rows, lam=0)
    assert_allclose(fit.residuals("quantile"), fit.resid / fit.sigma, atol=1e-9)


@pytest.mark.parametrize(
    ("left", "family"), [("skewed", "gaussian"), *list(RESPONSES.values())[:5]]
)
@pytest.mark.filterwarnings("ignore:.*near-copy")
def test_a_frequency_weight_gives_the_figures_of_one_copy(left, family):
    formula, options = f"{left} ~ z1 + z2", {"family": family, **EXACT}
    weighted = pflm.fit(formula, ROWS, weights="copies", weight_kind="frequency", **options)
    repeated = pflm.fit(formula, ROWS.loc[ROWS.index.repeat(ROWS.copies)], **options)
    for read in (pflm.Fit.influence, lambda fit: fit.residuals("deviance")):
        assert_allclose(read(weighted), read(repeated).groupby(level=0).first(), atol=1e-5)


def test_a_row_of_its_own_level_has_no_deletion():
    rows = ROWS.assign(alone=1 * (ROWS.index == 7))
    with pytest.warns(pflm.DataWarning, match="1 row is NaN, such as row 7"):
        table = pflm.fit("skewed ~ z1 + alone", rows, lam=0).influence()
    assert table.leverage[7] == pytest.approx(1)
    assert list(table.dropna().index) == list(ROWS.index.drop(7))


def test_several_responses_keep_their_own_rows():
    rows = ROWS.assign(cost=ROWS.cost.mask(ROWS.index < 3))
    fit = pflm.fit("cbind(skewed, cost) ~ z1", rows, lam=0, missing="ignore")
    assert fit.residuals("quantile").isna().sum().tolist() == [0, 3]
    assert_allclose(fit.influence().leverage.cost[3:], fit["cost"].influence().leverage)


def test_a_kind_that_the_family_lacks_is_refused():
    with pytest.raises(pflm.InputError, match="gaussian model, kind='martingale' is not one of"):
        pflm.fit("skewed ~ z1", ROWS).residuals("martingale")
    with pytest.raises(pflm.InputError, match="quantile model"):
        pflm.fit("skewed ~ z1", ROWS, family="quantile").plot.qq()


def test_a_file_and_a_dask_fit_say_that_they_lack_the_rows(tmp_path):
    fit = pflm.fit("skewed ~ z1 + sex", ROWS, lam=0)
    fit.save(tmp_path / "fit.pflm")
    lazy = pflm.fit("skewed ~ z1 + sex", dd.from_pandas(ROWS, 2), lam=0)
    for other in (pflm.load(tmp_path / "fit.pflm"), lazy):
        for method in (other.influence, other.residuals, other.score, other.plot.qq):
            with pytest.raises(pflm.InputError, match="needs the training rows"):
                method()
        assert_allclose(other.anova(), fit.anova())
        assert_allclose(other.score(ROWS), fit.score(ROWS), atol=1e-9)
    assert_allclose(pickle.loads(pickle.dumps(fit)).influence(), fit.influence())
