"""Compiles and launches kernels, past CuPy's traps (docs/gpu.md lists them)."""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpufilt import _devices
from gpufilt._base.arrays import constant_like, is_cupy
from gpufilt._base.borders import KERNEL_MODES
from gpufilt._base.typing import Array, DType
from gpufilt._engines.cuda.expressions import End, Offset
from gpufilt._engines.cuda.source import OPTIONS, THREADS, Variant, source_of
from gpufilt._graph.nodes import Node
from gpufilt._graph.primitives import Window

_DEFAULT_SHARED_LIMIT = 48 << 10
SHARED_LIMIT = 64 << 10  # The most that every supported GPU gives a block that asks for it.
# Four blocks of this size fit an sm_80 multiprocessor, which is half occupancy.
SHARED_BUDGET = 40 << 10
# Kernels form offsets up to a few times the span before they test them.
_LARGEST_32_BIT_SPAN = 1 << 29


@functools.lru_cache(maxsize=256)
def _kernel(variant: Variant, device: int) -> Any:
    cupy = _devices.cupy()
    kernel = cupy.RawKernel(source_of(variant), variant.family, options=OPTIONS)
    try:
        kernel.compile()
    except cupy.cuda.compiler.CompileException as error:
        raise RuntimeError(
            f"gpufilt's {variant.family} kernel for {variant.source} did not compile on GPU {device}. "
            f"Please report this with the output of `gpufilt selftest`.\n{error}"
        ) from error
    return kernel


def packed(dtype: Any, *values: Any) -> Any:
    """A struct of one scalar type, in the form that CuPy passes by value."""
    flat = np.hstack(values)
    struct = np.empty(1, [("fields", dtype, flat.shape)])
    struct["fields"] = flat
    return struct


def tiles(length: int, tile: int) -> int:
    """How many tiles cover a length."""
    return -(-length // tile)


@contextlib.contextmanager
def serving(image: Array) -> Iterator[None]:
    """Makes an image's GPU current, and says what did not fit if its memory runs out."""
    try:
        with image.device:
            yield
    except _devices.cupy().cuda.memory.OutOfMemoryError as error:
        raise MemoryError(
            f"GPU {image.device.id} has too little free memory to filter a {image.dtype} array "
            f"of shape {image.shape}. Filter it in parts, or as a Dask array. ({error})"
        ) from None


class Scratch(NamedTuple):
    """A kernel argument that is fresh device memory."""

    elements: int
    dtype: DType


Arrays: TypeAlias = dict[Node, Array]


class Launch(NamedTuple):
    """A planned launch. A node among its arguments stands for its array, and a NumPy array is uploaded."""

    variant: Variant
    blocks: int
    shared_bytes: int
    arguments: list[Any]

    def run(self, arrays: Arrays) -> None:
        """On the current stream. The nodes that it writes are added to `arrays`."""
        arguments = self.arguments.copy()
        for index, node in enumerate(arguments):
            if type(node) is Node:
                if node not in arrays:
                    arrays[node] = _devices.cupy().empty(node.shape, node.dtype)
                arguments[index] = arrays[node]
        self.run_with(arguments)

    def run_with(self, arguments: Sequence[Any]) -> None:
        """With other arguments, among which are device arrays in place of nodes."""
        like = next(filter(is_cupy, arguments))

        def on_device(argument: Any) -> Any:
            if type(argument) is Scratch:
                return _devices.cupy().empty(*argument)
            if type(argument) is np.ndarray and not argument.dtype.names:
                return constant_like(argument, like)
            return argument

        kernel = _kernel(self.variant, like.device.id)
        if (
            self.shared_bytes > _DEFAULT_SHARED_LIMIT
            and kernel.max_dynamic_shared_size_bytes < SHARED_LIMIT
        ):
            kernel.max_dynamic_shared_size_bytes = SHARED_LIMIT
        # The grid is 1-D, since y and z stop at 65,535.
        kernel(
            (self.blocks,),
            (THREADS,),
            tuple(map(on_device, arguments)),
            shared_mem=self.shared_bytes,
        )


class Job(NamedTuple):
    """One primitive, as every kernel family needs it. `largest` counts any array that its ends reach."""

    image: Node
    out: Node
    window: Window
    operation: str
    value: DType
    ends: list[End]
    nan_key_is_top: bool = True
    largest: int = 0

    @property
    def index_type(self) -> DType:
        """The narrowest type that holds every offset, halos included."""
        padded = math.prod(
            n + k - 1 for n, k in zip(self.image.shape, self.window.size, strict=True)
        )
        return np.dtype(np.int32 if max(padded, self.largest) < _LARGEST_32_BIT_SPAN else np.int64)

    @property
    def border(self) -> int:
        """The kernels' number for the mode. A valid window never meets the border."""
        return KERNEL_MODES.index("nearest" if self.window.mode == "valid" else self.window.mode)

    @property
    def fill(self) -> Any:
        """cval as a kernel takes it: a number for arithmetic, stored bits for keys."""
        if self.value.kind == "f":
            return self.value.type(self.window.cval)
        stored = np.array(self.window.cval, self.image.dtype)
        return self.value.type(stored.view(f"u{stored.itemsize}"))

    def prescale(self, growth: float) -> Any:
        """The powers of two that keep a float32 sum in range if it grows by this factor."""
        bits = min(math.ceil(math.log2(max(growth, 1))) + 1, 24)
        return packed(np.float32, 2.0**-bits, 2.0**bits)

    def geometry(self, *values: Any) -> Any:
        """A struct of indices."""
        return packed(self.index_type, *values)

    def launch(
        self,
        family: str,
        constants: dict[str, object],
        blocks: int,
        shared_bytes: int,
        arguments: Sequence[Any],
        generated: str = "",
    ) -> Launch:
        """`arguments` follow those of the two ends."""
        types = self.image.dtype, self.out.dtype, self.value, self.index_type
        ends = "\n".join(end.code for end in self.ends)
        variant = Variant(
            family,
            self.operation,
            *types,
            self.nan_key_is_top,
            tuple(constants.items()),
            ends,
            generated,
        )
        first = [
            self.index_type.type(a) if type(a) is Offset else a
            for end in self.ends
            for a in end.arguments
        ]
        return Launch(variant, blocks, shared_bytes, [*first, *arguments])
