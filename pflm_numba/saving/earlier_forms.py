"""Migrating the random effects, design matrices and bases of earlier files and pickles.

Earlier releases eliminated one grouping factor level by level, and called it absorbed. Any other
factor had dummy columns, which an old posterior may still have among its own.
"""

import numpy as np
from scipy import sparse

from ..common.arrays import Array
from ..common.fields import Saved
from ..fitting.record import Record
from ..terms.auto_kernels import SMOOTH_KERNELS
from ..terms.basis import Basis
from ..terms.kernels import is_built_in
from ..training.observed import Solution
from .matrices import save_sparse


def migrate_ranef(saved: Saved, prior_variances: list[float]) -> Saved:
    """Convert a posterior's old field "levels" to the field "random"."""
    covariances, components = saved["covariances"], saved["components"]
    n_levels, n_effects = saved["effects"].shape
    eigenvalues, vectors = np.linalg.eigh(np.nan_to_num(covariances))
    roots = vectors * np.sqrt(eigenvalues.clip(0))[:, None] + 0 * covariances
    head = sparse.block_array(
        [[sparse.diags_array(roots[:, a, b]) for a in range(n_effects)] for b in range(n_effects)]
    )
    return {
        "components": components,
        "effects": saved["effects"].T.ravel(),
        "head": save_sparse(head),
        "links": save_sparse(np.zeros((0, n_levels * n_effects))),
        "tail": np.zeros((0, 0)),
        "extra": np.zeros((0, n_levels * n_effects)),
        "loadings": saved["loadings"].mT.reshape(len(saved["loadings"]), -1),
        "covariance": np.diag(np.array(prior_variances, float)[components]),
        "centre": None,
    }


def migrate_features(saved: Saved, record: Record) -> Saved:
    """Convert a pickle's old fields "table" or "moments" to "columns" or "sums"."""
    if saved["rows"]:
        return _migrate_design_matrix(saved, record) if "table" in saved["rows"] else saved
    if not (moments := saved.get("moments")):
        return saved
    mean = np.insert(moments["mean"], 1, 1.0)
    matrix = np.insert(np.insert(moments["matrix"], 1, 0.0, 0), 1, 0.0, 1) + np.outer(mean, mean)
    sums = {
        "matrix": matrix,
        "with_levels": matrix[:0],
        "level_gram": save_sparse(np.zeros((0, 0))),
    }
    return saved | {"sums": sums, "spread": np.array([mean[1:], moments["deviations"]])}


def _migrate_design_matrix(saved: Saved, record: Record) -> Saved:
    """Split the old dense design matrix into X and the sparse Z of the random effects."""
    rows, shift, coef = dict(saved["rows"]), saved["shift"], np.array(saved["coef"])
    X, absorbed = rows.pop("table"), rows.pop("levels", None)
    absorbed_components = absorbed["components"].tolist() if absorbed else []
    n_rows, start = X.shape[1], 1 + int(record.unpenalized.sum())
    Z_blocks: list[Array] = [sparse.csr_array((0, n_rows))]
    kept = np.ones(len(X), bool)
    for j, migrate_basis in enumerate(record.bases):
        if j in absorbed_components:
            entries = (
                absorbed["multipliers"][absorbed_components.index(j)],
                (absorbed["codes"], np.arange(n_rows)),
            )
            Z_blocks.append(sparse.csr_array(entries, (len(migrate_basis), n_rows)))
            continue
        block, start = slice(start, start + len(migrate_basis)), start + len(migrate_basis)
        if migrate_basis.random:
            Z_blocks.append(sparse.csr_array(X[block] + shift[block, None]))
            coef[..., 0] -= coef[..., block] @ shift[block]
            kept[block] = False
    rows["offset"] = rows["offset"] + shift[0]
    if record.family.loss.quadratic:  # The first column was the response, less that offset.
        rows["y"] = X[0] + rows["offset"]
    X = X[kept]
    X[0] = 1.0
    rows |= {
        "columns": [{"dense": X}],
        "factors": [{"sparse": save_sparse(sparse.vstack(Z_blocks))}],
    }
    return saved | {"rows": rows, "shift": shift[kept], "coef": coef[..., kept]}


def counts(record: Record, solution: Solution | None) -> Saved:
    """Each row's frequency and trials, which earlier pickles held only as their product."""
    ones = np.ones(record.nobs)
    if not solution or not (rows := solution.data.in_memory):
        return {"copies": ones, "trials": None}
    weights = (rows.weights * solution.data.weighting.total).round(6)
    is_whole = record.settings.weight_kind == "frequency" and not (weights % 1).any()
    if record.recipe.response.has_trials:
        return {"copies": ones, "trials": weights.round().clip(1)}
    is_rate = record.family.reading.takes_rates and (rows.y % 1).any()
    return {"copies": weights if is_whole and not is_rate else ones, "trials": None}


def migrate_basis(loaded: Basis, component: Saved) -> Basis:
    """Infer `is_chosen`, which earlier releases did not save. They chose among `SMOOTH_KERNELS`."""
    if "is_chosen" in component["basis"] or component["criterion"] == "given":
        return loaded
    is_auto = is_built_in(loaded.kernel) and loaded.kernel in SMOOTH_KERNELS
    return loaded.as_chosen() if is_auto else loaded
