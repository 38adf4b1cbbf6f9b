"""Simultaneous bands for slopes on real curves: python tests/benchmarks/whole_bands.py FOLDER.

For each shape it gives how often the 95% band holds the whole slope, and the factor on the band's
width at which that would be 95%. The curves and shapes are those of known_slopes.py.
"""

import sys
import warnings
from itertools import product

import numpy as np
import pandas as pd
from known_slopes import EXPLAINED, REPLICATES, SHAPES, curve_sets
from pool import run_all

import pflm_numba as pflm


def largest_errors(X, seed):
    """Each fit's largest error along the slope, in half widths of its band."""
    warnings.simplefilter("ignore")
    rng, t, found = np.random.default_rng(seed), np.linspace(0, 1, X.shape[1]), []
    for shape, share in list(product(SHAPES, EXPLAINED)) * REPLICATES:
        slope = SHAPES[shape](t)
        mean = np.trapezoid(X * slope, t)
        fit = pflm.fit_arrays(rng.normal(mean, mean.std() * np.sqrt(1 / share - 1)), X)
        band = fit.effect("X", simultaneous=True)
        found.append((shape, ((band.estimate - slope) / (band.upper - band.estimate)).abs().max()))
    return pd.DataFrame(found, columns=["shape", "error"]).set_index("shape").error


def main(folder):
    tasks = [(X, seed) for seed, X in enumerate(curve_sets(folder))]
    errors = pd.concat(run_all(largest_errors, tasks, "sets of curves"))
    print(f"{len(tasks)} sets of curves, {len(errors)} fits\n| Slope | Coverage | Factor |")
    for name, own in [*((shape, errors[shape]) for shape in SHAPES), ("All", errors)]:
        print(f"| {name} | {np.mean(own <= 1):.0%} | {own.quantile(0.95):.2f} |")


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]) if len(sys.argv) == 2 else __doc__)
