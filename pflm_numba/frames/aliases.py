"""Replacing column names by aliases, so that formulaic never evaluates a name as code."""

import ast
import builtins
import copy
import keyword
import re
from collections.abc import Mapping
from functools import partial
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from ..errors import InputError, suggestion
from ..formula.functions import EXP10, R_HINTS, unknown_function_message
from ..formula.tokens import Token
from .tables import Table
from .variable_kinds import CATEGORY_KINDS, kind_of

ALIAS = re.compile(r"_pflm(\d+)_")
_PARTS = re.compile(
    r"""\bQ\((?P<quote>['"])(?P<quoted>.*?)(?P=quote)\)|'[^']*'|"[^"]*"|`(?P<ticked>[^`]*)`"""
    r"""|(?<![\w.])(?P<word>[^\W\d][\w.]*)(?P<after>\s*(?:\(|=(?!=)))?"""
)


def alias(position: int) -> str:
    return f"_pflm{position}_"


class ColumnForm(NamedTuple):
    """A column together with the form in which formulaic receives it."""

    column: str
    kind: str  # one of `variable_kinds.KINDS`
    call: str  # the call that this form is specific to, or ""


class Aliaser:
    """Rewrites terms with aliases, and records the columns and scope variables that they use."""

    def __init__(self, data: Table, scope: Mapping[str, Any]) -> None:
        self.data, self.scope = data, scope
        self.columns: set[str] = set()
        self.variables: dict[ColumnForm, int] = {}  # the number in each variable's alias
        self.context: dict[str, Any] = {}

    def rewrite(self, tokens: list[Token]) -> str:
        """The tokens as formula text for formulaic, with an alias in place of each column."""
        return " ".join(map(self._rewrite_token, tokens))

    def as_number(self, name: str) -> str:
        """The alias of a column that is to be read as numeric, whatever its dtype."""
        self.columns.add(name)
        return alias(self.variables.setdefault(ColumnForm(name, "number", ""), len(self.variables)))

    def _variable(self, name: str, use: str, call: str = "") -> str:
        self.columns.add(name)
        kind = kind_of(self.data.column(name), use)
        # Whether these kinds are converted, to floats or to plain values, is decided for each call.
        key = ColumnForm(
            name, kind, call if kind in ("integer", "boolean", *CATEGORY_KINDS) else ""
        )
        return alias(self.variables.setdefault(key, len(self.variables)))

    def _rewrite_token(self, token: Token) -> str:
        kind, text = token
        if kind == "name":
            return self._variable(text.strip(), "term")
        if kind != "python":
            return "%in%" if text == "in" else text
        # Substitute placeholders first: how a column is used is known only once the code parses.
        mentioned: list[str] = []
        code = _PARTS.sub(partial(self._substitute, mentioned), text).strip()
        try:
            tree = ast.parse(code, mode="eval")
        except (SyntaxError, ValueError):
            raise InputError(f"{text} is not valid Python. Put odd names in `backticks`.") from None
        nodes = list(ast.walk(tree))
        bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
        names = [node for node in nodes if isinstance(node, ast.Name)]
        bound |= {node.id for node in names if isinstance(node.ctx, ast.Store)}
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        called = {getattr(call.func, "value", call.func): ast.unparse(call.func) for call in calls}
        declared = [call.args[0] for call in calls if call.args and ast.unparse(call.func) == "C"]
        identity = repr((ast.unparse(tree), mentioned))
        for node in names:
            if (match := ALIAS.fullmatch(node.id)) and int(match[1]) < len(mentioned):
                use = "declared" if node in declared else "argument"
                node.id = self._variable(mentioned[int(match[1])], use, identity)
            elif node.id not in bound:
                node.id = self._capture(node.id, called.get(node))
        code = ast.unparse(tree)
        is_call = isinstance(tree.body, ast.Call) and re.match(r"[\w.]+\(", code)
        return code if is_call else f"{{{code}}}"

    def _substitute(self, mentioned: list[str], match: re.Match[str]) -> str:
        """Replace one match of `_PARTS` by a placeholder if it names a column."""

        def placeholder(column: str) -> str:
            mentioned.append(column)
            return alias(len(mentioned) - 1)

        if (quoted := match["quoted"] or match["ticked"]) is not None:
            return placeholder(quoted.strip())
        word, after = match["word"], match["after"] or ""
        if word and not after and word in self.data and not keyword.iskeyword(word):
            return placeholder(word)
        owner, dot, member = (word or "").partition(".")
        if dot and owner in self.data and owner not in ("np", "contr"):
            return f"{placeholder(owner)}.{member}{after}"
        if word in R_HINTS and dot and after.endswith("("):  # as.factor would be a syntax error
            raise InputError(unknown_function_message(word))
        return match[0]

    def _capture(self, name: str, call: str | None) -> str:
        """Copy the variable `name` from the caller's scope, and return its name in the code.

        If the formula calls the variable or one of its attributes, as in `np.log`, then `call` is
        the text of that function.
        """
        standard = name in TRANSFORMS or hasattr(builtins, name)
        value = self.scope.get(name)
        if standard and (not isinstance(value, FunctionType) or value is TRANSFORMS.get(name)):
            return EXP10 if name == "exp10" else name
        if call == name and not callable(value):
            raise InputError(unknown_function_message(name))
        if name not in self.scope:
            if name in ("TRUE", "FALSE"):
                raise InputError(f"The formula is Python: write {name.title()} for {name}.")
            if call and not suggestion(name, self.data.names):
                raise InputError(
                    f"{unknown_function_message(call)} If {name} is a column, the data lacks it."
                )
            self.data.position(name)
        if len(self.data) > 1 and getattr(value, "shape", ())[:1] == (len(self.data),):
            raise InputError(
                f"{name!r} has a value for each row but is not in the data, so prediction could "
                "not find it. Add it as a column."
            )
        mutable = isinstance(value, np.ndarray | pd.Series | list | dict | set)
        self.context[name] = copy.copy(value) if mutable else value
        return name
