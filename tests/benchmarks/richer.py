"""Models beyond one curve, with their summary, against R: python tests/benchmarks/richer.py.

Any arguments pick cases by a part of their names. The peer's time is that of its fit alone.
Needs R with glmnet, mgcv, lme4 and survival, and is skipped without.
"""

import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from defaults import has_r, response

import pflm_numba as pflm

TIMED = """suppressMessages({library(glmnet); library(mgcv); library(lme4); library(survival)})
d <- read.csv("rows.csv")
block <- function(stem) as.matrix(d[grep(paste0("^", stem), names(d))])
folds <- function(...) cv.glmnet(..., nfolds = 5, nlambda = 50)
cat(system.time(suppressWarnings(suppressMessages({%s})))[3])"""


class Case(NamedTuple):
    data: pd.DataFrame
    formula: str
    peer: str
    call: str
    options: dict


def frame(**parts):
    """Vectors become columns, and a matrix a run of them."""
    tables = [
        pd.DataFrame(part).rename(columns=lambda k, stem=name: f"{stem}_{k + 1}")
        if part.ndim == 2
        else pd.Series(part, name=name)
        for name, part in parts.items()
    ]
    return pd.concat(tables, axis=1)


def signals(rng, n, points):
    """Stationary curves, of which neighbouring points are alike."""
    noise = rng.normal(size=(n, points + 9))
    return np.lib.stride_tricks.sliding_window_view(noise, 10, axis=1).mean(axis=2) * 3


def effects(rng, n, count, sd):
    codes = rng.integers(count, size=n)
    return codes, rng.normal(0, sd, count)[codes]


def sensors(rng, n):
    y, count = np.arange(n) % 4, 12
    curves = {f"c{k}": signals(rng, n, 60) + 0.3 * signals(rng, 4, 60)[y] for k in range(count)}
    formula, call = (
        " + ".join(f"fn({name})" for name in curves),
        "folds(block('c'), d$y, family = 'multinomial', alpha = 0)",
    )
    return Case(frame(y=y, **curves), f"y ~ {formula}", "glmnet", call, {"family": "multinomial"})


def raters(rng, n):
    (g, a), (h, b), x = (
        effects(rng, n, n // 20, 1),
        effects(rng, n, n // 100, 0.5),
        rng.normal(size=n),
    )
    formula = "y ~ x + (1 | g) + (1 | h)"
    return Case(
        frame(y=rng.normal(x + a + b), x=x, g=g, h=h), formula, "lmer", f"lmer({formula}, d)", {}
    )


def growth(rng, n):
    g, x = np.arange(n) // 8, np.arange(n) % 8 / 4
    own = rng.multivariate_normal([0, 0], [[1, 0.3], [0.3, 0.4]], g[-1] + 1)[g]
    y, formula = response(rng, own[:, 0] + x * (0.5 + own[:, 1]) - 1, "binomial"), "y ~ x + (x | g)"
    return Case(
        frame(y=y, x=x, g=g),
        formula,
        "glmer",
        f"glmer({formula}, d, binomial)",
        {"family": "binomial"},
    )


def clinics(rng, n):
    (g, a), Z = effects(rng, n, n // 10, 0.5), rng.normal(size=(n, 2))
    t, e = response(rng, Z[:, 0] / 2 + a, "cox").T
    call = "coxph(Surv(t, e) ~ z_1 + z_2 + frailty.gaussian(g), d)"
    return Case(frame(t=t, e=e, z=Z, g=g), "Surv(t, e) ~ z_1 + z_2 + (1 | g)", "coxph", call, {})


def postcodes(rng, n):
    (g, a), x = effects(rng, n, n // 10, 0.5), rng.normal(size=n)
    call = "folds(sparse.model.matrix(~ x + factor(g), d), d$y)"
    return Case(frame(y=rng.normal(x + a), x=x, g=g), "y ~ x + C(g)", "glmnet", call, {})


def additive(rng, n):
    Z = rng.uniform(size=(n, 4))
    y = rng.poisson(np.exp(np.sin(5 * Z[:, 0]) + np.abs(Z[:, 1] - 0.3) + Z[:, 2] / 2))
    formula = "y ~ " + " + ".join(f"s(z_{k})" for k in range(1, 5))
    call = f"bam({formula.replace(')', ', k = 20)')}, poisson, d, discrete = TRUE, nthreads = 2)"
    return Case(frame(y=y, z=Z), formula, "bam", call, {"family": "poisson"})


def nonlinear(rng, n):
    X = signals(rng, n, 40)
    y = response(rng, 2 * X[:, 10] * X[:, 25] + np.abs(X[:, 33]) - 1, "binomial")
    scores = ", ".join(f"P[, {k}]" for k in range(1, 7))
    smooth = f"s({scores}, bs = 'gp', k = 200)"
    call = f"d$P <- prcomp(block('x'), rank. = 6)$x; gam(y ~ {smooth}, binomial, d, method='REML')"
    return Case(frame(y=y, x=X), "y ~ gp(x)", "gam", call, {"family": "binomial"})


def simplest(rng, n):
    curves, Z = {f"c{k}": signals(rng, n, 120) for k in range(5)}, rng.normal(size=(n, 200))
    y = rng.normal(2 * (curves["c0"] - curves["c1"])[:, 30:70].mean(axis=1) + Z[:, :4].sum(axis=1))
    formula = "y ~ " + " + ".join(f"fn({name})" for name in curves) + " + ."
    return Case(
        frame(y=y, z=Z, **curves), formula, "glmnet", "folds(block('[cz]'), d$y)", {"rule": "1se"}
    )


def tumours(rng, n):
    y = np.arange(n) % 5
    Z = rng.normal(size=(n, 600)) + (rng.normal(size=(5, 600)) * (rng.random(600) < 0.2))[y]
    call = "folds(block('z'), d$y, family = 'multinomial', type.multinomial = 'grouped')"
    return Case(frame(y=y, z=Z), "y ~ .", "glmnet", call, {"family": "multinomial"})


def visits(rng, n):
    (g, a), X = effects(rng, n, n // 15, 0.6), signals(rng, n, 24)
    y = rng.negative_binomial(2, 2 / (2 + np.exp(X[:, 6:12].mean(axis=1) / 2 + a)))
    call = "d$P <- prcomp(block('x'), rank. = 4)$x; glmer.nb(y ~ P + (1 | g), d, nAGQ = 0)"
    return Case(frame(y=y, x=X, g=g), "y ~ fn(x) + (1 | g)", "glmer.nb", call, {"family": "negbin"})


CASES = {
    "160 rows, twelve curves, four classes": (sensors, 160),
    "60,000 rows, crossed factors of 3,000 and 600 levels": (raters, 60_000),
    "8,000 binary rows, correlated slopes for 1,000 levels": (growth, 8000),
    "8,000 rows, Cox, a frailty of 800 levels": (clinics, 8000),
    "20,000 rows, a lasso on 2,000 levels": (postcodes, 20_000),
    "100,000 counts, four smooths": (additive, 100_000),
    "1,000 binary rows, gp": (nonlinear, 1000),
    "2,000 rows, five curves, 200 scalars, the 1se rule": (simplest, 2000),
    "150 rows, 600 scalars, five separable classes": (tumours, 150),
    "12,000 overdispersed counts, a curve, 800 levels": (visits, 12_000),
}


def time_ours(case):
    start = time.perf_counter()
    fit = pflm.fit(case.formula, case.data, **case.options)
    fitted = time.perf_counter()
    str(fit.summary())
    return fitted - start, time.perf_counter() - fitted


def time_peer(case):
    with tempfile.TemporaryDirectory() as folder:
        case.data.to_csv(Path(folder, "rows.csv"), index=False)
        return float(subprocess.check_output(["Rscript", "-e", TIMED % case.call], cwd=folder))


def main():
    if not has_r():
        print("Skipped: this needs Rscript, with the packages glmnet, mgcv, lme4 and survival.")
        return
    warnings.simplefilter("ignore")
    ratios = []
    for label, (make, rows) in CASES.items():
        if any(part in label for part in sys.argv[1:] or [""]):
            case = make(np.random.default_rng(0), rows)
            (fit, summary), theirs = (
                min((time_ours(case) for _ in range(2)), key=sum),
                time_peer(case),
            )
            ratios.append(theirs / (fit + summary))
            times = f"{fit:.2g} + {summary:.2g} s | {case.peer}, {theirs:.2g} s"
            print(f"| {label} | {times} | {ratios[-1]:.1f}x |", flush=True)
    print(f"| Geometric mean | | | {np.exp(np.mean(np.log(ratios))):.1f}x |")


if __name__ == "__main__":
    main()
