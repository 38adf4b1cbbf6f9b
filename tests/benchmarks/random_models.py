"""Models drawn at random, against R: python tests/benchmarks/random_models.py [FIRST [COUNT]].

Any seed is a fair case. They have classes, ordered classes and survival times as responses, images,
wide lassos, grouped factors and correlated random effects. Both sides are timed with their summary,
after loading and compiling. The peer gets curves and smooths already multiplied into splines.
"Error" is ours over the peer's: the RMSE of the centred linear predictor, on 1,000 new rows.
It needs R with glmnet, mgcv, lme4 and OpenBLAS.
"""

import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from defaults import has_r
from scipy.interpolate import BSpline
from scipy.special import softmax

import pflm_numba as pflm

NEW = 1000
SCRIPT = """suppressMessages({library(glmnet); library(mgcv); library(lme4); library(survival)})
n <- file.size("y") / 8; train <- seq_len(n - %d); all <- list()
for (v in setdiff(list.files(), "peer.R"))
  all[[v]] <- drop(matrix(readBin(v, "double", file.size(v) / 8), n))
rows <- function(i) lapply(all, function(v) if (is.matrix(v)) v[i, , drop = FALSE] else v[i])
d <- rows(train); new <- rows(-train); P <- function(k) crossprod(diff(diag(k), differences = 2))
dummies <- function(v) sparse.model.matrix(~ . - 1, as.data.frame(lapply(v, factor)))
%s
run <- function() { m <<- suppressWarnings(suppressMessages(%s)); capture.output(%s) }
seconds <- system.time(run())[[3]]
if (seconds < 2) seconds <- min(seconds, system.time(run())[[3]])
cat(seconds, %s)"""
R_FAMILIES = {"ordinal": "ocat(R = max(d$y))", "cox": "cox.ph, weights = e"}


class Model(NamedTuple):
    label: str
    formula: str
    family: str
    data: dict
    eta: np.ndarray  # (row, linear predictor)
    blocks: dict  # the peer's columns
    peer: tuple  # R's code to prepare, fit, summarise and predict


class Term(NamedTuple):
    formula: str
    data: dict
    effect: object  # draws its part of one linear predictor
    block: np.ndarray
    penalties: str | None  # in R


def log_uniform(rng, low, high):
    return int(np.exp(rng.uniform(np.log(low), np.log(high))))


def wave(rng, z):
    return np.sin(rng.uniform(2, 9) * z + rng.uniform(0, 6))


def splines(t, count):
    return BSpline.design_matrix(t, np.arange(-3, count + 1) / (count - 3), 3).toarray()


def curve(rng, n, v):
    t = np.linspace(0, 1, rng.choice([24, 100, 300]))
    X = rng.normal(size=(n, len(t))).cumsum(axis=1) / len(t) ** 0.5
    X += rng.normal(0, 0.1, X.shape)
    return Term(f"fn({v})", {v: X}, lambda: X @ wave(rng, t), X @ splines(t, 20) / len(t), "P(20)")


def smooth(rng, n, v):
    z = rng.uniform(size=n)
    return Term(f"s({v})", {v: z}, lambda: wave(rng, z), splines(z, 16)[:, 1:], "P(15)")


def picture(rng, n, v):
    t = np.linspace(0, 1, rng.choice([12, 24, 40]))
    X = rng.normal(size=(n, len(t), len(t))).cumsum(axis=1).cumsum(axis=2) / len(t)
    X += rng.normal(0, 0.1, X.shape)
    block = (splines(t, 8).T @ X @ splines(t, 8)).reshape(n, -1) / len(t) ** 2
    effect = lambda: X @ wave(rng, t) @ wave(rng, t)  # noqa: E731
    return Term(f"image({v})", {v: X}, effect, block, "P(8) %x% diag(8), diag(8) %x% P(8)")


def covariates(rng, n, v, count=None):
    Z = rng.normal(size=(n, count or rng.integers(3, 25)))
    Z[:, 1:] += rng.uniform(0, 0.8) * Z[:, :-1]
    data, active = {f"{v}{k + 1}": z for k, z in enumerate(Z.T)}, min(len(Z.T), rng.integers(3, 12))
    effect = lambda: Z[:, :: len(Z.T) // active][:, :active] @ rng.normal(size=active)  # noqa: E731
    return Term(f"{v}1 + ... + {v}{len(Z.T)}", data, effect, Z, None)


def grouped_factor(rng, n, v):
    codes = rng.permutation(n) % (count := log_uniform(rng, 4, min((n - NEW) / 15, 500)))
    effect = lambda: rng.normal(size=count)[codes]  # noqa: E731
    return Term(f"group(C({v}))", {v: codes}, effect, codes, None)


def random_slopes(rng, n, v):
    codes = rng.permutation(n) % (count := log_uniform(rng, 15, (n - NEW) / 8))
    x, (a, b) = rng.normal(size=n), rng.normal(size=(2, count))[:, codes]
    effect = lambda: a + (0.5 + 0.3 * a + 0.5 * b) * x  # noqa: E731
    return Term(f"x + (x | {v})", {v: codes, "x": x}, effect, codes, None)


def respond(rng, family, terms):
    """The data and the linear predictors."""
    count = log_uniform(rng, 3, 13) if family == "multinomial" else 1
    parts = np.array([[term.effect() for term in terms] for _ in range(count)])
    parts = (parts - parts.mean(axis=2, keepdims=True)) / parts.std(axis=2, keepdims=True)
    etas = parts.sum(axis=1).T * 0.9 / len(terms) ** 0.5
    eta, data = etas[:, 0], {name: each for term in terms for name, each in term.data.items()}
    if family == "multinomial":
        y = (softmax(etas, axis=1).cumsum(axis=1) < rng.uniform(size=(len(eta), 1))).sum(axis=1)
    elif family == "cox":
        times, ends = rng.exponential(np.exp(-eta)), rng.exponential(2, len(eta))
        y, data["e"] = np.minimum(times, ends), 1.0 * (times < ends)
    elif family in ("ordinal", "binomial"):
        cuts = np.linspace(-1.5, 1.5, rng.integers(2, 7)) if family == "ordinal" else [0]
        y = np.digitize(eta + rng.logistic(size=len(eta)), cuts) + (family == "ordinal")
    else:
        y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.normal(eta)
    return data | {"y": y}, etas


def by_glmnet(family, columns, alpha=1):
    y = "Surv(d$y, d$e)" if family == "cox" else "d$y"
    options = f"family = '{family}', alpha = {alpha}, type.multinomial = 'grouped'"
    fit = f"cv.glmnet(X[train, ], {y}, {options}, nfolds = 5, nlambda = 50)"
    return f"X <- {columns}", fit, "print(m)", "predict(m, X[-train, ], s = 'lambda.min')"


def by_mgcv(family, terms, names, n):
    pairs = zip(names, terms, strict=True)
    penalties = ", ".join(f"{v} = list({term.penalties})" for v, term in pairs if term.penalties)
    options = f"family = {R_FAMILIES.get(family, family)}, data = d"
    options += f", paraPen = list({penalties})" * bool(penalties)
    # With an image's two penalties, bam fails for other families.
    form = "bam({})" if n >= 2000 and family == "gaussian" else "gam({}, method = 'REML')"
    return "", form.format(f"y ~ {' + '.join(names)}, {options}"), "summary(m)", "predict(m, new)"


def by_lme4(family, names):
    formula = f"y ~ x + (x | a){''.join(f' + {v}' for v in names[1:])}, d"
    fit = f"lmer({formula})" if family == "gaussian" else f"glmer({formula}, {family})"
    components = "".join(f"all${v} <- prcomp(all${v}, rank. = 4)$x; " for v in names[1:])
    frames = "d <- data.frame(lapply(rows(train), I)); new <- data.frame(lapply(rows(-train), I))"
    return components + frames, fit, "summary(m)", "predict(m, new)"


def drawn(seed):
    rng, kind = np.random.default_rng(seed), seed % 7
    n, usual = log_uniform(rng, 300, 20_000), ["gaussian", "binomial", "poisson"]
    family = str(rng.choice(usual)) if kind > 2 else ["multinomial", "ordinal", "cox"][kind]
    makers = list(rng.choice([curve, curve, smooth, covariates], rng.integers(1, 4)))
    if kind == 3:
        makers[0] = picture
    elif kind == 4:
        n, family = log_uniform(rng, 150, 1500), str(rng.choice([*usual, "cox", "multinomial"]))
        wide = lambda *arguments: covariates(*arguments, log_uniform(rng, n / 2, 10_000))  # noqa: E731
        makers = [wide, curve][: rng.integers(1, 3)]
    elif kind == 5:
        makers = [grouped_factor] * len(makers) + [covariates] * rng.integers(2)
    elif kind == 6:
        makers = [random_slopes, curve][: rng.integers(1, 3)]
    names = list("abcd"[: len(makers)])
    terms = [make(rng, n + NEW, v) for make, v in zip(makers, names, strict=True)]
    data, eta = respond(rng, family, terms)
    if kind in (0, 4):
        peer = by_glmnet(family, f"with(all, cbind({', '.join(names)}))", int(kind == 4))
    elif kind == 5:
        factors = "Filter(Negate(is.matrix), all[names(all) != 'y'])"
        peer = by_glmnet(family, f"do.call(cbind, c(dummies({factors}), Filter(is.matrix, all)))")
    else:
        peer = by_lme4(family, names) if kind == 6 else by_mgcv(family, terms, names, n)
    blocks = {v: term.block for v, term in zip(names, terms, strict=True)}
    blocks |= {name: data[name] for name in "yex" if name in data}
    right = " + ".join(term.formula for term in terms)
    label = f"{n} rows, {family}{f' of {len(eta.T)}' * (len(eta.T) > 1)}, {right}"
    left = "Surv(y, e)" if family == "cox" else "y"
    return Model(label, f"{left} ~ {right}", family, data, eta, blocks, peer)


def rows(model, part):
    return {name: values[part] for name, values in model.data.items()}


def ours(model):
    """The better time of two, since the first may compile, and the predictions."""
    times, train = [], rows(model, slice(-NEW))
    while len(times) < 2:
        start = time.perf_counter()
        fit = pflm.fit(model.formula, train, family=model.family)
        str(fit.summary())
        times.append(time.perf_counter() - start)
    return min(times), np.asarray(fit.predict(rows(model, slice(-NEW, None)), scale="link"))


def theirs(model):
    with tempfile.TemporaryDirectory() as folder:
        for name, values in model.blocks.items():
            np.asarray(values, float).T.tofile(Path(folder, name))
        Path(folder, "peer.R").write_text(SCRIPT % (NEW, *model.peer))
        output = subprocess.check_output(["Rscript", "peer.R"], cwd=folder)
    seconds, *predicted = map(float, output.split())
    return seconds, np.reshape(predicted, (-1, NEW)).T


def error(model, predicted):
    errors = predicted.reshape(NEW, -1) - model.eta[-NEW:]
    errors -= errors.mean(axis=0)
    return np.std(errors - errors.mean(axis=1, keepdims=True) * (len(errors.T) > 1))


def main(first=0, count=42):
    if not has_r():
        sys.exit("This needs Rscript, with the packages glmnet, mgcv and lme4.")
    warnings.simplefilter("ignore")
    ratios = []
    for seed in range(first, first + count):
        model = drawn(seed)
        (own, got), (peer, want) = ours(model), theirs(model)
        ratios.append((peer / own, error(model, got) / error(model, want)))
        print(f"{seed}: {peer / own:.2f}x, {own:.2f} s; error {ratios[-1][1]:.2f}; {model.label}")
    (speed, relative), tenth = np.exp(np.log(ratios).mean(0)), np.quantile(ratios, 0.1, axis=0)[0]
    print(f"Geometric mean {speed:.2f}x, 10th percentile {tenth:.2f}x; error {relative:.3f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
