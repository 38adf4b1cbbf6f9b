"""Whether a saved formula can be evaluated without trusting the file."""

import ast
import re

from formulaic.parser.algos import tokenize

from ..formula.functions import is_plain
from ..frames.encoding import Encoding
from .serial import External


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
    return ", ".join(external_names(encoding)) or None


def external_names(encoding: Encoding) -> list[str]:
    """The caller's objects that the terms use, which the file does not hold."""
    return [name for name, own in encoding.context.items() if isinstance(own, External)]
