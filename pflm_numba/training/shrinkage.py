"""The curvature that an elastic net or a group's norm adds at a solution.

It shrinks the scalars that are in, and so they spend less than a degree of freedom each (Zou and
Hastie, 2005; Vaiter and others, 2017). The lasso is straight there, and adds none.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..common.arrays import Array
from ..engine.groups import for_each_predictor
from ..engine.moments import entries_of
from ..engine.sparse_penalty import SparsePenalty


class Shrinkage(NamedTuple):
    """It is `diag(ridge) + root.T @ root`, on the columns of a stacked layout."""

    ridge: Array
    root: sparse.csr_array  # (direction, column)

    @classmethod
    def of(cls, sparsity: SparsePenalty, coef: Array) -> "Shrinkage | None":
        """`coef` is (column, depth)."""
        if not (sparsity.groups or sparsity.l2.any()):
            return None
        n_eta, own = coef.shape[1], sparsity.take(np.flatnonzero(sparsity.norms(coef)))
        width, entries = 1 + (len(coef) - 1) * n_eta, entries_of(own.columns, n_eta)
        ridge, l2 = np.zeros(width), own.l2.repeat(n_eta)
        if own.groups is None:
            ridge[entries] = l2
            return cls(ridge, sparse.csr_array((0, width)))
        groups, norms = for_each_predictor(own.groups, n_eta), own.norms(coef).repeat(n_eta)
        shape, across = (len(entries), width), np.sqrt(l2 + own.thresholds.repeat(n_eta) / norms)
        roots = sparse.csr_array((groups.roots, entries[groups.members], groups.starts), shape)
        # Along a group's own direction its norm is straight, which leaves just `l2`.
        directions = roots @ np.append(0.0, coef[1:]) / norms
        places = np.arange(len(entries)), groups.members[groups.starts[:-1]]
        along = sparse.csr_array((directions, places), (len(entries),) * 2)
        eased = sparse.diags_array(across - np.sqrt(l2)) @ along @ (along.T @ roots)
        return cls(ridge, sparse.csr_array(sparse.diags_array(across) @ roots - eased))
