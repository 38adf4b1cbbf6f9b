"""Terms that formulaic encodes: factors, interactions and stateful transforms.

The state learned in training (factor levels, spline knots, centres) is stored as plain values and
reapplied to new data, like `xlevels` and `predvars` in R. Throughout, `raw` is the model frame: the
variables under their aliases, before encoding.
"""

import copy
import importlib
import math
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor
from scipy import sparse

from ..common.arrays import Array, Matrix, check_allocation, hstack_matrices
from ..errors import InputError, shown, warn
from ..formula import functions
from ..formula.interactions import expand
from . import columns, variable_kinds
from .aliases import ALIAS, Aliaser, alias
from .dummies import MAX_ALWAYS_DENSE, has_treatment_contrasts
from .known_labels import KnownLabels
from .materializer import (
    Limit,
    Materialised,
    NotNumbersError,
    factor_labels,
    factor_values,
    model_matrix,
)
from .row_wise import is_row_wise
from .tables import Table
from .variable_kinds import CATEGORY_KINDS


class TermFactor(NamedTuple):
    """One factor of a term, in formulaic's sense: an operand of the : operator."""

    text: str  # as `compact` returns it, and without any enclosing C()
    labels: bool  # whether it is categorical


def compact(text: str) -> str:
    """Normalise spaces, backticks and quotes, so that all spellings of a term compare equal."""
    return text.replace(" ", "").replace("`", "").replace('"', "'")


def _comparable(encoded: Materialised) -> Array:
    """A dense matrix for comparing two evaluations. Wide dummy blocks collapse to their codes."""
    parts = [
        part @ np.arange(1.0, part.shape[1] + 1)[:, None]
        if sparse.issparse(part) and part.shape[1] > MAX_ALWAYS_DENSE
        else part
        for part in encoded.parts
    ]
    return np.asarray(hstack_matrices(parts, as_sparse=False))


@dataclass(frozen=True, eq=False)
class Encoding:
    """Some terms of a formula, with the state that formulaic learned for them."""

    text: str  # a formula over the aliases of `variables`
    variables: list[str]  # a column appears once for each kind that it is used as
    kinds: list[str]  # of each variable; see `variable_kinds`
    context: dict[str, Any]  # constants and functions from the caller's scope
    modules: dict[str, str]  # the import name of each scope variable that is a module
    transforms: dict[str, Any] = field(default_factory=dict)  # the state of stateful transforms
    # The levels of each factor, keyed by its expression or by a variable's alias.
    levels: dict[str, list[object]] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)  # of the encoded columns
    terms: list[str] = field(default_factory=list)  # the term of each column
    row_wise: bool = True  # no row depends on other rows, except through `transforms`
    # For each factor, the levels seen only with other responses. Rows with such a level are not
    # predicted.
    unfitted: dict[str, list[object]] = field(default_factory=dict)

    @classmethod
    def of(cls, text: str, aliaser: Aliaser) -> "Encoding":
        modules = {k: v.__name__ for k, v in aliaser.context.items() if isinstance(v, ModuleType)}
        context = {k: v for k, v in aliaser.context.items() if k not in modules}
        names = [variable.column for variable in aliaser.variables]
        kinds = [variable.kind for variable in aliaser.variables]
        encoding = cls(text, names, kinds, context, modules)
        with encoding._translated_errors():
            squares = expand(text).squares
            booleans = {alias(k) for k, kind in enumerate(kinds) if kind == "boolean"}
            for code in encoding._calls():
                if warning := functions.check_operators(code, booleans):
                    warn(encoding.readable(warning))
        for square in map(encoding.readable, squares[:1]):
            warn(
                f"In a formula, {square} times itself is just {square}, so the square or power is "
                f"dropped. To fit it, write I({square}**2)."
            )
        return encoding

    def _calls(self) -> list[str]:
        """The code of each factor that is a Python expression rather than a bare column."""
        factors = dict.fromkeys(
            factor for term in expand(self.text).formula for factor in term.factors
        )
        return [factor.expr for factor in factors if factor.eval_method is Factor.EvalMethod.PYTHON]

    @property
    def has_code(self) -> bool:
        return "(" in self.text or "{" in self.text

    @property
    def has_dummies(self) -> bool:
        return any(term in map(self.readable, self.levels) for term in self.terms)

    @property
    def max_nonzeros(self) -> int:
        """An upper bound on the number of nonzeros in one row of the encoded columns."""
        sizes = {
            expr: len(levels)
            for expr, levels in self.levels.items()
            if has_treatment_contrasts(expr)
        }
        widths, count = Counter(self.terms), len(self.terms)
        for term in expand(self.text).formula if sizes else ():
            # A row lies in one cell of a term's factors, and the other cells' columns are zero.
            if (cells := math.prod(sizes.get(factor.expr, 1) for factor in term.factors)) > 1:
                width = widths[self.readable(str(term))]
                count -= width - math.ceil(width / cells)
        return count

    @property
    def products(self) -> dict[str, frozenset[TermFactor]]:
        """The factors of each term."""

        def variable(expr: str) -> TermFactor:
            declared = re.fullmatch(rf"C\(\s*({ALIAS.pattern})\s*(,.*)?\)", expr)
            return TermFactor(
                compact(self.readable(declared[1] if declared else expr)), expr in self.levels
            )

        return {
            self.readable(str(term)): frozenset(variable(factor.expr) for factor in term.factors)
            for term in expand(self.text).formula
            if term.degree
        }

    @property
    def undeclared_labels(self) -> list[str]:
        """The text columns that become factors implicitly, with no C() and no method call."""
        bare = set(re.findall(rf"{ALIAS.pattern}(?!\.)", self.text))
        undeclared = bare.difference(re.findall(rf"\bC\(\s*{ALIAS.pattern}\s*[,)]", self.text))
        return [
            name
            for k, (name, kind) in enumerate(zip(self.variables, self.kinds, strict=True))
            if kind in ("label", "string", "text") and str(k) in undeclared
        ]

    def readable(self, text: str) -> str:
        """`text` with each alias replaced by its column's name."""
        count, text = len(self.variables), text.replace(functions.EXP10, "exp10")
        return ALIAS.sub(lambda k: self.variables[int(k[1])] if int(k[1]) < count else k[0], text)

    def read(self, data: Table) -> pd.DataFrame:
        """The model frame: the variables under their aliases, missing values included."""
        cells = {
            alias(k): variable_kinds.read(data.column(name), kind, data)
            for k, (name, kind) in enumerate(zip(self.variables, self.kinds, strict=True))
        }
        return pd.DataFrame(cells, index=data.frame.index)

    def _with_categories(self, raw: pd.DataFrame) -> "Encoding":
        """The encoding with the declared categories of the categoricals that calls receive."""
        declared = {
            name: raw[name].cat.categories.tolist()
            for name, kind in zip(raw, self.kinds, strict=True)
            if kind in CATEGORY_KINDS
        }
        encoding = replace(self, levels=declared)
        for code in self._calls() if declared else ():
            encoding = encoding._with_plain_values_for(code, raw)
        return encoding

    def _with_plain_values_for(self, code: str, raw: pd.DataFrame) -> "Encoding":
        """The encoding, changed to pass plain values to the call `code` if categoricals fail.

        Unordered numeric categories are also passed as plain values, since new rows may have other
        numbers, unless the call returns a categorical.
        """
        used = {key: categories for key, categories in self.levels.items() if key in code}
        if not used:
            return self
        if (values := self._try_evaluate(code, raw)) is not None:
            is_factor = isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)
            is_ordered = any(self.kinds[raw.columns.get_loc(key)] == "ordered" for key in used)
            are_numbers = all(columns.holds_numbers(pd.Series(labels)) for labels in used.values())
            if is_factor or is_ordered or not are_numbers:
                return self
        kinds = [
            variable_kinds.kind_of(pd.Series(used[key]), "argument") if key in used else kind
            for key, kind in zip(raw, self.kinds, strict=True)
        ]
        levels = {key: categories for key, categories in self.levels.items() if key not in used}
        if (plain := replace(self, kinds=kinds, levels=levels))._try_evaluate(code, raw) is None:
            return self
        is_sorted = all(
            pd.Index(categories).is_monotonic_increasing for categories in used.values()
        )
        if values is None and not is_sorted and re.search("[<>]", code):
            warn(
                f"{self.readable(code)} compares plain values, and ignores the order of the "
                "categories. To use that, make them ordered, and compare with one of them."
            )
        return plain

    def _try_evaluate(self, code: str, raw: pd.DataFrame) -> Any:
        """The value of the call `code`, or None if it raises."""
        with suppress(InputError), self._evaluating(raw, f"0 + {{{code}}}") as arguments:
            return factor_values(code, *arguments)
        return None

    def of_numbers(self) -> "Encoding":
        """The encoding for an offset, where I(k) of a categorical means its numeric values."""
        is_bare = re.fullmatch(rf"0 \+ I\({ALIAS.pattern}\)", self.text)
        return (
            replace(self, kinds=["number"]) if is_bare and self.kinds[0] in CATEGORY_KINDS else self
        )

    def learn(self, raw: pd.DataFrame, limit: Limit | None = None) -> "Encoding":
        """Learn factor levels and the state of transforms from complete cases."""
        encoding = self._with_categories(raw)
        for code in self._calls():
            encoding = encoding._with_floats_for(code, raw, limit)
        matrix = encoding._materialise(raw, limit=limit)
        levels = {expr: pd.Index(categories).tolist() for expr, categories in matrix.levels.items()}
        terms = [(self.readable(term), names) for term, names in matrix.names.items()]
        learned = replace(
            encoding,
            transforms=matrix.transforms,
            levels=encoding.levels | levels,
            names=[self.readable(name) for _, names in terms for name in names],
            terms=[term for term, names in terms for _ in names],
        )
        return replace(
            learned, row_wise=all(learned._is_row_wise(code, raw) for code in self._calls())
        )

    def _with_floats_for(self, code: str, raw: pd.DataFrame, limit: Limit | None) -> "Encoding":
        """The encoding, changed to pass integers and booleans to the call `code` as floats.

        It is unchanged if that would alter the meaning of the call.
        """
        integral = {
            k for k in map(int, ALIAS.findall(code)) if self.kinds[k] in ("integer", "boolean")
        }
        is_factor = code.startswith("C(")
        if not integral or re.fullmatch(r"C\(\w+\)", code):
            return self
        kinds = [
            kind if k not in integral else "code" if is_factor else "number"
            for k, kind in enumerate(self.kinds)
        ]

        def evaluate(encoding: Encoding) -> Array | None:
            with suppress(InputError):
                return _comparable(encoding._materialise(raw, f"1 + {{{code}}}", limit))
            return None

        floating, typed = replace(self, kinds=kinds), evaluate(self)
        if is_factor and typed is not None:
            return self  # Level names follow the original dtype: 2, not 2.0.
        inputs = raw.iloc[:, sorted(integral)]
        return (
            floating
            if variable_kinds.should_cast_to_float(code, typed, evaluate(floating), inputs)
            else self
        )

    def _is_row_wise(self, code: str, raw: pd.DataFrame) -> bool:
        return is_row_wise(
            code, raw, lambda rows: _comparable(self._materialise(rows, f"0 + {{{code}}}"))
        )

    def labels(self, raw: pd.DataFrame) -> pd.Series:
        """Evaluate the only factor, without learning. The result is NaN where a variable is."""
        (code,), rows = self._calls(), np.flatnonzero(raw.notna().all(axis=1))
        values = (
            self._with_categories(raw)._labels(code, raw.iloc[rows]) if len(rows) else pd.Series()
        )
        if len(rows) < len(raw):  # Reindexing would cast integers to floats, and lose digits.
            values = values.astype(object) if values.dtype.kind in "iub" else values
            values = values.set_axis(rows).reindex(range(len(raw)))
        return values.set_axis(raw.index)

    def labels_are_row_wise(self, raw: pd.DataFrame) -> bool:
        """Whether `labels` gives each row a label that does not depend on the other rows."""
        raw = raw.dropna()
        known = pd.Index(self.labels(raw).unique(), dtype=object)

        def codes(rows: pd.DataFrame) -> Array:
            positions = known.get_indexer(pd.Index(self.labels(rows), dtype=object))
            return np.asarray(positions, float)[:, None]

        return not len(raw) or is_row_wise(self._calls()[0], raw, codes)

    def unfitted_rows(self, raw: pd.DataFrame, rows: Array) -> Iterator[tuple[str, Array]]:
        """Yield each factor's name, and a mask of the `rows` that have an `unfitted` level."""
        for expr, levels in self.unfitted.items() if rows.any() else ():
            factor, mask = columns.levels(self._labels(expr, raw[rows])), np.zeros(len(raw), bool)
            fitted, unfitted = (
                KnownLabels(list(map(columns.normalise_level, known))).indices_of(
                    factor.cat.categories
                )
                for known in (self.levels[expr], levels)
            )
            mask[rows] = np.append((fitted < 0) & (unfitted >= 0), False)[factor.cat.codes]
            yield self.readable(expr), mask

    def apply(self, raw: pd.DataFrame, rows: Array, data: Table) -> Array:
        """The encoded columns as a dense matrix, with NaN outside the mask `rows`."""
        shape = (len(raw), len(self.names))
        check_allocation(shape, f"The columns of {self.written}", "Use fewer terms or levels.")
        result = np.full(shape, np.nan)
        if rows.any():
            result[rows] = hstack_matrices(self._column_blocks(raw[rows]), as_sparse=False)
        columns.incomplete_rows(result, data, lambda j: self.names[j])
        return result

    def apply_sparse(self, raw: pd.DataFrame, rows: Array, data: Table) -> sparse.csc_array:
        """The encoded columns as a sparse matrix, with no entries outside the mask `rows`."""
        shape = (len(raw), len(self.names))
        if not rows.any():
            return sparse.csc_array(shape)
        values: sparse.csc_array = hstack_matrices(self._column_blocks(raw[rows]), as_sparse=True)
        indices = np.flatnonzero(rows)[values.indices]
        result = sparse.csc_array((values.data, indices, values.indptr), shape)
        columns.incomplete_rows(result, data, lambda j: self.names[j])
        return result

    def _column_blocks(self, raw: pd.DataFrame) -> list[Matrix]:
        matrix = self._materialise(raw)
        if sum(part.shape[1] for part in matrix.parts) == len(self.names):
            return matrix.parts
        # Releases up to 0.3.0 gave no column to a level that starts with __.
        names, known = (
            [self.readable(n) for group in matrix.names.values() for n in group],
            {*self.names},
        )
        kept = [j for j, name in enumerate(names) if name in known or "__" not in name]
        if len(kept) != len(self.names):
            raise InputError(f"The terms {self.written} give other columns here than in training.")
        return [hstack_matrices(matrix.parts, as_sparse=True)[:, kept]]

    @property
    def written(self) -> str:
        """The terms as the user wrote them, for messages."""
        return shown(self.readable(self.text[4:]))

    def _materialise(
        self, raw: pd.DataFrame, text: str | None = None, limit: Limit | None = None
    ) -> Materialised:
        """The model matrix of all terms, or of those in `text`, and the state it learned."""
        with self._evaluating(raw, text or self.text) as (spec, frame, context):
            return model_matrix(spec, frame, context, raw.index, limit)

    def _labels(self, expr: str, raw: pd.DataFrame) -> pd.Series:
        with self._evaluating(raw, self.text) as (spec, frame, context):
            return factor_labels(expr, spec, frame, context)

    @contextmanager
    def _evaluating(
        self, raw: pd.DataFrame, text: str
    ) -> Iterator[tuple[ModelSpec, pd.DataFrame, dict[str, Any]]]:
        """Yield formulaic's model spec, data and context for the terms in `text`."""
        cells = {}
        for key, name, kind in zip(raw, self.variables, self.kinds, strict=True):
            if key in text:
                categories = self.levels[key] if kind in CATEGORY_KINDS else None
                cells[key] = variable_kinds.restored(raw[key], kind, categories, name)
        frame = pd.DataFrame(cells, index=pd.RangeIndex(len(raw)))
        known = {
            expr: (Factor.Kind.CATEGORICAL, {"categories": levels})
            for expr, levels in self.levels.items()
        }
        modules = {name: importlib.import_module(module) for name, module in self.modules.items()}
        context = functions.SUPPLIED | self.context | modules
        with self._translated_errors(), np.errstate(all="ignore"):
            spec = ModelSpec(
                formula=expand(text).formula,
                materializer="pandas",
                na_action="ignore",
                transform_state=copy.deepcopy(self.transforms),
                encoder_state=known,
            )
            yield spec, frame, context

    @contextmanager
    def _translated_errors(self) -> Iterator[None]:
        """Re-raise formulaic's errors, which wrap those of user code, as `InputError`."""
        try:
            yield
        except InputError as error:
            raise InputError(self.readable(str(error))) from None
        except NotNumbersError as error:
            raise InputError(f"The terms {self.written} must give numbers: {error}") from error
        except FormulaicError as error:
            if isinstance(error.__cause__, MemoryError):
                raise error.__cause__ from None
            message = re.sub(r"\x1b\[[\d;]*m", "", self.readable(str(error)))
            raise InputError(f"The terms {self.written} cannot be evaluated: {message}") from error
