"""Run by test_extending.py, on a copy of the package that has the manual's term and family."""

import pickle
from functools import partial

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

import pflm_numba as pflm
from pflm_numba.engine.derivatives import Derivatives
from pflm_numba.engine.loss import Loss
from pflm_numba.families import FAMILIES
from pflm_numba.families.distribution import Distribution
from pflm_numba.families.interface import Family
from pflm_numba.families.reading import Reading
from pflm_numba.families.wording import Wording
from pflm_numba.sklearn import PFLMRegressor

EXACT = {"lam": 0, "tol": 1e-12}


@pytest.fixture
def rows():
    rng = np.random.default_rng(0)
    # Sorted, so that the leading rows and each partition see only a part of the range.
    z, curves = np.sort(rng.uniform(20, 80, 120)), rng.normal(size=(120, 5))
    rows = pd.DataFrame(curves).add_prefix("X_").assign(z=z, a=rng.normal(size=120))
    eta = np.sin(z / 8) + curves.mean(axis=1) + rows.a / 2
    exposure = rng.uniform(1, 3, 120)
    return rows.assign(
        y=eta + 0.3 * rng.normal(size=120),
        wait=1e9 * rng.exponential(np.exp(eta)),
        count=rng.poisson(exposure * np.exp(eta)),
        exposure=exposure,
        g=np.tile(["u", "v"], 60),
    )


def cosines(z):
    k = np.pi * np.arange(1, 21)
    return np.cos(np.outer((z - z.min()) / np.ptp(z), k)) / k**2


def test_the_term_is_ridge_regression_on_its_features(rows):
    features = cosines(rows.z.to_numpy())
    by_level = np.hstack([features * (rows.g == level).to_numpy()[:, None] for level in "uv"])
    for text, design in [("waves(z, mu=0.01)", features), ("waves(z, mu=0.01):g", by_level)]:
        want = Ridge(alpha=120 * 0.01**2).fit(design, rows.y).predict(design)
        fit = pflm.fit(f"y ~ {text}", rows, tol=1e-12)
        assert_allclose(fit.fitted, want, atol=1e-8)
        assert_allclose(fit.predict(rows[:3]), want[:3], atol=1e-8)


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("wait", "exponential")])
def test_the_term_is_tuned_shown_and_saved(rows, tmp_path, response, family):
    formula = f"{response} ~ waves(z) + fn(X) + a"
    fit = pflm.fit(formula, rows, family=family, lam=[0.1, 0.01], cv=2)
    parts = fit.contributions(rows)
    assert np.corrcoef(parts["waves(z)"], np.sin(rows.z / 8))[0, 1] > 0.9
    assert_allclose(parts.sum(axis=1), fit.predict(rows, scale="link"))
    assert fit.curve_pvalues["waves(z)"] < 1e-3 and fit.slope().name == "X"
    axes = fit.plot().axes[0]
    assert (axes.get_title(), axes.get_xlim()) == ("waves(z)", (rows.z.min(), rows.z.max()))
    fit.save(tmp_path / "fit")
    for copy in (pflm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert str(copy.summary()) == str(fit.summary())
        assert_allclose(*(model.predict_interval(rows, kind="mean") for model in (copy, fit)))


def test_the_term_learns_from_all_partitions(rows):
    want = pflm.fit("y ~ waves(z):g + a", rows, lam=0)
    with dask.config.set(scheduler="synchronous"):
        got = pflm.fit("y ~ waves(z):g + a", dd.from_pandas(rows, npartitions=3), lam=0)
        assert_allclose(got.fitted.compute(), want.fitted, atol=1e-6)


def test_the_term_works_in_scikit_learn_and_checks_its_input(rows):
    model = PFLMRegressor("waves(z) + .", lam=0).fit(rows[["z", "a"]], rows.y)
    assert list(model.fit_.params.index) == ["a"] and not hasattr(model, "coef_")
    with pytest.warns(pflm.DataWarning, match="Dropped 1 row"):
        pflm.fit("y ~ waves(z)", rows.assign(z=rows.z.shift()))
    for text, message in [
        ("waves(y)", "response 'y'"),
        ("waves(g)", "must hold numbers"),
        ("waves(z, kernel='cosine')", "no option 'kernel'"),
        ("waves(z + 1)", r"Write waves\(z\)"),
    ]:
        with pytest.raises(pflm.InputError, match=message):
            pflm.fit(f"y ~ {text}", rows)


def test_the_family_is_the_gamma_model_with_a_known_shape(rows):
    gamma = sm.families.Gamma(sm.families.links.Log())
    design, offset = sm.add_constant(rows[["a", "z"]]), np.log(rows.exposure)
    want = sm.GLM(rows.wait, design, gamma, offset=offset).fit(scale=1.0, tol=1e-13)
    fit = pflm.fit("wait ~ a + z + offset(np.log(exposure))", rows, family="exponential", **EXACT)
    assert fit.converged and fit.objective == pytest.approx(want.deviance / 120)
    assert_allclose(fit.params, want.params[["a", "z"]], rtol=1e-4)
    assert_allclose(fit.conf_int(), want.conf_int().loc[["a", "z"]], rtol=1e-3)
    with pytest.raises(pflm.InputError, match=r"must be above 0, but 'y' is -"):
        pflm.fit("y ~ a", rows, family="exponential")


class Conditional(Derivatives):
    """Its Hessian is only a bound, which Newton's method can do with."""

    directions, rounding = np.ones((1, 1)), 1e-14

    def __init__(self, y, weights, eta):
        self.curvatures = weights * ShareLoss.expected(y, eta, weights)
        self.residual = weights * y[:, 0] - self.curvatures
        self.deviance = ShareLoss().deviance(y, eta[0], weights)

    def times(self, eta):
        return self.curvatures * eta

    def pearson(self, residual):
        return 1.0

    def curvature_gradient(self, covariances):
        return self.times(covariances[0]) / 2

    def parts(self, residual):
        return self.curvatures, residual

    def in_parts(self, eta):
        return eta


class ShareLoss(Loss):
    """Counts and exposures, given the total count. So every row's loss depends on all rows."""

    @staticmethod
    def expected(y, eta, weights):
        rates = y[:, 1] * np.exp(eta)
        return rates * (weights @ y[:, 0]) / (rates @ weights)[..., None]

    def differentiator(self, y, weights, **_):
        return partial(Conditional, y, weights)

    def deviance(self, y, eta, weights):
        ratios = np.maximum(y[:, 0], 1e-300) / self.expected(y, eta, weights)
        return 2 * (y[:, 0] * np.log(ratios)) @ weights

    def residual(self, y, eta, weights):
        return weights * (y[:, 0] - self.expected(y, eta, weights))

    def held_out_deviance(self, y, eta, train, test):
        return self.deviance(y, eta, train + test) - self.deviance(y, eta, train)

    def null_intercept(self, y, offset, weights):
        return np.zeros(1)

    def mean_response(self, y, weights):
        return weights @ y

    def start(self, y, mean):
        return np.zeros(len(y))


class TwoColumns(Reading):
    widths = (2,)

    def observed(self, y):
        return y[:, 0] / y[:, 1]


class Shares(Distribution):
    mean = np.exp

    def raw_residuals(self, y, eta, weights):
        return y[:, 0] - ShareLoss.expected(y, eta, weights)


def test_there_is_room_for_two_columns_and_a_loss_that_does_not_add_over_rows(rows, monkeypatch):
    # Conditioning on the total is the same as fitting a Poisson model's intercept.
    monkeypatch.setitem(
        FAMILIES, "shares", Family("shares", TwoColumns(), Shares(ShareLoss()), Wording(""))
    )
    formula, options = (
        "np.column_stack([count, exposure]) ~ fn(X) + a + z",
        {"mu": 0.1, "tol": 1e-12},
    )
    want = pflm.fit(
        "count ~ fn(X) + a + z + offset(np.log(exposure))",
        rows,
        family="poisson",
        lam=0.05,
        **options,
    )
    fit = pflm.fit(formula, rows, family="shares", lam=[0.05, 50], cv=2, **options)
    assert fit.lam == 0.05 and fit.converged and fit.objective == pytest.approx(want.objective)
    assert_allclose(fit.params, want.params, atol=1e-5)
    assert_allclose(fit.slope(), want.slope(), atol=1e-4)
    assert pflm.compare([fit]).cv_error.item() == pytest.approx(fit.cv_error, rel=1e-4)
    with pytest.raises(pflm.InputError, match="must give 2 columns"):
        pflm.fit("count ~ a", rows, family="shares")
