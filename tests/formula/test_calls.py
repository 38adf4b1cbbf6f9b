"""What calls and operators in a formula mean, and what is said when they mean nothing."""

import tracemalloc

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pflm_numba as pflm
from pflm_numba.formula import interactions, parsing, tokens
from pflm_numba.frames import encoding, materializer


@pytest.fixture
def typed():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "y": rng.normal(size=90),
            "x": rng.uniform(1, 9, 90),
            "n": rng.integers(1, 9, 90),
            "dose": rng.choice([1.0, 2.0, 40.0], 90),
            "id": 2**60 + np.arange(90) % 3,
            "flag": rng.random(90) < 0.5,
            "text": rng.choice(["a", "bb", "ccc"], 90),
            "grade": pd.Categorical(rng.choice(["low", "high"], 90), ["low", "mid", "high"], True),
            "size": pd.Categorical(rng.choice([5, 20, 100], 90)),
            "day": pd.date_range("2024", periods=90),
        }
    )


@pytest.mark.parametrize(
    "terms",
    [
        "I(flag & (x > 3))",
        "I(~flag) + x:flag",
        "C(flag) + C(n > 4)",
        "C(flag, levels=[True, False])",
        "np.where(flag, x, 0)",
        "I(n & 1) + C(n // 3) + I(n * 2 % 3)",
        "C(id)",
        "I(id % 2) + I(id - 2**60)",
        "I(grade.cat.codes)",
        "I(grade > 'mid')",
        "I(size.astype(float))",
        "I(text.str.len()) + I(text < 'b')",
        "I(text.map({'a': 1, 'bb': 7, 'ccc': 2}))",
        "C(n.astype(str))",
        "I(day.dt.month)",
        "(x + n + flag + dose) ** 3",
        "(text + x + n)**2 - x:n",
    ],
)
def test_terms_mean_what_they_do_in_formulaic(typed, tmp_path, terms):
    matrix, fit = formulaic.model_matrix(terms, typed), pflm.fit(f"y ~ {terms}", typed, lam=0)
    assert list(fit.params.index) == list(matrix.columns[1:])
    assert_allclose(
        fit.fitted, matrix @ np.linalg.lstsq(matrix.astype(float), typed.y)[0], atol=1e-5
    )
    fit.save(tmp_path / "fit")
    loaded = pflm.load(tmp_path / "fit", trust=True)
    plain = typed.astype({"grade": str, "size": int, "flag": "boolean", "n": float, "id": "Int64"})
    for rows in (typed.iloc[[7]], typed.iloc[7], plain.iloc[[7]]):
        assert_allclose(loaded.predict(rows), fit.fitted[[7]], atol=1e-9)


def test_missing_values_do_not_change_a_dtype(typed):
    holes = typed.astype({"flag": "boolean", "id": "Int64"})
    holes.loc[0, "flag"] = holes.loc[1, "id"] = pd.NA
    got = pflm.fit("y ~ I(~flag) + C(id)", holes, lam=0, missing="ignore").params
    pd.testing.assert_series_equal(got, pflm.fit("y ~ I(~flag) + C(id)", typed[2:], lam=0).params)


@pytest.mark.parametrize(
    ("terms", "values"),
    [
        ("np.reciprocal(dose) + C(dose)", lambda d: 1 / d.dose),
        ("I(dose ** 20) + C(dose)", lambda d: d.dose**20),
        ("I(n ** 30)", lambda d: d.n.astype(float) ** 30),
        ("I(small + small)", lambda d: 2.0 * d.small),
        ("I((n // 2) ** 40)", lambda d: (d.n // 2).astype(float) ** 40),
        ("I(n.pow(30))", lambda d: d.n.astype(float) ** 30),
        ("power(n) + I(n & 1)", lambda d: d.n.astype(float) ** 30),
        ("inverse(n)", lambda d: 1 / d.n),
        ("I(big + big)", lambda d: 2.0 * d.big),
        ("np.exp(flag) + I(~flag)", lambda d: np.exp(d.flag * 1.0)),
        ("I(flag - (x > 3))", lambda d: d.flag * 1.0 - (d.x > 3)),
        ("C(flag, levels=[0, 1])", lambda d: d.flag * 1.0),
        ("exp10(n)", lambda d: 10.0**d.n),
    ],
)
@pytest.mark.filterwarnings("ignore:Constructing a Categorical")
def test_arithmetic_neither_wraps_nor_truncates(typed, terms, values):
    power, inverse = lambda v: v**30, lambda v: v**-1  # noqa: F841
    typed["big"] = 10**18 * typed.n
    typed["small"] = (14 * typed.n).astype(np.int8)
    fit = pflm.fit(f"y ~ {terms}", typed, lam=9, unpenalized=[0])
    column = fit.contributions(typed).iloc[:, 1] / fit.params.iloc[0]
    assert_allclose(column, values(typed))
    assert fit.params.index[0].startswith(terms[:5])


def test_prediction_refuses_values_that_the_dtype_cannot_hold(typed):
    for terms, change, message in [
        ("I(~flag)", {"flag": 2}, "True or False"),
        ("I(grade.cat.codes)", {"grade": "top"}, "a level that the model does not have"),
        ("C(id)", {"id": typed.id.astype(float)}, "cannot be told apart"),
    ]:
        with pytest.raises(pflm.InputError, match=message):
            pflm.fit(f"y ~ {terms}", typed, lam=0).predict(typed.assign(**change))


@pytest.mark.parametrize("term", ["x**2", "x^3", "x:x", "x*x", "(x)**2", "n:x:x", "np.log(x)**2"])
def test_a_dropped_square_warns(typed, term):
    with pytest.warns(pflm.DataWarning, match=r"write I\((np\.log\(x\)|x)\*\*2\)"):
        pflm.fit(f"y ~ {term}", typed, lam=0)


def test_adding_booleans_warns_that_it_does_not_count(typed):
    typed["other"] = typed.x > 4
    with pytest.warns(pflm.DataWarning, match="means 'or'"):
        pflm.fit("y ~ I(flag + other)", typed)
    got = pflm.fit("y ~ I(1 * flag + other)", typed, lam=0).fitted
    assert got.round(9).nunique() == 3


ACROSS_ROWS = [
    "I(x / x.max())",
    "I(x - x.min())",
    "I(x > x.median())",
    "I(x.clip(upper=x.quantile(0.99)))",
    "np.minimum(x, np.percentile(x, 98))",
    "I(x.rank())",
    "np.cumsum(x)",
    "I(x.diff().fillna(0))",
    "I(x.groupby(text).transform('mean'))",
    "I(n.duplicated())",
    "I(x / len(x))",
    "C(pd.qcut(x, 3, labels=False))",
    "I(text.astype('category').cat.codes)",
    "offset(x / x.max())",
    "fn(X):I(x / x.max())",
]


@pytest.mark.parametrize("term", ACROSS_ROWS)
@pytest.mark.parametrize("order", [1, -1, 0])
def test_a_term_that_depends_on_other_rows_warns_in_any_order(typed, term, order):
    data = typed.sort_values("x")[::order] if order else typed
    with pytest.warns(pflm.DataWarning, match="depends on other rows"):
        pflm.fit(f"y ~ {term}", data.assign(X=list(np.eye(90)[:, :4])), lam=0.1, mu=1)


def test_so_does_a_response_but_not_a_function_of_the_row_alone(typed):
    def bent(x):
        return np.log1p(x) - x.clip(2, 5)

    with pytest.warns(pflm.DataWarning, match="depends on other rows"):
        pflm.fit("I(y - y.mean()) ~ x", typed)
    fit = pflm.fit("y ~ scale(bent(x)) + bs(bent(n), df=4) + C(pd.cut(x, [0, 4, 9]))", typed, lam=0)
    assert_allclose(fit.predict(typed[:3]), fit.fitted[:3])


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ("y ~ lf(nir)", r"lf\(\), an unknown function.*fn\(X\)"),
        ("y ~ factor(batch)", r"C\(g\)"),
        ("y ~ as.factor(batch)", r"as\.factor\(\).*C\(g\)"),
        ("y ~ te(age, y)", r"s\(a, b\)"),
        ("y ~ sqrt(age)", r"np\.sqrt"),
        ("y ~ I(2 * centre(age))", "Did you mean 'center'"),
        ("y ~ mystery(age)", "Define or import"),
        ("y ~ stats.zscore(age)", r"stats\.zscore\(\), an unknown function"),
        ("y ~ poly(age, 2, raw=TRUE)", "write True"),
        ("y ~ nir + age", r"write fn\(nir\)"),
        ("y ~ np.log(nir)", r"write fn\(nir\)"),
        ("y ~ I(age^2)", r"write \*\*"),
        ("y ~ C(age > 40, levels=[0, 1])", "mixes True and False"),
        ("y ~ age**0.5", r"use I\(\)"),
        ("y ~ I(age.mean())", "one value for each row"),
        ("y ~ C(batch, contr.treatment('z'))", "cannot be evaluated"),
    ],
)
@pytest.mark.filterwarnings("ignore:Constructing a Categorical")
def test_what_is_unknown_is_named_and_not_blamed_on_the_file(data, text, hint):
    s = 3  # noqa: F841  A variable is no function.
    with pytest.raises(pflm.InputError, match=hint) as caught:
        pflm.fit(text, data)
    assert "skiprows" not in str(caught.value)


@pytest.mark.parametrize(
    ("owner", "name"),
    [
        (materializer, "_check_levels"),
        (materializer, "check_allocation"),
        (encoding, "expand"),
    ],
)
def test_a_bug_of_ours_is_not_called_bad_input(data, monkeypatch, owner, name):
    def bug(*args):
        raise TypeError("ours")

    monkeypatch.setattr(owner, name, bug)
    with pytest.raises(TypeError, match="ours") as caught:
        pflm.fit("y ~ C(batch):age", data)
    assert not isinstance(caught.value, pflm.InputError)


def test_a_call_that_gives_none_is_left_out(data):
    def optional(values):
        return None

    assert list(pflm.fit("y ~ age + optional(batch)", data).params.index) == ["age"]


@pytest.mark.parametrize(("count", "power", "terms"), [(6, 6, 63), (9, 9, 511), (3, 10**9, 7)])
def test_powers_are_counted_as_they_come_out(count, power, terms):
    names = list("abcdefghi"[:count])
    data = pd.DataFrame(
        np.random.default_rng(0).normal(size=(30, count + 1)), columns=[*names, "y"]
    )
    assert len(pflm.fit(f"y ~ ({' + '.join(names)})**{power}", data, lam=9).params) == terms


def test_limits_on_terms_and_names_hold_exactly(monkeypatch):
    left, right = (
        " + ".join(f"{name}{k}" for k in range(n)) for name, n in (("a", 200), ("b", 100))
    )
    assert len(interactions.expand(f"0 + ({left}):({right})").formula) == 20_000
    with pytest.raises(pflm.InputError, match="more than 20,000"):
        interactions.expand(f"1 + ({left}):({right}) + c")
    monkeypatch.setattr(tokens, "MAX_NAMES", 50)
    assert (
        len({piece.tokens[0] for piece in parsing.parse("y ~ z1 + ... + z50", {}, {}).scalars})
        == 50
    )
    for text in ("y ~ z1 + ... + z51", "y ~ z1 + ... + z30 + x1 + ... + x21"):
        with pytest.raises(pflm.InputError, match="50 names"):
            parsing.parse(text, {}, {})


def test_the_limit_on_slopes_holds_exactly_and_before_the_work():
    rng = np.random.default_rng(0)
    data = {"y": rng.normal(size=4000), "X": rng.normal(size=(4000, 2)), "id": np.arange(4000)}
    for text in ("fn(X):C(id % 32)", "fn(X)*C(id % 32)"):
        assert len(pflm.fit(f"y ~ {text}", data, mu=1, lam=1).terms) == 32
    tracemalloc.start()
    for text in ("fn(X):C(id % 33)", "fn(X)*C(id % 33)", "fn(X):C(id)", "fn(X)*C(id // 2)"):
        with pytest.raises(pflm.InputError, match="limit is 32"):
            pflm.fit(f"y ~ {text}", data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10e6
