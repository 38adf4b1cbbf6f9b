"""A label that training knew is found again, whatever type and kind of table it comes in."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pflm_numba as pflm

DAYS = pd.Series(pd.date_range("2024-03-28", periods=6))
ZONED = DAYS.dt.tz_localize("Europe/Paris")  # The clocks change among them.
DOSES, NUMBERS = pd.Series([0.1, 0.2, 0.5, 1, 2.3, 10]), pd.Series(range(6))
TRUTHS, WORDS = pd.Series([True, False] * 3), pd.Series(list("abcdef"))
SPELLINGS = {
    "dates as text": (DAYS, DAYS.dt.strftime("%Y-%m-%d")),
    "dates as ISO times": (DAYS, DAYS.dt.strftime("%Y-%m-%dT%H:%M:%S.000")),
    "dates as date": (DAYS, DAYS.dt.date),
    "dates as periods": (DAYS, DAYS.dt.to_period("D")),
    "dates with a zone": (DAYS, ZONED),
    "another zone": (ZONED, ZONED.dt.tz_convert("Asia/Tokyo")),
    "numbers as text": (NUMBERS, NUMBERS.astype(str)),
    "whole floats as text": (NUMBERS, NUMBERS.astype(float).astype(str)),
    "single precision": (DOSES, DOSES.astype(np.float32)),
    "decimals": (DOSES, DOSES.map(lambda dose: Decimal(f"{dose:.2f}"))),
    "truths as numbers": (TRUTHS, TRUTHS * 1),
    "bytes": (WORDS, WORDS.str.encode("ascii")),
}
ROWS = np.arange(60) % 6


def frame(labels):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=60), ROWS % 2 + ROWS / 3 + rng.normal(size=60) / 4
    return pd.DataFrame({"g": labels[ROWS].reset_index(drop=True), "x": x, "y": y, "t": np.exp(y)})


@pytest.mark.parametrize("step", [1, -1], ids=["forth", "back"])
@pytest.mark.parametrize("spellings", SPELLINGS)
@pytest.mark.parametrize(
    "formula",
    ["y ~ (1 | g)", "y ~ C(g)", "y ~ s(x, mu=0.01):C(g)", "Surv(t, x < 1) ~ x + strata(g)"],
)
def test_a_known_level_in_another_type(formula, spellings, step, tmp_path):
    old, new = map(frame, SPELLINGS[spellings][::step])
    pflm.fit(formula, old, lam=0).save(tmp_path / "fit")
    fit = pflm.load(tmp_path / "fit")
    predict = fit.predict_survival if "strata" in formula else fit.predict
    assert_allclose(predict(new), predict(old))
    if "|" in formula:
        assert_allclose(fit.effect("(1 | g)", new.g[:2]), fit.effect("(1 | g)", old.g[:2]))


def test_text_in_a_call_may_come_as_numbers():
    old = frame(pd.Series(["a", "bb", "c", "3", "e", "f"]))
    fit = pflm.fit("y ~ I(g == '3') + I(g.str.len() * x)", old, lam=0)
    assert_allclose(fit.predict(old[ROWS == 3].assign(g=3)), fit.fitted[ROWS == 3])


def test_texts_that_are_one_number_stay_two_levels():
    fit = pflm.fit("y ~ (1 | g)", frame(pd.Series(["1.1", "1.2", "2.1", "2.2", "3.1", "3.2"])))
    assert fit.contributions({"g": ["1.10"]})["(1 | g)"][0] == 0


@pytest.mark.parametrize(
    ("old", "new"),
    [(DAYS, DAYS.dt.strftime("%d/%m/%Y")), (ZONED, DAYS.dt.tz_localize("UTC"))],
    ids=["day first", "the same clock in another zone"],
)
def test_a_date_that_cannot_be_matched_is_warned_of(old, new):
    fit = pflm.fit("y ~ (1 | g)", frame(old))
    with pytest.warns(pflm.DataWarning, match="taken as a new level"):
        fit.predict(frame(new))
    fit.predict(frame(old + pd.Timedelta(days=30)))  # Days that are truly new are no cause.


@pytest.mark.parametrize("kind", ["dict", "polars", "pyarrow"])
@pytest.mark.parametrize("right", ["(1 | g)", "C(g)"])
def test_long_identifiers_keep_their_digits_beside_a_missing_one(kind, right):
    plain = frame(NUMBERS)
    data = {"y": plain.y.tolist(), "g": [None, *(2**60 + k for k in plain.g[1:])]}
    if kind != "dict":
        module = pytest.importorskip(kind)
        data = module.DataFrame(data) if kind == "polars" else module.table(data)
    fit = pflm.fit(f"y ~ {right}", data, missing="ignore", lam=0)
    assert_allclose(fit.fitted, pflm.fit(f"y ~ {right}", plain[1:], lam=0).fitted)
    assert_allclose(fit.predict(data)[1:], fit.fitted)


@pytest.mark.parametrize(
    "labels", [2.0**60 + 2**9 * NUMBERS, (2**25 + 8 * NUMBERS).astype("float32")]
)
@pytest.mark.parametrize("right", ["(1 | g)", "C(g)"])
def test_identifiers_that_floats_may_have_merged_are_warned_of(labels, right):
    with pytest.warns(pflm.DataWarning, match="last digits are lost"):
        pflm.fit(f"y ~ {right}", frame(labels))


@pytest.mark.parametrize("kind", [int, Decimal])
def test_identifiers_may_be_longer_than_any_integer_type(kind):
    fit = pflm.fit("y ~ C(g)", frame(pd.Series([kind(10**22 + k) for k in range(6)])), lam=0)
    assert_allclose(fit.fitted, pflm.fit("y ~ C(g)", frame(NUMBERS), lam=0).fitted)


@pytest.mark.parametrize(
    "columns", [pd.RangeIndex(8), pd.RangeIndex(5, 13), [3, 1, 2, 0, 7, 6, 5, 4]]
)
def test_ridge_matches_numbered_columns_by_label(columns):
    markers = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 8)), columns=columns)
    fit = pflm.fit(
        "y ~ ridge(M)", {"y": markers.iloc[:, 0] + markers.iloc[:, 1] ** 2, "M": markers}
    )
    in_order = markers.sort_index(axis=1).set_axis(
        pd.RangeIndex(min(columns), max(columns) + 1), axis=1
    )
    for new in (markers.iloc[:, ::-1], in_order, markers.to_numpy()):
        assert_allclose(fit.predict({"M": new}), fit.fitted)


SIX = pd.Series(np.arange(60) % 6)


@pytest.mark.parametrize("term", ["(1 | g)", "C(g)"])
@pytest.mark.parametrize(
    "labels",
    [
        (SIX + 1000).astype(str).str.encode("ascii"),
        (SIX / 10).astype("float32"),
        pd.to_timedelta(SIX, "D"),
        SIX + 2**60,
    ],
    ids=["bytes", "float32", "durations", "long"],
)
def test_labels_match_their_own_text(labels, term):
    y = SIX + np.random.default_rng(0).normal(0, 0.3, 60)
    fit = pflm.fit(f"y ~ {term}", {"y": y, "g": labels}, lam=0)
    texts = labels.str.decode("ascii") if labels.dtype == object else labels.astype(str)
    np.testing.assert_allclose(fit.predict({"g": texts}), fit.fitted)
