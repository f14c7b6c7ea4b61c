"""What the commands share: exit statuses and messages."""

import contextlib
import sys
from collections.abc import Iterator

from gpufilt._engines import selection
from gpufilt._engines.cpu import extension
from gpufilt._threads import get_threads

DONE, SOME_FAILED, BAD_USAGE, INTERRUPTED = 0, 1, 2, 130


class UsageError(Exception):
    """The command cannot start, for a reason that the user can mend."""


@contextlib.contextmanager
def checking() -> Iterator[None]:
    """Within the block, a refused argument is a usage error."""
    try:
        yield
    except (ValueError, TypeError, RuntimeError, OSError, ImportError) as error:
        raise UsageError(error) from error


def check_environment() -> None:
    """Refuse bad GPUFILT_ variables once, and not for every file."""
    with checking():
        get_threads()
        if not extension.obstacle():
            extension.level()
        if forced := selection.forced_engine():
            selection.require(forced)


def say(message: str) -> None:
    """Tell the user something that is not the command's output."""
    print(f"gpufilt: {message}", file=sys.stderr)


def counted(count: int, noun: str) -> str:
    """'1 file' or '2 files'."""
    return f"{count:,} {noun}{'s' * (count != 1)}"
