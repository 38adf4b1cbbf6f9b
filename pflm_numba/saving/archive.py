"""The file on disk: a zip of one JSON document and NumPy arrays."""

import io
import json
import math
import os
import stat
import uuid
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..common.arrays import MAX_BYTES, Array


def write_archive(
    path: str | os.PathLike[str], contents: dict[str, Any], arrays: list[Array]
) -> None:
    """Write to another name first, so that a failure leaves any earlier file whole."""
    target = Path(path).resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: its folder does not exist.")
    try:
        with open(draft, "xb") as file:
            _keep_access(target, draft)
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr("fit.json", json.dumps(contents, allow_nan=False))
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


def read_archive(file: BinaryIO) -> tuple[dict[str, Any], list[Array]]:
    """The JSON and the arrays, unchecked."""
    with zipfile.ZipFile(file) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise ValueError("it unpacks to more than the size limit")
        count = sum(name.startswith("arrays/") for name in archive.namelist())
        arrays = [_array(archive.read(f"arrays/{k}.npy")) for k in range(count)]
        return json.loads(archive.read("fit.json")), arrays


def _array(content: bytes) -> Array:
    """NumPy allocates what a header claims before it reads, so the claim is checked first."""
    member, npy = io.BytesIO(content), np.lib.format
    first = npy.read_magic(member) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(member)
    if math.prod(shape) * max(dtype.itemsize, 1) > len(content):
        raise ValueError("an array is smaller than its header says")
    return np.asarray(np.load(io.BytesIO(content), allow_pickle=False))
