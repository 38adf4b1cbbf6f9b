"""The design matrix X = [ones, unpenalised scalars, terms' features, penalised scalars].

The two middle parts form the ridge block. Random effects have their own matrix, Z. Each column is
shifted by about its median, so that cross-products lose no digits. The ones are not shifted:
`shift[0]` is the response's median instead, where the link is the identity, and joins the offset.

With several linear predictors, a solution is (predictor, column). Inference sees it as one vector,
through a `stacked` layout in which each column but the first stands several times, as in `Moments`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

import numpy as np
from scipy import sparse

from ..common.arrays import (
    HEAD_ROWS,
    Array,
    Matrix,
    as_dense,
    blocks,
    check_allocation,
    check_memory,
)
from ..compiled.threads import map_threads
from ..design.design import Design
from ..design.model import Model
from ..engine.columns import Columns, Dense, Sparse, side_by_side
from ..engine.memory_rows import MemoryRows
from ..families.interface import Family
from ..terms.basis import Features
from .random_effects import ranef_columns

# From so many rows, a smooth is discretised on its few hundred knots, as in mgcv's `bam`.
ROWS_FOR_CODES = 4000


@dataclass(frozen=True, eq=False)
class Layout:
    """Which columns of the design matrix belong to what."""

    features: Sequence[Features]  # for each term
    unpenalized: Array  # flags, for each scalar
    intercept: bool
    family: Family
    shift: Array
    copies: int = 1  # how many times each column of X is repeated: `n_eta` if it is stacked
    # The scalars' penalty factors and groups, as in `Design`. Stacking leaves both alone.
    factors: Array | None = None
    groups: Sequence[Array] = ()

    @classmethod
    def of(cls, design: Design, features: Sequence[Features]) -> "Layout":
        width = 1 + len(design.unpenalized) + sum(len(each) for each in features if not each.random)
        layout = cls(features, design.unpenalized, design.intercept, design.family, np.zeros(width))
        layout = replace(layout, factors=design.penalty_factors, groups=design.scalar_groups)
        if not design.intercept:
            return layout
        # The median of a sparse column is nearly always zero, which leaves it sparse.
        head = design.head(HEAD_ROWS)
        shift = np.sort(layout.design_matrix(head).dense(), axis=1)[:, len(head) // 2].copy()
        shift[0] = (
            np.sort(design.family.reading.observed(head.y) - head.predictors.offset)[len(head) // 2]
            if design.family.loss.has_minimum
            else 0
        )
        for columns, each in zip(layout.terms, features, strict=True):
            shift[columns] *= not each.coded
        return replace(layout, shift=shift)

    def stacked(self) -> "Layout":
        """The layout with a column for each coefficient, of every linear predictor."""
        n_eta = self.family.loss.n_eta
        shift = np.append(self.shift[0], np.repeat(self.shift[1:], n_eta))
        return replace(self, unpenalized=self.unpenalized.repeat(n_eta), shift=shift, copies=n_eta)

    def sources(self, columns: Array) -> Array:
        """The distinct columns of X behind some stacked columns, in ascending order."""
        return np.unique((columns - 1) // self.copies + 1)

    def copies_of(self, sources: Array) -> Array:
        """All the stacked columns for some columns of X, none of which is the intercept."""
        return np.ravel(np.add.outer(1 + (sources - 1) * self.copies, np.arange(self.copies)))

    def sizes(self, coefs: Array) -> Array:
        """From (..., *axes, column) to each column's coefficient, or the norm of its several."""
        return np.linalg.norm(coefs, axis=-2) if self.family.axes else coefs

    @cached_property
    def widths(self) -> list[int]:
        return [self.copies * len(features) * (not features.random) for features in self.features]

    @cached_property
    def free(self) -> int:
        """The number of unpenalised scalars."""
        return int(self.unpenalized.sum())

    @cached_property
    def terms(self) -> list[Array]:
        """Each term's columns."""
        ends = 1 + self.free + np.cumsum([0, *self.widths])
        return [np.arange(ends[j], ends[j + 1]) for j in range(len(self.features))]

    @cached_property
    def rank(self) -> int:
        """The width of the ridge block."""
        return self.free + sum(self.widths)

    @cached_property
    def penalized(self) -> Array:
        """The columns of the penalised scalars."""
        return np.arange(1 + self.rank, len(self.shift))

    @cached_property
    def scalars(self) -> Array:
        """The column of each scalar, in the user's order."""
        columns = np.empty(len(self.unpenalized), np.int64)
        columns[self.unpenalized] = 1 + np.arange(self.free)
        columns[~self.unpenalized] = self.penalized
        return columns

    @cached_property
    def penalty_factors(self) -> Array:
        """The penalty factor of each penalised scalar."""
        factors = np.ones(len(self.unpenalized)) if self.factors is None else self.factors
        return np.asarray(factors[~self.unpenalized])

    @cached_property
    def penalized_groups(self) -> list[Array]:
        """For each group size, (group, member): positions among the penalised scalars."""
        by_size: dict[int, list[Array]] = {}
        for members in self.groups:
            if not self.unpenalized[members[0]]:
                by_size.setdefault(len(members), []).append(members)
        return [self.scalars[np.array(each)] - 1 - self.rank for each in by_size.values()]

    def appended_at(self, narrower: "Layout") -> Array:
        """Where to insert the features that were appended to the terms of a `narrower` layout."""
        ends = 1 + self.free + np.cumsum(narrower.widths, dtype=np.int64)
        return ends.repeat(np.subtract(self.widths, narrower.widths).astype(np.int64))

    def ridge(self, mus: Array | tuple[float, ...]) -> Array:
        """The ridge block's diagonal of the penalty matrix S, from each term's mu."""
        return np.repeat(np.square([0.0, *mus]), [self.free, *self.widths])

    def design_matrix(self, design: Design) -> Columns:
        """The design matrix. Adjacent dense columns are stored in one array."""
        predictors, count = design.predictors, len(design)
        special: list[Columns | None] = [None] * (len(self.features) + 3)
        for j, (features, inputs) in enumerate(zip(self.features, predictors.inputs, strict=True)):
            if features.coded and count > ROWS_FOR_CODES:
                special[2 + j] = features.as_codes(inputs)
        if not isinstance(scalars := predictors.scalars, np.ndarray):
            special[1], special[-1] = (
                self._sparse(scalars, flags) for flags in (self.unpenalized, ~self.unpenalized)
            )
        ends = np.cumsum([0, 1, self.free, *self.widths, len(self.penalized)])
        filled = [k for k in range(len(special)) if ends[k] < ends[k + 1]]
        parts: list[Columns] = []
        for columns, run in groupby(filled, special.__getitem__):
            sections = list(run)
            parts.append(columns or self._dense(design, sections, ends))
        return side_by_side(parts)

    def _sparse(self, scalars: Matrix, flags: Array) -> Sparse:
        matrix = (scalars if flags.all() else scalars[:, flags]).T
        shift = self.shift[self.scalars[flags]]
        if shift.any():
            matrix = matrix - sparse.csr_array(shift[:, None]) @ sparse.csr_array(
                np.ones((1, matrix.shape[1]))
            )
        return Sparse(matrix)

    def _dense(self, design: Design, sections: list[int], ends: Array) -> Dense:
        """The sections are the ones, the unpenalised scalars, each term, and the other scalars."""
        first, scalars = ends[sections[0]], design.predictors.scalars
        shape = (ends[sections[-1] + 1] - first, len(design))
        check_allocation(shape, "The table of features", "Use a sketch, or a Dask frame.")
        X = np.empty(shape)

        def copy_scalars(positions: Array) -> None:
            columns = self.scalars[positions]
            run = positions[-1] - positions[0] + 1 == len(positions)
            values = scalars[:, slice(positions[0], positions[-1] + 1) if run else positions]
            out = X[columns[0] - first :][: len(columns)]
            np.subtract(as_dense(values).T, self.shift[columns, None], out=out)

        for k in sections:
            out = X[ends[k] - first : ends[k + 1] - first]
            if k == 0:
                out[:] = 1.0
            elif k in (1, len(ends) - 2):
                positions = np.flatnonzero(self.unpenalized == (k == 1))
                map_threads(
                    copy_scalars,
                    [
                        positions[part]
                        for part in blocks(len(positions), 4 * len(design), multiple=8)
                    ],
                )
            else:
                self.features[k - 2].project(design.predictors.inputs[k - 2], out=out)
                out -= self.shift[ends[k] : ends[k + 1], None]
        return Dense(X)

    def rows(self, design: Design, total_weight: float, X: Columns | None = None) -> MemoryRows:
        """`X` is the design matrix, if it is already tabulated."""
        random = [j for j, features in enumerate(self.features) if features.random]
        inputs, loss = [design.predictors.inputs[j] for j in random], self.family.loss
        check_memory(
            (2, loss.n_eta, loss.n_eta, len(design)), "The rows' working weights", "Merge classes."
        )
        return MemoryRows(
            loss=loss,
            intercept=self.intercept and loss.has_level,
            X=X or self.design_matrix(design),
            Z=ranef_columns(inputs, [len(self.features[j]) for j in random], len(design)),
            y=design.y,
            weights=design.weights / total_weight,
            offset=design.predictors.offset + self.shift[0],
            groups=design.groups,
        )

    def term_coefs(self, coef: Array, effects: Array) -> list[Array]:
        """Each term's coefficients or random effects, `by_class`."""
        coef = self.family.loss.by_class(coef)
        effects = self.family.loss.by_class(effects)
        by_term = []
        for features, columns in zip(self.features, self.terms, strict=True):
            levels, effects = np.split(effects, [len(features) * features.random], axis=-1)
            by_term.append(levels if features.random else coef[..., columns])
        return by_term

    def model(self, coef: Array, effects: Array) -> Model:
        """The model whose coefficients on X are `coef`, the intercept first."""
        terms = zip(self.features, self.term_coefs(coef, effects), strict=True)
        coef = self.family.loss.by_class(coef)
        intercept = coef[..., 0] + self.shift[0] - coef[..., 1:] @ self.shift[1:]
        return Model.of(intercept, coef[..., self.scalars], terms)
