"""Terms that formulaic encodes. What it learns is kept as plain values, and replayed."""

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

from ..common.arrays import Array, Matrix, check_allocation, side_by_side
from ..errors import InputError, shown, warn
from ..formula import functions
from ..formula.interactions import expand
from . import columns, variable_kinds
from .aliases import ALIAS, Aliaser, alias
from .dummies import MOST_ALWAYS_DENSE, gives_dummies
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


class Variable(NamedTuple):
    """One factor of a term."""

    text: str  # compact, and without any C() around it
    labels: bool  # whether it becomes dummies


def compact(text: str) -> str:
    """The same for all spellings of a term."""
    return text.replace(" ", "").replace("`", "").replace('"', "'")


def _comparable(encoded: Materialised) -> Array:
    """The columns, by which to compare two evaluations. Many dummies become one column of codes."""
    parts = [
        part @ np.arange(1.0, part.shape[1] + 1)[:, None]
        if sparse.issparse(part) and part.shape[1] > MOST_ALWAYS_DENSE
        else part
        for part in encoded.parts
    ]
    return np.asarray(side_by_side(parts, as_sparse=False))


@dataclass(frozen=True, eq=False)
class Encoding:
    """Some terms for formulaic, and what it has learned of them."""

    text: str  # a formula over the aliases of `variables`
    variables: list[str]  # a column appears once for each kind that it is used as
    kinds: list[str]  # as the module `variable_kinds` lists them
    context: dict[str, Any]  # constants and functions from the caller's scope
    modules: dict[str, str]  # those of the scope's variables that are modules, by import name
    transforms: dict[str, Any] = field(default_factory=dict)
    # By factor, or by variable's alias.
    levels: dict[str, list[object]] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)
    terms: list[str] = field(default_factory=list)  # the term behind each name
    row_wise: bool = True  # no row's values depend on other rows, except through `transforms`
    # By factor, the levels that only other responses of the fit had. Their rows are not scored.
    unfitted: dict[str, list[object]] = field(default_factory=dict)

    @classmethod
    def of(cls, text: str, aliaser: Aliaser) -> "Encoding":
        modules = {k: v.__name__ for k, v in aliaser.context.items() if isinstance(v, ModuleType)}
        context = {k: v for k, v in aliaser.context.items() if k not in modules}
        names = [variable.column for variable in aliaser.variables]
        kinds = [variable.kind for variable in aliaser.variables]
        encoding = cls(text, names, kinds, context, modules)
        with encoding._clear_errors():
            squares = expand(text).squares
            booleans = {alias(k) for k, kind in enumerate(kinds) if kind == "boolean"}
            for code in encoding._calls():
                if doubt := functions.check_operators(code, booleans):
                    warn(encoding.readable(doubt))
        for square in map(encoding.readable, squares[:1]):
            warn(
                f"In a formula, {square} times itself is just {square}, so the square or power is "
                f"dropped. To fit it, write I({square}**2)."
            )
        return encoding

    def _calls(self) -> list[str]:
        """The code of each factor that is more than a column."""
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
    def filled(self) -> int:
        """How many of the columns can differ from zero in one row."""
        sizes = {expr: len(found) for expr, found in self.levels.items() if gives_dummies(expr)}
        widths, count = Counter(self.terms), len(self.terms)
        for term in expand(self.text).formula if sizes else ():
            # A row is in one cell of a term's factors, and the other cells' columns are zero.
            if (cells := math.prod(sizes.get(factor.expr, 1) for factor in term.factors)) > 1:
                width = widths[self.readable(str(term))]
                count -= width - math.ceil(width / cells)
        return count

    @property
    def products(self) -> dict[str, frozenset[Variable]]:
        """What each of `terms` is the product of."""

        def variable(expr: str) -> Variable:
            declared = re.fullmatch(rf"C\(\s*({ALIAS.pattern})\s*(,.*)?\)", expr)
            return Variable(
                compact(self.readable(declared[1] if declared else expr)), expr in self.levels
            )

        return {
            self.readable(str(term)): frozenset(variable(factor.expr) for factor in term.factors)
            for term in expand(self.text).formula
            if term.degree
        }

    @property
    def undeclared_labels(self) -> list[str]:
        """The columns of text that are used as they are, with no C() and no method called."""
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
        """The variables under their aliases, with missing values still among them."""
        cells = {
            alias(k): variable_kinds.read(data.column(name), kind, data)
            for k, (name, kind) in enumerate(zip(self.variables, self.kinds, strict=True))
        }
        return pd.DataFrame(cells, index=data.frame.index)

    def _primed(self, raw: pd.DataFrame) -> "Encoding":
        """With the categories that the variables declare, for the calls that can use them."""
        declared = {
            name: raw[name].cat.categories.tolist()
            for name, kind in zip(raw, self.kinds, strict=True)
            if kind in CATEGORY_KINDS
        }
        primed = replace(self, levels=declared)
        for code in self._calls() if declared else ():
            primed = primed._with_values_for(code, raw)
        return primed

    def _with_values_for(self, code: str, raw: pd.DataFrame) -> "Encoding":
        """The encoding changed to give the call `code` plain values, if categoricals fail in it.

        It also gets unordered numbers so, unless it keeps them as categories, since new rows may
        have other numbers.
        """
        own = {key: found for key, found in self.levels.items() if key in code}
        if not own:
            return self
        if (values := self._values(code, raw)) is not None:
            is_factor = isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)
            is_ordered = any(self.kinds[raw.columns.get_loc(key)] == "ordered" for key in own)
            are_numbers = all(columns.holds_numbers(pd.Series(each)) for each in own.values())
            if is_factor or is_ordered or not are_numbers:
                return self
        kinds = [
            variable_kinds.kind_of(pd.Series(own[key]), "argument") if key in own else kind
            for key, kind in zip(raw, self.kinds, strict=True)
        ]
        levels = {key: found for key, found in self.levels.items() if key not in own}
        if (plain := replace(self, kinds=kinds, levels=levels))._values(code, raw) is None:
            return self
        is_sorted = all(pd.Index(found).is_monotonic_increasing for found in own.values())
        if values is None and not is_sorted and re.search("[<>]", code):
            warn(
                f"{self.readable(code)} compares plain values, and ignores the order of the "
                "categories. To use that, make them ordered, and compare with one of them."
            )
        return plain

    def _values(self, code: str, raw: pd.DataFrame) -> Any:
        """What a call gives, or None if it fails."""
        with suppress(InputError), self._evaluating(raw, f"0 + {{{code}}}") as arguments:
            return factor_values(code, *arguments)
        return None

    def of_numbers(self) -> "Encoding":
        """For an offset. I(k) of a categorical would be a factor, where its values are meant."""
        is_bare = re.fullmatch(rf"0 \+ I\({ALIAS.pattern}\)", self.text)
        return (
            replace(self, kinds=["number"]) if is_bare and self.kinds[0] in CATEGORY_KINDS else self
        )

    def learn(self, raw: pd.DataFrame, limit: Limit | None = None) -> "Encoding":
        """Learn levels and transforms from complete rows."""
        primed = self._primed(raw)
        for code in self._calls():
            primed = primed._with_floats_for(code, raw, limit)
        found = primed._materialise(raw, limit=limit)
        levels = {expr: pd.Index(categories).tolist() for expr, categories in found.levels.items()}
        terms = [(self.readable(term), names) for term, names in found.names.items()]
        learned = replace(
            primed,
            transforms=found.transforms,
            levels=primed.levels | levels,
            names=[self.readable(name) for _, names in terms for name in names],
            terms=[term for term, names in terms for _ in names],
        )
        return replace(
            learned, row_wise=all(learned._is_row_wise(code, raw) for code in self._calls())
        )

    def _with_floats_for(self, code: str, raw: pd.DataFrame, limit: Limit | None) -> "Encoding":
        """The encoding changed to give the call `code` its integers and booleans as floats.

        It stays as it is where that would change what the call means.
        """
        whole = {
            k for k in map(int, ALIAS.findall(code)) if self.kinds[k] in ("integer", "boolean")
        }
        labels = code.startswith("C(")
        if not whole or re.fullmatch(r"C\(\w+\)", code):
            return self
        kinds = [
            kind if k not in whole else "code" if labels else "number"
            for k, kind in enumerate(self.kinds)
        ]

        def values(encoding: Encoding) -> Array | None:
            with suppress(InputError):
                return _comparable(encoding._materialise(raw, f"1 + {{{code}}}", limit))
            return None

        floating, typed = replace(self, kinds=kinds), values(self)
        if labels and typed is not None:
            return self  # Levels are named as their own dtype prints them.
        inputs = raw.iloc[:, sorted(whole)]
        return (
            floating if variable_kinds.floats_serve(code, typed, values(floating), inputs) else self
        )

    def _is_row_wise(self, code: str, raw: pd.DataFrame) -> bool:
        return is_row_wise(
            code, raw, lambda rows: _comparable(self._materialise(rows, f"0 + {{{code}}}"))
        )

    def labels(self, raw: pd.DataFrame) -> pd.Series:
        """The values of the only factor, which need not be learned. NaN where a variable is."""
        (code,), rows = self._calls(), np.flatnonzero(raw.notna().all(axis=1))
        found = self._primed(raw)._labels(code, raw.iloc[rows]) if len(rows) else pd.Series()
        if len(rows) < len(raw):  # As floats, integers could lose digits.
            found = found.astype(object) if found.dtype.kind in "iub" else found
            found = found.set_axis(rows).reindex(range(len(raw)))
        return found.set_axis(raw.index)

    def labels_are_row_wise(self, raw: pd.DataFrame) -> bool:
        """Whether `labels` gives a row the same label alone as among the others."""
        raw = raw.dropna()
        known = pd.Index(self.labels(raw).unique(), dtype=object)

        def codes(rows: pd.DataFrame) -> Array:
            places = known.get_indexer(pd.Index(self.labels(rows), dtype=object))
            return np.asarray(places, float)[:, None]

        return not len(raw) or is_row_wise(self._calls()[0], raw, codes)

    def unfitted_rows(self, raw: pd.DataFrame, rows: Array) -> Iterator[tuple[str, Array]]:
        """Each factor's name, and flags for those of the flagged `rows` with an unfitted level."""
        for expr, levels in self.unfitted.items() if rows.any() else ():
            found, flags = columns.levels(self._labels(expr, raw[rows])), np.zeros(len(raw), bool)
            own, others = (
                KnownLabels(list(map(columns.tidy, each))).places(found.cat.categories)
                for each in (self.levels[expr], levels)
            )
            flags[rows] = np.append((own < 0) & (others >= 0), False)[found.cat.codes]
            yield self.readable(expr), flags

    def apply(self, raw: pd.DataFrame, rows: Array, data: Table) -> Array:
        """The encoded columns, NaN outside the flagged `rows`."""
        shape = (len(raw), len(self.names))
        check_allocation(shape, f"The columns of {self.written}", "Use fewer terms or levels.")
        result = np.full(shape, np.nan)
        if rows.any():
            result[rows] = side_by_side(self._parts(raw[rows]), as_sparse=False)
        columns.incomplete_rows(result, data, lambda j: self.names[j])
        return result

    def apply_sparse(self, raw: pd.DataFrame, rows: Array, data: Table) -> sparse.csc_array:
        """The same as a sparse matrix, which is empty outside the flagged `rows`."""
        shape = (len(raw), len(self.names))
        if not rows.any():
            return sparse.csc_array(shape)
        values: sparse.csc_array = side_by_side(self._parts(raw[rows]), as_sparse=True)
        places = np.flatnonzero(rows)[values.indices]
        result = sparse.csc_array((values.data, places, values.indptr), shape)
        columns.incomplete_rows(result, data, lambda j: self.names[j])
        return result

    def _parts(self, raw: pd.DataFrame) -> list[Matrix]:
        found = self._materialise(raw)
        if sum(part.shape[1] for part in found.parts) == len(self.names):
            return found.parts
        # Releases up to 0.3.0 gave no column to a level that starts with __.
        names, known = (
            [self.readable(n) for own in found.names.values() for n in own],
            {*self.names},
        )
        kept = [j for j, name in enumerate(names) if name in known or "__" not in name]
        if len(kept) != len(self.names):
            raise InputError(f"The terms {self.written} give other columns here than in training.")
        return [side_by_side(found.parts, as_sparse=True)[:, kept]]

    @property
    def written(self) -> str:
        """The terms, for a message."""
        return shown(self.readable(self.text[4:]))

    def _materialise(
        self, raw: pd.DataFrame, text: str | None = None, limit: Limit | None = None
    ) -> Materialised:
        """The columns of all terms, or of those in `text`, and what formulaic learned."""
        with self._evaluating(raw, text or self.text) as (spec, frame, context):
            return model_matrix(spec, frame, context, raw.index, limit)

    def _labels(self, expr: str, raw: pd.DataFrame) -> pd.Series:
        with self._evaluating(raw, self.text) as (spec, frame, context):
            return factor_labels(expr, spec, frame, context)

    @contextmanager
    def _evaluating(
        self, raw: pd.DataFrame, text: str
    ) -> Iterator[tuple[ModelSpec, pd.DataFrame, dict[str, Any]]]:
        """What formulaic needs for the terms in `text`: their state, variables and functions."""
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
        with self._clear_errors(), np.errstate(all="ignore"):
            spec = ModelSpec(
                formula=expand(text).formula,
                materializer="pandas",
                na_action="ignore",
                transform_state=copy.deepcopy(self.transforms),
                encoder_state=known,
            )
            yield spec, frame, context

    @contextmanager
    def _clear_errors(self) -> Iterator[None]:
        """Restate what formulaic raises of the terms. It wraps whatever the user's code raises."""
        try:
            yield
        except InputError as error:
            raise InputError(self.readable(str(error))) from None
        except NotNumbersError as error:
            raise InputError(f"The terms {self.written} must give numbers: {error}") from error
        except FormulaicError as error:
            if isinstance(error.__cause__, MemoryError):
                raise error.__cause__ from None
            told = re.sub(r"\x1b\[[\d;]*m", "", self.readable(str(error)))
            raise InputError(f"The terms {self.written} cannot be evaluated: {told}") from error
