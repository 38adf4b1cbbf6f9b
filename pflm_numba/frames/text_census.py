"""Frequency tables of text columns, to catch identifiers and misread numbers before coding."""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..errors import InputError, InputTypeError, shown
from .columns import TEXT_ADVICE, levels

_LOOKS_NUMERIC = re.compile(
    r"[<>'(=\"]*[-+\u2212]?[$€£]?\s?[-+]?[.,]?\d[\d\s.,']*([eE][-+]?\d+)?\s?[-%$€£)\"]?"
)


@dataclass(frozen=True, eq=False)
class FrequencyTable:
    """The frequency table of a text column. It is additive over Dask partitions."""

    name: str
    texts: pd.DataFrame  # indexed by text in order of appearance: its `count` and first `row`

    @classmethod
    def of(cls, column: pd.Series) -> "FrequencyTable":
        present = column.dropna()
        kind = pd.api.types.infer_dtype(present.to_numpy(object))
        if kind.startswith(("date", "time", "period", "complex")):
            raise InputTypeError(
                f"Column {column.name!r} holds {kind} values. Convert them to numbers. "
                + _advice(column.name)
            )
        codes, uniques = pd.factorize(levels(present))
        _, first, counts = np.unique(codes, return_index=True, return_counts=True)
        blank = int((codes < 0).any())
        rows = pd.Series(list(present.index[first[blank:]]), dtype=object).to_numpy()
        index = pd.Index(list(map(str, uniques)), dtype=object)
        return cls(column.name, pd.DataFrame({"count": counts[blank:], "row": rows}, index))

    def __add__(self, other: "FrequencyTable") -> "FrequencyTable":
        both = pd.concat([self.texts, other.texts])
        counts = both["count"].groupby(level=0, sort=False).sum()
        return FrequencyTable(self.name, both[~both.index.duplicated()].assign(count=counts))

    def check(self) -> str | None:
        """Raise if the column is not a plausible factor. Otherwise return a warning or None."""
        name, counts = self.name, self.texts["count"]
        numeric = np.array([bool(_LOOKS_NUMERIC.fullmatch(text)) for text in counts.index], bool)
        # Bounds alone, as in '<=20', '20-50' and '>50', are class names rather than censored
        # values.
        numeric &= not all(text.startswith(("<", ">")) for text in counts.index[numeric])
        if 2 * counts[numeric].sum() > counts.sum() or 2 * numeric.sum() > max(len(counts), 4):
            k = int(pd.isna(pd.to_numeric(counts.index, errors="coerce")).argmax())
            raise InputTypeError(
                f"Column {name!r} holds numbers as text: row {shown(self.texts.row.iloc[k])} "
                f"has {shown(counts.index[k])}. {TEXT_ADVICE} {_advice(name)}"
            )
        if len(counts) > max(20, counts.sum() / 2):
            raise InputError(
                f"Column {name!r} has {len(counts)} different texts in {counts.sum()} rows, such "
                f"as {shown(counts.index[0])}, so it looks like an identifier or misread numbers. "
                + _advice(name)
            )
        spellings: dict[str, str] = {}
        for level in sorted(counts.index):
            if (first := spellings.setdefault(folded_spelling(level), level)) != level:
                return (
                    f"Column {name!r} has the levels {shown(first)} and {shown(level)}. "
                    f"If they are one, spell them alike; if not, write C({name})."
                )
        return None


def folded_spelling(label: str) -> str:
    """Fold case, whitespace and Unicode forms, so that variant spellings compare equal."""
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split()).strip(".\0")


def _advice(name: object) -> str:
    return f"If they are labels, write C({name}); to leave the column out, write - {name}."
