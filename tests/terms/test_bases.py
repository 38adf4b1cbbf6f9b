"""Truncated bases on long, noisy spectra."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import Case, gram

import pflm_numba as pflm


@pytest.fixture(scope="module")
def spectra():
    """A few sharp bands, and noise that grows towards one end."""
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 500)
    bands = np.exp(-(((t - rng.uniform(size=(25, 1))) / 0.006) ** 2))
    amounts = rng.normal(size=(400, 25))
    X = 5 + amounts @ bands + 0.1 * t**3 * rng.normal(size=(400, 500))
    y = amounts[:, :5].sum(axis=1) + 0.3 * rng.normal(size=400)
    return Case(y, X, np.zeros((400, 0)), t, mu=3e-4, lam=0, kernel=pflm.Matern(0.01))


def test_a_rough_basis_is_extended_until_the_fit_is_certified(spectra):
    fit = spectra.fit(tol=1e-6)
    basis = fit.terms["X"]._basis
    assert basis.tailored and len(basis) < 300
    features, y = spectra.features - spectra.features.mean(axis=0), spectra.y - spectra.y.mean()
    coef = np.linalg.solve(
        features.T @ features / 400 + spectra.mu**2 * np.eye(500), y @ features / 400
    )
    optimum = np.mean((y - features @ coef) ** 2) + spectra.mu**2 * coef @ coef
    assert -1e-10 <= fit.objective - optimum <= fit.gap + 1e-10 <= 1e-6 * y.var()
    weighted = basis.generators * spectra.weights
    overlaps = weighted @ gram(spectra.kernel, spectra.unit) @ weighted.T
    assert_allclose(overlaps, np.eye(len(basis)), atol=1e-5)


def test_folds_on_a_rough_basis_have_the_exact_errors(spectra):
    quick, exact = (spectra.fit(lam=[0.2, 0.1], tol=tol) for tol in (1e-6, 1e-12))
    assert quick.cv_error == pytest.approx(exact.cv_error, rel=2e-3)
    assert quick.edf == pytest.approx(exact.edf, abs=1)


def test_the_test_of_a_curve_ignores_features_made_from_the_response(spectra):
    rng, pvalues = np.random.default_rng(1), []
    for _ in range(8):
        noise = replace(spectra, y=rng.normal(size=400), X=rng.normal(size=(400, 500)), mu=0.01)
        fit = pickle.loads(pickle.dumps(noise.fit(tol=1e-4)))
        assert fit.terms["X"]._basis.tailored
        pvalues.append(fit.curve_pvalues.item())
    assert np.median(pvalues) > 0.1


def test_levels_that_come_late_in_sorted_data_get_a_small_certified_basis():
    rng, level = np.random.default_rng(0), np.repeat(["a", "b", "c"], 300)
    X = rng.normal(size=(900, 250)).cumsum(axis=1) / 16
    data = {"y": X.mean(axis=1) + rng.normal(size=900), "X": X, "g": level}
    fit, exact = (pflm.fit("y ~ fn(X):g", data, mu=1e-4, tol=tol) for tol in (1e-6, 1e-12))
    assert all(len(term._basis) < 125 for term in fit.terms.values())
    assert -1e-10 <= fit.objective - exact.objective <= fit.gap + 1e-10
