"""Code in formulas: it is never saved, and a loaded formula runs it only with `trust=True`."""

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
    """The first expression that goes beyond arithmetic and the allowed transforms, or None."""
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
    """The encoding with `External` in place of each caller's object that is not plain data."""

    def portable(value: object) -> object:
        try:
            encode_constant(value, [])
        except InputError:
            return External()
        return value

    context = {name: portable(value) for name, value in encoding.context.items()}
    return replace(encoding, context=context)


def with_callers_code(encoding: Encoding, scope: Mapping[str, Any], path: object) -> Encoding:
    """The encoding from the file at `path`, with each `External` looked up in `scope`."""
    context = dict(encoding.context)
    for name in _external_names(encoding):
        if name not in scope:
            raise InputError(
                f"The formula in {path} needs {name!r}. Define it where you call load."
            )
        context[name] = scope[name]
    return replace(encoding, context=context)
