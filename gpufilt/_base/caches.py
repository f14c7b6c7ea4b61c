"""Bounded caches that can all be emptied at once."""

from typing import Any, ClassVar, Generic, TypeVar

K = TypeVar("K")
V = TypeVar("V")
LONGEST_CACHED_MASK = 1025  # Caches count their entries, and not their bytes.


class Cache(Generic[K, V]):
    """Starts afresh when it is full. That needs no lock, and a hit costs one lookup."""

    _all: ClassVar[list[dict[Any, Any]]] = []

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self.items: dict[K, V] = {}
        self.get = self.items.get
        self._all.append(self.items)

    def put(self, key: K, value: V) -> V:
        """Keep a value, and give it back."""
        if len(self.items) >= self._capacity:
            self.items.clear()
        self.items[key] = value
        return value

    @classmethod
    def clear_all(cls) -> None:
        """Empty every cache."""
        for items in cls._all:
            items.clear()
