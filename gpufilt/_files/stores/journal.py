"""Which blocks of an unfinished store are written, so that a job can go on where it stopped."""

import os
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpufilt._base import deferred
from gpufilt._base.deferred import Box
from gpufilt._base.typing import Array

_SUFFIX = ".done"


def _checksum(values: Array) -> str:
    return str(zlib.crc32(np.ascontiguousarray(values).data))


class Journal(NamedTuple):
    """A file for each block, since workers on several machines may write them."""

    folder: Path

    @classmethod
    def beside(cls, store: Path) -> "Journal":
        """That of a store in a staging folder."""
        folder = store.with_suffix(_SUFFIX)
        folder.mkdir(exist_ok=True)
        return cls(folder)

    def _entry(self, array: Path, box: Box) -> Path:
        place = repr((os.path.relpath(array, self.folder), box)).encode()
        corner = "_".join(str(span.start) for span in box)
        return (
            self.folder
            / f"{zlib.crc32(place)}_{corner}-{np.prod(deferred.lengths(box), dtype=int)}"
        )

    def write(self, store: Any, array: Path, box: Box, values: Array) -> None:
        """Write a block into the store of an array, and note that."""
        store[box] = values
        self._entry(array, box).write_text(_checksum(np.asarray(values, store.dtype)))

    def has(self, store: Any, array: Path, box: Box) -> bool:
        """Whether a block is written. It is read back, since a crash may have lost it afterwards."""
        try:
            return self._entry(array, box).read_text() == _checksum(store[box])
        except Exception:  # No entry, or a chunk that its codec cannot make sense of.
            return False

    def pixels(self) -> int:
        """How many are written."""
        names = os.listdir(self.folder) if self.folder.is_dir() else ()
        return sum(int(name.rpartition("-")[2]) for name in names)


def has_entries(area: Path) -> bool:
    """Whether a staging folder holds work that is worth keeping."""
    return any(area.glob(f"*{_SUFFIX}/*"))
