"""The store through which an input array is read."""

import os
from pathlib import Path
from typing import Any

from zarr.abc.store import ByteRequest
from zarr.storage import LocalStore, WrapperStore

from gpufilt._base.errors import FileError
from gpufilt._files.stores import nodes


class WatchedStore(WrapperStore):  # type: ignore[misc]
    """Zarr takes a chunk that is not there for one of fill values. So does a store that has gone."""

    def __init__(self, store: LocalStore, known: tuple[int, int] | None = None) -> None:
        super().__init__(store)
        self._array: Path = store.root
        self._document = nodes.array_document_path(self._array)
        self._known = known or self._state()

    def _with_store(self, store: LocalStore) -> "WatchedStore":
        return type(self)(store, self._known)

    def _state(self) -> tuple[int, int] | None:
        try:
            status = os.stat(self._document)
        except OSError:
            return None
        return status.st_size, status.st_mtime_ns

    def _check(self) -> None:
        if self._state() != self._known:
            raise FileError(f"{self._array} was moved or replaced while it was being read")

    async def get(self, key: str, prototype: Any, byte_range: ByteRequest | None = None) -> Any:
        found = await self._store.get(key, prototype, byte_range)
        self._check()
        if found is None:  # The store may have come back since.
            found = await self._store.get(key, prototype, byte_range)
        if found is not None and not len(found):
            raise FileError(f"{self._array} is damaged: its file {key} is empty or cut short")
        return found

    async def get_partial_values(self, prototype: Any, key_ranges: Any) -> list[Any]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]
