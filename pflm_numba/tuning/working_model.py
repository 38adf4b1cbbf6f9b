"""The least squares that the pilot tunes on: the fixed effects, and a loss's linearisation."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..options import Options
from ..problem.coupled_glm import CoupledGlm
from ..problem.glm import Glm
from ..problem.layout import RESPONSE
from ..problem.ridge import whitener
from ..problem.survey import Block, Fits, RowSurvey, Sums, Survey
from .forward_selection import forward_selection
from .level_variances import likeliest_mus
from .reml import Noise, dispersion_range

# Sums start with a column of ones and the response. The fixed effects and the terms follow.
ONES, TARGET, FIRST_FIXED = 0, 1, 2
# All scalars are fixed effects if there are this many rows for each.
ROWS_EACH = 10
# Otherwise some are selected: first among all, and later among this many runners-up.
RECONSIDERED = 300
# The prior precision that keeps a standardised fixed effect finite, should it separate outcomes.
VAGUE = 1e-3


class Terms(NamedTuple):
    """All terms as chosen so far, side by side."""

    directions: Block  # of the table
    root: Array  # (direction, feature)
    ridge: Array


class WorkingModel:
    def __init__(self, survey: Survey, options: Options) -> None:
        self.survey, self.data, self.layout = survey, survey.data, survey.data.layout
        scalars, no_lasso = self.layout.penalized, options.lam is not None and not options.lam.any()
        room = min(self.data.observations / ROWS_EACH, self.data.rank / 2)
        self.selects = not no_lasso and len(scalars) > room
        self.controls = scalars[:0] if self.selects else scalars
        self.candidates = scalars
        self.restart()

    def restart(self) -> None:
        """Linearise the loss near the data, as if nothing had been fitted."""
        # For all rows' fit, then for each fold's once they have their own. Least squares has none.
        self.points, self.has_stepped = self.survey.start(), False

    @property
    def fixed(self) -> Array:
        """The columns of the table that are held as fixed effects."""
        return np.concatenate([1 + np.arange(self.layout.free), self.controls])

    @property
    def noise(self) -> Noise:
        freedom = max(self.data.observations - self.layout.intercept - len(self.fixed), 1)
        return Noise(self.data.mass, freedom, dispersion_range(self.data))

    def _unpenalised(self, count: int) -> Array:
        """The columns of the sums that hold the intercept and the first `count` fixed effects."""
        fixed = FIRST_FIXED + np.arange(count)
        return np.append(ONES, fixed) if self.layout.intercept else fixed

    def sums(self, terms: list[Block], *, by_fold: bool) -> Sums:
        leading = Block(np.concatenate([RESPONSE, self.fixed]))
        return self.survey.sums([leading, *terms], self.points, by_fold=by_fold)

    def without_fixed(self, sums: Sums, terms: list[Block]) -> Sums:
        """The sums of [response, terms], with the fixed effects partialled out."""
        columns = np.arange(FIRST_FIXED + len(self.fixed), sums.train.shape[1])
        held = self._unpenalised(len(self.fixed))
        left = sums.residuals(np.append(TARGET, columns), Block(held), np.zeros(len(held)))
        start, squares = 0, sums.train[0].diagonal()[columns]
        for term in terms:
            shift = self.layout.shift[term.columns] @ term.matrix
            own, start = np.arange(start, start + len(shift)), start + len(shift)
            _silence_rounding(left, 1 + own, squares[own].sum(), shift @ shift)
        return left

    def _whitener(self, sums: Array, terms: Terms, fixed: int) -> Array:
        """A `whitener` of the first `fixed` effects and the terms, for the columns of `sums`."""
        unpenalised = self._unpenalised(fixed)
        directions = np.arange(len(sums) - len(terms.root), len(sums))
        joined = Block.joined([Block(unpenalised), Block(directions, terms.root)])
        columns, mix = joined.columns, joined.matrix
        gram = mix.T @ sums[np.ix_(columns, columns)] @ mix
        white = whitener(gram, np.append(np.zeros(len(unpenalised)), terms.ridge))
        result = np.zeros((len(white), len(sums)))
        result[:, columns] = white @ mix.T
        return result

    def update(self, sums: Sums, terms: Terms, *, select: bool) -> bool:
        """Take a Newton step, and `select` the controls anew. Returns whether anything changed."""
        select = select and self.selects
        if not (select or self.points):
            return False
        points = self.points  # where `sums` were linearised
        on_table = Block.joined([Block(self.fixed), terms.directions])
        moved = bool(self.points) and self._newton_step(sums, terms, on_table)
        if not select:
            return moved
        moments = self.survey.moments(points)
        white = self._whitener(sums.train[0], terms, self.layout.free)
        whitening, scalars = on_table.matrix @ white[:, FIRST_FIXED:].T, self.candidates
        shares = moments.block(on_table.columns, np.concatenate([RESPONSE, scalars]), whitening)
        kept, ranked = forward_selection(moments, scalars, shares, self.data)
        moved |= not np.array_equal(kept, self.controls)
        self.controls, self.candidates = (
            kept,
            np.union1d(kept, ranked[: RECONSIDERED * self.layout.copies]),
        )
        return moved

    def _features(self, terms: Terms) -> Array:
        assert self.data.rows
        # Sparse, since a random effect's many dummies are their own features.
        mix = sparse.csr_array((terms.directions.matrix @ terms.root).T)
        values = self.data.rows.table[terms.directions.columns]
        return np.asarray(
            (mix if mix.nnz < mix.shape[0] * mix.shape[1] / 20 else mix.toarray()) @ values
        )

    def glm(self, terms: Terms) -> Glm:
        """The model with its own loss: the terms' features, and then the fixed effects."""
        rows = self.data.rows
        assert rows
        layout, mass = self.layout, self.data.mass
        if not layout.family.coupled:
            columns = np.vstack([self._features(terms), rows.table[self.fixed]])
            columns -= (columns @ rows.weights)[:, None] * layout.intercept
            vague = VAGUE * np.square(columns[len(terms.ridge) :]) @ rows.weights / mass
            return rows.glm(layout, columns, np.append(terms.ridge, vague), mass)
        # A feature may mix the linear predictors, so it is no column of values.
        mixed = Block(terms.directions.columns, terms.directions.matrix @ terms.root)
        joined = Block.joined([mixed, Block(self.fixed)])
        columns = rows.moments(layout.intercept).centred(layout.sources(joined.columns))
        vague = VAGUE * self.data.moments.deviations[self.fixed] ** 2 / mass
        glm = rows.glm(layout, columns, np.append(terms.ridge, vague), mass)
        assert isinstance(glm, CoupledGlm)
        return replace(glm, mix=joined.matrix[np.argsort(joined.columns)])

    def tune_levels(self, terms: Terms, allowed: list[Array | None]) -> float:
        """Move the absorbed effects' mu to the likeliest. Returns the largest change, in logs."""
        rows, survey = self.data.rows, self.survey
        assert rows and rows.levels and isinstance(survey, RowSurvey)
        response, absorber, _ = next(survey.absorbing(self.points[:1], by_fold=False))
        ones = np.ones((int(self.layout.intercept), len(response)))
        table = np.vstack([response, ones, rows.table[self.fixed], self._features(terms)])
        ridge = np.append(np.zeros(len(ones) + len(self.fixed)), terms.ridge)
        mus = likeliest_mus(absorber, table, ridge, allowed, self.noise)
        self.survey = survey.with_levels(replace(rows.levels, mus=mus))
        self.data = self.survey.data
        return float(np.abs(np.log(mus / rows.levels.mus)).max())

    def _newton_step(self, sums: Sums, terms: Terms, on_table: Block) -> bool:
        """Move each set of training rows' linearisation to its fit, unless all are there."""
        whites = [self._whitener(train, terms, len(self.fixed)) for train in sums.train]
        pairs = zip(whites, sums.train, strict=True)
        coefs = np.array([white.T @ (white @ train[TARGET]) for white, train in pairs])
        fits = Fits(coefs[:, ONES], coefs[:, FIRST_FIXED:] @ on_table.matrix.T, on_table.columns)
        moved = self.survey.moved(self.points, fits)
        self.points, self.has_stepped = moved or self.points, True
        return bool(moved)


def _silence_rounding(left: Sums, own: Array, spread: float, centre: float) -> None:
    """Where the columns `own` vary by rounding alone, make them noise that explains nothing.

    `spread` and `centre` are sums of squares: theirs before any partialling, and their shifts'.
    """
    if left.train[0, own, own].sum() <= 1e-13 * spread + 1e-24 * centre:
        for sums in left:
            sums[:, own] = sums[:, :, own] = 0.0
            sums[:, own, own] = spread + centre
