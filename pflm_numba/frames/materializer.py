"""formulaic's materializer, with the checks that it lacks."""

import math
from typing import Any, NamedTuple

import pandas as pd
from formulaic.errors import FactorEncodingError
from formulaic.materializers import PandasMaterializer
from formulaic.parser.types import Factor

from ..arrays import check_allocation
from ..errors import InputError
from .columns import unseen_level


class Limit(NamedTuple):
    """The most columns that some terms may give, and what to say of a `{count}` above that."""

    most: int
    message: str

    def check(self, count: int) -> None:
        if count > self.most:
            raise InputError(self.message.format(count=f"{count:,}", most=f"{self.most:,}"))


class Materializer(PandasMaterializer):  # type: ignore[misc]
    """Refuses unseen levels, which formulaic scores as the reference level, and vast matrices.

    Its parameters are `rows`, the rows' labels, and `limit`, a `Limit` or None.
    """

    INTERFACE_EXPLICIT_OVERRIDES = False

    def _encode_evaled_factor(
        self, factor: Any, spec: Any, drop_rows: Any, reduced_rank: bool = False
    ) -> Any:
        values, found = factor.values.__wrapped__, None
        learning = factor.expr not in spec.encoder_state
        if factor.metadata.kind is Factor.Kind.CATEGORICAL:
            found = pd.unique(pd.Series(values))
            self._check_size(len(found) - reduced_rank, f"The dummies of {factor.expr}")
            self._check_levels(factor, found, spec)
        elif (kind := getattr(getattr(values, "dtype", None), "kind", "f")) not in "fiubO":
            holds = {"c": "complex numbers", "m": "durations", "M": "dates"}.get(kind, "text")
            raise InputError(f"{factor.expr} gives {holds}. Make it numbers, or wrap it in C().")
        elif factor.metadata.kind is Factor.Kind.NUMERICAL:
            for column in values.values() if isinstance(values, dict) else [values]:
                if (getattr(column, "shape", None) or [_length(column)])[0] != self.nrows:
                    raise InputError(f"{factor.expr} must give one value for each row.")
        try:
            encoded = super()._encode_evaled_factor(factor, spec, drop_rows, reduced_rank)
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            # Contrasts and levels are the user's arguments, but are first looked at here.
            raise FactorEncodingError(f"{factor.expr}: {error}") from error
        if found is not None:
            self._check_levels(factor, found, spec)  # C(g, levels=...) names them only now
            known = spec.encoder_state[factor.expr][1].get("categories", found)
            if (
                learning
                and len({pd.api.types.infer_dtype(own) == "boolean" for own in (found, known)}) > 1
            ):
                # Python takes True for 1, but pandas does not, and would make every dummy zero.
                raise InputError(f"{factor.expr} mixes True and False with numbers. Use one kind.")
        return encoded

    def _check_size(self, columns: int, what: str) -> None:
        if limit := self.params["limit"]:
            limit.check(columns)
        check_allocation((self.nrows, columns), what, "Merge levels, or leave it out.")

    def _check_levels(self, factor: Any, found: Any, spec: Any) -> None:
        known = spec.encoder_state.get(factor.expr, (None, {}))[1].get("categories")
        unseen = set() if known is None else set(found).difference(known)
        for i, level in enumerate(factor.values.__wrapped__ if unseen else ()):
            if level in unseen or level != level:
                raise unseen_level(factor.expr, level, self.params["rows"][i], known)

    def _get_columns_for_term(self, factors: Any, spec: Any, scale: float = 1) -> Any:
        self._check_size(math.prod(map(len, factors)), "An interaction")
        return super()._get_columns_for_term(factors, spec, scale)


def _length(values: Any) -> int | None:
    return len(values) if isinstance(values, list | tuple) else None
