"""Filling Numba's cache, by small fits that between them call every compiled loop."""

import sys
import warnings
from functools import partial
from typing import Any

import numpy as np

from .api import fit
from .compiled.jit import cache_folder
from .compiled.threads import compile_launchers
from .terms.hadamard import fwht
from .terms.kernels import Gaussian
from .training.layout import ROWS_FOR_CODES

_LASSO = "fn(X) + z1 + ... + z5"
_SOLVERS: list[dict[str, Any]] = [{}, {"solver": "fista"}, {"l1_ratio": 0.5}]
_OF_COUNTS = ("poisson", "gamma", "negbin", "multinomial", "ordinal", "quantile")
_MODELS: list[tuple[str, dict[str, Any]]] = [
    *((f"y ~ {_LASSO}", options) for options in _SOLVERS),
    *((f"e ~ {_LASSO}", {"family": "binomial", **options}) for options in _SOLVERS),
    *((f"k ~ {_LASSO}", {"family": name}) for name in _OF_COUNTS),
    (f"Surv(k, e) ~ {_LASSO}", {}),
    ("y ~ fn(X)", {"sketch": "ros", "kernel": Gaussian()}),
    ("y ~ gp(X)", {}),
    ("y ~ s(z1) + s(z2, z3) + fn(X) + (1 | h)", {}),
    ("y ~ z1 + (1 | g) + (1 | h)", {}),
    ("y ~ z1 + C(g)", {}),
    ("e ~ group(z1 + z2) + z3", {"family": "binomial"}),
    ("y ~ z1 + group(C(g)) + group(C(h))", {}),
]


def _sample() -> dict[str, Any]:
    rng, rows = np.random.default_rng(0), ROWS_FOR_CODES + 1
    X, Z = rng.normal(size=(rows, 20)).cumsum(axis=1), rng.normal(size=(5, rows))
    y = X.mean(axis=1) / 4 + Z[0] + rng.normal(size=rows)
    data = {"X": X, "y": y, "e": y > Z[4], "k": 1 + np.digitize(y, [-1, 1])}
    data |= {"g": np.arange(rows) % 300, "h": rng.integers(100, size=rows)}
    return data | {f"z{k + 1}": z for k, z in enumerate(Z)}


def precompile() -> int:
    """Compile with a progress bar. Returns the exit status, which is 1 if nothing can be kept."""
    from tqdm.auto import tqdm

    if not (folder := cache_folder()):
        print("Numba can write no cache. Set NUMBA_CACHE_DIR to a folder.", file=sys.stderr)
        return 1
    data = _sample()

    def summarise(formula: str, options: dict[str, Any]) -> None:
        str(fit(formula, data, progress=False, **options).summary())

    steps = [partial(summarise, *model) for model in _MODELS]
    with warnings.catch_warnings(action="ignore"):
        for step in tqdm([*steps, partial(fwht, np.ones(2**20)), compile_launchers], "Compiling"):
            step()
    print(f"The compiled loops are in {folder}.")
    return 0
