"""Lets all that is kept between calls be dropped at once."""

from collections.abc import Callable

_clearers: list[Callable[[], None]] = []


def register(clear: Callable[[], None]) -> None:
    """Note how a cache is emptied."""
    _clearers.append(clear)


def clear_all() -> None:
    """Empty every cache."""
    for clear in _clearers:
        clear()
