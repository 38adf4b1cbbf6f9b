"""Whole models for hypothesis to draw: a family, a few terms, options, and awkward columns."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from hypothesis import settings
from hypothesis import strategies as st
from scipy.special import expit

import pflm_numba as pflm

# The left of the formula, and the family.
RESPONSES = [
    ("y", "gaussian"),
    ("sick", "binomial"),
    ("cbind(ill, well)", "binomial"),
    ("count", "poisson"),
    ("count", "negbin"),
    ("cost", "gamma"),
    ("kind", "multinomial"),
    ("Surv(stop, event)", "cox"),
    ("Surv(start, stop, event)", "cox"),
    ("grade", "ordinal"),
    ("y", "quantile"),
]
TERMS = [
    *("a", "b", "g", "a:g", "z0 + ... + z5"),
    *("fn(X)", "fn(snv(X))", "fn(deriv(X, window=5))", "fn(msc(X))", "fn(X):g"),
    *("s(a)", "s(b)", "g + s(b):g", "gp(X)", "gp(a, b)", "ridge(z0 + ... + z5)"),
    *("fn(X, integration='sum')", "s(z2, period=3)"),
    *("af(X)", "s(a, b)", "fn(X):s(a)", "image(P)", "g + s(b, z0):g"),
    *("fn(fpca(V))", "af(stretch(U))"),
    *("(1 | site)", "(1 | subject)", "(0 + b | site)", "(z1 | fold)"),
    *("group(z3 + z4 + z5)", "group(g) + group(bs(z2, df=4))", "gappy"),
]
# Each takes standard normal values.
SHAPES = {
    "normal": lambda z: z,
    "skewed": lambda z: np.exp(2 * z),
    "tied": lambda z: np.round(z).clip(-1, 2),
    "nearly constant": lambda z: 100 + 1e-3 * z,
    "nearly all zero": lambda z: z * (z > 1.3),
    "one far value": lambda z: np.where(z == z.max(), 1000.0, z),
}
CURVE = [f"X_{t}" for t in range(12)]


def other_signals(rng, wiggles):
    """Made of the curves: images P with a masked pixel, sparse visits V, and unequal curves U."""
    noisy = pd.DataFrame(wiggles + 0.3 * rng.normal(size=wiggles.shape))
    images = noisy.set_axis([f"P_{k // 4}_{k % 4}" for k in range(12)], axis=1).assign(P_0_0=np.nan)
    visits = noisy.where(rng.random(noisy.shape).argsort(axis=1) < 5).add_prefix("V_")
    unequal = noisy.where(np.arange(12) < rng.integers(6, 13, (len(noisy), 1))).add_prefix("U_")
    return pd.concat([images, visits, unequal], axis=1)


def table(seed, n, shapes):
    """The effects follow the columns' ranks, so that no shape makes the response degenerate."""
    rng = np.random.default_rng(seed)
    subject, wiggles = rng.permutation(n) // 2, rng.normal(size=(n, 12)).cumsum(axis=1) / 2
    data = pd.DataFrame(10 + 5 * np.sin(np.arange(12) / 2) + wiggles, columns=CURVE)
    data = data.assign(**{f"z{j}": rng.normal(size=n) for j in range(6)})
    for name, shape in zip("ab", shapes, strict=True):
        data[name] = SHAPES[shape](rng.normal(size=n))
    data = data.assign(
        g=rng.choice(["p", "q"], n),
        subject=subject,
        site=subject % 10,
        fold=subject % 5,
        known=0.3 * rng.normal(size=n),
        w=rng.choice([1, 2, 3], n, p=[0.8, 0.15, 0.05]),
    )
    eta = data.a.rank(pct=True) + np.sin(4 * data.b.rank(pct=True)) + 0.5 * (data.g == "q") - 1
    eta += 0.4 * (wiggles[:, 3] - wiggles[:, 8] + data.z0 + rng.normal(size=10)[data.site])
    scores, trials = np.outer(eta, [1, -1, 0]) + rng.gumbel(size=(n, 3)), rng.integers(1, 7, n)
    stop, ill = np.ceil(20 * rng.exponential(np.exp(-eta))), rng.binomial(trials, expit(eta))
    return data.join(other_signals(np.random.default_rng(seed + 1), wiggles)).assign(
        y=eta + 0.5 * rng.normal(size=n),
        sick=1 * (eta > rng.logistic(size=n)),
        ill=ill,
        well=trials - ill,
        count=rng.poisson(rng.gamma(4, np.exp(1 + eta) / 4)),
        cost=rng.gamma(4, np.exp(eta) / 4),
        kind=np.array(["oat", "rye", "wheat"])[scores.argmax(axis=1)],
        start=np.floor(stop * rng.random(n)) * rng.integers(2, size=n),
        stop=stop,
        event=rng.random(n) < 0.8,
        grade=np.digitize(eta + rng.logistic(size=n) / 2, [-0.5, 0.3, 1]),
        gappy=(data.z0 + rng.normal(size=n)).mask(rng.random(n) < 0.1),
    )


@dataclass(frozen=True)
class Model:
    formula: str
    options: dict
    seed: int
    n: int
    shapes: tuple

    @property
    def data(self):
        return table(self.seed, self.n, self.shapes)

    def changed(self, **options):
        return replace(self, options=self.options | options)

    def fit(self, data=None):
        return pflm.fit(self.formula, self.data if data is None else data, **self.options)


def model_of(seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    (left, family), terms = pick(*RESPONSES), list(rng.choice(TERMS, pick(2, 3), replace=False))
    if "fn(X, integration='sum')" in terms and "fn(X)" in terms:  # A term may stand only once.
        terms.remove("fn(X)")
    terms += ["strata(g)"] * (family == "cox" and pick(True, False, False))
    options = {
        "family": family,
        "lam": pick(None, 0),
        "groups": pick(None, None, "subject", "site"),
    }
    if kind := pick(None, None, "auto", "precision", "frequency", "sampling"):
        options |= {"weights": "w", "weight_kind": kind}
    if family != "multinomial":
        options["offset"] = pick(None, "known")
    shapes = pick(*SHAPES), pick(*SHAPES)
    model = Model(f"{left} ~ {' + '.join(terms)}", options, pick(*range(99)), pick(80, 140), shapes)
    if family == "quantile":
        options["quantile"] = pick(0.5, 0.2, 0.9)
    if "gappy" in terms:
        options |= {"missing": "mean", "penalty_factor": pick(None, {"gappy": 0.5})}
    if options["lam"] is None:
        options["l1_ratio"] = pick(1, 1, 0.5, 0, [1, 0.2])
    return model


def models():
    """Hypothesis favours the first of any choices, so it draws one seed for them all."""
    return st.integers(100, 100 + 2 * settings().max_examples).map(model_of)
