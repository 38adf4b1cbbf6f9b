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
    """Write to a temporary file and rename it, so that a failure leaves any earlier file intact."""
    target = Path(path).resolve()
    temporary = target.with_name(f".{uuid.uuid4().hex}.part")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: its folder does not exist.")
    try:
        with open(temporary, "xb") as file:
            _copy_permissions(target, temporary)
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr("fit.json", json.dumps(contents, allow_nan=False))
                for k, array in enumerate(arrays):
                    with archive.open(f"arrays/{k}.npy", "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def _copy_permissions(target: Path, temporary: Path) -> None:
    """Give the empty temporary file the mode and group of the file that it will replace."""
    with suppress(FileNotFoundError):
        before = target.stat()
        if hasattr(os, "chown"):
            with suppress(PermissionError):
                os.chown(temporary, -1, before.st_gid)
        os.chmod(temporary, stat.S_IMODE(before.st_mode))


def read_archive(file: BinaryIO) -> tuple[dict[str, Any], list[Array]]:
    """The JSON and the arrays, not yet validated."""
    with zipfile.ZipFile(file) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise ValueError("it unpacks to more than the size limit")
        count = sum(name.startswith("arrays/") for name in archive.namelist())
        arrays = [_read_array(archive.read(f"arrays/{k}.npy")) for k in range(count)]
        return json.loads(archive.read("fit.json")), arrays


def _read_array(content: bytes) -> Array:
    """Read a .npy file. NumPy allocates what the header claims, so that size is checked first."""
    member, npy = io.BytesIO(content), np.lib.format
    is_v1 = npy.read_magic(member) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_v1 else npy.read_array_header_2_0)(member)
    if math.prod(shape) * max(dtype.itemsize, 1) > len(content):
        raise ValueError("an array is smaller than its header says")
    return np.asarray(np.load(io.BytesIO(content), allow_pickle=False))
