"""Reading the members of a saved file within a limit on memory. Sizes are checked beforehand."""

import json
import math
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxssm.runtime.errors import DataError, positive_number
from jaxssm.runtime.execution.memory import host_memory

_LIMIT_VARIABLE = "JAXSSM_MAX_BYTES"
_BASE_BYTES = 50_000_000
# At the level at which files are written, even an array of zeros shrinks only 230 times.
_MOST_EXPANSION = 250
# These estimate the memory that JSON takes as Python objects, and a model's text once parsed.
_BYTES_PER_CHARACTER = 40
_BYTES_PER_JSON_VALUE = 200


def size_limit(path: Path, max_bytes: float | None) -> float:
    """Return the most memory that a file's content may take, by the user's choice or default."""
    if max_bytes is not None:
        return positive_number("max_bytes", max_bytes)
    if text := os.environ.get(_LIMIT_VARIABLE):
        try:
            return positive_number(_LIMIT_VARIABLE, float(text))
        except ValueError:
            raise DataError(
                f"{_LIMIT_VARIABLE} must be a number of bytes, such as 8e9, not {text!r}."
            ) from None
    return min(host_memory(), _BASE_BYTES + _MOST_EXPANSION * path.stat().st_size)


class Unpacker:
    """A reader of an archive's members, which reads each once and counts their memory.

    It raises `ValueError` for damage, and `DataError` for content that is too large.
    """

    def __init__(self, archive: zipfile.ZipFile, path: Path, kind: str, limit: float) -> None:
        self._archive, self._path, self._kind, self._limit = archive, path, kind, limit
        self._unread = {member.filename: member for member in archive.infolist()}
        self._bytes = 0
        self._add_bytes(sum(member.file_size for member in self._unread.values()))

    def json(self, name: str) -> Any:
        member = self._take(name)
        self._add_bytes(_BYTES_PER_CHARACTER * member.file_size)
        with self._archive.open(member) as stream:
            # Without a length, zipfile would inflate all of a member that understates its size.
            text = stream.read(member.file_size)
        self._add_bytes(_BYTES_PER_JSON_VALUE * sum(map(text.count, (b"[", b"{", b","))))
        return json.loads(text)

    def array(self, name: str) -> np.ndarray:
        member = self._take(name)
        with self._archive.open(member) as stream:
            # Later versions allow a header of 4 GB, and NumPy writes them only where it must.
            if np.lib.format.read_magic(stream) != (1, 0):
                raise ValueError(f"{name} is not in version 1.0 of NumPy's format.")
            shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
            size = math.prod(shape) * dtype.itemsize
            if stream.tell() + size != member.file_size or min(shape, default=0) < 0:
                raise ValueError(f"The shape of {name} does not match its size.")
            if size == 0:
                # An empty array may have a long axis, along which later code would allocate.
                self._add_bytes(8 * math.prod(max(1, length) for length in shape))
            stream.seek(0)
            # This reads to the member's end, which is what checks its CRC.
            return np.lib.format.read_array(stream, allow_pickle=False)

    def _take(self, name: str) -> zipfile.ZipInfo:
        """Return a member's entry in the archive, and mark it as read."""
        member = self._unread.pop(name)
        # zipfile cannot stop the other methods at a given length.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{name} is compressed by another method than deflate.")
        return member

    def _add_bytes(self, size: int) -> None:
        """Add to the memory that the content needs, and raise if that passes the limit."""
        self._bytes += size
        if self._bytes > self._limit:
            cure = (
                "with load(path, max_bytes=...)"
                if self._kind == "result"
                else f"by setting the environment variable {_LIMIT_VARIABLE} to a number of bytes"
            )
            raise DataError(
                f"{self._path} would take at least {self._bytes:,} bytes of memory, but the limit "
                f"is {self._limit:,.0f}. It was left untouched. If you trust the file and have the "
                f"memory, raise the limit {cure}."
            )
