"""Compiles and launches kernels, past CuPy's traps (docs/gpu.md lists them)."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpufilt import _devices
from gpufilt._base import symbols
from gpufilt._base.arrays import constant_on
from gpufilt._base.typing import Array, DType, Shape
from gpufilt._engines.cuda.card import DEFAULT_SHARED_LIMIT, card_of
from gpufilt._engines.cuda.source import OPTIONS, Variant, source_of
from gpufilt._graph.nodes import Node

Arrays: TypeAlias = dict[Node, Array]


class Site(NamedTuple):
    """Where a plan runs: on the current GPU and stream, and on arrays that may start anywhere."""

    gpu: int
    stream: int
    is_aligned: bool


Run: TypeAlias = Callable[[Site, Arrays], None]


def bound(function: Callable[..., None], *arguments: Any) -> Run:
    """A function whose last parameters are those of a `Run`. A closure would hide symbols from a recipe."""
    return symbols.call(functools.partial, function, *arguments)


@functools.lru_cache(maxsize=256)
def _kernel(variant: Variant, gpu: int, is_large: bool) -> Any:
    cupy = _devices.cupy()
    kernel = cupy.RawKernel(source_of(variant), variant.family, options=OPTIONS)
    try:
        kernel.compile()
    except cupy.cuda.compiler.CompileException as error:
        raise RuntimeError(
            f"gpufilt's {variant.family} kernel for {variant.source} did not compile on GPU {gpu}. "
            f"Please report this with the output of `gpufilt selftest`.\n{error}"
        ) from error
    if is_large:
        kernel.max_dynamic_shared_size_bytes = card_of(gpu).shared_limit
    return kernel


def scratch(elements: int, dtype: DType) -> Node:
    """A node for a kernel's own working memory, which is no part of the graph."""
    return Node(_SCRATCH, (), (elements,), dtype)


_SCRATCH: Any = object()
_UNBOUND: Any = None, None, None


class Held(NamedTuple):
    """A node's array. The node is only its name, since a recipe outlives the symbols in its shape."""

    node: Node
    shape: Shape
    dtype: DType

    @classmethod
    def of(cls, node: Node) -> "Held":
        """For a node."""
        return cls(node, node.shape, node.dtype)


class Grid(NamedTuple):
    """`most` is the blocks of one launch, for a kernel that can be launched in parts.

    A kernel that takes any number of threads is compiled for its `most_threads`.
    """

    blocks: int
    threads: int
    shared_bytes: int = 0
    most: int | None = None
    most_threads: int | None = None


class Launch:
    """A planned launch. A `Held` among its arguments stands for its array, and a NumPy array is uploaded.

    If it goes in parts, the kernel takes the first block of each as a last argument.
    """

    def __init__(self, variant: Variant, grid: Grid, arguments: Sequence[Any]) -> None:
        blocks, self._threads, self._shared_bytes, most_blocks, _ = grid
        self.variant, self._arguments = variant, arguments
        self._held, self._tables = [], []
        for index, each in enumerate(arguments):
            if type(each) is Held:
                self._held.append((index, *each))
            elif type(each) is np.ndarray and each.dtype.kind != "V":
                self._tables.append(index)
        self._bound: tuple[Site | None, Any, list[Any]] = _UNBOUND
        # The grid is 1-D, since y and z stop at 65,535.
        self._parts: list[tuple[tuple[int], tuple[Any, ...]]] = [((blocks,), ())]
        if most_blocks is not None:
            self._parts = [
                ((min(most_blocks, blocks - first),), (variant.index_type.type(first),))
                for first in range(0, blocks, most_blocks)
            ]

    def _bound_to(self, site: Site) -> tuple[Site, Any, list[Any]]:
        variant = self.variant if site.is_aligned else self.variant._replace(is_aligned=False)
        kernel = _kernel(variant, site.gpu, self._shared_bytes > DEFAULT_SHARED_LIMIT)
        arguments = list(self._arguments)
        for index in self._tables:
            arguments[index] = constant_on(arguments[index], site.gpu)
        return site, kernel, arguments

    def __call__(
        self, site: Site, arrays: Arrays, replaced: Mapping[int, Any] | None = None
    ) -> None:
        """The nodes that it writes are added to `arrays`. `replaced` gives arguments by position."""
        if (ready := self._bound)[0] != site:
            ready = self._bound = self._bound_to(site)
        kernel, arguments = ready[1], ready[2].copy()
        for index, node, shape, dtype in self._held:
            if (array := arrays.get(node)) is None:
                array = _devices.cupy().empty(shape, dtype)
                if node.op is not _SCRATCH:
                    arrays[node] = array
            arguments[index] = array
        for index, value in replaced.items() if replaced else ():
            arguments[index] = value
        for grid, last in self._parts:
            kernel(grid, (self._threads,), (*arguments, *last), shared_mem=self._shared_bytes)
