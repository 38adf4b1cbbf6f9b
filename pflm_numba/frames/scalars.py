"""The scalar terms: plain numeric columns read in one block, and the rest through formulaic."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..common.arrays import (
    Array,
    Matrix,
    check_allocation,
    dense_column,
    side_by_side,
    stored_cells,
)
from ..errors import warn
from ..formula.groups import WrittenGroup
from ..formula.tokens import CLOSE, DOT, OPEN, PLUS, Piece, Token
from .aliases import Aliaser
from .columns import (
    holds_curves,
    holds_numbers,
    incomplete_rows,
    missing_by_column,
    number_block,
)
from .dummies import is_worth_sparse
from .encoding import Encoding, compact
from .missing import MissingRows
from .sparse_columns import fills_with_nan, is_sparse, sparse_block, unfilled_rows
from .tables import Table, has_number_dtype


@dataclass(frozen=True, eq=False)
class Scalars:
    plain: list[str]
    encoding: Encoding | None
    written: list[str]  # the columns in the order of the formula, until `order` is learned
    order: Array  # of the plain columns followed by the encoded ones
    groups: dict[str, list[str]] = field(default_factory=dict)  # the terms of each

    @classmethod
    def of(
        cls,
        pieces: list[Piece],
        groups: list[WrittenGroup],
        intercept: bool,
        data: Table,
        scope: Mapping[str, Any],
        used: set[str],
    ) -> "Scalars":
        """The scalar terms that `pieces` mean in `data`. A dot skips the columns in `used`."""
        pieces, dotted = _expand_dot(pieces, data, scope, used)
        involved = Aliaser(data, scope)
        for piece in pieces:
            if not _is_name(piece) and piece.tokens != [DOT]:
                involved.rewrite(piece.tokens)
        # formulaic must see a column that is also in an interaction, to drop the right dummies.
        simple: dict[str, None] = {}
        rest = []
        for piece in pieces:
            if not _is_name(piece) and piece.tokens != [DOT]:
                rest.append(piece)
                continue
            for name in _texts(piece, dotted):
                if name in involved.columns:
                    rest.append(Piece(piece.sign, [Token("name", name)]))
                elif piece.sign == "+":
                    simple[name] = None
                else:
                    data.position(name)
                    simple.pop(name, None)
        plain = [name for name in simple if _is_numeric(name, data)]
        labels = simple.keys() - plain
        rest = [Piece("+", [Token("name", name)]) for name in simple if name in labels] + rest
        aliaser, encoding = Aliaser(data, scope), None
        if rest:
            text = "".join(f" {piece.sign} {aliaser.rewrite(piece.tokens)}" for piece in rest)
            encoding = Encoding.of(f"{intercept:d}{text}", aliaser)
        written = [text for piece in pieces for text in _texts(piece, dotted)] if rest else []
        grouped = {group.name: _terms_of(group, dotted, data, scope) for group in groups}
        return cls(plain, encoding, written, np.arange(len(plain)), grouped)

    @classmethod
    def of_plain(cls, names: list[str]) -> "Scalars":
        """Numeric columns that are taken as they are."""
        return cls(names, None, [], np.arange(len(names)))

    def with_learned(self, encoding: Encoding) -> "Scalars":
        """The scalars with their encoding learned: main effects as written, then interactions."""
        place = {compact(text): k for k, text in reversed(list(enumerate(self.written)))}
        keys = [place.get(compact(term), len(self.written)) for term in self.plain + encoding.terms]
        return replace(self, encoding=encoding, written=[], order=np.argsort(keys, kind="stable"))

    @property
    def names(self) -> list[str]:
        return self._ordered(self.encoding.names) if self.encoding else self.plain

    @property
    def columns(self) -> list[str]:
        """The data's columns that the terms read."""
        return list(dict.fromkeys(self.plain + (self.encoding.variables if self.encoding else [])))

    def _ordered(self, encoded: list[str]) -> list[str]:
        both = self.plain + encoded
        return [both[k] for k in self.order]

    @property
    def terms(self) -> list[str]:
        return self._ordered(self.encoding.terms) if self.encoding else self.plain

    def read_plain(self, data: Table, *, with_gaps: bool) -> Matrix:
        """The plain columns, which are sparse if any of them is, and may be the caller's memory."""
        positions = data.positions_of(self.plain)
        if any(is_sparse(data.dtypes[j]) for j in positions):
            return sparse_block(data, positions, store_missing=with_gaps)
        return number_block(data, positions)[0]

    def checked(self, plain: Matrix, data: Table) -> Array:
        """Check what `read_plain` gave, and flag the rows that have a gap."""
        return incomplete_rows(plain, data, lambda j: f"Column {self.plain[j]!r}")

    def note_missing(self, plain: Matrix, data: Table, missing: MissingRows) -> None:
        """The same, and note what those rows lack."""
        holed = self.checked(plain, data)
        if not isinstance(plain, np.ndarray):
            stored = set(stored_cells(plain, np.isnan(plain.data))[:, 1].tolist())
            for j, position in enumerate(data.positions_of(self.plain)):
                if fills_with_nan(data.dtypes[position]):
                    missing.note(self.plain[j], unfilled_rows(data, position))
                if j in stored:
                    missing.note(self.plain[j], np.isnan(dense_column(plain, j)))
        elif holed.any():
            for j, rows in missing_by_column(plain, holed):
                missing.note(self.plain[j], rows)

    @property
    def are_mostly_zero(self) -> bool:
        """Known from the terms alone, so that training, prediction and all partitions agree."""
        encoded = self.encoding.filled if self.encoding else 0
        return is_worth_sparse(len(self.order), len(self.plain) + encoded)

    def joined(self, plain: Matrix, encoded: Matrix) -> Matrix:
        """The plain and the encoded columns in their `order`, in the form of the encoded ones."""
        as_sparse = not isinstance(encoded, np.ndarray)
        if not as_sparse:
            check_allocation((plain.shape[0], len(self.order)), "The scalars", "Use fewer terms.")
        both = side_by_side([plain, encoded], as_sparse=as_sparse)
        return both[:, self.order]


def _terms_of(
    group: WrittenGroup, dotted: list[str], data: Table, scope: Mapping[str, Any]
) -> list[str]:
    """As `Scalars.terms` has them, or in another spelling."""
    if all(_is_name(piece) or piece.tokens == [DOT] for piece in group.pieces):
        return [name for piece in group.pieces for name in _texts(piece, dotted)]
    aliaser = Aliaser(data, scope)
    text = " + ".join(aliaser.rewrite(piece.tokens) for piece in group.pieces)
    return list(Encoding.of(f"1 + {text}", aliaser).products)


def _is_name(piece: Piece) -> bool:
    return len(piece.tokens) == 1 and piece.tokens[0].kind == "name"


def _texts(piece: Piece, dotted: list[str]) -> list[str]:
    return dotted if piece.tokens == [DOT] else [token.text.strip() for token in piece.tokens]


def _is_numeric(name: str, data: Table) -> bool:
    return has_number_dtype(data.dtypes[data.position(name)]) or holds_numbers(data.column(name))


def _expand_dot(
    pieces: list[Piece], data: Table, scope: Mapping[str, Any], used: set[str]
) -> tuple[list[Piece], list[str]]:
    """The pieces, and the columns that nothing else uses, for which a dot stands.

    Those replace each dot but one that stands alone, which may be for a great many.
    """
    pieces = [inner for piece in pieces for inner in _unbracketed(piece)]
    if not any(DOT in piece.tokens for piece in pieces):
        return pieces, []
    transformed = Aliaser(data, scope)
    for piece in pieces:
        transformed.rewrite(
            [token for token in piece.tokens if token.kind == "python" and piece.sign == "+"]
        )
    names = [
        name
        for j, name in enumerate(data.names)
        if name not in used and name not in transformed.columns
        if has_number_dtype(data.dtypes[j]) or not holds_curves(data.column_at(j))
    ]
    removed = {piece.tokens[0].text for piece in pieces if piece.sign == "-" and _is_name(piece)}
    for name in names:
        if name.startswith("Unnamed: ") and name not in removed:
            warn(
                f"The dot takes in column {name!r}, which had no name in its file. If it numbers "
                f"the rows, read the file with index_col=0, or write - `{name}`."
            )
    expanded = []
    for piece in pieces:
        if piece.tokens == [DOT] or DOT not in piece.tokens:
            expanded.append(piece)
        elif names:
            group = [
                OPEN,
                *[part for name in names for part in (PLUS, Token("name", name))][1:],
                CLOSE,
            ]
            tokens = [
                part for token in piece.tokens for part in (group if token == DOT else [token])
            ]
            expanded.append(Piece(piece.sign, tokens))
    return expanded, names


def _unbracketed(piece: Piece) -> list[Piece]:
    """A bracketed sum of names as its names, so that it too skips formulaic."""
    inner = piece.tokens[1:-1]
    if piece.tokens[0].text != "(" or len(inner) % 2 == 0 or piece.tokens[-1] != CLOSE:
        return [piece]
    if any(kind != "name" for kind, _ in inner[::2]) or set(inner[1::2]) - {PLUS}:
        return [piece]
    return [Piece(piece.sign, [token]) for token in inner[::2]]
