"""Ordered classes, quantiles and several responses against their peers.

    python tests/benchmarks/other_responses.py [FOLDER]

Each fit is timed with its summary. The peer for ordered classes is mgcv's `ocat`, with the same
curve as a linear functional term, and needs R. That for quantiles is statsmodels' QuantReg, on the
very features that our fit ends with; it tunes nothing. Losses are on new rows, over ours. FOLDER
may hold the two phalanx problems of the UCR archive, on which the multinomial model is the peer.
"""

import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from defaults import has_r

import pflm_numba as pflm

POINTS, SCALARS, NEW = 100, 10, 10_000
RIGHT = f"fn(X) + z0 + ... + z{SCALARS - 1}"
OCAT = """suppressMessages(library(mgcv))
read <- function(name) {
  d <- read.csv(name); X <- as.matrix(d[grep("^X_", names(d))])
  list(y = d$y, X = X / ncol(X), t = col(X) / ncol(X), Z = as.matrix(d[grep("^z", names(d))]))
}
d <- read("train.csv")
seconds <- system.time({
  fit <- gam(y ~ s(t, by = X) + Z, family = ocat(R = max(d$y)), data = d, method = "REML")
  summary(fit)
})[3]
write.csv(predict(fit, read("new.csv"), type = "response"), "found.csv", row.names = FALSE)
cat(seconds)"""


def rows(n, seed, points=POINTS, responses=1):
    """Curves and scalars, and signals that each weigh the curve by a wave of their own."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, points)
    X, Z = rng.normal(size=(n, points)).cumsum(axis=1) / points**0.5, rng.normal(size=(n, SCALARS))
    slopes = 8 * np.sin(np.outer(5 + np.arange(responses), t))
    data = pd.concat([pd.DataFrame(X).add_prefix("X_"), pd.DataFrame(Z).add_prefix("z")], axis=1)
    return data, slopes @ X.T / points + Z[:, 0] - Z[:, 1] / 2, rng


def timed(function, repeats=3):
    times = []
    for _ in range(repeats):
        start, result = time.perf_counter(), function()
        times.append(time.perf_counter() - start)
    return min(times), result


def with_summary(formula, data, **options):
    fit = pflm.fit(formula, data, **options)
    fit.summary()
    return fit


def log_loss(chances, codes):
    return -np.log(np.asarray(chances)[np.arange(len(codes)), codes]).mean()


def ordered(n):
    def graded(count, seed):
        data, (signal,), rng = rows(count, seed)
        return data.assign(y=1 + np.digitize(signal + rng.logistic(size=count), [-2, -0.5, 1, 2.5]))

    train, new = graded(n, 0), graded(NEW, 1)
    seconds, fit = timed(lambda: with_summary(f"y ~ {RIGHT}", train, family="ordinal"))
    with tempfile.TemporaryDirectory() as folder:
        train.to_csv(Path(folder, "train.csv"))
        new.to_csv(Path(folder, "new.csv"))
        done = subprocess.run(["Rscript", "-e", OCAT], cwd=folder, capture_output=True, check=True)
        theirs = pd.read_csv(Path(folder, "found.csv"))
    ratio = log_loss(theirs, new.y - 1) / log_loss(fit.predict(new), new.y - 1)
    return f"Five ordered classes, {n:,} rows", seconds, float(done.stdout) / seconds, ratio


def quantile(n, level):
    def noisy(count, seed):
        data, (signal,), rng = rows(count, seed)
        return data.assign(y=signal + (1 + data.z2.abs() / 2) * rng.standard_t(5, count))

    def features(data):
        curves = fit.terms["X"]._basis.evaluate(data.filter(like="X_").to_numpy()).T
        return sm.add_constant(np.hstack([curves / scales, data.filter(like="z")]))

    def check_loss(found):
        return np.mean((new.y - found) * (level - (new.y < found)))

    train, new, options = noisy(n, 0), noisy(NEW, 1), {"family": "quantile", "quantile": level}
    seconds, fit = timed(lambda: with_summary(f"y ~ {RIGHT}", train, **options))
    scales = fit.terms["X"]._basis.evaluate(train.filter(like="X_").to_numpy()).std(axis=1)
    model = sm.QuantReg(train.y.to_numpy(), features(train))
    theirs, found = timed(lambda: model.fit(level))
    ratio = check_loss(found.predict(features(new))) / check_loss(fit.predict(new))
    return f"Quantile {level}, {n:,} rows", seconds, theirs / seconds, ratio


def several(n, points):
    data, signals, rng = rows(n, 0, points, responses=10)
    names = [f"y{k}" for k in range(10)]
    data = data.join(pd.DataFrame((signals + rng.normal(size=signals.shape)).T, columns=names))
    alone = [timed(lambda y=y: with_summary(f"{y} ~ fn(X)", data))[0] for y in names]
    together, _ = timed(lambda: with_summary(f"cbind({', '.join(names)}) ~ fn(X)", data))
    return f"{n:,} x {points:,} | {np.mean(alone):.3f} | {together / np.mean(alone):.1f}"


def phalanges(folder):
    print(
        "\n| Problem | Family | Log loss | Accuracy | Classes off | Seconds |\n" + "|---" * 6 + "|"
    )
    for path in sorted(Path(folder).glob("ucr_*phalanx*")):
        data = pd.read_csv(path)
        train, test = data[data.test == 0], data[data.test == 1]
        codes = np.searchsorted(np.unique(train.y), test.y)
        for family in ("ordinal", "multinomial"):
            seconds, fit = timed(lambda d=train, f=family: with_summary("y ~ fn(x)", d, family=f))
            chances = fit.predict(test).to_numpy()
            off = np.abs((chances.cumsum(axis=1) < 0.5).sum(axis=1) - codes).mean()
            scores = (
                log_loss(chances, codes),
                np.mean(chances.argmax(axis=1) == codes),
                off,
                seconds,
            )
            cells = path.name.split(".")[0], family, *(f"{each:.3f}" for each in scores)
            print(f"| {' | '.join(cells)} |")


def main():
    warnings.simplefilter("ignore")
    sizes = 300, 3000, 30_000
    print("| Case | Seconds | Speed over the peer's | The peer's loss |\n" + "|---" * 4 + "|")
    cases = [(ordered, n) for n in sizes if has_r()]
    cases += [(quantile, n, level) for n in sizes for level in (0.5, 0.9)]
    for function, *arguments in cases:
        print("| {} | {:.2f} | {:.1f}x | {:.3f} |".format(*function(*arguments)), flush=True)
    print("\n| Curves | Seconds for one response | Ten, over one |\n" + "|---" * 3 + "|")
    for shape in [(200, 100), (2000, 500), (20_000, 500), (20_000, 2000)]:
        print(f"| {several(*shape)} |", flush=True)
    for folder in sys.argv[1:]:
        phalanges(folder)


if __name__ == "__main__":
    main()
