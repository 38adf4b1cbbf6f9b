"""Finding the scalars' columns that a user means: by name, by term, by group or by position."""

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
    def _meaning(self) -> dict[object, list[int]]:
        meaning: dict[object, list[int]] = defaultdict(list)
        for j, (name, term) in enumerate(zip(self.scalars.names, self.scalars.terms, strict=True)):
            wrapped = term.startswith("C(") and re.fullmatch(r"C\(([^,:]*)(?:,[^:]*)?\)", term)
            for key in {j, name, term, wrapped[1] if wrapped else term}:
                meaning[key].append(j)
        return meaning

    @cached_property
    def _by_spelling(self) -> dict[frozenset[str], list[int]]:
        """It parses every name, and so is the last resort."""
        found: dict[frozenset[str], list[int]] = defaultdict(list)
        for key, columns in self._meaning.items():
            if isinstance(key, str):
                found[_spelling(key)] += columns
        return found

    @cached_property
    def groups(self) -> dict[str, Array]:
        """The columns of each group that has any."""
        by_term, owners, found = defaultdict(list), dict[int, str](), {}
        for j, term in enumerate(self.scalars.terms if self.scalars.groups else ()):
            by_term[term].append(j)
        for name, terms in self.scalars.groups.items():
            members = {
                j
                for term in terms
                for j in by_term.get(term) or self._by_spelling.get(_spelling(term)) or []
            }
            for j in members:
                if (first := owners.setdefault(j, name)) != name:
                    raise InputError(
                        f"{self.scalars.terms[j]!r} is in both {first} and {name}. A term can be "
                        "in one group only."
                    )
            if members:
                found[name] = np.array(sorted(members))
        return found

    def find(self, entry: object, option: str) -> Array:
        is_position = isinstance(entry, Integral) and not isinstance(entry, bool)
        text = name_of(entry)
        found = self._meaning.get(entry if is_position else text)
        if not found and not is_position:
            group = self._compact_groups.get(compact(text))
            found = self._by_spelling.get(_spelling(text)) if group is None else group.tolist()
        if not found:
            raise InputError(
                f"{option} names {shown(entry)}, which is not a scalar term of the formula."
                + suggestion(entry, [*self.scalars.terms, *self.groups])
                + " Give each term by itself, as a, b and a:b for a*b." * ("*" in text)
            )
        return np.array(found)

    @cached_property
    def _compact_groups(self) -> dict[str, Array]:
        return {compact(name): members for name, members in self.groups.items()}


def _spelling(term: str) -> frozenset[str]:
    """The same however a term is written: formulaic tidies calls, and may reorder a product."""

    def tidied(factor: str) -> str:
        code = factor.removeprefix("{").removesuffix("}")
        try:
            return compact(ast.unparse(ast.parse(code, mode="eval")))
        except (SyntaxError, ValueError):
            return compact(code)

    return frozenset(tidied(factor.strip()) for factor in term.split(":"))
