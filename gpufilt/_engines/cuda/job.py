"""What every kernel family is told of its work, and the arguments that they have in common."""

import functools
import math
import struct
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpufilt._base import dtypes, symbols
from gpufilt._base.borders import KERNEL_MODES
from gpufilt._base.typing import DType
from gpufilt._engines import flatness
from gpufilt._engines.compiled.layout import Layout
from gpufilt._engines.cuda.card import Card
from gpufilt._engines.cuda.expressions import Divisor, End, Offset
from gpufilt._engines.cuda.fixed_point import FixedPoint
from gpufilt._engines.cuda.launch import Grid, Held, Kernel, Launch
from gpufilt._engines.cuda.source import Variant
from gpufilt._graph.nodes import Node
from gpufilt._graph.primitives import Window

# Four blocks of 256 threads with this much fit an sm_80 multiprocessor, which is half occupancy.
SHARED_BUDGET = 40 << 10
# Kernels form offsets up to a few times the span before they test them.
_LARGEST_32_BIT_SPAN = 1 << 29
# Instructions in one launch, for each multiprocessor: some 20 ms at its peak rate. A display's
# watchdog ends a launch after about 2 s.
_LONGEST_LAUNCH = 2 * 10**9
_FLOAT64_COST = 64  # In instructions, on most cards that drive a display.


@functools.cache
def _layout(dtype: DType, count: int) -> tuple[struct.Struct, DType]:
    """The type has no fields, since NumPy would describe them at every launch."""
    return struct.Struct(f"{count}{dtype.char}"), np.dtype(f"V{count * dtype.itemsize}")


@symbols.one_step
def packed(dtype: DType, *values: Any) -> Any:
    """A struct of one scalar type, from numbers and sequences of them, as CuPy passes it by value."""
    items: list[Any] = []
    for value in values:
        if isinstance(value, tuple):
            items += value
        elif type(value) is np.ndarray:
            items += value.tolist()
        else:
            items.append(value)
    fields, opaque = _layout(dtype, len(items))
    try:
        return np.frombuffer(fields.pack(*items), opaque)
    except (struct.error, OverflowError):  # C's conversion wraps round, or gives an infinity.
        return np.array(items).astype(dtype).view(opaque)


def scalar(dtype: Any, value: Any) -> Any:
    """A number, as a kernel takes one of this type."""
    return symbols.call(np.dtype(dtype).type, value)


@symbols.one_step
def _stored_bits(value: Any, stored: DType, wanted: DType) -> Any:
    return wanted.type(np.array(value, stored).view(f"u{stored.itemsize}"))


def _headroom(growth: float) -> int:
    return min(math.ceil(math.log2(max(growth, 1))) + 1, 24)


@symbols.one_step
def _needs_differences(mask: Any, itemsize: int) -> bool:
    if not flatness.is_odd(mask):
        return False
    is_one_exact_pair = np.count_nonzero(mask) == 2 and math.frexp(mask.max())[0] == 0.5
    is_whole = itemsize == 1 and not (mask % 1).any() and mask.max() < 16
    return not (is_one_exact_pair or is_whole)


def tiles(length: int, tile: int) -> int:
    """How many tiles cover a length."""
    return -(-length // tile)


def rounded_up(length: int, multiple: int) -> int:
    """The next multiple."""
    return tiles(length, multiple) * multiple


@symbols.one_step
def divisor(value: int) -> tuple[int, int, int]:
    """The fields of the kernels' `Divisor`."""
    shift = (value - 1).bit_length()
    magic = ((2**shift - value) << 32) // value + 1
    # It is an unsigned word, in a field that is signed.
    return value, magic - 2**32 if magic >= 2**31 else magic, shift


class Job(NamedTuple):
    """One primitive, as every kernel family needs it. `largest` counts any array that its ends reach."""

    card: Card
    image: Node
    out: Node
    window: Window
    operation: str
    value: DType
    ends: list[End]
    largest: int = 0
    nan_key_is_top: bool = True
    fixed: FixedPoint | None = None

    @property
    def index_type(self) -> DType:
        """The narrowest type that holds every offset, halos included."""
        padded = math.prod(
            n + k - 1 for n, k in zip(self.image.shape, self.window.size, strict=True)
        )
        is_narrow = padded < _LARGEST_32_BIT_SPAN and self.largest < _LARGEST_32_BIT_SPAN
        return np.dtype(np.int32 if is_narrow else np.int64)

    @property
    def border(self) -> int:
        """The kernels' number for the mode. A valid window never meets the border."""
        return KERNEL_MODES.index("nearest" if self.window.mode == "valid" else self.window.mode)

    @property
    def fill(self) -> Any:
        """cval as a kernel takes it: a number for arithmetic, stored bits for keys."""
        if self.value.kind != "u":
            return scalar(self.value, self.window.cval)
        return _stored_bits(self.window.cval, self.image.dtype, self.value)

    @property
    def is_finite(self) -> bool:
        """Whether every value that a window meets must be finite."""
        return self.image.dtype.kind != "f" and -math.inf < self.window.cval < math.inf

    def weights(self, weights: Any) -> Any:
        """In the kernel's arithmetic."""
        return (
            symbols.call(FixedPoint.scaled, self.fixed, weights)
            if self.fixed
            else weights.astype(self.value)
        )

    def needs_differences(self, mask: Any) -> bool:
        """Whether a mask is odd, and only differences from a value in its window give 0 where that is flat."""
        return not self.fixed and _needs_differences(mask, self.image.dtype.itemsize)

    def offset(self, offset: float) -> Any:
        """In the kernel's arithmetic."""
        return scalar(self.value, self.fixed.offset if self.fixed else offset)

    def prescale(self, growth: float) -> Any:
        """The powers of two that keep a float32 sum in range if it grows by this factor."""
        bits = symbols.call(_headroom, growth)
        return packed(dtypes.FLOAT32, 2.0**-bits, 2.0**bits)

    def geometry(self, *values: Any) -> Any:
        """A struct of indices."""
        return packed(self.index_type, *values)

    def most_blocks(self, instructions: float) -> int:
        """For one launch, of blocks that each take about so many."""
        cost = instructions * (_FLOAT64_COST if self.value == np.float64 else 1)
        each: int = symbols.greatest(math.floor(_LONGEST_LAUNCH / cost), 1)
        return each * self.card.multiprocessors

    def launch(
        self,
        family: str,
        constants: Mapping[str, object],
        grid: Grid,
        arguments: Sequence[Any],
        *,
        rows: Sequence[int] = (1,),
        generated: str = "",
    ) -> Launch:
        """`arguments` follow those of the two ends. It moves packs if they divide the `rows`."""
        shared = {
            "NAN_KEY_IS_TOP": self.nan_key_is_top,
            "FILLS": self.window.mode in ("constant", "shrink"),
            "SHRUNK": self.window.mode == "shrink",
        }
        variant = Variant(
            family,
            self.operation,
            *(self.image.dtype, self.out.dtype, self.value, self.index_type),
            grid.most_threads or grid.threads,
            True,
            tuple({**shared, **(self.fixed.constants if self.fixed else {}), **constants}.items()),
            "\n".join(end.code for end in self.ends),
            generated,
        )
        first = [each for end in self.ends for each in end.arguments]
        listed = tuple(map(self._argument, (*first, *arguments)))
        kernel = Kernel(symbols.pinned(variant), listed)
        return symbols.call(Launch, kernel, tuple(rows), grid, listed)

    def _argument(self, given: Any) -> Any:
        if type(given) is Divisor:
            return self.geometry(divisor(given.value))
        if type(given) is Offset:
            return scalar(self.index_type, given.value)
        return Held.of(given) if type(given) is Node else given


def plain_job(card: Card, node: Node) -> Job:
    """For a node without a window, to be changed as its kernel needs."""
    (image, *_), real = node.operands, np.dtype(np.float32)
    return Job(card, image, node, Window.single(len(image.shape)), "WEIGHTED", real, [])


class Frame(NamedTuple):
    """A layout cut into tiles, as frame.cuh has it."""

    constants: dict[str, object]
    argument: object
    tiles: int


def frame(job: Job, layout: Layout, height: int, tiles_x: int) -> Frame:
    """For tiles of `height` rows."""
    axes = list(zip(layout.shape, layout.out_shape, layout.size, layout.before, strict=True))
    outer = axes[:-2]
    while outer and outer[0][2] == 1:  # A leading batch needs no entry.
        del outer[0]
    fields = [(n, before, *divisor(m), *divisor(size)) for n, m, size, before in outer]
    tiles_y = tiles(layout.out_shape[-2], height)
    argument = job.geometry(
        *axes[-2:], job.border, divisor(tiles_y), divisor(tiles_x), *fields, (0,) * 8
    )
    count = math.prod(layout.out_shape[:-2]) * tiles_y * tiles_x
    return Frame({"OUTER": len(outer), "CHANNELS": layout.channels}, argument, count)


def row_lengths(layout: Layout) -> tuple[int, int]:
    """The elements in a row of the operand, and of the result."""
    return layout.shape[-1] * layout.channels, layout.out_shape[-1] * layout.channels
