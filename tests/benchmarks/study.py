"""The paper's simulation study: python tests/benchmarks/study.py [--quick] [--out FOLDER]."""

import argparse
import itertools
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot
from pool import run_all

import pflm_numba as pflm
from pflm_numba.datasets import simulate

SKETCHES = ["exact", "gaussian", "ros", "subsample"]
ERRORS = ["coefficients", "slope", "response"]
SPACINGS = [1.1, 2, 4]
SWEEP_SIZES = [1, 2, 3, 4, 6, 8, 12, 16, 24, 32]
PAPER = {"kernel": "cosine", "criterion": "cv"}


class Sample:
    def __init__(self, n, seed, **design):
        data, self.truth = simulate(n, random_state=seed, **design)
        self.grid = self.truth.slope.index.to_numpy()
        self.y, values = data.y.to_numpy(), data.to_numpy()
        self.X, self.Z = values[:, -len(self.grid) :], values[:, 1 : -len(self.grid)]
        self.weights = np.convolve(np.diff(self.grid), [0.5, 0.5])

    def fit(self, sketch, size="cube-root", **options):
        sketching = {} if sketch == "exact" else {"sketch": sketch, "sketch_size": size}
        return pflm.fit_arrays(
            self.y, self.X, self.Z, grid=self.grid, **PAPER, **sketching, **options
        )

    def errors(self, fit):
        """The three squared errors of a fit, with this sample as the test rows."""
        slopes = np.array([fit.slope(), self.truth.slope])
        fitted, true = (slopes * self.weights) @ self.X.T
        residual = self.y - fit.intercept - fitted - self.Z @ fit.params.to_numpy()
        found = (
            ((fit.params - self.truth.params) ** 2).sum(),
            np.mean((fitted - true) ** 2),
            np.mean(residual**2),
        )
        # The excess leaves out the test rows' own noise, which at large n would swamp it.
        excess = np.mean((residual - self.y + self.truth.mean.to_numpy()) ** 2)
        return dict(zip(ERRORS, found, strict=True)) | {"excess": excess}


def main_replicate(example, v, replicate, sizes, test_rows):
    seed, design, rows = [example, int(10 * v), replicate], {"example": example, "v": v}, []
    test = Sample(test_rows, [*seed, 0], **design)
    for n in sizes:
        train = Sample(n, [*seed, n], **design)
        for sketch in SKETCHES:
            errors = test.errors(train.fit(sketch, random_state=replicate))
            rows.append(design | {"n": n, "sketch": sketch} | errors)
    return rows


def sweep_replicate(replicate, n, test_rows):
    train, test = Sample(n, [3, replicate]), Sample(test_rows, [4, replicate])
    dimension = pflm.statistical_dimension(train.y, train.X, train.Z, kernel="cosine").dimension
    trials = [("exact", 0), *itertools.product(SKETCHES[1:], SWEEP_SIZES)]
    return [
        {"sketch": sketch, "size": size, "dimension": dimension}
        | test.errors(train.fit(sketch, size, random_state=replicate))
        for sketch, size in trials
    ]


def wide_replicate(replicate, sizes, p, test_rows):
    test, rows = Sample(test_rows, [5, replicate], p=p), []
    for n in sizes:
        train = Sample(n, [6, replicate, n], p=p)
        for sketch, penalty in [*((sketch, "lasso") for sketch in SKETCHES), ("exact", "relaxed")]:
            errors = test.errors(train.fit(sketch, penalty=penalty, random_state=replicate))
            rows.append({"n": n, "sketch": sketch, "penalty": penalty} | errors)
    return rows


def collect(function, tasks, label):
    return pd.DataFrame(itertools.chain.from_iterable(run_all(function, tasks, label)))


def print_table(title, table, digits):
    table = table.map(lambda value: format(value, digits)).reset_index().astype(str)
    lines = [list(map(str, table)), ["---"] * table.shape[1], *table.to_numpy()]
    print(f"\n{title}\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n")


def draw_errors(means, path):
    figure, axes = pyplot.subplots(
        3, 3, figsize=(9, 7), sharex=True, sharey="row", layout="constrained"
    )
    for (row, error), (column, v) in itertools.product(enumerate(ERRORS), enumerate(SPACINGS)):
        ax = axes[row, column]
        for sketch, marker in zip(SKETCHES, "ox+.", strict=True):
            ax.plot(means.loc[v, sketch][error], marker=marker, fillstyle="none", label=sketch)
        ax.set_xscale("log", base=2)
        ax.set(yscale="linear" if error == "response" else "log", title=f"v = {v}" * (row == 0))
        ax.set(ylabel=f"{error}: squared error" * (column == 0), xlabel="n" * (row == 2))
    axes[0, 0].legend(frameon=False)
    figure.savefig(path, dpi=80)


def report_main(results, folder):
    means = results.groupby(["example", "v", "sketch", "n"]).mean()
    for example in (1, 2):
        draw_errors(means.loc[example], folder / f"study-example{example}.png")
    print_table("Example 1, v = 2, Gaussian sketch", means.loc[1, 2, "gaussian"], ".4g")
    for error in ("coefficients", "slope", "excess"):
        logs = np.log(means[error].unstack("n"))
        rates = logs.apply(
            lambda errors: np.polyfit(np.log(errors.index), errors, 1)[0], axis=1
        ).unstack()
        v = rates.index.get_level_values("v")
        theory = -1.0 if error == "coefficients" else -(4 + v) / (5 + v)
        print_table(f"Log-log slopes: {error}", rates.assign(theory=theory), ".2f")
    ratios = means.slope.unstack("sketch")
    ratios = ratios[SKETCHES[1:]].div(ratios.exact, axis=0)
    print_table("Slope error over the exact fit's", ratios.agg(["min", "median", "max"]), ".2f")


def report_sweep(results, folder):
    means, dimension = results.groupby(["sketch", "size"]).slope.mean(), results.dimension.median()
    ratios = (means.drop("exact") / means["exact", 0]).unstack("sketch")
    print_table(f"Slope error over the exact fit's; dimension {dimension:g}", ratios.T, ".2f")
    ax = ratios.plot(logx=True, logy=True, marker=".", figsize=(5.5, 3.4))
    ax.axvline(dimension, color="0.3", linestyle=":", label="statistical dimension")
    ax.set(xlabel="sketch size", ylabel="slope error over the exact fit's")
    ax.set_xticks(SWEEP_SIZES, SWEEP_SIZES)
    ax.legend(frameon=False)
    ax.figure.savefig(folder / "study-sweep.png", dpi=80, bbox_inches="tight")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two replicates of small sizes")
    parser.add_argument("--out", type=Path, help="where figures go; by default, the manual's")
    options, start = parser.parse_args(), time.perf_counter()
    manual = Path(__file__).parents[2] / "vignettes" / "figures"
    folder = options.out or (Path(tempfile.mkdtemp()) if options.quick else manual)
    folder.mkdir(parents=True, exist_ok=True)
    replicates, test_rows = (range(2), 1000) if options.quick else (range(50), 10_000)
    sizes = [256 * 2**k for k in range(2 if options.quick else 7)]
    settings = itertools.product((1, 2), SPACINGS, replicates, [sizes], [test_rows])
    report_main(collect(main_replicate, list(settings), "Examples"), folder)
    tasks = [(seed, sizes[:5][-1], test_rows) for seed in replicates]
    report_sweep(collect(sweep_replicate, tasks, "Sketch sizes"), folder)
    tasks = [(seed, [128, *sizes[:2]], 1000, test_rows) for seed in replicates[:20]]
    wide = collect(wide_replicate, tasks, "p > n").groupby(["n", "penalty", "sketch"]).mean()
    print_table("p = 1,000", wide, ".3f")
    print(f"\nFigures are in {folder}. It took {(time.perf_counter() - start) / 60:.1f} minutes.")


if __name__ == "__main__":
    main()
