"""Rejecting what a later release saved, with advice to upgrade and no claim of damage."""

from collections.abc import Container

from ..common.fields import Saved
from ..errors import InputError
from ..families import FAMILIES
from ..terms import TERMS
from .schema import VERSION


class TooNewError(InputError):
    """A later release saved this file or pickle."""


def check_version(version: int, what: object) -> None:
    if version > VERSION:
        raise TooNewError(
            f"{what} has format version {version}, and this release reads up to version "
            f"{VERSION}. Upgrade pflm_numba."
        )


def check_kinds(document: Saved, what: object) -> None:
    """Reject a family or kind of term that a later release added within the same format."""
    recipe = document["recipe"]

    def require(name: object, known: Container[str], described: str) -> None:
        if isinstance(name, str) and name not in known:
            raise TooNewError(
                f"{what} has {described}, which this release lacks. Upgrade pflm_numba."
            )

    require(recipe["family"], FAMILIES, f"the family {recipe['family']!r}")
    for kind in (term["term"]["kind"] for term in recipe["terms"]):
        require(kind, TERMS, f"a {kind}() term")
