"""gp(X, W, z): a nonlinear function of whole curves and of columns, by kernel ridge regression."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from ..common.arrays import Array, evenly_spaced
from ..common.fields import ByKind, Fields, ListOf, Saved
from ..curves.curve import Curve
from ..curves.transforms import Snv, Transform
from ..errors import InputError, warn
from ..formula.arguments import Argument
from ..formula.term_calls import Syntax, TermCall, read_arguments
from ..frames.column_names import numbered_after
from ..frames.columns import holds_curves
from ..frames.tables import Table
from .arguments import check_curve, lazy_refusal, read_curve
from .basis import Basis
from .column import Column
from .drawing import literal
from .gp_basis import RowBasis
from .gp_learning import EXACT_ROWS, row_basis
from .kernels import Kernel
from .landmarks import Arguments
from .term import ColumnUses, Effect, Term, TermValues
from .training import Budget, Candidates, TrainingRows
from .views import VIEWS, Blend, Similarity, View

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Two rows are about sqrt(2) apart. Every view is tried with the usual length scale and with the
# linear kernel, written as infinity. The better ones are then tried with neighbouring lengths.
LENGTHS, USUAL_LENGTH = (0.1, 0.3, 1.0, 3.0, 10.0, math.inf), 3.0
# If a trial basis is too small to choose mu on, it grows to the first of these, provided that the
# design matrix stays within the second.
MOST_TRIED, MOST_CELLS = 1500, 3 * 10**7
DRAWN_ROWS = 200


@dataclass(frozen=True, eq=False)
class GaussianProcess(Term):
    """Its inputs are its arguments' values, side by side."""

    kind = "gp"
    syntax = Syntax("gp(X), gp(X, W, z) or gp(snv(X))", ("grid", "kernel", "mu"), read_arguments)
    basis_class = RowBasis
    identifies_rows = sketches = tuned_by_rows = True
    exact_rows = EXACT_ROWS
    saved: ClassVar[Fields] = {
        "arguments": ListOf(ByKind({"curve": Curve.saved, "column": Column.saved}))
    }

    arguments: list[Curve | Column]

    @classmethod
    def of(
        cls, call: TermCall, data: Table, scope: Mapping[str, Any], reserved_columns: set[str]
    ) -> Self:
        grid, given = call.options.get("grid"), list(dict.fromkeys(call.arguments))
        reserved_columns = reserved_columns | {argument.name for argument in given}
        term = cls._of(
            [
                Column.of(argument, cls.kind, data, scope)
                if _is_column(argument, data)
                else Curve.of(argument, grid, data, scope, reserved_columns)
                for argument in given
            ]
        )
        for option in ("grid", "kernel") if not term.curves else ():
            if option in call.options and not isinstance(call.options[option], Blend):
                raise InputError(f"{option}= is for curves, but {term.name} takes none. Drop it.")
        return term

    @classmethod
    def _of(cls, arguments: list[Curve | Column]) -> Self:
        name = f"gp({', '.join(argument.text for argument in arguments)})"
        return cls(name, [name for argument in arguments for name in argument.columns], arguments)

    def check_columns(self, uses: ColumnUses) -> None:
        for curve in self.curves:
            check_curve(curve, uses)
        super().check_columns(uses)

    @property
    def identity(self) -> tuple[str, ...]:
        return (self.kind, *sorted(argument.text for argument in self.arguments))

    @property
    def width(self) -> int:
        return sum(argument.width for argument in self.arguments)

    def read(self, data: Table, scope: Mapping[str, Any]) -> TermValues:
        inputs = [
            read_curve(argument, data, scope)
            if isinstance(argument, Curve)
            else argument.read(data)
            for argument in self.arguments
        ]
        return TermValues.joined(inputs)

    @property
    def curves(self) -> list[Curve]:
        return [argument for argument in self.arguments if isinstance(argument, Curve)]

    @property
    def curve_spans(self) -> list[slice]:
        pairs = zip(self.arguments, self._by_argument(np.arange(self.width)), strict=True)
        return [slice(at[0], at[-1] + 1) for each, at in pairs if isinstance(each, Curve)]

    def input_name(self, position: int) -> str:
        inputs = [(each, k) for each in self.arguments for k in range(each.width)]
        argument, within = inputs[position]
        return argument.input_name(within)

    def with_curves(self, change: Callable[[Curve], Curve]) -> Self:
        changed = [change(each) if isinstance(each, Curve) else each for each in self.arguments]
        return replace(self, arguments=changed)

    def _by_argument(self, values: Array) -> list[Array]:
        ends = np.cumsum([argument.width for argument in self.arguments])
        return np.split(values, ends[:-1], axis=-1)

    def check_kernel(self, kernel: object) -> None:
        if not isinstance(kernel, Blend):
            super().check_kernel(kernel)

    def takes(self, kernel: Kernel) -> bool:
        return bool(self.curves) or isinstance(kernel, Blend)

    def kernels(self, asked: Kernel, rows: TrainingRows) -> list[Kernel]:
        if isinstance(asked, Blend):
            return [asked]
        if not isinstance(asked, Hashable):
            asked = partial(asked)
        views = self._views() if asked == "auto" or not self.curves else [View(kernel=asked)]
        lengths = (USUAL_LENGTH, math.inf)
        return [Blend((Similarity(view, length),)) for view in views for length in lengths]

    def _views(self) -> list[View]:
        """The views that differ from each other on these curves."""
        distinct: dict[tuple[View, ...], View] = {}
        for view in VIEWS:
            seen = tuple(
                view.on(curve.points)._replace(snv=False)
                if curve.transforms[-1:] == [Snv()]
                else view.on(curve.points)
                for curve in self.curves
            )
            distinct.setdefault(seen, view)
        return list(distinct.values())

    def neighbours(self, kernel: Kernel) -> list[Kernel]:
        assert isinstance(kernel, Blend)
        (part,) = kernel.parts
        near = [pair[pair[0] == part.length] for pair in pairwise(LENGTHS) if part.length in pair]
        return [Blend((part._replace(length=length),)) for length in near]

    def blended(self, kernels: list[Kernel], weights: Array, among: list[Kernel]) -> Kernel:
        def only(kernel: Kernel) -> Similarity:
            assert isinstance(kernel, Blend)
            return kernel.parts[0]

        pairs = zip(map(only, kernels), weights.tolist(), strict=True)
        parts = tuple(part._replace(share=weight) for part, weight in pairs)
        return Blend(parts, looks=len({only(kernel).view for kernel in among}))

    def learn(self, kernel: Kernel, rows: TrainingRows, budget: Budget) -> RowBasis:
        assert isinstance(kernel, Blend)
        points = [each.points if isinstance(each, Curve) else [0.0] for each in self.arguments]
        return row_basis(kernel, Arguments(np.concatenate(points)), rows, budget.sketch)

    def candidates(self, kernels: list[Kernel], rows: TrainingRows, least: int) -> Candidates:
        budget = Budget.for_trial(rows.nobs, MOST_TRIED if least else 0)
        basis = self.learn(kernels[0], rows, budget)
        coarse = bool(budget.sketch) and not least and rows.nobs <= MOST_CELLS // MOST_TRIED
        return Candidates(basis, [np.eye(len(basis))], coarse)

    @property
    def lazy_refusal(self) -> str | None:
        return lazy_refusal(self.curves)

    def check_lazy_sketch(self, method: object) -> None:
        if not isinstance(method, str) or method != "subsample":
            raise InputError(f'With Dask, {self.name} takes only sketch="subsample".')

    def describe(self, basis: Basis) -> str:
        assert isinstance(basis.kernel, Blend)
        best, *others = basis.kernel.parts
        return f"{best}{f' (+{len(others)})' if others else ''}"

    def axis(self, basis: Basis) -> pd.Index:
        return self.curves[0].grid.index() if self.curves else pd.Index([], float)

    def plot(self, ax: "Axes", effect: Effect) -> None:
        """Some training rows: their first curve coloured by the effect, or their first column."""
        from matplotlib import cm, colors

        assert isinstance(effect.basis, RowBasis)
        rows = effect.basis.landmarks.values
        values = effect.basis.combined(effect.coef).evaluate(rows)[0]
        # At even ranks of the effect, so that its extremes are among them.
        kept = np.sort(np.argsort(values)[evenly_spaced(len(rows), DRAWN_ROWS)])
        rows, values = rows[kept], values[kept]
        first = (self.curves or self.arguments)[0]
        drawn = self._by_argument(rows)[self.arguments.index(first)]
        if not isinstance(first, Curve):
            ax.scatter(drawn[:, 0], values, s=10, alpha=0.6, linewidths=0)
            ax.set(title=literal(effect.name), xlabel=literal(first.text), ylabel="effect")
            return
        scale = cm.ScalarMappable(colors.Normalize(values.min(), values.max()), "viridis")
        timed = first.grid.kind == "duration"
        x = first.grid.values if timed else first.grid.index()
        for curve, colour in zip(drawn, scale.to_rgba(values), strict=True):
            ax.plot(x, curve, color=colour, linewidth=0.6, alpha=0.7)
        ax.figure.colorbar(scale, ax=ax, label="effect")
        ax.set(title=literal(effect.name), xlabel=literal(first.axis_label))
        ax.set(ylabel=literal(first.text))

    @property
    def transforms(self) -> list[Transform]:
        return [transform for argument in self.arguments for transform in argument.transforms]

    def save(self) -> Saved:
        kinds = {Curve: "curve", Column: "column"}
        return {"arguments": [{"kind": kinds[type(each)]} | each.save() for each in self.arguments]}

    @classmethod
    def load(cls, saved: Saved) -> Self:
        return cls._of(
            [
                Curve.load(each) if each["kind"] == "curve" else Column.load(each)
                for each in saved["arguments"]
            ]
        )


def _is_column(argument: Argument, data: Table) -> bool:
    name = argument.name
    if argument.run or name in data.blocks or name not in data or holds_curves(data.column(name)):
        return False
    others = numbered_after(name, data.names)
    # z10 to z19 are no curve of z1's.
    if len(others) > 1 and not (name[-1].isdigit() and others[0][len(name)].isdigit()):
        first, last = others[0], others[-1]
        warn(
            f"In gp(), {name} is the column of that name, and not the curve from {first!r} to "
            f"{last!r}. For the curve, write `{first}`:`{last}`."
        )
    return True
