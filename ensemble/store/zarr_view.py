"""A Folder as a store that Zarr can read, for file systems that take one request at a time."""

from collections.abc import AsyncIterator, Iterable
from typing import Any

from zarr.abc.store import Store

from ensemble.store.files import Folder


class ZarrView(Store):
    supports_writes = supports_deletes = supports_partial_writes = False
    supports_listing = True

    def __init__(self, folder: Folder) -> None:
        super().__init__(read_only=True)
        self._folder = folder

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ZarrView) and other._folder.location == self._folder.location

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        assert byte_range is None, "a chunk with a checksum is read whole"
        raw = self._folder.read(key)
        return None if raw is None else prototype.buffer.from_bytes(raw)

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[Any]) -> list[Any]:
        return [await self.get(key, prototype, part) for key, part in key_ranges]

    async def exists(self, key: str) -> bool:
        return self._folder.read(key) is not None

    async def set(self, key: str, value: Any) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for key in self._folder.files(prefix):
            yield key

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in self._folder.names(prefix):
            yield name

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")
