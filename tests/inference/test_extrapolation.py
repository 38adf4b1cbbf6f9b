"""A smooth that is asked far outside its training range says so."""

import numpy as np
import pandas as pd
import pytest

import pflm_numba as pflm

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame(RNG.random((150, 7)), columns=["a", "b", *(f"X_{k}" for k in range(5))])
ROWS["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(RNG.integers(0, 100, 150), "D")
ROWS["y"] = np.sin(5 * ROWS.a) + RNG.normal(0, 0.2, 150)


@pytest.mark.parametrize(
    ("term", "column"),
    [("s(a)", "a"), ("s(b, a)", "a"), ("fn(X):s(a)", "a"), ("af(X)", "X_2"), ("s(a - b / 9)", "a")],
)
def test_far_rows_warn_and_near_ones_do_not(term, column, tmp_path):
    fit = pflm.fit(f"y ~ {term}", ROWS, mu=0.01)
    fit.save(tmp_path / "fit")
    for copy in (fit, pflm.load(tmp_path / "fit")):
        copy.predict(ROWS[:2].assign(**{column: [-0.5, 1.5]}))
        with pytest.warns(pflm.DataWarning, match="2 rows far outside.*In row 1"):
            copy.predict(ROWS[:3].assign(**{column: [0.5, 3, -2]}))


def test_a_cyclic_direction_has_no_outside():
    fit = pflm.fit("y ~ s(a, b, period=(50, None)) + s(X_0, period=1)", ROWS, mu=0.01)
    fit.predict(ROWS.assign(a=25, X_0=1e4))
    with pytest.warns(pflm.DataWarning, match="'b' is 25"):
        fit.predict(ROWS.assign(b=25))


def test_dates_are_told_as_dates():
    fit = pflm.fit("y ~ s(day)", ROWS, mu=0.01)
    with pytest.warns(pflm.DataWarning, match="'day' is 2025-01-01.*against 2020-01"):
        fit.predict({"day": pd.to_datetime(["2025-01-01"])})
    with pytest.warns(pflm.DataWarning, match="grid has day at 2025-01-01"):
        fit.effect("s(day)", ["2025-01-01"])


def test_a_training_row_is_never_far_however_rare():
    z = np.append(RNG.random(20_000), [30, 60])
    pflm.fit("y ~ s(z)", {"z": z, "y": np.sqrt(z) + RNG.normal(size=len(z))}).predict({"z": z})


def test_a_code_is_found_at_the_seam_of_a_circle():
    rows = ROWS.assign(**{f"X_{k}": 10 * ROWS[f"X_{k}"] for k in range(5)})
    fit = pflm.fit("y ~ fn(X, period=5)", rows)
    with pytest.warns(pflm.DataWarning, match="is -99, against"):
        fit.predict(rows[:1].assign(X_0=-99.0))
