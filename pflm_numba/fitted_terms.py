"""The penalised terms of a fit, as users read them."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from .arrays import Array
from .terms.basis import Basis
from .terms.kernels import Kernel
from .terms.term import Term


@dataclass(frozen=True, eq=False, repr=False)
class FittedTerm:
    """One penalised term of a fit: a curve's, a smooth, a random effect or a ridge block.

    Attributes
    ----------
    name, label : str
        A slope's name is its curve's, and its label is ``fn(name)``. Either will find it.
    grid : ndarray, or a pandas Index of dates or durations
        Where the curves are measured, ascending; for other terms, the index of their effect.
    kernel : str or callable
        The kernel used, in a form that ``kernel=`` accepts.
    mu : float
        The smoothing parameter.
    criterion : {"given", "cv", "loo", "reml"}
        How `mu` was settled.
    edf : float
        The term's effective degrees of freedom.
    sketch_size : int or None
        None for the exact fit.
    sd : float or None
        A random effect's standard deviation; None for other terms.
    """

    name: str
    mu: float
    criterion: str
    edf: float
    _term: Term
    _basis: Basis
    _coef: Array  # (feature,), or (class, feature)
    sd: float | None = None

    @property
    def label(self) -> str:
        """Its name with ``fn()`` around a slope's, as `Fit.contributions` has it."""
        return self._term.label(self.name)

    @property
    def grid(self) -> Array | pd.Index:
        axis = self._term.axis(self._basis)
        return axis.to_numpy(copy=True) if axis.dtype.kind == "f" else axis

    @property
    def kernel(self) -> Kernel:
        return self._term.kernel_of(self._basis)

    @property
    def sketch_size(self) -> int | None:
        return self._basis.sketch_size

    def __repr__(self) -> str:
        kernel = self._term.describe(self._basis)
        return f"<Term {self.name}: {kernel}, mu={self.mu:.3g}, edf={self.edf:.1f}>"


class FittedTerms(dict[str, FittedTerm]):
    """The terms by name. A label finds one too, and spaces do not matter."""

    def get(self, name: object, default: Any = None) -> Any:
        text = str(name).replace(" ", "")
        for term in sorted(self.values(), key=lambda term: term.name != name):
            # A level's part of a slope is fn(X:g[a]) as a label, and fn(X):g[a] as in a formula.
            written = term._term.label(term._term.name) + term.name.removeprefix(term._term.name)
            if text in {each.replace(" ", "") for each in (term.name, term.label, written)}:
                return term
        return default

    def __contains__(self, name: object) -> bool:
        return self.get(name) is not None

    def __missing__(self, name: str) -> FittedTerm:
        found: FittedTerm | None = self.get(name)
        if found is None:
            raise KeyError(name)
        return found
