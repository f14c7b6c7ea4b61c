"""The nodes of a graph. Equal nodes are one object, so equal subgraphs are computed once."""

import dataclasses
import itertools
import math
import weakref
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpufilt._base import recording, symbols
from gpufilt._base.symbols import Symbol
from gpufilt._base.typing import DType, Shape
from gpufilt._graph import primitives as p

_LONGEST_KEY_BYTES = 4096
_MOST_LIGHT_WEIGHTS = 4096
_OWN_KEYS = frozenset({int, bool, str, type(None)})


class Input(NamedTuple):
    """One of the call's arrays."""

    slot: int


class Constant(NamedTuple):
    """A scalar of the node's type. Its shape is ()."""

    value: Any


class Position(NamedTuple):
    """The index along one axis. Every other axis has length 1."""

    axis: int


class Pointwise(NamedTuple):
    """A function of the operands' values, which have as many axes as the node or are constants.

    Most names are NumPy's, and their operands have one type. `cast` is C's conversion, and
    `convert` rounds a float to an integer type and saturates.
    """

    name: str


class AxisMap(NamedTuple):
    """Result index i along `axis` reads (start + i * step) // repeat; with no axis, `start`."""

    axis: int | None
    start: int = 0
    step: int = 1
    repeat: int = 1

    def reach(self, first: int, stop: int) -> tuple[int, int]:
        """The indices that a range of results reads, which may lie outside."""
        ends = [(self.start + i * self.step) // self.repeat for i in (first, stop - 1)]
        return min(ends), max(ends) + 1


class Remap(NamedTuple):
    """The operand's pixels in other places: a crop, a pad, a transposition or a broadcast.

    There is a map for each of the operand's axes, and `mode` says what lies beyond its edges.
    """

    maps: tuple[AxisMap, ...]
    mode: str = "nearest"
    cval: Any = 0


class Concat(NamedTuple):
    """The operands, one after another along an axis."""

    axis: int


class Reduce(NamedTuple):
    """The extreme over the axes on which the node has length 1. A NaN wins.

    With `finite`, only finite values count, and without any the result is the losing infinity.
    """

    maximum: bool
    finite: bool = False


class Sum(NamedTuple):
    """The sum, in float64, over the axes on which the node has length 1."""


class Count(NamedTuple):
    """How often each int32 code occurs in each image. Codes from tiles x bins on are passed over.

    The first `batch` axes stay, and those of the tiles and the bins take the place of the rest.
    """

    batch: int
    tiles: int
    bins: int


class Interpolation(NamedTuple):
    """Each code's entry in the tables of the nearest tiles, blended linearly.

    The operands are the codes, in uint8 or uint16; the tables, shaped as a `Count`; and for each
    axis of an image, where its pixels lie among its `tiles`, from 0 up to their number less one.
    """

    tiles: Shape


class Guard(NamedTuple):
    """The first operand, or a ValueError if the second is true anywhere."""

    message: str


Reduction: TypeAlias = Reduce | Sum | Count
Operation: TypeAlias = (
    Input
    | Constant
    | Position
    | Pointwise
    | Remap
    | Concat
    | Reduction
    | Interpolation
    | Guard
    | p.Polyphase
    | p.Primitive
)


@dataclasses.dataclass(frozen=True, eq=False, slots=True, weakref_slot=True, repr=False)
class Node:
    """An array that could be computed. Make one with `node`."""

    op: Operation
    operands: tuple["Node", ...]
    shape: Shape
    dtype: DType
    is_heavy: bool = False  # Whether it, or a node behind it, holds a large mask.


_nodes: weakref.WeakValueDictionary[Hashable, Node] = weakref.WeakValueDictionary()


def _digest(data: memoryview) -> bytes:
    import hashlib  # It is slow to load, and seldom needed.

    return hashlib.blake2b(data).digest()


def key_of(value: Any) -> Hashable:
    """Equal for equal fields. A symbol equals only itself, and is not pinned."""
    kind = type(value)
    if kind is Symbol:
        return key_of(value.value) if value.is_pinned else value.token
    if kind is float:  # NaN equals itself here, and -0.0 differs from 0.0.
        return value.hex()  # type: ignore[no-any-return]
    if kind is np.ndarray or isinstance(value, np.generic):
        if value.nbytes <= _LONGEST_KEY_BYTES:
            return value.dtype, value.shape, value.tobytes()
        return value.dtype, value.shape, _digest(np.ascontiguousarray(value).data)
    if isinstance(value, tuple):
        return tuple([item if type(item) in _OWN_KEYS else key_of(item) for item in value])
    return value  # type: ignore[no-any-return]


def weight_count(op: Operation) -> int:
    """About how many weights, or pixels of a footprint, an operation and its kernel hold."""
    window = getattr(op, "window", None)
    if window is None or isinstance(op, p.Weighted):
        return 0
    if isinstance(op, p.Polyphase):
        return sum(own.period * own.taps for own in op.axes if own)
    return (sum if isinstance(op, p.Separable | p.BoxMean | p.BoxVariance) else math.prod)(
        window.size
    )


def node(op: Operation, operands: Sequence[Node], shape: Shape, dtype: DType) -> Node:
    """The one node that does this. Arrays within `op` must never change afterwards."""
    operands = tuple(operands)
    source = recording.current()
    known = _nodes if source is None else source.interned
    key: Any = type(op), key_of(op), operands, shape if source is None else key_of(shape), dtype
    found = known.get(key)
    if found is None:
        is_heavy = any(x.is_heavy for x in operands) or weight_count(op) > _MOST_LIGHT_WEIGHTS
        found = known[key] = Node(op, operands, shape, dtype, is_heavy)
    return found


def constant(value: Any, dtype: DType) -> Node:
    """A scalar, which the type must be able to hold."""
    return node(Constant(symbols.call(dtype.type, value)), (), (), dtype)


def scalar_of(candidate: Node) -> float | None:
    """The value of a `Constant`, and None for any other node."""
    return float(candidate.op.value) if isinstance(candidate.op, Constant) else None


def full(shape: Shape, value: Any, dtype: DType) -> Node:
    """An array of one value. Every empty array is one of these."""
    return node(Remap(()), [constant(value, dtype)], shape, dtype)


def identity_maps(ndim: int) -> tuple[AxisMap, ...]:
    """The maps of a copy."""
    return tuple(map(AxisMap, range(ndim)))


def remapped(source: Node, op: Remap, shape: Shape) -> Node:
    """A `Remap`, unless it would change nothing."""
    if 0 in shape or 0 in source.shape:
        return full(shape, op.cval, source.dtype)
    if shape == source.shape and op.maps == identity_maps(len(shape)):
        return source
    return node(op, [source], shape, source.dtype)


def last_along(source: Node, axis: int) -> Node:
    """The last index of an axis, which stays with length 1."""
    axis %= len(source.shape)
    maps = list(identity_maps(len(source.shape)))
    maps[axis] = AxisMap(axis, source.shape[axis] - 1)
    shape = (*source.shape[:axis], 1, *source.shape[axis + 1 :])
    return remapped(source, Remap(tuple(maps), "nearest", source.dtype.type(0)), shape)


def copy_of(source: Node) -> Node:
    """Another node with the same values."""
    op = Remap(identity_maps(len(source.shape)))
    return node(op, [source], source.shape, source.dtype)


def broadcast(source: Node, shape: Shape) -> Node:
    """NumPy's broadcasting."""
    lead = len(shape) - len(source.shape)
    maps = (
        AxisMap(lead + axis if length == shape[lead + axis] else None)
        for axis, length in enumerate(source.shape)
    )
    return remapped(source, Remap(tuple(maps)), shape)


def broadcast_shapes(*shapes: Shape) -> Shape:
    """NumPy's function, which would pin symbols."""
    result: Shape = ()
    for shape in shapes:
        if not result or not shape or shape == result:
            result = result or shape
            continue
        lengths = []
        for known, new in itertools.zip_longest(result[::-1], shape[::-1], fillvalue=1):
            if known != 1 and new != 1 and known != new:
                return np.broadcast_shapes(*shapes)  # For its error.
            lengths.append(new if known == 1 else known)
        result = tuple(lengths[::-1])
    return result


def pointwise(name: str, operands: Sequence[Node], dtype: DType | None = None) -> Node:
    """A `Pointwise` over operands that broadcast, of the last one's type by default."""
    dtype = operands[-1].dtype if dtype is None else dtype
    shape = broadcast_shapes(*(operand.shape for operand in operands))
    if 0 in shape:
        return full(shape, 0, dtype)
    aligned = [
        operand
        if len(operand.shape) == len(shape) or isinstance(operand.op, Constant)
        else broadcast(operand, (1,) * (len(shape) - len(operand.shape)) + operand.shape)
        for operand in operands
    ]
    return node(Pointwise(name), aligned, shape, dtype)


def is_stencil(candidate: Node) -> bool:
    """Whether each result depends on one window of the operand."""
    return isinstance(candidate.op, p.Stencil | p.Polyphase)


def is_sweeping(candidate: Node) -> bool:
    """Whether a result may depend on pixels at any distance along its `whole_axes`."""
    return isinstance(candidate.op, p.Sweeping)


def whole_axes(candidate: Node) -> Shape:
    """The axes of which a primitive needs all for any result."""
    op, axes = candidate.op, tuple(range(len(candidate.shape)))
    if isinstance(op, p.Envelope):
        return op.axes
    if isinstance(op, p.Reconstruction):
        return axes[len(axes) - op.dimensions :]
    if isinstance(op, p.Cumulative | p.Bilateral):
        return axes[-1:]
    return axes[-2:] if isinstance(op, p.Planar) else ()


def is_table(candidate: Node, index: int) -> bool:
    """Whether an operand is one of which every pixel needs all, but for its `table_batch`."""
    return index == 1 and isinstance(candidate.op, Interpolation | p.Weighted)


def table_batch(candidate: Node) -> int:
    """How many of the first axes a node shares with its table."""
    if isinstance(candidate.op, p.Weighted):
        return 1 if candidate.op.is_per_image else 0
    return len(candidate.operands[1].shape) - 2
