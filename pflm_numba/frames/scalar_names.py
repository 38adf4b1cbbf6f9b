"""Resolving a user's reference to scalar columns: by name, term, group or position."""

import ast
import re
from collections import defaultdict
from functools import cached_property
from numbers import Integral

import numpy as np

from ..common.arrays import Array
from ..errors import InputError, shown, suggestion
from .encoding import compact
from .scalars import Scalars
from .tables import name_of


class ScalarNames:
    def __init__(self, scalars: Scalars) -> None:
        self.scalars = scalars

    @cached_property
    def _by_key(self) -> dict[object, list[int]]:
        columns: dict[object, list[int]] = defaultdict(list)
        for j, (name, term) in enumerate(zip(self.scalars.names, self.scalars.terms, strict=True)):
            wrapped = term.startswith("C(") and re.fullmatch(r"C\(([^,:]*)(?:,[^:]*)?\)", term)
            for key in {j, name, term, wrapped[1] if wrapped else term}:
                columns[key].append(j)
        return columns

    @cached_property
    def _by_canonical_term(self) -> dict[frozenset[str], list[int]]:
        """Columns by canonical term. Building it parses every name, so it is the last resort."""
        by_term: dict[frozenset[str], list[int]] = defaultdict(list)
        for key, columns in self._by_key.items():
            if isinstance(key, str):
                by_term[_canonical_term(key)] += columns
        return by_term

    @cached_property
    def groups(self) -> dict[str, Array]:
        """The column indices of each nonempty group."""
        by_term, group_of, by_group = defaultdict(list), dict[int, str](), {}
        for j, term in enumerate(self.scalars.terms if self.scalars.groups else ()):
            by_term[term].append(j)
        for name, terms in self.scalars.groups.items():
            members = {
                j
                for term in terms
                for j in by_term.get(term)
                or self._by_canonical_term.get(_canonical_term(term))
                or []
            }
            for j in members:
                if (first := group_of.setdefault(j, name)) != name:
                    raise InputError(
                        f"{self.scalars.terms[j]!r} is in both {first} and {name}. A term can be "
                        "in one group only."
                    )
            if members:
                by_group[name] = np.array(sorted(members))
        return by_group

    @cached_property
    def written_terms(self) -> dict[str, Array]:
        """The column indices of each term, or of each group in place of its terms."""
        group_of = {j: name for name, members in self.groups.items() for j in members.tolist()}
        columns = defaultdict(list)
        for j, term in enumerate(self.scalars.terms):
            columns[group_of.get(j, term)].append(j)
        return {name: np.array(members) for name, members in columns.items()}

    def relatives(self, members: Array) -> Array:
        """The other columns of the interactions that contain the term of any of these."""
        factors, by_factor = self._factors
        containing = (
            set.intersection(*(by_factor[factor] for factor in term))
            for term in {factors[j] for j in members.tolist() if j in factors}
        )
        return np.array(sorted(set().union(*containing) - set(members.tolist())), np.int64)

    @cached_property
    def _factors(self) -> tuple[dict[int, frozenset[str]], dict[str, set[int]]]:
        """Each encoded column's factors, and each factor's columns."""
        encoded = self.scalars.encoding.terms if self.scalars.encoding else []
        by_term, by_factor = (
            {term: _canonical_term(term) for term in set(encoded)},
            defaultdict(set),
        )
        factors = {j: by_term[term] for j, term in enumerate(self.scalars.terms) if term in by_term}
        for j, term in factors.items():
            for factor in term:
                by_factor[factor].add(j)
        return factors, by_factor

    def find(self, entry: object, option: str) -> Array:
        """The column indices that `entry` refers to. `option` names the argument in errors."""
        is_position = isinstance(entry, Integral) and not isinstance(entry, bool)
        text = name_of(entry)
        columns = self._by_key.get(entry if is_position else text)
        if not columns and not is_position:
            group = self._compact_groups.get(compact(text))
            columns = (
                self._by_canonical_term.get(_canonical_term(text))
                if group is None
                else group.tolist()
            )
        if not columns:
            raise InputError(
                f"{option} names {shown(entry)}, which is not a scalar term of the formula."
                + suggestion(entry, [*self.scalars.terms, *self.groups])
                + " Give each term by itself, as a, b and a:b for a*b." * ("*" in text)
            )
        return np.array(columns)

    @cached_property
    def _compact_groups(self) -> dict[str, Array]:
        return {compact(name): members for name, members in self.groups.items()}


def _canonical_term(term: str) -> frozenset[str]:
    """A key that ignores spelling, since formulaic reformats calls and may reorder factors."""

    def normalised(factor: str) -> str:
        code = factor.removeprefix("{").removesuffix("}")
        try:
            return compact(ast.unparse(ast.parse(code, mode="eval")))
        except (SyntaxError, ValueError):
            return compact(code)

    return frozenset(normalised(factor.strip()) for factor in term.split(":"))
