"""The elastic net and groups against peers: python tests/benchmarks/penalties.py [PYTHON].

adelie needs NumPy 1, so give the interpreter of an environment that has it. cv.glmnet needs R, and
has no groups, so there it fits the lasso. All use five folds and 50 values of the penalty down to
the same share of the largest, and the peers then fit all rows. adelie gets two threads, and groups
that are whitened beforehand. Errors are mean deviances on new rows, over ours.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from defaults import has_r
from scipy.special import expit

import pflm_numba as pflm

SIZE, NEW = 5, 2000  # of a group, and of the new rows
GLMNET = """suppressMessages(library(glmnet)); a <- commandArgs(TRUE)
read <- function(name, rows) matrix(readBin(name, "double", file.size(name) / 8), rows)
y <- read("y", as.numeric(a[4]))[, 1]; Z <- read("Z", length(y)); times <- c()
for (k in 1:3) times[k] <- system.time({set.seed(0); fit <- cv.glmnet(Z, y, family = a[1],
  alpha = as.numeric(a[2]), nfolds = 5, nlambda = 50, lambda.min.ratio = as.numeric(a[3]))})[3]
writeBin(as.numeric(coef(fit, s = "lambda.min")), "coef"); cat(min(times))"""
ADELIE = """
import sys, time, adelie, numpy as np
family, ratio, depth, n, size = sys.argv[1], *map(float, sys.argv[2:4]), *map(int, sys.argv[4:])
y, Z = np.fromfile("y"), np.fromfile("Z").reshape(-1, size, n)
means = Z.mean(axis=2, keepdims=True)
white = np.linalg.inv(np.linalg.cholesky((Z - means) @ (Z - means).transpose(0, 2, 1) / n))
Z, glm, times = (white @ (Z - means)).reshape(-1, n).T, getattr(adelie.glm, family)(y), []
options = dict(n_threads=2, progress_bar=False, alpha=ratio, groups=np.arange(0, Z.shape[1], size))
for _ in range(3):
    start = time.perf_counter()
    cv = adelie.cv_grpnet(Z, glm, n_folds=5, lmda_path_size=50, min_ratio=depth, seed=0, **options)
    fit = adelie.grpnet(Z, glm, lmda_path=cv.lmdas[: cv.best_idx + 1], early_exit=False, **options)
    times.append(time.perf_counter() - start)
coef = (fit.betas[-1].toarray().reshape(-1, 1, size) @ white).ravel()
np.append(fit.intercepts[-1] - coef @ means.ravel(), coef).tofile("coef")
print(min(times))
"""
SHAPES = {"tall": (20_000, 500), "wide": (500, 10_000)}


def markers(n, p, family, seed=0):
    """Blocks of correlated columns, of which six blocks have effects."""
    rng = np.random.default_rng(seed)
    Z = rng.normal(size=(n, p)) + rng.normal(size=(n, p // SIZE)).repeat(SIZE, axis=1)
    eta = Z[:, : 6 * SIZE] @ np.random.default_rng(0).normal(0.1, 0.15, 6 * SIZE)
    if family == "binomial":
        return Z, 1.0 * (rng.random(n) < expit(eta))
    return Z, eta + rng.normal(size=n)


def error(coef, Z, y, family):
    eta = coef[0] + Z @ coef[1:]
    return np.mean(2 * (np.logaddexp(0, eta) - y * eta) if family == "binomial" else (y - eta) ** 2)


def ours(Z, y, family, grouped):
    names = [f"z{j + 1}" for j in range(Z.shape[1])]
    data, right = pd.DataFrame(Z, columns=names).assign(y=y), f"z1 + ... + {names[-1]}"
    if grouped:
        right = " + ".join(f"group({' + '.join(each)})" for each in np.reshape(names, (-1, SIZE)))
    times = []
    for _ in range(4):
        start = time.perf_counter()
        fit = pflm.fit(f"y ~ {right}", data, family=family, l1_ratio=1 if grouped else 0.5)
        times.append(time.perf_counter() - start)
    return min(times), np.append(fit.intercept, fit.params)


def peer(command, Z, y):
    with tempfile.TemporaryDirectory() as folder:
        y.tofile(Path(folder, "y"))
        Z.T.tofile(Path(folder, "Z"))
        done = subprocess.run(list(map(str, command)), cwd=folder, capture_output=True, check=True)
        return float(done.stdout.split()[-1]), np.fromfile(Path(folder, "coef"))


def main():
    print("| Case | Seconds | cv.glmnet | Its error | adelie | Its error |\n" + "|---" * 6 + "|")
    for grouped in (False, True):
        for shape, (n, p) in SHAPES.items():
            for family in ("gaussian", "binomial"):
                (Z, y), new = markers(n, p, family), markers(NEW, p, family, seed=1)
                seconds, coef = ours(Z, y, family, grouped)
                given = family, 1 if grouped else 0.5, 1e-3 if n > p else 0.03, n
                commands = [["Rscript", "-e", GLMNET, *given]] * has_r()
                commands += [
                    [each, "-c", ADELIE, *given, SIZE if grouped else 1] for each in sys.argv[1:]
                ]
                cells = [f"{'Groups' if grouped else 'Elastic net'}, {shape}, {family}"]
                cells.append(f"{seconds:.2f}")
                for theirs, found in (peer(command, Z, y) for command in commands):
                    ratio = error(found, *new, family) / error(coef, *new, family)
                    cells += [f"{theirs / seconds:.1f}x", f"{ratio:.3f}"]
                print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
