"""The options shared by `fit` and `fit_arrays`, checked in one place."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any, Literal, TypeAlias, TypedDict

import numpy as np

from ..common.arrays import Array
from ..common.checks import as_numbers, check_choice, check_count, check_flag, penalty_grid
from ..errors import InputError, InputTypeError, shown, suggestion
from ..families import FAMILIES
from ..terms.kernels import Kernel, check_kernel

Penalties: TypeAlias = float | Sequence[float] | Array | None
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None

SKETCHES = ("gaussian", "ros", "subsample")
PENALTIES = ("lasso", "adaptive", "relaxed")
WEIGHT_KINDS = ("auto", "precision", "frequency", "sampling")
SOLVERS = {"cd": None, "ista": False, "fista": True}


class FitOptions(TypedDict, total=False):
    """The keyword arguments, for type checkers. `fit` documents them."""

    mu: Penalties
    lam: Penalties
    kernel: Kernel
    sketch: str | Array | None
    sketch_size: str | int
    solver: str
    criterion: str
    cv: Any
    groups: Any
    rule: str
    standardize: bool
    unpenalized: Any
    weights: Any
    weight_kind: str
    offset: Any
    penalty: str
    family: str | None
    missing: str
    tol: float
    max_iter: int
    random_state: Seed
    progress: bool | Literal["auto"]


@dataclass
class Options:
    """The options once checked: grids are sorted arrays, and the seed is a number."""

    mu: Array | None = None
    lam: Array | None = None
    kernel: Kernel = "auto"
    sketch: str | Array | None = None
    sketch_size: int | str = "auto"
    solver: str = "cd"
    criterion: str = "auto"
    cv: Any = 5
    groups: Any = None
    rule: str = "min"
    standardize: bool = True
    unpenalized: Any = ()
    weights: Any = None
    weight_kind: str = "auto"
    offset: Any = None
    penalty: str = "lasso"
    family: str | None = None
    missing: str = "warn"
    tol: float = 1e-6
    max_iter: int = 10_000
    random_state: int = 0
    progress: bool | str = "auto"

    def __post_init__(self) -> None:
        self.mu, self.lam = penalty_grid("mu", self.mu), penalty_grid("lam", self.lam)
        check_kernel(self.kernel)
        check_choice("solver", self.solver, SOLVERS)
        check_choice("criterion", self.criterion, ["auto", "cv", "reml"])
        check_choice("rule", self.rule, ["min", "1se"])
        check_choice("penalty", self.penalty, PENALTIES)
        if self.family is not None:
            check_choice("family", self.family, FAMILIES)
        check_choice("missing", self.missing, ["warn", "ignore", "raise"])
        check_choice("weight_kind", self.weight_kind, WEIGHT_KINDS)
        if self.weight_kind != "auto" and self.weights is None:
            raise InputError(
                f"weight_kind={self.weight_kind!r} needs weights=. Add it, or drop this."
            )
        check_flag("standardize", self.standardize)
        if not isinstance(self.progress, bool):
            check_choice("progress", self.progress, ["auto"])
        if not isinstance(self.tol, Real) or not 0 < self.tol < 1:
            raise InputError(f"tol must be a number between 0 and 1, not {shown(self.tol)}.")
        self.max_iter = min(check_count("max_iter", self.max_iter, 1), 2**62)
        if isinstance(self.cv, Real) or self.cv is None:
            self.cv = check_count("cv", self.cv, 2)
        self.random_state = _seed(self.random_state)
        self._check_sketch()

    def for_rows(self, rows: Array, total: int) -> "Options":
        """The options with a given sketch's columns cut to the rows in use."""
        if not isinstance(self.sketch, np.ndarray) or self.sketch.shape[1] == len(rows):
            return self
        if self.sketch.shape[1] != total:
            raise InputError(
                f"sketch has {self.sketch.shape[1]} columns, but the data has {total} rows."
            )
        return replace(self, sketch=self.sketch[:, rows])

    def for_solving(self) -> "Options":
        """Just what a solver reads, so that none of the caller's data is kept alive."""
        names = ("solver", "standardize", "penalty", "tol", "max_iter")
        return Options(**{name: getattr(self, name) for name in names})

    def _check_sketch(self) -> None:
        if isinstance(self.sketch_size, str):
            check_choice("sketch_size", self.sketch_size, ["auto", "cube-root"])
        else:
            self.sketch_size = check_count("sketch_size", self.sketch_size, 1)
        if isinstance(self.sketch, str):
            return check_choice("sketch", self.sketch, SKETCHES)
        if self.sketch_size != "auto":
            raise InputError(
                'sketch_size needs a random sketch: add sketch="gaussian", or drop it.'
            )
        if self.sketch is not None:
            self.sketch = as_numbers("sketch", self.sketch)
            if self.sketch.ndim != 2 or not self.sketch.size or not np.isfinite(self.sketch).all():
                raise InputError(f"sketch must be one of {SKETCHES} or a finite m x n array.")
        return None


def parse_options(given: Mapping[str, Any]) -> Options:
    known = [field.name for field in fields(Options)]
    for name in given:
        if name not in known:
            raise InputTypeError(
                f"There is no option {name!r}.{suggestion(name, known)} "
                f"The options are {', '.join(known)}."
            )
    return Options(**given)


def _seed(state: object) -> int:
    if state is None or isinstance(state, np.random.Generator):
        return int(np.random.default_rng(state).integers(2**31))
    if isinstance(state, np.random.RandomState):
        return int(state.randint(2**31 - 1))
    return check_count("random_state", state, 0)
