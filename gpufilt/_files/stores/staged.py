"""The store through which an unfinished array is written."""

import asyncio
import contextlib
import secrets
from pathlib import PurePosixPath
from typing import Any

from zarr.storage import LocalStore


class StagedStore(LocalStore):  # type: ignore[misc]
    """It never makes its own folder, so writes that outlive an interrupted job leave nothing.

    Chunks are renamed into place from outside the array, where a killed worker's half stays.
    """

    def _put(self, key: str, data: Any) -> None:
        temporary = self.root.parent / f".gpufilt-{secrets.token_hex(8)}.tmp"
        for folder in PurePosixPath(key).parents[-2::-1]:
            with contextlib.suppress(FileExistsError):
                (self.root / folder).mkdir()
        temporary.write_bytes(data)
        temporary.replace(self.root / key)

    async def set(self, key: str, value: Any) -> None:
        await asyncio.to_thread(self._put, key, value.as_numpy_array())
