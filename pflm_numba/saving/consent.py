"""The code in a formula: left out of a file, and run from one only with the user's consent."""

import ast
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from formulaic.parser.algos import tokenize

from ..errors import InputError
from ..formula.functions import is_plain
from ..frames.encoding import Encoding
from .codec import External, encode_constant


def needs_consent(encoding: Encoding) -> str | None:
    """The first part of the terms that goes beyond arithmetic and the listed transforms."""
    if encoding.modules:
        return f"the module {next(iter(encoding.modules.values()))}"
    # formulaic rewrites these before it evaluates, so what is checked might not be what runs.
    if re.search(r"[`\\]", encoding.text):
        return encoding.readable(encoding.text)
    for token in tokenize(encoding.text):
        if token.kind is not None and token.kind.value == "python":
            tree = ast.parse(token.token.strip(), mode="eval")
            if not is_plain(tree, set(encoding.context)):
                return encoding.readable(token.token)
    return ", ".join(_external_names(encoding)) or None


def _external_names(encoding: Encoding) -> list[str]:
    """The caller's objects that the terms use, which the file does not hold."""
    return [name for name, value in encoding.context.items() if isinstance(value, External)]


def without_code(encoding: Encoding) -> Encoding:
    """The encoding with a mark in place of each of the caller's objects that is not plain data."""

    def portable(value: object) -> object:
        try:
            encode_constant(value, [])
        except InputError:
            return External()
        return value

    context = {name: portable(value) for name, value in encoding.context.items()}
    return replace(encoding, context=context)


def with_callers_code(encoding: Encoding, scope: Mapping[str, Any], path: object) -> Encoding:
    """The encoding from the file at `path`, with those objects looked up in `scope`."""
    context = dict(encoding.context)
    for name in _external_names(encoding):
        if name not in scope:
            raise InputError(
                f"The formula in {path} needs {name!r}. Define it where you call load."
            )
        context[name] = scope[name]
    return replace(encoding, context=context)
