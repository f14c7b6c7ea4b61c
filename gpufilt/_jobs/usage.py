"""Refusing a batch before any of it is done."""

import contextlib
from collections.abc import Iterator


class UsageError(ValueError):
    """The work cannot start, for a reason that the user can mend."""


@contextlib.contextmanager
def checking() -> Iterator[None]:
    """Within the block, a refused argument is a usage error."""
    try:
        yield
    except (ValueError, TypeError, RuntimeError, OSError, ImportError) as error:
        raise UsageError(error) from error


def counted(count: int, noun: str) -> str:
    """'1 file' or '2 files'."""
    return f"{count:,} {noun}{'s' * (count != 1)}"
