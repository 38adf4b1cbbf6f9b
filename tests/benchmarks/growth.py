"""How the default fit with its summary grows with the job: python tests/benchmarks/growth.py.

Each row makes one size ten times larger. Memory is the peak of NumPy's allocations.
"""

import time
import tracemalloc
import warnings

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import pflm_numba as pflm

BASE = {"rows": 5000, "points": 100, "curves": 1, "levels": 0, "classes": 0}
SIZES = {"rows": 20_000, "points": 300, "curves": 3, "levels": 200, "classes": 2}


def signals(rng, n, points):
    """Stationary curves, of which neighbouring points are alike."""
    return sliding_window_view(rng.normal(size=(n, points + 9)), 10, axis=1).mean(axis=2) * 3


def job(rows, points, curves, levels, classes):
    rng = np.random.default_rng(0)
    data = {f"X{k}": signals(rng, rows, points) for k in range(curves)}
    eta = (data["X0"] * np.sin(np.linspace(0, 4, points))).sum(axis=1) / points**0.5
    formula = "y ~ " + " + ".join(f"fn({name})" for name in data)
    if levels:
        data["g"] = rng.integers(levels, size=rows)
        formula, eta = f"{formula} + (1 | g)", eta + rng.normal(size=levels)[data["g"]]
    data["y"] = rng.normal(eta)
    if classes:
        data["y"] = np.argsort(np.argsort(data["y"])) * classes // rows
    family = "multinomial" if classes else "gaussian"
    return lambda: str(pflm.fit(formula, data, family=family).summary())


def cost(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    start = time.perf_counter()
    call()
    return np.array([time.perf_counter() - start, peak])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    job(**BASE)()  # loads the compiled loops
    for name, size in SIZES.items():
        small, large = (cost(job(**BASE | {name: factor * size})) for factor in (1, 10))
        times, (slower, larger) = f"{small[0]:.2g} to {large[0]:.2g} s", large / small
        sizes = f"{size:,} to {10 * size:,} {name}"
        print(f"| {sizes} | {times} | {slower:.1f}x | {larger:.1f}x |", flush=True)
