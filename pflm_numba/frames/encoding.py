"""Terms that formulaic encodes. What it learns is kept as plain values, and replayed."""

import copy
import importlib
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.materializers import PandasMaterializer
from formulaic.parser.types import Factor

from ..arrays import Array, check_allocation
from ..errors import InputError, listed, shown, suggestion
from . import columns
from .aliases import ALIAS, Aliaser, alias, check_expansion
from .dataset import Dataset


class _Materializer(PandasMaterializer):  # type: ignore[misc]
    """Refuses unseen levels, which formulaic scores as the reference level, and vast matrices."""

    INTERFACE_EXPLICIT_OVERRIDES = False

    def _encode_evaled_factor(
        self, factor: Any, spec: Any, drop_rows: Any, reduced_rank: bool = False
    ) -> Any:
        if factor.metadata.kind is not Factor.Kind.CATEGORICAL:
            return super()._encode_evaled_factor(factor, spec, drop_rows, reduced_rank)
        found = pd.unique(pd.Series(factor.values.__wrapped__))
        check_allocation((self.nrows, len(found)), f"The dummies of {factor.expr}", "Merge levels.")
        self._check_levels(factor, found, spec)
        encoded = super()._encode_evaled_factor(factor, spec, drop_rows, reduced_rank)
        self._check_levels(factor, found, spec)  # C(g, levels=...) names them only now
        return encoded

    def _check_levels(self, factor: Any, found: Any, spec: Any) -> None:
        known = spec.encoder_state.get(factor.expr, (None, {}))[1].get("categories")
        unseen = set() if known is None else set(found).difference(known)
        for i, level in enumerate(factor.values.__wrapped__ if unseen else ()):
            if level in unseen or level != level:
                raise InputError(
                    f"{factor.expr} is {shown(level)} in row {shown(self.params['rows'][i])}, a "
                    f"level that the model does not have; it knows {listed(known)}."
                    f"{suggestion(level, known)} Recode it, or set it to NaN to skip the row."
                )

    def _get_columns_for_term(self, factors: Any, spec: Any, scale: float = 1) -> Any:
        shape = (self.nrows, math.prod(map(len, factors)))
        check_allocation(shape, "An interaction", "Merge levels, or leave it out.")
        return super()._get_columns_for_term(factors, spec, scale)


@dataclass(frozen=True, eq=False)
class Encoding:
    text: str  # a formula over the aliases of `variables`
    variables: list[str]
    kinds: list[str]  # "number"; "label"; or "code", a number that C() makes a label
    context: dict[str, Any]  # constants and functions from the caller's scope
    modules: dict[str, str]  # those of the scope's variables that are modules, by import name
    transforms: dict[str, Any] = field(default_factory=dict)
    levels: dict[str, list[Any]] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)
    terms: list[str] = field(default_factory=list)  # the term behind each name
    row_wise: bool = True  # no row's values depend on other rows, except through `transforms`

    @classmethod
    def of(cls, text: str, aliaser: Aliaser) -> "Encoding":
        kinds = []
        for k, name in enumerate(aliaser.columns):
            column = aliaser.data.column(name)
            declared = re.search(rf"\bC\(\s*{alias(k)}\s*[,)]", text)
            if columns.holds_numbers(column):
                kinds.append("code" if declared else "number")
                continue
            if not declared:
                columns.check_labels(column)
            kinds.append("label")
        modules = {k: v.__name__ for k, v in aliaser.context.items() if isinstance(v, ModuleType)}
        context = {k: v for k, v in aliaser.context.items() if k not in modules}
        encoding = cls(text, list(aliaser.columns), kinds, context, modules)
        with encoding._clear_errors():
            check_expansion(text)
        return encoding

    @property
    def has_code(self) -> bool:
        return "(" in self.text or "{" in self.text

    def readable(self, text: str) -> str:
        count = len(self.variables)
        return ALIAS.sub(lambda k: self.variables[int(k[1])] if int(k[1]) < count else k[0], text)

    def read(self, data: Dataset) -> pd.DataFrame:
        """The variables under their aliases, in dtypes that formulaic reads rightly."""
        cells = {}
        for k, (name, kind) in enumerate(zip(self.variables, self.kinds, strict=True)):
            column = data.column(name)
            label = kind == "label"
            cells[alias(k)] = (
                columns.levels(column).array if label else columns.finite_numbers(column, data)
            )
        return pd.DataFrame(cells, index=data.frame.index)

    def learn(self, raw: pd.DataFrame) -> "Encoding":
        """Learn levels and transforms from complete rows."""
        values, spec = self._materialise(raw)
        structure = [own for own in spec.structure if own.term.degree]
        levels = {
            expr: pd.Index(state["categories"]).tolist()
            for expr, (_, state) in spec.encoder_state.items()
            if "categories" in state
        }
        learned = replace(
            self,
            transforms=spec.transform_state,
            levels=levels,
            names=[self.readable(name) for own in structure for name in own.columns],
            terms=[self.readable(str(own.term)) for own in structure for _ in own.columns],
        )
        if not self.has_code:
            return learned
        try:
            half = learned._materialise(raw.iloc[len(raw) // 2 :])[0]
        except InputError:
            return replace(learned, row_wise=False)
        same = np.allclose(half, values[len(raw) // 2 :], rtol=1e-9, atol=0, equal_nan=True)
        return replace(learned, row_wise=bool(same))

    def apply(self, raw: pd.DataFrame, rows: Array, data: Dataset) -> Array:
        """The encoded columns, NaN outside the flagged `rows`."""
        result = np.full((len(raw), len(self.names)), np.nan)
        if rows.any():
            result[rows] = self._materialise(raw[rows])[0]
        columns.incomplete_rows(result, data, lambda j: self.names[j])
        return result

    def _materialise(self, raw: pd.DataFrame) -> tuple[Array, Any]:
        frame = raw.reset_index(drop=True)
        for name, kind in zip(frame, self.kinds, strict=True):
            if kind == "label":
                frame[name] = frame[name].cat.remove_unused_categories()
            elif (
                kind == "code"
                and (frame[name] % 1 == 0).all()
                and (frame[name].abs() < 2**53).all()
            ):
                frame[name] = frame[name].astype(np.int64)
        known = {
            expr: (Factor.Kind.CATEGORICAL, {"categories": own})
            for expr, own in self.levels.items()
        }
        with self._clear_errors(), np.errstate(all="ignore"):
            modules = {name: importlib.import_module(own) for name, own in self.modules.items()}
            spec = ModelSpec(
                formula=self.text,
                na_action="ignore",
                output="numpy",
                transform_state=copy.deepcopy(self.transforms),
                encoder_state=known,
            )
            materializer = _Materializer(frame, self.context | modules, rows=raw.index)
            matrix: Any = materializer.get_model_matrix(spec)
            wanted = [
                bool(own.term.degree) for own in matrix.model_spec.structure for _ in own.columns
            ]
            return np.asarray(matrix, float).reshape(len(raw), -1)[:, wanted], matrix.model_spec

    @contextmanager
    def _clear_errors(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(self.readable(str(error))) from None
        except Exception as error:  # Terms run the user's code, which may raise anything.
            told = re.sub(r"\x1b\[[\d;]*m", "", self.readable(str(error)))
            terms = shown(self.readable(self.text[4:]))
            raise InputError(f"The terms {terms} cannot be evaluated: {told}") from error
