"""From the forms that earlier files and pickles have random effects and tables in, to today's.

They solved for one factor level by level, and called it absorbed. Any other had dummies, which a
posterior may still have among its columns.
"""

import numpy as np
from scipy import sparse

from ..common.arrays import Array
from ..common.fields import Saved
from ..fitting.record import Record
from ..terms.auto_kernels import SMOOTH_KERNELS
from ..terms.basis import Basis
from ..terms.kernels import is_built_in
from .matrices import save_sparse


def level_effects(saved: Saved, prior_variances: list[float]) -> Saved:
    """From a posterior's "levels" to its "random"."""
    covariances, components = saved["covariances"], saved["components"]
    count, effects = saved["effects"].shape
    sizes, vectors = np.linalg.eigh(np.nan_to_num(covariances))
    roots = vectors * np.sqrt(sizes.clip(0))[:, None] + 0 * covariances
    head = sparse.block_array(
        [[sparse.diags_array(roots[:, a, b]) for a in range(effects)] for b in range(effects)]
    )
    return {
        "components": components,
        "effects": saved["effects"].T.ravel(),
        "head": save_sparse(head),
        "links": save_sparse(np.zeros((0, count * effects))),
        "tail": np.zeros((0, 0)),
        "extra": np.zeros((0, count * effects)),
        "loadings": saved["loadings"].mT.reshape(len(saved["loadings"]), -1),
        "covariance": np.diag(np.array(prior_variances, float)[components]),
        "centre": None,
    }


def features(saved: Saved, record: Record) -> Saved:
    """From a pickle's "table" or "moments" to its "columns" or "sums"."""
    if saved["rows"]:
        return _of_table(saved, record) if "table" in saved["rows"] else saved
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


def _of_table(saved: Saved, record: Record) -> Saved:
    rows, shift, coef = dict(saved["rows"]), saved["shift"], np.array(saved["coef"])
    table, absorbed = rows.pop("table"), rows.pop("levels", None)
    places = absorbed["components"].tolist() if absorbed else []
    count, start = table.shape[1], 1 + int(record.unpenalized.sum())
    factors: list[Array] = [sparse.csr_array((0, count))]
    kept = np.ones(len(table), bool)
    for j, basis in enumerate(record.bases):
        if j in places:
            entries = (
                absorbed["multipliers"][places.index(j)],
                (absorbed["codes"], np.arange(count)),
            )
            factors.append(sparse.csr_array(entries, (len(basis), count)))
            continue
        own, start = slice(start, start + len(basis)), start + len(basis)
        if basis.random:
            factors.append(sparse.csr_array(table[own] + shift[own, None]))
            coef[..., 0] -= coef[..., own] @ shift[own]
            kept[own] = False
    rows["offset"] = rows["offset"] + shift[0]
    if record.family.loss.quadratic:  # The first column was the response, less that offset.
        rows["y"] = table[0] + rows["offset"]
    table = table[kept]
    table[0] = 1.0
    rows |= {
        "columns": [{"dense": table}],
        "factors": [{"sparse": save_sparse(sparse.vstack(factors))}],
    }
    return saved | {"rows": rows, "shift": shift[kept], "coef": coef[..., kept]}


def basis(loaded: Basis, component: Saved) -> Basis:
    """Earlier releases did not say whether a kernel was chosen. They chose among a smooth's."""
    if "is_chosen" in component["basis"] or component["criterion"] == "given":
        return loaded
    is_auto = is_built_in(loaded.kernel) and loaded.kernel in SMOOTH_KERNELS
    return loaded.as_chosen() if is_auto else loaded
