"""The scalar covariates: numeric columns read as one block, and other terms via formulaic."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..common.arrays import (
    Array,
    Matrix,
    check_allocation,
    dense_column,
    hstack_matrices,
    stored_coordinates,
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
    """The scalar terms of a formula, matched to the data."""

    plain: list[str]  # numeric columns that bypass formulaic
    encoding: Encoding | None
    written: list[str]  # the terms in formula order, until `order` is learned
    order: Array  # permutes the plain columns, followed by the encoded ones, into that order
    groups: dict[str, list[str]] = field(default_factory=dict)  # the terms in each group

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
        """Match the `pieces` to `data`. A dot expands to the columns that are not in `used`."""
        pieces, dot_columns = _expand_dot(pieces, data, scope, used)
        involved = Aliaser(data, scope)
        for piece in pieces:
            if not _is_name(piece) and piece.tokens != [DOT]:
                involved.rewrite(piece.tokens)
        # formulaic must see a main effect that is also in an interaction, to code full-rank
        # contrasts.
        bare: dict[str, None] = {}
        encoded = []
        for piece in pieces:
            if not _is_name(piece) and piece.tokens != [DOT]:
                encoded.append(piece)
                continue
            for name in _texts(piece, dot_columns):
                if name in involved.columns:
                    encoded.append(Piece(piece.sign, [Token("name", name)]))
                elif piece.sign == "+":
                    bare[name] = None
                else:
                    data.position(name)
                    bare.pop(name, None)
        plain = [name for name in bare if _is_numeric(name, data)]
        factors = bare.keys() - plain
        encoded = [Piece("+", [Token("name", name)]) for name in bare if name in factors] + encoded
        aliaser, encoding = Aliaser(data, scope), None
        if encoded:
            text = "".join(f" {piece.sign} {aliaser.rewrite(piece.tokens)}" for piece in encoded)
            encoding = Encoding.of(f"{intercept:d}{text}", aliaser)
        written = (
            [text for piece in pieces for text in _texts(piece, dot_columns)] if encoded else []
        )
        grouped = {group.name: _terms_of(group, dot_columns, data, scope) for group in groups}
        return cls(plain, encoding, written, np.arange(len(plain)), grouped)

    @classmethod
    def of_plain(cls, names: list[str]) -> "Scalars":
        """Scalars that are all numeric columns, with no encoding."""
        return cls(names, None, [], np.arange(len(names)))

    def with_learned(self, encoding: Encoding) -> "Scalars":
        """Attach the learned encoding. Main effects come in formula order, then interactions."""
        position = {compact(text): k for k, text in reversed(list(enumerate(self.written)))}
        keys = [
            position.get(compact(term), len(self.written)) for term in self.plain + encoding.terms
        ]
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
        """The plain columns, as a sparse matrix if any is sparse. May be a view of the data."""
        positions = data.positions_of(self.plain)
        if any(is_sparse(data.dtypes[j]) for j in positions):
            return sparse_block(data, positions, store_missing=with_gaps)
        return number_block(data, positions)[0]

    def checked(self, plain: Matrix, data: Table) -> Array:
        """Validate the result of `read_plain`, and return a mask of its incomplete rows."""
        return incomplete_rows(plain, data, lambda j: f"Column {self.plain[j]!r}")

    def note_missing(self, plain: Matrix, data: Table, missing: MissingRows) -> None:
        """Validate the result of `read_plain`, and record its missing values in `missing`."""
        incomplete = self.checked(plain, data)
        if not isinstance(plain, np.ndarray):
            stored = set(stored_coordinates(plain, np.isnan(plain.data))[:, 1].tolist())
            for j, position in enumerate(data.positions_of(self.plain)):
                if fills_with_nan(data.dtypes[position]):
                    missing.note(self.plain[j], unfilled_rows(data, position))
                if j in stored:
                    missing.note(self.plain[j], np.isnan(dense_column(plain, j)))
        elif incomplete.any():
            for j, rows in missing_by_column(plain, incomplete):
                missing.note(self.plain[j], rows)

    @property
    def prefers_sparse(self) -> bool:
        """Whether to use a sparse matrix.

        It depends only on the terms, so that training, prediction and all partitions agree.
        """
        encoded = self.encoding.max_nonzeros if self.encoding else 0
        return is_worth_sparse(len(self.order), len(self.plain) + encoded)

    def joined(self, plain: Matrix, encoded: Matrix) -> Matrix:
        """The plain and encoded columns in `order`. The result is sparse if `encoded` is."""
        as_sparse = not isinstance(encoded, np.ndarray)
        if not as_sparse:
            check_allocation((plain.shape[0], len(self.order)), "The scalars", "Use fewer terms.")
        both = hstack_matrices([plain, encoded], as_sparse=as_sparse)
        return both[:, self.order]


def _terms_of(
    group: WrittenGroup, dot_columns: list[str], data: Table, scope: Mapping[str, Any]
) -> list[str]:
    """The terms in a group, possibly spelled differently from `Scalars.terms`."""
    if all(_is_name(piece) or piece.tokens == [DOT] for piece in group.pieces):
        return [name for piece in group.pieces for name in _texts(piece, dot_columns)]
    aliaser = Aliaser(data, scope)
    text = " + ".join(aliaser.rewrite(piece.tokens) for piece in group.pieces)
    return list(Encoding.of(f"1 + {text}", aliaser).products)


def _is_name(piece: Piece) -> bool:
    return len(piece.tokens) == 1 and piece.tokens[0].kind == "name"


def _texts(piece: Piece, dot_columns: list[str]) -> list[str]:
    return dot_columns if piece.tokens == [DOT] else [token.text.strip() for token in piece.tokens]


def _is_numeric(name: str, data: Table) -> bool:
    return has_number_dtype(data.dtypes[data.position(name)]) or holds_numbers(data.column(name))


def _expand_dot(
    pieces: list[Piece], data: Table, scope: Mapping[str, Any], used: set[str]
) -> tuple[list[Piece], list[str]]:
    """Expand each dot to the otherwise unused columns. Returns the pieces and those columns.

    A dot that is a whole term is left in place, since it may stand for very many columns.
    """
    pieces = [inner for piece in pieces for inner in _split_bracketed_sum(piece)]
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


def _split_bracketed_sum(piece: Piece) -> list[Piece]:
    """Split a bracketed sum of names into those names, so that they too bypass formulaic."""
    inner = piece.tokens[1:-1]
    if piece.tokens[0].text != "(" or len(inner) % 2 == 0 or piece.tokens[-1] != CLOSE:
        return [piece]
    if any(kind != "name" for kind, _ in inner[::2]) or set(inner[1::2]) - {PLUS}:
        return [piece]
    return [Piece(piece.sign, [token]) for token in inner[::2]]
