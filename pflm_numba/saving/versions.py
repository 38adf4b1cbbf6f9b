"""Refusing what a later release saved, with advice that does not call it damaged."""

from ..errors import InputError
from ..families import FAMILIES
from ..fields import Saved
from ..terms import TERMS
from .schema import VERSION


class TooNewError(InputError):
    """A later release saved this."""


def check_version(version: int, what: object) -> None:
    if version > VERSION:
        raise TooNewError(
            f"{what} has format version {version}, and this release reads up to version "
            f"{VERSION}. Upgrade pflm_numba."
        )


def check_kinds(document: Saved, what: object) -> None:
    """A later release may have more families and kinds of term in the same format."""
    recipe = document["recipe"]
    kinds = [term["term"]["kind"] for term in recipe["terms"]]
    unknown = [f"a {kind}() term" for kind in kinds if kind not in TERMS]
    if recipe["family"] not in FAMILIES:
        unknown.append(f"the family {recipe['family']!r}")
    if unknown:
        raise TooNewError(f"{what} has {unknown[0]}, which this release lacks. Upgrade pflm_numba.")
