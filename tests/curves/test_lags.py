"""A lag 0 whose name has no number."""

import numpy as np
import pandas as pd
import pytest

import pflm_numba as pflm


def lags(zero, pattern, numbers=range(1, 7)):
    values = np.random.default_rng(0).normal(size=(40, 8))
    return pd.DataFrame(values, columns=["y", zero, *map(pattern.format, numbers)])


@pytest.mark.parametrize(
    ("zero", "pattern", "prefix"),
    [
        ("x_t", "x_t-{}", "x_t"),
        ("x", "x_t-{}", "x_t"),
        ("x", "x_{}", "x"),
        ("x", "x_lag{}", "x_lag"),
        ("x", "x_lag_{}", "x_lag"),
        ("x", "x_lag_{}", "x_lag_"),
        ("x", "xLag{}", "xLag"),
        ("x", "x.l{}", "`x.l`"),
        ("pm10", "pm10_L{}", "pm10_L"),
        ("rainfall", "rainfall_lag{}", "rainfall_lag"),
        ("x_t", "x_tm{}", "x_tm"),
        ("x_t", "x_t_minus_{}", "x_t_minus"),
        ("x", "x_shift{}", "x_shift"),
        ("x", "lag{}_x", "lag"),
        ("x", "lag_x_{}", "lag_x"),
    ],
)
def test_it_is_not_left_out_in_silence(zero, pattern, prefix):
    with pytest.warns(pflm.DataWarning, match=f"leaves out '{zero}'"):
        pflm.fit(f"y ~ fn({prefix})", lags(zero, pattern), mu=1)


@pytest.mark.parametrize(
    ("formula", "data"),
    [
        ("y ~ fn(x_lag) + x", lags("x", "x_lag{}")),
        ("x ~ fn(x_lag)", lags("x", "x_lag{}")),
        ("y ~ fn(x_lag1:x_lag6)", lags("x", "x_lag{}")),
        ("y ~ fn(x_lag)", lags("x", "x_lag{}", range(6))),
        ("y ~ fn(x)", lags("x", "x_{}", range(900, 906))),
        ("y ~ fn(x)", lags("x", "x_{}").assign(x="label")),
        ("y ~ fn(heat)", lags("hea", "heat_{}")),
    ],
)
def test_other_columns_are_left_alone(formula, data):
    assert pflm.fit(formula, data, mu=1).nobs == 40
