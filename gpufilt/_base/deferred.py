"""Arrays that are too large to hold, and are read or computed a box at a time.

Indexing, transposing and reshaping give further deferred arrays; only `read` and `np.asarray` fetch
pixels. The functions here take arrays in memory too, so that their callers need one path.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from gpufilt._base import progress
from gpufilt._base.typing import Array, DType, Shape

Box = tuple[slice, ...]  # A start and a stop within each axis.

PART_BYTES = 8 << 20


def lengths(box: Sequence[slice]) -> Shape:
    """A box's shape."""
    return tuple(side.stop - side.start for side in box)


def whole(shape: Shape) -> Box:
    """The box of everything."""
    return tuple(slice(0, length) for length in shape)


def boxes(within: Box, sides: Shape) -> Iterator[Box]:
    """A box cut into smaller ones, in C order."""
    return itertools.product(
        *(
            [slice(at, min(at + side, span.stop)) for at in range(span.start, span.stop, side)]
            for span, side in zip(within, sides, strict=True)
        )
    )


def relative(box: Box, origin: Box) -> Box:
    """A box, counted from the corner of another."""
    return tuple(
        slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, origin, strict=True)
    )


def common(first: Box, second: Box) -> Box:
    """What two boxes that meet have in common."""
    return tuple(
        slice(max(a.start, b.start), min(a.stop, b.stop))
        for a, b in zip(first, second, strict=True)
    )


def meeting(box: Box, sides: Shape, shape: Shape) -> Iterator[Box]:
    """The cells of a grid over the shape that a box meets."""
    rounded = (
        slice(span.start // side * side, min(-(-span.stop // side) * side, length))
        for span, side, length in zip(box, sides, shape, strict=True)
    )
    return boxes(tuple(rounded), sides)


def run_sides(shape: Shape, count: int) -> Shape:
    """The largest box of up to `count` elements that is one stretch of a C-ordered array."""
    sides: list[int] = []
    for length in reversed(shape):
        sides.insert(0, max(min(length, count), 1))
        count //= max(length, 1)
    return tuple(sides)


def stretch_axis(shape: Shape, sides: Sequence[int]) -> int:
    """The last axis of which a box has only a part. From there on it is one stretch of the array."""
    return max((axis for axis, side in enumerate(sides) if side < shape[axis]), default=0)


class Deferred:
    """`fetch` gives a box that is not empty. `grain` is a box that costs little more than a pixel.

    One that `is_sequential` is only cheap to read in whole pages, from the first to the last.
    """

    def __init__(
        self,
        shape: Shape,
        dtype: DType,
        fetch: Callable[[Box], Array],
        grain: Shape | None = None,
        *,
        is_sequential: bool = False,
    ) -> None:
        self.shape, self.dtype, self._fetch = tuple(map(int, shape)), np.dtype(dtype), fetch
        self.grain, self.is_sequential = grain or (1,) * len(shape), is_sequential
        self.ndim, self.size, self.itemsize = len(shape), math.prod(self.shape), self.dtype.itemsize
        self.nbytes = self.size * self.itemsize

    def read(self, box: Box) -> Array:
        """Some pixels, which the caller must not change."""
        progress.check()
        shape = lengths(box)
        return np.empty(shape, self.dtype) if 0 in shape else self._fetch(box)

    def derived(
        self, shape: Shape, fetch: Callable[[Box], Array], grain: Shape, dtype: DType | None = None
    ) -> "Deferred":
        """An array whose pixels come from this one."""
        dtype = self.dtype if dtype is None else dtype
        return Deferred(shape, dtype, fetch, grain, is_sequential=self.is_sequential)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.array(self.read(whole(self.shape)), dtype, copy=copy or None)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator["Deferred"]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: Any) -> "Deferred":
        given = list(index) if isinstance(index, tuple) else [index]
        at = given.index(...) if ... in given else len(given)
        given[at : at + 1] = [slice(None)] * (self.ndim - len(given) + (at < len(given)))
        chosen = [range(length)[each] for each, length in zip(given, self.shape, strict=True)]
        kept = [axis for axis, each in enumerate(chosen) if isinstance(each, range)]

        def fetch(box: Box) -> Array:
            spans = dict(zip(kept, box, strict=True))
            wanted = [
                each[spans[axis]] if axis in spans else range(each, each + 1)
                for axis, each in enumerate(chosen)
            ]
            around = self.read(tuple(slice(min(r[0], r[-1]), max(r[0], r[-1]) + 1) for r in wanted))
            return around[tuple(slice(None, None, r.step) for r in wanted)].reshape(lengths(box))

        shape = tuple(len(chosen[axis]) for axis in kept)
        return self.derived(shape, fetch, tuple(self.grain[axis] for axis in kept))

    def transpose(self, order: Sequence[int]) -> "Deferred":
        """NumPy's, which `np.moveaxis` calls."""
        back = np.argsort(order)
        return self.derived(
            tuple(self.shape[axis] for axis in order),
            lambda box: self.read(tuple(box[axis] for axis in back)).transpose(order),
            tuple(self.grain[axis] for axis in order),
        )

    def reshape(self, *given: Any) -> "Deferred":
        """NumPy's. The axes that are split or joined are read one index at a time."""
        shape = np.broadcast_to(False, self.shape).reshape(*given).shape
        if shape == self.shape:
            return self
        own = self[tuple(0 if length == 1 else slice(None) for length in self.shape)]
        axes = [axis for axis, length in enumerate(shape) if length != 1]
        ends = zip(reversed(axes), reversed(own.shape), strict=False)
        alike = len(list(itertools.takewhile(lambda end: shape[end[0]] == end[1], ends)))
        outer, inner = axes[: len(axes) - alike], axes[len(axes) - alike :]
        old, new = own.shape[: own.ndim - alike], [shape[axis] for axis in outer]

        def fetch(box: Box) -> Array:
            tail = tuple(box[axis] for axis in inner)
            if not outer:
                return own.read(tail).reshape(lengths(box))
            indices = list(itertools.product(*(range(box[a].start, box[a].stop) for a in outer)))
            result = np.empty((len(indices), *lengths(tail)), self.dtype)
            for number, index in enumerate(indices):
                place = np.unravel_index(np.ravel_multi_index(index, new), old)
                found = own.read((*(slice(int(i), int(i) + 1) for i in place), *tail))
                result[number] = found.reshape(result.shape[1:])
            return result.reshape(lengths(box))

        grain = dict(zip(inner, own.grain[len(old) :], strict=True))
        return self.derived(shape, fetch, tuple(grain.get(axis, 1) for axis in range(len(shape))))

    def astype(self, dtype: Any) -> Array:
        """NumPy's."""
        return self if dtype == self.dtype else mapped(lambda x: x.astype(dtype), self.ndim, self)


def is_deferred(array: Any) -> bool:
    """Whether its pixels are still to be fetched."""
    return isinstance(array, Deferred)


def loaded(array: Array) -> Array:
    """A deferred array in memory, and any other as it is."""
    return np.array(array, order="C", copy=None) if is_deferred(array) else array


def fill(target: Any, array: Deferred) -> None:
    """Copy an array, a part at a time, into anything that takes boxes."""
    for box in boxes(whole(array.shape), run_sides(array.shape, PART_BYTES // array.itemsize)):
        target[box] = array.read(box)


def gathered(array: Array) -> Array:
    """`loaded`, a part at a time, so that what computes it makes only small temporaries."""
    if not is_deferred(array) or array.nbytes <= PART_BYTES:
        return loaded(array)
    result = np.empty(array.shape, array.dtype)
    fill(result, array)
    return result


def contiguous(array: Array) -> Array:
    """`np.ascontiguousarray`, which leaves a deferred array so."""
    return array if is_deferred(array) else np.ascontiguousarray(array)


def _part(array: Array, box: Box) -> Array:
    return None if array is None else loaded(array[box])


def mapped(function: Callable[..., Array], ndim: int, *arrays: Array) -> Array:
    """A function that treats each index of the arrays' first `ndim` axes alone. Some may be None.

    For deferred arrays it is first tried on one pixel of zeros, for the result's type and channels.
    """
    first = next(filter(is_deferred, arrays), None)
    if first is None:
        return function(*arrays)
    sample = function(*blank_pixels(ndim, *arrays))
    rest = sample.shape[ndim:]
    return first.derived(
        first.shape[:ndim] + rest,
        lambda box: function(*(_part(x, box[:ndim]) for x in arrays))[(..., *box[ndim:])],
        first.grain[:ndim] + rest,
        sample.dtype,
    )


def blank_pixels(ndim: int, *arrays: Array) -> list[Array]:
    """For each array zeros of its type, with length 1 along its first axes."""
    return [x if x is None else np.zeros((1,) * ndim + x.shape[ndim:], x.dtype) for x in arrays]


def parts(ndim: int, *arrays: Array) -> Iterator[tuple[Array, ...]]:
    """The arrays in memory, cut along their first `ndim` axes in C order if any is deferred."""
    first = next(filter(is_deferred, arrays), None)
    if first is None:
        yield arrays
        return
    shape, pixel = first.shape[:ndim], math.prod(first.shape[ndim:]) * first.itemsize
    for box in boxes(whole(shape), run_sides(shape, PART_BYTES // max(pixel, 1))):
        yield tuple(_part(array, box) for array in arrays)


def stacked(arrays: Sequence[Array]) -> Deferred:
    """`np.stack` of alike arrays."""
    first = arrays[0]

    def fetch(box: Box) -> Array:
        result = np.empty(lengths(box), first.dtype)
        for number, array in enumerate(arrays[box[0]]):
            result[number] = _part(array, box[1:])
        return result

    grain = (1, *first.grain) if is_deferred(first) else None
    return Deferred((len(arrays), *first.shape), first.dtype, fetch, grain)
