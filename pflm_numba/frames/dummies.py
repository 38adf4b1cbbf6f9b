"""Sparse dummy coding of factors, and the rule for when a design matrix is kept sparse."""

import ast
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..common.arrays import Array

# Up to this many columns, a dense row takes at most 512 bytes, and BLAS beats sparse indexing.
MAX_ALWAYS_DENSE = 64
# A sparse product costs about twenty times as much per entry as a blocked, vectorised dense one. So
# it is faster only at a density of at most one in this many.
ENTRIES_PER_NONZERO = 20

_TREATMENTS = ("contr.treatment", "contr.SAS", "Treatment")


def is_worth_sparse(width: int, nonzeros: int) -> bool:
    """Whether a matrix of `width` columns, with up to `nonzeros` in each row, should be sparse."""
    return width > MAX_ALWAYS_DENSE and nonzeros * ENTRIES_PER_NONZERO <= width


def _as_c_call(expr: str) -> ast.Call | None:
    node = ast.parse(expr.strip(), mode="eval").body
    return node if isinstance(node, ast.Call) and ast.unparse(node.func) == "C" else None


def is_bare_c(expr: str) -> bool:
    """Whether the expression is C(g), with no contrasts or levels."""
    call = _as_c_call(expr)
    return call is not None and len(call.args) == 1 and not call.keywords


def declares_levels(expr: str) -> bool:
    """Whether the expression is a call of C() with levels=."""
    call = _as_c_call(expr)
    return call is not None and any(keyword.arg == "levels" for keyword in call.keywords)


def has_treatment_contrasts(expr: str) -> bool:
    """Whether a factor has treatment contrasts, so that each row has at most one nonzero."""
    if (call := _as_c_call(expr)) is None:
        return True
    contrasts = [*call.args[1:], *(node.value for node in call.keywords if node.arg == "contrasts")]
    return all(ast.unparse(node).startswith(_TREATMENTS) for node in contrasts)


class CodedFactor(NamedTuple):
    """A factor as integer codes, with the levels and column names that formulaic would use."""

    expr: str
    codes: Array
    levels: list[Any]

    @classmethod
    def of(cls, expr: str, labels: Any, known: list[Any] | None) -> "CodedFactor":
        column = pd.Series(labels)
        factor = column.astype("category").array if known is None else pd.Categorical(column, known)
        return cls(expr, factor.codes, list(factor.categories))

    def placeholder(self) -> pd.Categorical:
        """A two-level placeholder. formulaic gives it one column iff it drops a reference level."""
        return pd.Categorical.from_codes(np.zeros(len(self.codes), np.int8), [0, 1])

    def dummies(self, *, has_reference: bool) -> tuple[list[str], sparse.csc_array]:
        """The names of the dummy columns, and their sparse indicator matrix."""
        prefix = "T." * has_reference
        by_name = {
            f"{self.expr}[{prefix}{level}]": code
            for code, level in enumerate(self.levels)
            if code >= has_reference
        }
        column_of = np.full(len(self.levels) + 1, -1)  # the last entry is for the missing code, -1
        column_of[list(by_name.values())] = np.arange(len(by_name))
        columns = column_of[self.codes]
        rows, shape = np.flatnonzero(columns >= 0), (len(columns), len(by_name))
        return list(by_name), sparse.csc_array((np.ones(len(rows)), (rows, columns[rows])), shape)
