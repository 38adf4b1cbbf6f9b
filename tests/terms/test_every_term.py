"""What holds for every kind of term, in every family."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from numpy.testing import assert_allclose
from oracle import deviance, make

import pflm_numba as pflm
from pflm_numba.sklearn import PFLMClassifier, PFLMRegressor

pytestmark = pytest.mark.filterwarnings("ignore:.*(near-copy|separate)")

TERMS = [
    "s(z0)",
    "s(z0):kind",
    "ridge(z0 + ... + z5)",
    "ridge(z0 + ... + z199)",
    "(1 | few)",
    "(z0 || many) + (1 | few)",
    "af(X)",
    "s(z0, z10):kind",
    "fn(X):s(z0) + image(P)",
    "gp(X)",
    "gp(snv(X), z0):kind",
    "fn(deriv(msc(X), window=5)) + s(z1) + gp(z2, z3) + (1 | many)",
]
FAMILIES = ["gaussian", "binomial", "poisson"]


def table(seed=0, family="gaussian", n=150):
    case, rows = make(seed, n, points=12, p=200, family=family), np.arange(n)
    curves = pd.DataFrame(case.X + np.arange(12)).add_prefix("X_")
    labels = {"few": rows % 7, "many": rows % 60, "kind": np.where(rows % 11 < 5, "u", "v")}
    scalars = pd.DataFrame(case.Z).add_prefix("z")
    images = scalars.iloc[:, 20:32].set_axis([f"P_{k // 4}_{k % 4}" for k in range(12)], axis=1)
    return pd.concat([curves, images, scalars, pd.DataFrame({"y": case.y, **labels})], axis=1)


def given_fit(terms, data, family, **options):
    settings = {"mu": 0.05, "lam": 0.05, "tol": 1e-11, "family": family} | options
    return pflm.fit(f"y ~ {terms} + z1 + ... + z9", data, **settings)


cases = given(st.sampled_from(TERMS), st.sampled_from(FAMILIES), st.integers(0, 10**6))


def score_and_log_determinant(fit, data):
    """Minus half the objective's gradient in the linear predictor, and its Laplace term.

    Outside least squares, random effects add v log det(Z'WZ / precision + I) to the objective,
    where v is the dispersion over n. Their modes follow the other coefficients.
    """
    mean, n = fit.predict(data).to_numpy(), len(data)
    residual = (data.y.to_numpy() - mean) / n
    effects = {name: term for name, term in fit.terms.items() if "|" in name}
    if fit.family == "gaussian" or not effects:
        return residual, 0.0
    v = next((term.sd * term.mu) ** 2 for name, term in effects.items() if name.startswith("(1"))
    blocks = []
    for name, term in effects.items():
        levels = pd.get_dummies(data["few" if "few" in name else "many"], dtype=float).to_numpy()
        blocks.append(term.sd * levels * (data[["z0"]].to_numpy() if "z0" in name else 1))
    Z = np.hstack(blocks) / v**0.5
    weights = (mean if fit.family == "poisson" else mean * (1 - mean)) / n
    slopes = weights * (1 if fit.family == "poisson" else 1 - 2 * mean)
    hessian = Z.T * weights @ Z + np.eye(Z.shape[1])
    hat = Z @ np.linalg.solve(hessian, Z.T)
    at_fixed_modes = slopes * hat.diagonal() / 2
    gradient = at_fixed_modes - weights * (hat @ at_fixed_modes)
    return residual - v * gradient, v * np.linalg.slogdet(hessian)[1]


@cases
def test_the_lasso_and_the_intercept_are_at_their_optimum(terms, family, seed):
    data = table(seed, family)
    fit = given_fit(terms, data, family)
    assert fit.converged
    (score, _), Z = score_and_log_determinant(fit, data), data[fit.params.index]
    pulls, signs = 2 * score @ Z / Z.std(ddof=0), np.sign(fit.params)
    assert abs(score.sum()) < 1e-5
    assert (pulls.abs() <= 0.05 + 2e-5).all()
    assert_allclose(pulls[signs != 0], 0.05 * signs[signs != 0], atol=2e-5)


@cases
def test_each_term_is_at_its_optimum(terms, family, seed):
    """Scaling a term's function gains nothing: its pull on the residual is its penalty."""
    data = table(seed, family)
    fit = given_fit(terms, data, family, lam=0)
    parts, residual = fit.contributions(data), (data.y - fit.fitted) / len(data)
    score, log_determinant = score_and_log_determinant(fit, data)
    # The random effects are conditional modes, so the log determinant does not pull on them.
    terms = parts.iloc[:, 1 : 1 + len(fit.terms)]
    pull = sum((residual if "|" in name else score) @ part for name, part in terms.items())
    penalty = fit.objective - log_determinant - deviance(family, data.y, parts.sum(axis=1)).mean()
    assert pull == pytest.approx(penalty, rel=1e-3, abs=1e-6)


@cases
def test_row_order_does_not_matter(terms, family, seed):
    data = table(seed, family)
    shuffled = given_fit(terms, data.sample(frac=1, random_state=seed), family)
    assert_allclose(shuffled.predict(data), given_fit(terms, data, family).fitted, atol=1e-4)


@cases
def test_a_weight_of_two_is_a_repeated_row(terms, family, seed):
    data = table(seed, family)
    counts = np.random.default_rng(seed).integers(3, size=len(data))
    # Laplace's approximation holds the counts' dispersion, whose degrees of freedom are the rows
    # unless the weights are frequencies.
    kind = "frequency" if family == "poisson" and "|" in terms else "precision"
    weighted = given_fit(terms, data, family, weights=counts, weight_kind=kind)
    repeated = given_fit(terms, data.loc[data.index.repeat(counts)], family)
    assert weighted.objective == pytest.approx(repeated.objective, rel=1e-7)
    assert_allclose(weighted.predict(data), repeated.predict(data), rtol=1e-3, atol=1e-3)


@pytest.mark.slow
@given(st.sampled_from(TERMS), st.integers(0, 10**6), st.sampled_from([1e-7, 1e5]))
def test_units_do_not_matter_with_defaults(terms, seed, unit):
    data = table(seed)
    other = data.assign(y=(data.y + 5) * unit)
    numbers = data.filter(regex="^[Xz]").columns
    other[numbers] /= unit
    fits = [pflm.fit(f"y ~ {terms} + z8 + z9", each) for each in (data, other)]
    assert_allclose(fits[1].fitted / unit - 5, fits[0].fitted, atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("dependent", [False, True], ids=["plain", "groups and weights"])
def test_every_result_is_there_and_survives_saving(terms, family, dependent, tmp_path):
    data, new, options = table(0, family), table(1, family).head(5), {}
    if dependent:
        options = {"groups": data.many % 30, "weights": 1 + data.few, "weight_kind": "precision"}
    fit = pflm.fit(f"y ~ {terms} + z7 + z8 + z9", data, family=family, **options)
    fit.save(tmp_path / "fit")
    assert_allclose(fit.predict(data), fit.fitted, atol=1e-6)
    assert_allclose(fit.contributions(new).sum(axis=1), fit.predict(new, scale="link"))
    bounds = fit.predict_interval(new, kind="mean")
    assert (bounds.lower < bounds.upper).all()
    assert fit.curve_pvalues.between(0, 1).all()
    assert len(fit.plot().axes) >= len(fit.terms) + 1
    for copy in pflm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit)):
        assert str(copy.summary()) == str(fit.summary())
        assert_allclose(copy.predict(new), fit.predict(new), atol=1e-9)
        assert_allclose(copy.predict_interval(new, kind="mean"), bounds, rtol=1e-6, atol=1e-9)
        for name in (name for name in fit.terms if not name.startswith("gp")):
            assert_allclose(copy.effect(name), fit.effect(name), rtol=1e-6, atol=1e-9)
            assert copy.plot.effect(name, simultaneous=True).has_data()
    pyplot.close("all")


@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize(
    "options",
    [
        {"criterion": "cv"},
        {"criterion": "reml", "mu": [1, 0.1, 0.01]},
        {"rule": "1se", "penalty": "relaxed"},
        {"mu": [1, 0.1], "solver": "fista"},
        {"weights": 1.0 + np.arange(150) % 3, "weight_kind": "sampling"},
        {"cv": [(np.arange(start), np.arange(start, start + 30)) for start in (90, 120)]},
    ],
    ids=lambda options: next(iter(options)),
)
@pytest.mark.filterwarnings("ignore:criterion= has no effect")
@pytest.mark.slow
def test_every_way_of_tuning_explains_the_response(terms, options):
    data, new = table(n=300).iloc[:150], table(n=300).iloc[150:]
    fit = pflm.fit(f"y ~ {terms} + z0 + z1 + z9 - 1 + I(0 * z0 + 1)", data, **options)
    assert fit.converged
    assert np.isfinite(fit.predict_interval(new)).all(axis=None)
    assert np.mean((fit.predict(new) - new.y) ** 2) < 1.1 * np.mean(new.y**2)


@pytest.mark.slow
@pytest.mark.parametrize("terms", TERMS)
def test_scikit_learn_gets_the_same_fit(terms):
    data = table(family="binomial")
    X, y = data.drop(columns="y"), data.y
    regressor = PFLMRegressor(terms).fit(X, y)
    assert_allclose(regressor.predict(X), pflm.fit(f"y ~ {terms}", data).fitted, atol=1e-7)
    assert not hasattr(regressor, "coef_")
    want = pflm.fit(f"y ~ {terms}", data, family="binomial").fitted
    assert_allclose(PFLMClassifier(terms).fit(X, y).predict_proba(X)[:, 1], want, atol=1e-7)


@pytest.mark.parametrize("name", ["s", "gp", "ridge", "af", "image"])
def test_a_function_of_the_callers_keeps_its_name(name, monkeypatch):
    monkeypatch.setitem(globals(), name, np.square)
    fit = pflm.fit(f"y ~ {name}(z0)", table())
    assert not fit.terms
    assert list(fit.params.index) == [f"{name}(z0)"]
