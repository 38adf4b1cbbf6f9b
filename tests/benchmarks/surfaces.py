"""Surfaces, sparse and unequal curves against mgcv: python tests/benchmarks/surfaces.py [FOLDER].

With the folder of the public data sets it adds those. Further arguments pick cases by a part of
their names. It needs Rscript with mgcv, and refund for the sparse curves; RSCRIPT names another.
mgcv runs with its default size of basis and with twice that, and each side times itself.
The one argument `growth` times larger and larger data instead, and needs no R.
"""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import gmean
from sklearn.datasets import load_digits
from sklearn.linear_model import RidgeCV

import pflm_numba as pflm

sys.path.append(str(Path(__file__).parents[1]))
import surface_cases

SCRIPT = Path(__file__).with_suffix(".R")
# Each term's name in the script, and mgcv's default k for it.
PEERS = {
    "af(X)": ("af", 5),
    "s(a, b)": ("pair", 5),
    "fn(X):s(z)": ("varying", 5),
    "image(X)": ("image", 5),
    "fn(fpca(X))": ("fpca", 10),
    "fn(stretch(X))": ("stretch", 10),
}


class Case(NamedTuple):
    term: str
    columns: dict  # with y, and any scalars as Z
    train: np.ndarray
    truth: np.ndarray  # of the other rows: their mean if it is known, and else y
    family: str = "gaussian"


def simulated(term, make, n=500, replicates=8):
    found = []
    for rng in map(np.random.default_rng, range(replicates)):
        (columns, effect), train = make(rng, n + 400), np.arange(n + 400) < n
        y = effect + rng.normal(0, 0.5 * effect.std(), len(effect))
        found.append(Case(term, columns | {"y": y}, train, effect[~train]))
    return found


def measured(term, y, groups, family="gaussian", **columns):
    """Three folds, which keep each group whole."""
    columns = {name: np.asarray(values, float) for name, values in (columns | {"y": y}).items()}
    tests = (np.asarray(groups) % 3 == fold for fold in range(3))
    return [Case(term, columns, ~test, columns["y"][test], family) for test in tests]


def cases(folder):
    for name, (term, maker, surface) in surface_cases.SURFACES.items():
        yield name, simulated(term, maker(surface))
    term, maker, surface = surface_cases.SURFACES["s(a, b), two bumps"]
    yield "s(a, b), two bumps, 20,000 rows", simulated(term, maker(surface), 20_000, 2)
    yield "fpca, four visits", simulated("fn(fpca(X))", surface_cases.sparse_curves)
    yield "stretch", simulated("fn(stretch(X))", surface_cases.unequal_curves)
    digits = load_digits()
    yield (
        "Digits, image",
        measured("image(X)", digits.target, np.arange(1797), X=digits.images),
    )
    if folder:
        yield from real_cases(lambda name: pd.read_csv(Path(folder, f"{name}.csv.gz")))


def real_cases(read):
    data = read("adelaide_electricity")
    given = {"y": data.mean_demand, "groups": data.group}
    temperatures, days = data.filter(like="temp_"), data[["years", "saturday", "sunday"]]
    yield "Adelaide, af", measured("af(X)", **given, X=temperatures, Z=days)
    warmth = temperatures.mean(axis=1)
    given |= {"Z": days}
    yield "Adelaide, fn(X):s(z)", measured("fn(X):s(z)", **given, X=temperatures, z=warmth)
    yield "Adelaide, s(a, b)", measured("s(a, b)", **given, a=warmth, b=temperatures.max(axis=1))
    data = read("chicago_mortality")
    columns = {"X": data.filter(like="temp_"), "Z": data[["years", "season_sin", "season_cos"]]}
    yield "Chicago, af", measured("af(X)", data.deaths, data.group, "poisson", **columns)
    data = read("sugar_fluor_process")
    images = data.filter(regex=r"^ex\d").to_numpy().reshape(len(data), 7, -1)
    for name in ("ash", "color"):
        yield (
            f"Sugar's {name}, image",
            measured("image(X)", data[name], data.group, X=images),
        )
    data = read("cd4_sparse")
    yield (
        "CD4, fpca",
        measured("fn(fpca(X))", data.late_logcd4, data.index, X=data.filter(regex="^logcd4_")),
    )


def error(case, predicted):
    return np.sqrt(np.mean((np.asarray(predicted) - case.truth) ** 2))


def rows_of(case, kept):
    columns = {name: values[kept] for name, values in case.columns.items()}
    return columns | {f"z{j}": z for j, z in enumerate(columns.pop("Z", np.zeros((1, 0))).T)}


def ours(case):
    train, times = rows_of(case, case.train), []
    terms = [case.term, *(name for name in train if name[1:].isdigit())]
    for _ in range(2):
        start = time.perf_counter()
        fit = pflm.fit(f"y ~ {' + '.join(terms)}", train, family=case.family)
        str(fit.summary())
        times.append(time.perf_counter() - start)
    return min(times), error(case, fit.predict(rows_of(case, ~case.train)))


def peer(case, factor):
    (term, k), count = PEERS[case.term], len(case.train)
    height = case.columns["X"].shape[1] if term == "image" else 0
    with tempfile.TemporaryDirectory() as folder:
        for name, values in (case.columns | {"train": case.train}).items():
            table = np.asarray(values, float).reshape(count, -1)
            Path(folder, name).write_bytes(table.tobytes(order="F"))
        arguments = map(str, [term, case.family, factor * k, count, height])
        command = [os.environ.get("RSCRIPT", "Rscript"), SCRIPT, *arguments]
        seconds = float(subprocess.check_output(command, cwd=folder))
        return seconds, error(case, np.fromfile(Path(folder, "predicted")))


def ridge_error(case):
    pixels = case.columns["X"].reshape(len(case.train), -1)
    penalties = pixels.var(axis=0).sum() * np.geomspace(1e-6, 1e3, 40)
    model = RidgeCV(penalties).fit(pixels[case.train], case.columns["y"][case.train])
    return error(case, model.predict(pixels[~case.train]))


def against_filling(folder):
    """Held-out error of fpca and of filled gaps, on six deals of five folds."""
    cd4, liver = (pd.read_csv(Path(folder, f"{name}_sparse.csv.gz")) for name in ("cd4", "pbc"))

    def held_out(formula, data, seed):
        folds = np.random.default_rng(seed).permutation(len(data)) % 5
        fits = (pflm.fit(formula, data[folds != k]) for k in range(5))
        found = (fit.predict(data[folds == k], scale="link") for k, fit in enumerate(fits))
        return pd.concat(found).sort_index().to_numpy()

    comparable = np.less.outer(*[liver.days.to_numpy()] * 2) & (liver.died.to_numpy()[:, None] > 0)
    for term in ("fn({})", "fn(fpca({}))"):
        markers = " + ".join(map(term.format, ["logbili", "albumin"]))
        survival, errors = f"Surv(days, died) ~ {markers} + age + female + trt + edema", []
        for seed in range(6):
            counts = held_out(f"late_logcd4 ~ {term.format('logcd4')}", cd4, seed)
            risks = held_out(survival, liver, seed)
            discordant = np.less_equal.outer(risks, risks)[comparable].mean()
            errors.append([np.sqrt(np.mean((counts - cd4.late_logcd4) ** 2)), discordant])
        print(
            "{}: CD4 RMSE {:.4f}, liver 1 - C {:.4f}".format(term.format("X"), *np.mean(errors, 0))
        )


def growth():
    """The fit with its summary, and the most memory that it takes beside the data."""
    blobs = partial(surface_cases.image, surface_cases.SURFACES["image, a blob"][2])
    sizes = [(200, 128), (2000, 128), (2000, 40), (20_000, 40)]
    found = [(f"{side} x {side}", "image(X)", blobs((side, side)), n) for n, side in sizes]
    for name in ("af, a wave", "s(a, b), two bumps", "fn(X):s(z), a moving peak"):
        term, maker, surface = surface_cases.SURFACES[name]
        found += [(name, term, maker(surface), n) for n in (10_000, 100_000)]
    for name, term, make, n in found:
        (case,) = simulated(term, make, n, 1)
        seconds, train = ours(case)[0], rows_of(case, case.train)
        tracemalloc.start()
        pflm.fit(f"y ~ {term}", train).summary()
        peak, size = tracemalloc.get_traced_memory()[1], sum(x.nbytes for x in train.values())
        tracemalloc.stop()
        print(f"| {name} | {n:,} | {seconds:.2g} | {peak / 1e6:.0f} MB | {size / 1e6:.0f} MB |")


def main(arguments):
    warnings.simplefilter("ignore", pflm.DataWarning)
    if arguments == ["growth"]:
        return growth()
    folder, found = arguments.pop(0) if arguments and Path(arguments[0]).is_dir() else None, []
    print("| Case | Seconds | Speed-up, default k | twice k | Error, default k | twice k | Ridge |")
    for name, replicates in cases(folder):
        if any(part in name for part in arguments or [""]):
            results = [[ours(case), peer(case, 1), peer(case, 2)] for case in replicates]
            (seconds, *times), (own, *errors) = gmean(results).T
            found.append([*(np.array(times) / seconds), *(own / np.array(errors))])
            cells = "{:.1f}x | {:.1f}x | {:.3f} | {:.3f}".format(*found[-1])
            is_image = replicates[0].term == "image(X)"
            ridge = f"{own / gmean(list(map(ridge_error, replicates))):.2f}" if is_image else ""
            print(f"| {name} | {seconds:.2g} | {cells} | {ridge} |", flush=True)
    print("| Geometric mean | | {:.1f}x | {:.1f}x | {:.3f} | {:.3f} | |".format(*gmean(found)))
    if folder and not arguments:
        against_filling(folder)
    return None


if __name__ == "__main__":
    main(sys.argv[1:])
