"""Small bases, extended along the gradient, give the fit of complete ones."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pflm_numba as pflm
from pflm_numba.fitting import estimate
from pflm_numba.lasso import basis_sizes


def additive_data(family, n=600):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(size=(n, 6)), columns=[*"abcd", "z1", "z2"])
    data["g"], data["site"] = np.array(list("pqr"))[np.arange(n) % 3], np.arange(n) % 20
    eta = np.sin(6 * data.a) + np.cos(5 * data.b) * (data.g == "p") + data.c * data.d + data.z1
    eta += rng.normal(0, 0.5, 20)[data.site]
    return data.assign(y=rng.poisson(np.exp(eta)) if family == "poisson" else rng.normal(eta))


def features(fit):
    return sum(len(term._basis) for term in fit.terms.values())


@pytest.mark.parametrize("others", ["z1 + z2", "(1 | site)"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_small_bases_give_the_fit_of_large_ones(family, others, monkeypatch):
    data, formula = additive_data(family), f"y ~ s(a) + g + s(b):g + s(c, d) + {others}"
    small = pflm.fit(formula, data, family=family, lam=[0.02, 0.002])
    omitted = basis_sizes.SizedBases._rough_edf
    monkeypatch.setattr(basis_sizes.SizedBases, "_rough_edf", lambda *given: omitted(*given) / 1000)
    large = pflm.fit(formula, data, family=family, lam=[0.02, 0.002])
    assert small.converged and large.converged and features(small) < features(large) / 2
    assert any(term._basis.tailored for term in small.terms.values())
    assert_allclose(small.predict(data, scale="link"), large.predict(data, scale="link"), atol=5e-3)
    assert_allclose(small.path, large.path, atol=5e-3)
    assert_allclose(small.cv_errors, large.cv_errors, rtol=1e-3)
    assert small.edf == pytest.approx(large.edf, rel=0.02)
    widths = [np.diff(fit.predict_interval(data, kind="mean")) for fit in (small, large)]
    assert_allclose(*widths, rtol=0.05)


@pytest.mark.parametrize("tol", [1e-4, 1e-6, 1e-10])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_gap_bounds_the_distance_from_the_untruncated_optimum(family, tol, monkeypatch):
    data, formula = additive_data(family), "y ~ s(a) + s(b) + s(c) + z1"
    options = {"family": family, "mu": 0.003, "lam": 0.01}
    fit = pflm.fit(formula, data, tol=tol, **options)
    monkeypatch.setattr(
        estimate, "SizedBases", lambda *given: basis_sizes.SizedBases(*given[:2], 0.0, given[3])
    )
    exact = pflm.fit(formula, data, tol=1e-12, **options)
    assert fit.converged and not any(term._basis.truncated for term in exact.terms.values())
    assert -1e-11 < fit.objective - exact.objective <= fit.gap + 1e-11
