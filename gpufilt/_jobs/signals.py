"""Turns the signals that would end the process into an interruption, so that a job cleans up."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any

from gpufilt._files import staging

# Not those of a fault, after which no more code should run, nor those that profilers rely on.
_NAMES = "SIGINT SIGTERM SIGHUP SIGQUIT SIGBREAK SIGUSR1 SIGUSR2 SIGALRM SIGXCPU SIGPWR SIGIO"
_ENDING = [getattr(signal, name) for name in _NAMES.split() if hasattr(signal, name)]


@contextlib.contextmanager
def interrupting() -> Iterator[list[int]]:
    """Within the block the first such signal raises KeyboardInterrupt, and later ones do nothing.

    It gives the list of those that came. One that is ignored, as under nohup, or that the program
    handles itself, is left alone.
    """
    received: list[int] = []

    def interrupt(number: int, frame: Any) -> None:
        received.append(number)
        if len(received) == 1:
            raise KeyboardInterrupt

    previous = {}
    if threading.current_thread() is threading.main_thread():
        usual = (signal.SIG_DFL, signal.default_int_handler)
        previous = {n: own for n in _ENDING if (own := signal.getsignal(n)) in usual}
    try:
        for number in previous:
            signal.signal(number, interrupt)
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


@contextlib.contextmanager
def passed_on() -> Iterator[None]:
    """For a library's call: once the block has cleaned up, a signal has its usual effect."""
    received: list[int] = []
    try:
        with interrupting() as received:
            yield
    finally:
        if received and signal.getsignal(received[0]) == signal.SIG_DFL:
            staging.remove_open_areas()
            signal.raise_signal(received[0])
