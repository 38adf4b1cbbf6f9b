"""Whatever the formula and the frame, a call gives finite results or an error that it earned."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pflm_numba as pflm

TERMS = [
    *(
        "fn(X)",
        "fn(X)",
        "fn(X):g",
        "fn(X):a",
        "fn(cells)",
        "fn(`X_1`:`X_3`)",
        "fn(X, kernel='cosine')",
        "fn(X):s(a)",
        "fn(fpca(X))",
        "fn(stretch(cells))",
        "af(X)",
        "s(a, b)",
        "image(pictures)",
    ),
    *(
        "a",
        "b",
        "g",
        ".",
        "a:b",
        "a*g",
        "C(b)",
        "np.log(a)",
        "bs(a, df=4)",
        "scale(b)",
        "poly(a, 2)",
    ),
    *("1", "0", "X_1 + ... + X_3", "offset(a)", "(a + b):g", "group(g)", "group(a + np.log(a))"),
]
JUNK = [
    "fn(",
    "fn()",
    "fn(g)",
    "nothing",
    "`",
    "~",
    "...",
    "a b",
    "2",
    "'a'",
    "a:",
    "()",
    "{",
    "a %in% g",
    "np",
    "a[0]",
]
SPOILERS = [
    lambda c: c.mask(np.arange(len(c)) % 4 == 1),
    lambda c: c.mask(np.ones(len(c), bool)),
    lambda c: c.astype(object),
    lambda c: c.astype(str),
    lambda c: c.convert_dtypes(),
    lambda c: pd.Series([*c[:1]] * len(c), c.index),
    lambda c: c.astype(object).mask(np.arange(len(c)) == 2, "n/a"),
    *(lambda c, by=by: c * by if c.dtype == float else c for by in (1e-30, 1e40, 1e200, np.inf)),
]
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "sketch": st.sampled_from(["gaussian", "ros", "subsample"]),
        "criterion": st.just("cv"),
        "rule": st.just("1se"),
        "lam": st.sampled_from([0, 0.1, [1, 0.1, 0]]),
        "mu": st.sampled_from([1e-9, 0.1, [1, 0.01]]),
        "penalty": st.sampled_from(["adaptive", "relaxed"]),
        "standardize": st.just(False),
        "weights": st.just("w"),
        "groups": st.just("id"),
        "cv": st.just(2),
        "l1_ratio": st.sampled_from([0.5, [1, 0.1]]),
        "missing": st.just("mean"),
    },
)


@st.composite
def calls(draw):
    rng, n = (
        np.random.default_rng(draw(st.integers(0, 99))),
        draw(st.sampled_from([40, 40, 12, 6, 2, 0])),
    )
    family = draw(
        st.sampled_from(["gaussian", "gaussian", "binomial", "poisson", "ordinal", "quantile"])
    )
    frame = pd.DataFrame(rng.normal(size=(n, 5)), columns=[f"X_{k}" for k in range(5)]).assign(
        y=rng.poisson(2, n).clip(0, 1 if family == "binomial" else 99) * 1.0,
        a=rng.random(n),
        b=rng.integers(0, 3, n),
        g=rng.choice(["u", "v", "w"], n),
        w=rng.integers(0, 4, n) * 1.0,
        id=np.arange(n) // 2,
        cells=list(rng.normal(size=(n, 50))),
        pictures=pd.Series(list(rng.normal(size=(n, 3, 4))), dtype=object),
    )
    spoilers = draw(
        st.lists(st.tuples(st.sampled_from(list(frame)), st.sampled_from(SPOILERS)), max_size=2)
    )
    for column, spoil in spoilers:
        frame[column] = spoil(frame[column])
    terms = draw(st.lists(st.sampled_from(TERMS * 4 + JUNK), min_size=1, max_size=4))
    right = "".join(draw(st.sampled_from([" + "] * 6 + [" - "])) + term for term in terms)
    return f"y ~ {right}", frame, draw(OPTIONS) | {"family": family}, bool(spoilers)


# Each refusal that these calls can earn, and the fault in a call that it must point to.
REASONS = {
    "junk": r"cannot be (read|evaluated)|not understood|no column|finds no curves|single value|"
    r"brackets|response ~ terms|dots stand|ends in|not valid Python|stands alone|value for each",
    "spoilt": r"must hold numbers|numbers as text|identifier|must be finite|holds no curve|"
    r"single value|must be one curve|must be a count|offset\(...\) must|cannot be evaluated|"
    r"needs values that vary|all are alike|must have rows and columns|holds no image|needs images|"
    r"needs an order|no mean to fill|infinite value",
    "few rows": r"at least (two|\d+) |two classes|in every usable row|too rare|holds no curve|"
    r"single value|cannot be evaluated|must be finite|needs values that vary|needs 5 curves|"
    r"holds no image",
}


def excuses(formula, frame, options, spoilt):
    """Patterns for what may rightly be said against a call."""
    terms = re.split(r" [-+] (?![^(]*\))", formula[3:])
    found = [REASONS["junk"]] * any(term.strip() in JUNK for term in terms)
    found += [REASONS["spoilt"], REASONS["few rows"]] * spoilt
    found += [REASONS["few rows"]] * (len(frame) <= 12)
    found += ["too rare"] * (options["family"] in ("binomial", "ordinal"))
    found += ["neither is"] * ("rule" in options)
    found += ["appears twice"] * ("kernel=" in formula)
    found += ["remove a run"] * ("- X_1 +" in formula)
    found += ["offset"] * ("- offset" in formula)
    found += ["A group is added"] * ("- group" in formula)
    found += ["add up to a constant"] * (
        "group(" in formula and (" 0" in formula or "- 1" in formula)
    )
    return found


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=12 * settings().max_examples)
@given(calls())
def test_finite_results_or_a_clear_error(call):
    formula, frame, options, _ = call
    before = frame.copy()
    try:
        fit = pflm.fit(formula, frame, **options)
    except pflm.InputError as error:
        assert "_pflm" not in str(error)
        assert any(re.search(pattern, str(error)) for pattern in excuses(*call)), str(error)
        return
    finally:
        pd.testing.assert_frame_equal(frame, before)
    results = [fit.intercept, fit.objective, fit.gap, *fit.params, *np.ravel(fit.fitted)]
    assert np.isfinite(
        np.concatenate([results, *(fit.effect(term).estimate for term in fit.terms)])
    ).all()
    used = frame.loc[fit.fitted.index]
    assert np.isfinite(np.asarray(fit.predict(used))).all()
    assert len(fit.predict_interval(used, kind="mean")) == fit.nobs
    assert len(fit.conf_int()) == len(fit.params)
    slopes = [term for term in fit.terms if not term.startswith(("af(", "s("))]
    assert all(len(fit.slope_band(term, simultaneous=True)) for term in slopes)
    assert "Rows" in str(fit.summary())
    assert len(fit.influence()) == len(fit.residuals()) == fit.nobs
    assert not (np.abs(fit.anova().pvalue - 0.5) > 0.5).any()
    assert not np.isnan(fit.score(used).iloc[0])
