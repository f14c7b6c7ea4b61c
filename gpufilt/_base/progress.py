"""How far long jobs have come, for whoever wants to show it, and whether they should stop."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

Share = Callable[[], float]

_current: ContextVar[tuple["Board", object] | None] = ContextVar("gpufilt_job", default=None)


class Board:
    """The jobs that are under way. Any thread may read it at any time."""

    def __init__(self) -> None:
        self.shares: dict[object, Share] = {}
        self.is_cancelled = False

    @contextlib.contextmanager
    def job(self) -> Iterator[None]:
        """Within the block, this thread does one job."""
        token = _current.set((self, key := object()))
        try:
            yield
        finally:
            _current.reset(token)
            self.shares.pop(key, None)

    @contextlib.contextmanager
    def cancelling(self) -> Iterator[None]:
        """If the block is interrupted, so are the jobs on other threads, at their next `check`."""
        try:
            yield
        except BaseException:
            self.is_cancelled = True
            raise

    def done(self) -> float:
        """How many jobs their finished parts add up to."""
        return sum(min(share(), 1) for share in list(self.shares.values()))


def follow(share: Share) -> None:
    """Say how to find the share of the current job that is done, from 0 to 1."""
    if current := _current.get():
        current[0].shares[current[1]] = share


def check() -> None:
    """Stop a job that nobody waits for any more."""
    if (current := _current.get()) and current[0].is_cancelled:
        raise KeyboardInterrupt
