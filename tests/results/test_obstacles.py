"""A result that cannot be computed says why."""

import numpy as np
import pytest
from responses import frame

import pflm_numba as pflm

ROWS = frame(12).assign(one=1, flat=2.0)
CURVE = {"mu": 1e-8, "kernel": pflm.Matern(0.1), "lam": 0}
CASES = {
    "saturated": ("skewed ~ fn(X)", CURVE, "No residual degrees of freedom"),
    "gamma": ("cost ~ fn(X)", CURVE | {"family": "gamma"}, "No residual degrees of freedom"),
    "copies": (
        "skewed ~ fn(X)",
        CURVE | {"weights": "copies", "weight_kind": "frequency"},
        "interpolates its 12 rows",
    ),
    "one group": ("skewed ~ fn(X) + z1", {"mu": 0.1, "lam": 0, "groups": "one"}, "in one group"),
}
RESULTS = [
    lambda fit: fit.conf_int(intercept=True),
    lambda fit: fit.pvalues,
    lambda fit: fit.cov_params(),
    lambda fit: fit.slope_band(simultaneous=True),
    lambda fit: fit.effect("X"),
    lambda fit: fit.integral(),
    lambda fit: fit.contrast(ROWS, ROWS[:1]),
    lambda fit: fit.predict_interval(ROWS),
    lambda fit: fit.predict_interval(ROWS, kind="mean"),
]


@pytest.mark.filterwarnings("ignore::pflm_numba.DataWarning")
@pytest.mark.parametrize("case", CASES)
def test_each_result_of_a_degenerate_fit_says_why(case, tmp_path):
    formula, options, reason = CASES[case]
    fit = pflm.fit(formula, ROWS, **options)
    fit.save(tmp_path / "fit")
    for each in (fit, pflm.load(tmp_path / "fit")):
        text = " ".join(str(each.summary()).split())
        assert reason in text and " nan" not in text
        for result in RESULTS:
            with pytest.warns(pflm.DataWarning, match=reason):
                result(each)


def test_an_unknown_noise_level_says_why():
    fit = pflm.fit("skewed ~ z1 + z2", ROWS[:3], lam=0)
    for name in ("sigma", "dispersion"):
        with pytest.warns(pflm.DataWarning, match="No residual degrees of freedom"):
            assert np.isnan(getattr(fit, name))


@pytest.mark.filterwarnings("ignore:The design matrix is rank deficient")
def test_a_scalar_without_an_interval_is_named():
    fit = pflm.fit("skewed ~ z1 + z2 + I(2 * z2)", ROWS, lam=0)
    with pytest.warns(pflm.DataWarning, match=r"no interval or test for 'z2', 'I\(2 \* z2\)'\."):
        assert fit.conf_int().lower.isna().tolist() == [False, True, True]


@pytest.mark.filterwarnings("ignore::pflm_numba.DataWarning")
def test_a_mixed_model_without_noise_has_a_summary():
    fit = pflm.fit("flat ~ z1 + (1 | sex)", ROWS, family="gamma", lam=0)
    assert "dispersion" in str(fit.summary())
