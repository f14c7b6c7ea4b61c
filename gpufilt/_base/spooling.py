"""Arrays that lie in a file as they would in memory: in an input, or in scratch space.

They are read and not mapped, since mapped pages count as memory and fail by killing the process.
"""

import contextlib
import math
import os
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import IO

import numpy as np

from gpufilt._base import deferred
from gpufilt._base.deferred import Box, Deferred
from gpufilt._base.typing import Array, DType, Shape

Opener = Callable[[], contextlib.AbstractContextManager[IO[bytes]]]

HELD_BYTES = 64 << 20
_SHORTEST_READ = 8 << 10

_folder: ContextVar[str | os.PathLike[str] | None] = ContextVar("gpufilt_scratch", default=None)


@contextlib.contextmanager
def scratch_in(folder: str | os.PathLike[str]) -> Iterator[None]:
    """Within the block, scratch files lie there, and not where the system may keep them in memory."""
    token = _folder.set(folder)
    try:
        yield
    finally:
        _folder.reset(token)


def opener(path: str | os.PathLike[str]) -> Opener:
    """Opens a file again and again, for as long as it stays as it is now."""

    def identity(status: os.stat_result) -> tuple[int, ...]:
        return status.st_ino, status.st_size, status.st_mtime_ns

    absolute, known = os.path.abspath(path), identity(os.stat(path))

    @contextlib.contextmanager
    def opened() -> Iterator[IO[bytes]]:
        with open(absolute, "rb") as file:
            if identity(os.fstat(file.fileno())) != known:
                raise ValueError("it changed while it was being read")
            yield file

    return opened


def _stretches(shape: Shape, box: Box, axis: int) -> Iterator[tuple[Shape, int]]:
    """Each index of the box before an axis, and the number of the element at which it starts."""
    strides = [math.prod(shape[a + 1 :]) for a in range(axis + 1)]
    corner = sum(span.start * stride for span, stride in zip(box, strides, strict=False))
    for index in np.ndindex(deferred.lengths(box[:axis])):
        yield index, corner + sum(i * stride for i, stride in zip(index, strides, strict=False))


def in_file(opened: Opener, offset: int, shape: Shape, stored: DType) -> Deferred:
    """A C-ordered array that starts at an offset, in any byte order."""
    dtype, grain = (
        stored.newbyteorder("="),
        deferred.run_sides(shape, _SHORTEST_READ // stored.itemsize),
    )
    # Behind this axis it is quicker to read all, and to drop what was not asked for.
    widest = deferred.stretch_axis(shape, grain)

    def fetch(box: Box) -> Array:
        result = np.empty(deferred.lengths(box), dtype)
        axis = min(deferred.stretch_axis(shape, result.shape), widest)
        full = (result.shape[axis], *shape[axis + 1 :])
        is_direct = full == result.shape[axis:] and stored.isnative
        spare = np.empty(0 if is_direct else full, stored)
        with opened() as file:
            for index, start in _stretches(shape, box, axis):
                into = result[index] if is_direct else spare
                file.seek(offset + start * stored.itemsize)
                if file.readinto(into.data) != into.nbytes:  # type: ignore[attr-defined]
                    raise ValueError("it is truncated")
                if not is_direct:
                    result[index] = spare[:, *box[axis + 1 :]]
        return result

    return Deferred(shape, dtype, fetch, grain)


class Spool:
    """An array that is filled a box at a time: in memory, or if it is large in a nameless file."""

    def __init__(self, shape: Shape, dtype: DType) -> None:
        self._shape, self._dtype, self._lock = shape, dtype, threading.Lock()
        is_small = math.prod(shape) * dtype.itemsize <= HELD_BYTES
        self._memory = np.empty(shape, dtype) if is_small else None
        if not is_small:
            self._file = tempfile.TemporaryFile(dir=_folder.get(), prefix=".gpufilt-")  # noqa: SIM115
            weakref.finalize(self, _discard, self._file)

    def __setitem__(self, box: Box, values: Array) -> None:
        if self._memory is not None:
            self._memory[box] = values
            return
        axis = deferred.stretch_axis(self._shape, deferred.lengths(box))
        for index, start in _stretches(self._shape, box, axis):
            self._file.seek(start * self._dtype.itemsize)
            self._file.write(np.ascontiguousarray(values[index], self._dtype).data)

    @contextlib.contextmanager
    def _opened(self) -> Iterator[IO[bytes]]:
        with self._lock:
            yield self._file

    def filled(self) -> Array:
        """The array, which is deferred if it is in a file."""
        if self._memory is not None:
            return self._memory
        return in_file(self._opened, 0, self._shape, self._dtype)


def _discard(file: IO[bytes]) -> None:
    with contextlib.suppress(OSError):  # On a full disk, closing tries the failed write again.
        file.close()


def held(array: Deferred) -> Array:
    """A copy that is cheap to read in any order."""
    spool = Spool(array.shape, array.dtype)
    deferred.fill(spool, array)
    return spool.filled()
