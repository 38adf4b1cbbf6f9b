"""The saved file: a zip of one JSON document and NumPy arrays."""

import hashlib
import io
import json
import os
import stat
import uuid
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import MAX_BYTES, Array, check_allocation
from ..errors import InputError
from ..frames.encoding import Encoding
from ..inference.uncertainty import SettledUncertainty
from ..terms.kernels import Gaussian, Matern, Periodic, Tabulated, evaluate
from ..version import __version__
from .consent import external_names, needs_consent
from .record import Record, Term
from .schema import check_fit
from .serial import External, decode, encode

FORMAT, VERSION = "pflm_numba fit", 2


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
    document["checksum"] = _checksum(document, arrays)
    target = Path(path).resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: its folder does not exist.")
    try:
        with open(draft, "xb") as file:
            _keep_access(target, draft)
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


def _keep_access(target: Path, draft: Path) -> None:
    """Give the draft the mode and group of the file that it replaces, before it holds anything."""
    with suppress(FileNotFoundError):
        before = target.stat()
        if hasattr(os, "chown"):
            with suppress(PermissionError):
                os.chown(draft, -1, before.st_gid)
        os.chmod(draft, stat.S_IMODE(before.st_mode))


def _checksum(document: dict[str, Any], arrays: list[Array]) -> str:
    """Of the fit's content, so that an edit or a slip does not pass for the fit that was saved."""
    digest = hashlib.sha256(
        json.dumps([document["record"], document["uncertainty"]], sort_keys=True).encode()
    )
    for array in arrays:
        digest.update(f"{array.dtype.str}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


@contextmanager
def _reporting_damage(path: Any) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # Any byte may be wrong, so any step may fail.
        raise InputError(f"{path} is not a saved fit, or is damaged ({error!r}).") from error


def _unpack(path: Any) -> tuple[dict[str, Any], list[Array]]:
    """The document and its arrays, from a file of a version that this release reads."""
    with open(path, "rb") as file, _reporting_damage(path), zipfile.ZipFile(file) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise ValueError("it unpacks to more than the size limit")
        document = json.loads(archive.read("fit.json"))
        version = document["version"]
        if document["format"] != FORMAT or type(version) is not int or version < 1:
            raise ValueError("it is another kind of file")
        if version <= VERSION:
            members = (archive.read(f"arrays/{k}.npy") for k in range(len(archive.namelist()) - 1))
            return document, [np.load(io.BytesIO(own), allow_pickle=False) for own in members]
    raise InputError(
        f"{path} has format version {version}, and this release reads up to version {VERSION}. "
        "Upgrade pflm_numba."
    )


def read(path: Any, trust: bool, scope: Mapping[str, Any]) -> tuple[Record, SettledUncertainty]:
    def restore(encoding: Encoding) -> Encoding:
        outside = external_names(encoding)
        for name in outside:
            if name not in scope:
                raise InputError(
                    f"The formula in {path} needs {name!r}. Define it where you call load."
                )
        return replace(encoding, context=encoding.context | {name: scope[name] for name in outside})

    document, arrays = _unpack(path)
    with _reporting_damage(path):
        record = decode(document["record"], arrays)
        uncertainty = decode(document["uncertainty"], arrays)
        check_fit(record, uncertainty)
        doubtful = list(filter(None, map(needs_consent, record.recipe.all_encodings)))
    if doubtful and not trust:
        raise InputError(
            f"The formula in {path} uses {doubtful[0]}, which is beyond the transforms known to be "
            "harmless. If you trust the file to run code, pass trust=True."
        )
    with _reporting_damage(path):
        summed = document["version"] > 1 or "checksum" in document
        if summed and document["checksum"] != _checksum(document, arrays):
            raise ValueError("it was changed after it was saved")
    return _map_encodings(record, restore), uncertainty
