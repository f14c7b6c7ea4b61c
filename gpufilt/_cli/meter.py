"""The progress bar of `gpufilt run`."""

import sys
import threading
from types import TracebackType

from tqdm import tqdm

from gpufilt._base.progress import Board

_TICK_SECONDS = 0.2
_LAYOUT = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}<{remaining}]"


class Meter:
    """It counts finished files, and the finished share of those under way. Only a terminal shows it."""

    def __init__(self, total: int, board: Board, *, is_quiet: bool) -> None:
        self._total, self._finished, self._board = total, 0, board
        self._bar = tqdm(
            total=total,
            desc=self._count(),
            bar_format=_LAYOUT,
            leave=False,
            disable=is_quiet or None,
        )
        self._is_over = threading.Event()
        self._ticker = threading.Thread(target=self._tick, daemon=True)

    def _count(self) -> str:
        return f"{self._finished:,}/{self._total:,} files"

    def _tick(self) -> None:
        while not self._is_over.wait(_TICK_SECONDS):
            # A file that waits for its turn to be reported is on neither count.
            self._bar.n = min(max(self._bar.n, self._finished + self._board.done()), self._total)
            self._bar.set_description_str(self._count())

    def __enter__(self) -> "Meter":
        if not self._bar.disable:
            self._ticker.start()
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        at: TracebackType | None,
    ) -> None:
        self._is_over.set()
        if self._ticker.is_alive():
            self._ticker.join()
        self._bar.close()

    def finish_one(self) -> None:
        """Count a file."""
        self._finished += 1

    def say(self, message: str) -> None:
        """Print a line above the bar."""
        self._bar.write(f"gpufilt: {message}", sys.stderr)
