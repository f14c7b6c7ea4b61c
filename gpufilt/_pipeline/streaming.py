"""Streams images through a chain on GPUs, with transfers overlapping kernels.

Runs of same-shaped images are stacked in pinned memory, and dealt among the GPUs. Each part has
one upload, the chain and one download on a stream of its own, while the host fills the next.
"""

import collections
import functools
import importlib
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpufilt import _devices
from gpufilt._base.typing import Array
from gpufilt._pipeline.operand import Operand

Tag = TypeVar("Tag")
Apply = Callable[[Operand], list[Operand]]
# An image's results, or why it has none. A failure is passed along, so that it stops no other image.
Outcome = list[Operand] | Exception

_STREAMS_PER_GPU = 3  # One uploading, one computing and one downloading.
_BYTES_PER_STACK = 64 << 20


def attempted(chain: Apply, operand: Operand | Outcome) -> Outcome:
    """The chain's results, or the exception that came up. An outcome is passed along."""
    try:
        return chain(operand) if isinstance(operand, Operand) else operand
    except Exception as error:
        return error


def _is_stackable(operand: Operand) -> bool:
    return isinstance(operand.array, np.ndarray) and operand.array.size > 0 and operand.gaps is None


def _alone(chain: Apply, gpu: int, operand: Operand) -> list[Operand]:
    """An image with gaps takes their mask along to the GPU. Others are filtered where they are."""
    if operand.gaps is None or not isinstance(operand.array, np.ndarray):
        return chain(operand)
    results = chain(operand.on(functools.partial(_devices.to_device, device=f"cuda:{gpu}")))
    return [result.on(_devices.to_numpy) for result in results]


def _pinned(shape: tuple[int, ...], dtype: Any) -> Array:
    return importlib.import_module("cupyx").empty_pinned(shape, dtype)


class _Run(NamedTuple):
    """Consecutive images that are alike, copied into one pinned buffer as they arrive."""

    template: Operand
    buffer: Array
    tags: list[Any]

    def admits(self, operand: Operand | Outcome) -> bool:
        if not isinstance(operand, Operand) or not _is_stackable(operand):
            return False
        return (operand[1:], operand.array.shape, operand.array.dtype) == (
            self.template[1:],
            self.buffer.shape[1:],
            self.buffer.dtype,
        )


class _Lane(NamedTuple):
    gpu: int
    stream: Any


class _InFlightBatch:
    """Some of a run's images, on their way through one stream."""

    def __init__(self, chain: Apply, run: _Run, part: slice, lane: _Lane, stacked: bool) -> None:
        self._chain, self._run, self._part, self._lane, self._stacked = (
            chain,
            run,
            part,
            lane,
            stacked,
        )
        with _devices.cupy().cuda.Device(lane.gpu), lane.stream:
            self._outcome = attempted(self._enqueue, run.template)
            self._done = lane.stream.record()
        if stacked and len(run.tags[part]) > 1 and isinstance(self._outcome, Exception):
            self._outcome = Exception()  # The real one's traceback holds memory that a retry needs.

    def _enqueue(self, template: Operand) -> list[Operand]:
        cupy, host = _devices.cupy(), self._run.buffer[self._part]
        images = cupy.empty(host.shape, host.dtype)
        images.set(host, stream=self._lane.stream)
        operand = template._replace(
            array=images if self._stacked else images[0], batch=template.batch + self._stacked
        )
        # The device results must outlive their downloads.
        self._results = [(r, cupy.ascontiguousarray(r.array)) for r in self._chain(operand)]
        return [
            result._replace(
                array=array.get(
                    self._lane.stream, out=_pinned(array.shape, array.dtype), blocking=False
                )
            )
            for result, array in self._results
        ]

    def wait(self) -> None:
        """Until the downloads have arrived."""
        self._done.synchronize()

    def land(self) -> Iterator[tuple[Any, Outcome]]:
        self.wait()
        tags, outcome = self._run.tags[self._part], self._outcome
        for index, tag in enumerate(tags):
            if not isinstance(outcome, Exception):
                # Copies, so that the caller's results do not hold pinned memory.
                taken = index if self._stacked else ...
                yield (
                    tag,
                    [
                        r._replace(array=r.array[taken].copy(), batch=r.batch - self._stacked)
                        for r in outcome
                    ],
                )
            elif len(tags) == 1:
                yield tag, outcome
            else:  # Alone, an image may fit in memory, or be the only one at fault.
                alone = slice(self._part.start + index, self._part.start + index + 1)
                yield from _InFlightBatch(self._chain, self._run, alone, self._lane, False).land()


def on_gpus(
    chain: Apply,
    items: Iterable[tuple[Tag, Operand | Outcome]],
    gpus: list[int],
    stack_limit: Callable[[Operand], int],
) -> Iterator[tuple[Tag, Outcome]]:
    """Each item's outcome, in order. Arrays that are not on the host are filtered where they are."""
    cupy, streams = _devices.cupy(), []
    for _, gpu in itertools.product(range(_STREAMS_PER_GPU), gpus):
        with cupy.cuda.Device(gpu):
            streams.append(_Lane(gpu, cupy.cuda.Stream(non_blocking=True)))
    turns = itertools.cycle(streams)
    flights: collections.deque[_InFlightBatch] = collections.deque()

    def launch(run: _Run, keep_flying: int) -> Iterator[tuple[Tag, Outcome]]:
        share = -(-len(run.tags) // len(gpus))
        for start in range(0, len(run.tags), share):
            part = slice(start, min(start + share, len(run.tags)))
            flights.append(_InFlightBatch(chain, run, part, next(turns), share > 1))
            while len(flights) > keep_flying:
                yield from flights.popleft().land()

    def drain() -> Iterator[tuple[Tag, Outcome]]:
        while flights:
            yield from flights.popleft().land()

    run = None
    try:
        for tag, operand in items:
            if run is not None and not run.admits(operand):
                yield from launch(run, len(streams) - 1)
                run = None
            if not isinstance(operand, Operand) or not _is_stackable(operand):
                yield from drain()
                yield tag, attempted(functools.partial(_alone, chain, next(turns).gpu), operand)
                continue
            if run is None:
                count = len(gpus) * max(
                    min(stack_limit(operand), _BYTES_PER_STACK // operand.array.nbytes), 1
                )
                run = _Run(operand, _pinned((count, *operand.array.shape), operand.array.dtype), [])
            run.buffer[len(run.tags)] = operand.array
            run.tags.append(tag)
            if len(run.tags) == len(run.buffer):
                yield from launch(run, len(streams) - 1)
                run = None
        if run is not None:
            yield from launch(run, len(streams) - 1)
        yield from drain()
    finally:
        for flight in flights:  # Their buffers must not be freed under a transfer.
            flight.wait()
