"""A factor's dummies as a sparse matrix built from its codes, and when a design stays sparse."""

import ast
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..common.arrays import Array

# Up to this many columns, a dense table takes at most 512 bytes a row, and BLAS beats any index.
MOST_ALWAYS_DENSE = 64
# A sparse product spends about twenty times as long on an entry as a dense one, which is blocked
# and vectorised. So it gains only where at most one entry in that many is filled.
ENTRIES_PER_FILLED = 20

_TREATMENTS = ("contr.treatment", "contr.SAS", "Treatment")


def is_worth_sparse(width: int, filled: int) -> bool:
    """For `width` columns, of which `filled` can differ from zero in one row."""
    return width > MOST_ALWAYS_DENSE and filled * ENTRIES_PER_FILLED <= width


def _call_of_c(expr: str) -> ast.Call | None:
    node = ast.parse(expr.strip(), mode="eval").body
    return node if isinstance(node, ast.Call) and ast.unparse(node.func) == "C" else None


def is_bare_c(expr: str) -> bool:
    """Whether it is C() with no contrasts or levels."""
    call = _call_of_c(expr)
    return call is not None and len(call.args) == 1 and not call.keywords


def declares_levels(expr: str) -> bool:
    """Whether it is C() with levels=."""
    call = _call_of_c(expr)
    return call is not None and any(each.arg == "levels" for each in call.keywords)


def gives_dummies(expr: str) -> bool:
    """Whether a factor of labels has at most a single 1 in each row, unlike other contrasts."""
    if (call := _call_of_c(expr)) is None:
        return True
    contrasts = [*call.args[1:], *(each.value for each in call.keywords if each.arg == "contrasts")]
    return all(ast.unparse(each).startswith(_TREATMENTS) for each in contrasts)


class Coded(NamedTuple):
    """A factor of labels, with the levels and the names that formulaic would give it."""

    expr: str
    codes: Array
    levels: list[Any]

    @classmethod
    def of(cls, expr: str, labels: Any, known: list[Any] | None) -> "Coded":
        column = pd.Series(labels)
        found = column.astype("category").array if known is None else pd.Categorical(column, known)
        return cls(expr, found.codes, list(found.categories))

    def stand_in(self) -> pd.Categorical:
        """A factor of two levels, which gets one column just if this one has a reference level."""
        return pd.Categorical.from_codes(np.zeros(len(self.codes), np.int8), [0, 1])

    def dummies(self, *, has_reference: bool) -> tuple[list[str], sparse.csc_array]:
        """Their names and values."""
        mark = "T." * has_reference
        by_name = {
            f"{self.expr}[{mark}{level}]": code
            for code, level in enumerate(self.levels)
            if code >= has_reference
        }
        places = np.full(len(self.levels) + 1, -1)  # the last is for a code of -1
        places[list(by_name.values())] = np.arange(len(by_name))
        columns = places[self.codes]
        rows, shape = np.flatnonzero(columns >= 0), (len(columns), len(by_name))
        return list(by_name), sparse.csc_array((np.ones(len(rows)), (rows, columns[rows])), shape)
