"""Saving a fit to a file, and loading and validating it."""

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any, TypeAlias

import numpy as np

from ..common.arrays import Array
from ..common.checks import check_flag
from ..common.fields import Saved, check
from ..errors import InputError
from ..fitting.estimate import ScalarPath
from ..fitting.record import Record
from ..inference.uncertainty import AnyUncertainty, SettledUncertainty, Withheld, require_inference
from ..version import __version__
from . import version1
from .archive import read_archive, write_archive
from .codec import decode, encode
from .consent import needs_consent, with_callers_code, without_code
from .from_document import load_record, load_uncertainty
from .schema import FILE, FORMAT, SEVERAL, VERSION
from .to_document import save_record, save_uncertainty
from .versions import TooNewError, check_kinds, check_version

ResponseFit: TypeAlias = tuple[Record, SettledUncertainty]  # the fit of one response


def write(
    path: str | PathLike[str],
    parts: Sequence[tuple[Record, AnyUncertainty]],
    formula: str | None,
    inference: bool,
) -> None:
    """Save the fits of `parts`. `formula` is the joint formula of several responses, or None."""
    check_flag("inference", inference)
    to_save = _settled if inference else _for_prediction
    documents, arrays = [_to_document(*to_save(*part)) for part in parts], list[Array]()
    fit = encode(
        documents[0] if formula is None else {"formula": formula, "responses": documents}, arrays
    )
    contents = {"format": FORMAT, "version": VERSION, "written_by": __version__, "fit": fit}
    write_archive(path, contents | {"checksum": _checksum(fit, arrays)}, arrays)


def _settled(record: Record, uncertainty: AnyUncertainty) -> ResponseFit:
    require_inference(uncertainty)
    return record, record.settled(uncertainty)


def _for_prediction(record: Record, uncertainty: AnyUncertainty) -> ResponseFit:
    """Each basis is reduced to the fitted function. The path and the curves' components go."""
    terms = []
    for term in record.terms:
        basis, coef = term._basis, term._coef
        if len(functions := np.atleast_2d(coef)) < len(basis) and (
            span := basis.reduced_to(functions)
        ):
            basis, coef = span, np.eye(len(span)).reshape(*coef.shape[:-1], -1)
        terms.append(replace(term, _basis=basis, _coef=coef, _support=None))
    none = np.zeros(0)
    path = ScalarPath(none, none.astype(np.int64), np.zeros((0, 0)), none)
    record = replace(record, terms=terms, path=path, novelty_source=None, selectivities=None)
    return record, Withheld()


def _to_document(record: Record, uncertainty: SettledUncertainty) -> Saved:
    for written in record.recipe.terms:
        if name := written.term.own_function:
            raise InputError(
                f"{written.term.name} calls your function {name}, which a file cannot hold. Use "
                "pickle, or apply it to the data beforehand."
            )
    terms = [replace(term, _basis=term._basis.without_code()) for term in record.terms]
    record = replace(record, recipe=record.recipe.map_encodings(without_code), terms=terms)
    return save_record(record) | {"uncertainty": save_uncertainty(uncertainty)}


def _from_document(document: Saved) -> ResponseFit:
    record = load_record(document)
    return record, load_uncertainty(document["uncertainty"], record)


def read(
    path: str | PathLike[str], trust: bool, scope: Mapping[str, Any]
) -> tuple[list[ResponseFit], str | None]:
    """Load what `write` saved. `scope` supplies any caller's functions that the formula uses."""
    with open(path, "rb") as file, _reporting_damage(path):
        contents, arrays = read_archive(file)
        document, intact = _decode_contents(contents, arrays, path)
    with _reporting_damage(path, changed=intact is False):
        documents = document.get("responses", [document])
        for each in documents if intact else ():
            check_kinds(each, path)
        check(document, SEVERAL if "responses" in document else FILE, "fit", {})
        parts = list(map(_from_document, documents))
        if not parts or len({record.recipe.response.name for record, _ in parts}) < len(parts):
            raise ValueError("its responses are not distinct")
        encodings = (each for record, _ in parts for each in record.recipe.all_encodings)
        unsafe = list(filter(None, map(needs_consent, encodings)))
    if unsafe and not trust:
        raise InputError(
            f"The formula in {path} uses {unsafe[0]}, which is beyond the transforms known to be "
            "harmless. If you trust the file to run code, pass trust=True."
        )
    if intact is False:
        raise _damaged(path, "it was changed after it was saved")
    with_code = partial(with_callers_code, scope=scope, path=path)
    parts = [
        (replace(record, recipe=record.recipe.map_encodings(with_code)), uncertainty)
        for record, uncertainty in parts
    ]
    return parts, document.get("formula")


def _decode_contents(
    contents: dict[str, Any], arrays: list[Array], path: object
) -> tuple[Saved, bool | None]:
    """The document in the current format, and whether its checksum matches (None if absent)."""
    version = contents["version"]
    if contents["format"] != FORMAT or type(version) is not int or version < 1:
        raise ValueError("it is another kind of file")
    check_version(version, path)
    if "record" in contents:  # the layout of version 1
        return version1.migrate_file(contents, arrays), None
    return decode(contents["fit"], arrays), contents["checksum"] == _checksum(
        contents["fit"], arrays
    )


def _checksum(fit: object, arrays: list[Array]) -> str:
    """The SHA-256 of the content, which detects an edited or corrupted file."""
    digest = hashlib.sha256(json.dumps(fit, sort_keys=True).encode())
    for array in arrays:
        digest.update(f"{array.dtype.str}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


def _damaged(path: object, why: str) -> InputError:
    return InputError(f"{path} is not a saved fit, or is damaged ({why}).")


@contextmanager
def _reporting_damage(path: object, *, changed: bool = False) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Any byte may be wrong, so any step may fail.
        # In a changed file, a corrupt size can request any amount of memory.
        if isinstance(error, TooNewError) or (isinstance(error, MemoryError) and not changed):
            raise
        raise _damaged(path, repr(error)) from error
