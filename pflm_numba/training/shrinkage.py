"""The Hessian that an elastic net or a group's norm adds at a solution.

It shrinks the active scalars, which then take less than a degree of freedom each (Zou and
Hastie, 2005; Vaiter et al., 2017). The lasso is linear there, and adds none.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..common.arrays import Array
from ..engine.groups import for_each_predictor
from ..engine.moments import entries_of
from ..engine.sparse_penalty import SparsePenalty


class Shrinkage(NamedTuple):
    """The Hessian is `diag(ridge) + root.T @ root`, on the columns of a stacked layout."""

    ridge: Array
    root: sparse.csr_array  # (direction, column)

    @classmethod
    def of(cls, penalty: SparsePenalty, coef: Array) -> "Shrinkage | None":
        """`coef` is (column, n_eta)."""
        if not (penalty.groups or penalty.l2.any()):
            return None
        n_eta, active = coef.shape[1], penalty.take(np.flatnonzero(penalty.norms(coef)))
        width, entries = 1 + (len(coef) - 1) * n_eta, entries_of(active.columns, n_eta)
        ridge, l2 = np.zeros(width), active.l2.repeat(n_eta)
        if active.groups is None:
            ridge[entries] = l2
            return cls(ridge, sparse.csr_array((0, width)))
        groups, norms = for_each_predictor(active.groups, n_eta), active.norms(coef).repeat(n_eta)
        shape, across = (len(entries), width), np.sqrt(l2 + active.thresholds.repeat(n_eta) / norms)
        roots = sparse.csr_array((groups.roots, entries[groups.members], groups.starts), shape)
        # Along a group's own direction its norm is linear, which leaves just `l2`.
        directions = roots @ np.append(0.0, coef[1:]) / norms
        places = np.arange(len(entries)), groups.members[groups.starts[:-1]]
        along = sparse.csr_array((directions, places), (len(entries),) * 2)
        correction = sparse.diags_array(across - np.sqrt(l2)) @ along @ (along.T @ roots)
        return cls(ridge, sparse.csr_array(sparse.diags_array(across) @ roots - correction))
