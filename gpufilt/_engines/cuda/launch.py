"""Compiles and launches kernels, past CuPy's traps (docs/gpu.md lists them)."""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpufilt import _devices
from gpufilt._base.arrays import constant_like, is_cupy
from gpufilt._base.borders import KERNEL_MODES
from gpufilt._base.typing import Array, DType, Shape
from gpufilt._calls import replay
from gpufilt._engines.cuda.source import OPTIONS, THREADS, Variant, source_of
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


_IMAGE, _OUT = object(), object()


class _Step(NamedTuple):
    """A planned launch, which can be repeated on a like image."""

    variant: Variant
    blocks: int
    shared_bytes: int
    arguments: list[Any]
    out_shape: Shape

    def run(self, image: Array, out: Array = None) -> Array:
        cupy = _devices.cupy()

        def on_device(argument: Any) -> Any:
            if isinstance(argument, Scratch):
                return cupy.empty(*argument)
            if type(argument) is np.ndarray and not argument.dtype.names:
                return constant_like(argument, image)
            return image if argument is _IMAGE else out if argument is _OUT else argument

        with serving(image):
            image = cupy.ascontiguousarray(image)  # A view would pass as a bare pointer.
            out = cupy.empty(self.out_shape, self.variant.result) if out is None else out
            kernel = _kernel(self.variant, image.device.id)
            if (
                self.shared_bytes > _DEFAULT_SHARED_LIMIT
                and kernel.max_dynamic_shared_size_bytes < SHARED_LIMIT
            ):
                kernel.max_dynamic_shared_size_bytes = SHARED_LIMIT
            # The grid is 1-D, since y and z stop at 65,535.
            kernel(
                (self.blocks,),
                (THREADS,),
                tuple(map(on_device, self.arguments)),
                shared_mem=self.shared_bytes,
            )
        return out


class Job(NamedTuple):
    """One primitive on one device array, as every kernel family needs it."""

    image: Array
    out: Array
    window: Window
    operation: str
    value: DType
    nan_key_is_top: bool = True

    @property
    def index_type(self) -> DType:
        """The narrowest type that holds every offset, halos included."""
        padded = math.prod(
            n + k - 1 for n, k in zip(self.image.shape, self.window.size, strict=True)
        )
        return np.dtype(np.int32 if padded < _LARGEST_32_BIT_SPAN else np.int64)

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
    ) -> None:
        """Run a kernel on the current stream. Plain NumPy arrays among its arguments are uploaded."""
        types = self.image.dtype, self.out.dtype, self.value, self.index_type
        variant = Variant(
            family, self.operation, *types, self.nan_key_is_top, tuple(constants.items()), generated
        )
        roles = {id(self.out): _OUT, id(self.image): _IMAGE}
        step = _Step(
            variant, blocks, shared_bytes, [roles.get(id(a), a) for a in arguments], self.out.shape
        )
        step.run(self.image, self.out)
        if any(map(is_cupy, step.arguments)):
            replay.forbid()
        else:
            replay.record(step.run, self.window, self.image, self.out)
