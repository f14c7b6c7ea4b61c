"""What the commands share: exit statuses and messages."""

import sys

from gpufilt._engines import selection
from gpufilt._engines.cpu import extension
from gpufilt._jobs.usage import checking
from gpufilt._threads import get_threads

DONE, SOME_FAILED, BAD_USAGE, INTERRUPTED = 0, 1, 2, 130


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
