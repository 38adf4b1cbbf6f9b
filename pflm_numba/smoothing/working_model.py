"""The model that tuning fits: the terms, the random effects, and some scalars as fixed effects."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..common.arrays import Array
from ..common.shared import UNSHARED, Shared
from ..compiled.newton import MAX_STEPS
from ..compiled.threads import map_threads
from ..design.options import Options
from ..engine.columns import Block
from ..engine.memory_rows import MemoryRows
from ..engine.moments import RESPONSE, Moments, entries_of
from ..engine.newton import line_search, no_worse_than
from ..engine.noise import Noise
from ..engine.prior import RandomEffects
from ..engine.products import CrossProducts, Summed
from ..engine.rows import Point, Quadratic, Query, Task
from ..families.distribution import Distribution, ShapeEvidence
from ..terms.training import Candidates
from ..training.copies import Copies
from ..training.observed import TrainingData
from .forward_selection import forward_selection
from .laplace import Laplace
from .menu import Menu, Request
from .spherical import Linearised, Setting

# The rule of ten: a coefficient needs no prior where there are this many rows for each.
ROWS_EACH = 10
# Scalars are selected first among all, and later among this many runners-up, which spares a pass.
RECONSIDERED = 300
# The prior precision that keeps a standardised fixed effect finite, should it separate outcomes.
VAGUE = 1e-3
NO_INTERCEPT = 1e100  # and the precision that keeps the intercept at zero, in a model without one
# Up to this many entries, all their products cost less than asking the rows for some several times.
MOST_SUMMED = 400


def must_select(data: TrainingData, count: int) -> bool:
    """Whether so many coefficients of scalars are too many to hold them all as fixed effects."""
    return count > min(data.observations / ROWS_EACH, data.rank / 2)


class WorkingModel:
    def __init__(
        self,
        data: TrainingData,
        options: Options,
        requests: list[Request],
        offers: list[Candidates],
        copies: Copies,
        shared: Shared = UNSHARED,
    ) -> None:
        assert data.rows
        self.distinct, self.design_effect, self.shared = (
            copies.distinct,
            copies.design_effect,
            shared,
        )
        self.data, self.rows, self.layout, self.ranef = data, data.rows, data.layout, data.ranef
        self.distribution = self.layout.family.distribution
        self.n_eta, scalars = data.rows.loss.n_eta, self.layout.penalized
        no_lasso = options.lam is not None and not options.lam.any()
        self.selects = not no_lasso and must_select(data, len(scalars) * self.n_eta)
        self.controls, self.candidates = scalars[:0] if self.selects else scalars, scalars
        self.level_mus = [requests[j].mus for j in self.ranef.components]
        self._summed: tuple[Quadratic, CrossProducts] | None = None
        # A generalised linear model starts near the data, where there is no point to step from.
        self.starts_at_point = not self.rows.loss.starts_near_data
        null = Query(self.rows.null().point, exact=True) if self.starts_at_point else None
        self.start = self.rows.evaluate(null) if null else self.rows.start()
        terms = [j for j, columns in enumerate(self.layout.terms) if len(columns)]
        self.products(self.start)  # once, for all the threads
        self.menus = map_threads(lambda j: self._menu(j, offers[j], requests[j].mus), terms)

    @property
    def fixed(self) -> Array:
        """The columns of the table that are held as fixed effects, after the ones."""
        return np.concatenate([np.arange(1 + self.layout.free), self.controls])

    @property
    def noise(self) -> Noise:
        data, fixed = self.data, self.layout.intercept + (len(self.fixed) - 1) * self.n_eta
        limits = data.dispersion_limits
        if self.ranef:  # Their standard deviations are reported, in the unit that intervals use.
            limits = self.distribution.dispersion(0.0), self.distribution.dispersion(np.inf)
        size, count = (
            data.effective_size / self.design_effect,
            data.observations / self.design_effect,
        )
        return Noise(size, max(count - fixed, 1), limits)

    def price(self, setting: Setting) -> float:
        return sum(menu.prices[k] for menu, k in zip(self.menus, setting.kernels, strict=True))

    def products(self, approx: Quadratic, reach: float = np.inf) -> CrossProducts:
        """The table's. A fit that is to `reach` no other setting has no use for them all."""
        width = 1 + self.layout.rank + len(self.controls)
        is_large = width * self.n_eta > MOST_SUMMED and self.layout.rank > width / 2
        if reach == 1 or self.selects or is_large:
            return approx.products
        if not self._summed or self._summed[0] is not approx:
            self._summed = approx, approx.products.summed()
        return self._summed[1]

    def beside_fixed(
        self, products: CrossProducts, block: Block, ranef: RandomEffects
    ) -> tuple[Array, float]:
        """The moments of [response, block], with the fixed and random effects regressed out.

        Also the block's sum of squares before that.
        """
        count = len(self.fixed)
        sums = products.restricted([Block(self.fixed), block]).summed()
        moments = Moments(sums, ranef, self.rows.intercept)
        own = np.append(RESPONSE, entries_of(count + np.arange(block.width), self.n_eta))
        left = moments.block(own, own)
        if len(held := entries_of(np.arange(1, count), self.n_eta)):
            shares = moments.cholesky(held, np.zeros(len(held))).forward(moments.block(held, own))
            left -= shares.T @ shares
        return left, float(sums.squares[count * self.n_eta :].sum())

    def _menu(self, j: int, offer: Candidates, allowed: Array | None) -> Menu:
        columns = self.layout.terms[j]
        left, squares = self.beside_fixed(self.products(self.start), Block(columns), self.ranef)
        shift = self.layout.shift[columns]
        rounding = 1e-13 * squares + 1e-24 * float(shift @ shift)
        return Menu.of(j, columns, offer, allowed, left, rounding, self.noise, self.shared)

    def linearised(self, approx: Quadratic, setting: Setting, reach: float = 1.0) -> Linearised:
        """With the components that matter until each mu is divided by `reach`."""
        chosen = zip(self.menus, setting.kernels, setting.mus, strict=True)
        blocks = [Block(self.fixed), *(menu.block(k, mu / reach) for menu, k, mu in chosen)]
        vague = VAGUE * (not self.rows.loss.quadratic) / self.data.effective_size
        vague *= self.distribution.dispersion(1.0) / self.rows.loss.unit**2
        ridge = vague * self.data.spread.deviations[self.fixed] ** 2
        ridge[0] = 0.0 if self.rows.intercept else NO_INTERCEPT
        return Linearised(
            approx, self.products(approx, reach), blocks, ridge, self.ranef, self.noise
        )

    def fitted(
        self, setting: Setting, here: Quadratic, no_step: float, reach: float = 1.0
    ) -> Laplace:
        """By Newton's method from `here`, until the root mean square of a step is below `no_step`.

        That is about the share by which the rows' weights are then out of date.
        """
        linearised = self.linearised(here, setting, reach)
        if isinstance(self.rows, MemoryRows) and not isinstance(linearised.table_products, Summed):
            linearised.columns = self.rows.restricted(linearised.blocks).packed().X
        # A pooled curvature gives the likelihood, but its steps would converge slowly.
        pools = self.rows.loss.pools_curvature
        for _ in range(MAX_STEPS):
            laplace = Laplace.of(linearised, setting)
            if self.rows.loss.quadratic:
                break
            if here is self.start and not self.starts_at_point:
                task = no_worse_than(self.rows.null(), Query(laplace.point, exact=True))
            else:
                quadratic_form = here.products.quadratic_form(*laplace.point.less(here.point))
                if quadratic_form <= no_step**2 * here.information:
                    break
                task = _towards(here, laplace.point, quadratic_form, exact=not pools)
            if (there := self.rows.run([task])[0]) is here:
                break
            here = there
            linearised = replace(linearised, approx=here, table_products=self.products(here, reach))
        if here.query.exact or self.rows.loss.quadratic:
            return laplace
        here = self.rows.evaluate(here.query._replace(exact=True))
        pooled = replace(linearised, approx=here, table_products=self.products(here, reach))
        return Laplace.of(pooled, setting)

    def select(self, laplace: Laplace) -> bool:
        """Select the controls anew, beside the terms as they are. Returns whether they changed."""
        free, n_eta, linearised = self.layout.free, self.n_eta, laplace.linearised
        chosen = [Block(np.arange(1 + free)), *linearised.blocks[1:], Block(self.candidates)]
        ranef = self.ranef.with_root(laplace.setting.root)
        moments = Moments(laplace.approx.products.restricted(chosen), ranef, self.rows.intercept)
        ridge = np.append(np.zeros(free), laplace.spherical.scales**-2).repeat(n_eta)
        head, scalars = np.split(np.arange(1, moments.width), [len(ridge)])
        shares = moments.cholesky(head, ridge).forward(
            moments.block(head, np.append(RESPONSE, scalars))
        )
        found = forward_selection(moments, scalars, shares, self.data, self.design_effect)
        kept, ranked = (self.candidates[(each - 1 - len(ridge)) // n_eta] for each in found)
        kept, before = np.unique(kept), self.controls
        self.controls, self.candidates = kept, np.union1d(kept, ranked[: RECONSIDERED * n_eta])
        return not np.array_equal(kept, before)

    def reshape(self, laplace: Laplace) -> tuple[Quadratic, float]:
        """Give the loss its likeliest shape at a fit.

        Returns the new loss there, and the share by which the rows' weights have changed.
        """
        query, before = Query(laplace.point, exact=True), self.distribution
        evidence = self.rows.total(partial(_evidence, before, query, self.data.effective_size))
        fixed = self.layout.intercept + len(self.fixed) - 1
        edf = fixed + laplace.term_edf.sum() + laplace.ranef_edf.trace()
        self.distribution = evidence.best(evidence.spent(edf, self.design_effect))
        self.rows = self.rows.with_loss(self.distribution.loss)
        return self.rows.evaluate(query), evidence.change(before, self.distribution)


def _towards(
    here: Quadratic, goal: Point, quadratic_form: float, *, exact: bool
) -> Task[Quadratic]:
    """The penalty has changed since `here` was found, but the step shows its slope on the way."""
    rate = 2 * (here.score.dot(goal.less(here.point)) - quadratic_form)
    ceiling, step = here.deviance + here.rounding, goal.less(here.point)
    return (
        yield from line_search(
            here.query._replace(exact=exact),
            goal,
            ceiling,
            2 * quadratic_form,
            lambda at: rate * at.less(here.point).dot(step) / max(step.dot(step), 1e-300),
        )
    ) or here


def _evidence(
    distribution: Distribution, query: Query, size: float, rows: MemoryRows
) -> ShapeEvidence:
    return distribution.shape_evidence(rows.y, rows.evaluate(query).eta[0], size * rows.weights)
