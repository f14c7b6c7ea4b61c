"""Refusing a batch before any of it is done."""

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path

_NAMED_FILES = 10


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


def passed_over(files: Iterable[tuple[Path, str]]) -> list[str]:
    """A line for each file that is skipped, but for one reason only the first few."""
    by_reason: dict[str, list[Path]] = {}
    for path, reason in files:
        by_reason.setdefault(reason, []).append(path)
    lines: list[str] = []
    for reason, paths in by_reason.items():
        lines += (f"skipped {path}: {reason}" for path in paths[:_NAMED_FILES])
        if rest := paths[_NAMED_FILES:]:
            lines.append(f"skipped {counted(len(rest), 'more file')} for the same reason")
    return lines
