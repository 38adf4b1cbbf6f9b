"""The saved file: a zip of one JSON document and NumPy arrays."""

import io
import json
import os
import uuid
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import MAX_BYTES, Array, check_allocation
from ..errors import InputError
from ..frames.encoding import Encoding
from ..inference.uncertainty import SettledUncertainty
from ..kernels import Gaussian, Matern, Periodic, Tabulated, evaluate
from ..version import __version__
from .consent import needs_consent
from .record import Record, Term
from .serial import External, decode, encode

FORMAT, VERSION = "pflm_numba fit", 1


def _map_encodings(record: Record, change: Callable[[Encoding], Encoding]) -> Record:
    recipe = record.recipe.with_encodings(list(map(change, record.recipe.encodings)))
    response = replace(
        recipe.response, encoding=recipe.response.encoding and change(recipe.response.encoding)
    )
    return replace(record, recipe=replace(recipe, response=response))


def _without_code(encoding: Encoding) -> Encoding:
    def portable(value: Any) -> Any:
        try:
            encode(value, [])
        except InputError:
            return External()
        return value

    return replace(
        encoding, context={name: portable(own) for name, own in encoding.context.items()}
    )


def _with_tabulated_kernel(term: Term) -> Term:
    if type(term.kernel) in (str, Matern, Gaussian, Periodic, Tabulated):
        return term
    points = term._basis.points
    check_allocation((len(points), len(points)), "The kernel's table", "Use pickle.")
    kernel = Tabulated(points, evaluate(term.kernel, points[:, None], points))
    return replace(term, _basis=replace(term._basis, kernel=kernel))


def write(path: Any, record: Record, uncertainty: SettledUncertainty) -> None:
    record = replace(
        _map_encodings(record, _without_code), terms=list(map(_with_tabulated_kernel, record.terms))
    )
    arrays: list[Array] = []
    document = {"format": FORMAT, "version": VERSION, "written_by": __version__}
    document |= {"record": encode(record, arrays), "uncertainty": encode(uncertainty, arrays)}
    target = Path(path).resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: its folder does not exist.")
    try:
        with open(draft, "xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr("fit.json", json.dumps(document, allow_nan=False))
                for k, array in enumerate(arrays):
                    with archive.open(f"arrays/{k}.npy", "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def _reporting_damage(path: Any) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # Any byte may be wrong, so any step may fail.
        raise InputError(f"{path} is not a saved fit, or is damaged ({error!r}).") from error


def read(path: Any, trust: bool, scope: Mapping[str, Any]) -> tuple[Record, SettledUncertainty]:
    def restore(encoding: Encoding) -> Encoding:
        outside = [name for name, own in encoding.context.items() if isinstance(own, External)]
        if not trust and (code := needs_consent(encoding) or ", ".join(outside)):
            raise InputError(
                f"The formula in {path} uses {code}, which is beyond the transforms known to be "
                "harmless. If you trust the file to run code, pass trust=True."
            )
        for name in outside:
            if name not in scope:
                raise InputError(
                    f"The formula in {path} needs {name!r}. Define it where you call load."
                )
        return replace(encoding, context=encoding.context | {name: scope[name] for name in outside})

    with open(path, "rb") as file, _reporting_damage(path), zipfile.ZipFile(file) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise ValueError("it unpacks to more than the size limit")
        document = json.loads(archive.read("fit.json"))
        if document["format"] != FORMAT or document["version"] < 1:
            raise ValueError("it is another kind of file")
        if document["version"] > VERSION:
            raise InputError(
                f"{path} has format version {document['version']}, and this release reads up to "
                f"version {VERSION}. Upgrade pflm_numba."
            )
        members = (archive.read(f"arrays/{k}.npy") for k in range(len(archive.namelist()) - 1))
        arrays = [np.load(io.BytesIO(member), allow_pickle=False) for member in members]
        record, uncertainty = (
            decode(document["record"], arrays),
            decode(document["uncertainty"], arrays),
        )
        _check_shapes(record, uncertainty)
        return _map_encodings(record, restore), uncertainty


def _check_shapes(record: Record, uncertainty: SettledUncertainty) -> None:
    count = len(record.recipe.scalars.names)
    shapes = [(record.model.params, (count,)), (uncertainty.table, (count, 2))]
    for term, slope in zip(record.terms, record.model.slopes, strict=True):
        shapes += [(slope, (len(term._grid),)), (term._basis.values, (len(term._coef), len(slope)))]
    if any(array.shape != shape for array, shape in shapes):
        raise ValueError("its arrays do not fit together")
