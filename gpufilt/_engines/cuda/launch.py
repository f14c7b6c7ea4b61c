"""Compiles and launches kernels, past CuPy's traps (docs/gpu.md lists them)."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpufilt import _devices
from gpufilt._base import symbols
from gpufilt._base.arrays import constant_on
from gpufilt._base.typing import Array, DType, Shape
from gpufilt._engines.cuda.card import DEFAULT_SHARED_LIMIT, card_of
from gpufilt._engines.cuda.source import OPTIONS, PACK, Variant, source_of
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


class Kernel:
    """What the launches for all sizes share. It has a variant for arrays whose rows are whole packs."""

    def __init__(self, variant: Variant, arguments: Sequence[Any]) -> None:
        self.variant = variant
        self.arrays = [index for index, each in enumerate(arguments) if type(each) is Held]
        self.tables = [
            index
            for index, each in enumerate(arguments)
            if isinstance(each, np.ndarray) and each.dtype.kind != "V"
        ]
        self._compiled: dict[tuple[int, bool, bool], Any] = {}

    def compiled(self, gpu: int, is_aligned: bool, is_large: bool) -> Any:
        """CuPy's kernel. A variant takes too long to hash for each size."""
        key = gpu, is_aligned, is_large
        if (found := self._compiled.get(key)) is None:
            variant = self.variant._replace(is_aligned=is_aligned)
            found = self._compiled[key] = _kernel(variant, gpu, is_large)
        return found


class Launch:
    """A planned launch. A `Held` among its arguments stands for its array, and a NumPy array is uploaded.

    It moves packs if they divide the `rows`. If it goes in parts, the kernel takes the first block of
    each as a last argument.
    """

    __slots__ = ("_arguments", "_grid", "_is_aligned", "_kernel", "_uploaded")

    def __init__(
        self, kernel: Kernel, rows: Sequence[int], grid: Grid, arguments: Sequence[Any]
    ) -> None:
        self._kernel, self._grid, self._arguments = kernel, grid, arguments
        self._is_aligned = math.gcd(*rows) % PACK == 0
        self._uploaded: tuple[Site | None, Sequence[Any]] = None, ()

    @property
    def family(self) -> str:
        """The name of its kernel."""
        return self._kernel.variant.family

    def _with_tables(self, site: Site) -> Sequence[Any]:
        known_site, arguments = self._uploaded
        if known_site != site:
            arguments = list(self._arguments)
            for index in self._kernel.tables:
                arguments[index] = constant_on(arguments[index], site.gpu)
            self._uploaded = site, arguments
        return arguments

    def __call__(
        self, site: Site, arrays: Arrays, replaced: Mapping[int, Any] | None = None
    ) -> None:
        """The nodes that it writes are added to `arrays`. `replaced` gives arguments by position."""
        blocks, threads, shared_bytes, most_blocks, _ = self._grid
        kernel, is_aligned = self._kernel, self._is_aligned and site.is_aligned
        launch = kernel.compiled(site.gpu, is_aligned, shared_bytes > DEFAULT_SHARED_LIMIT)
        arguments = list(self._with_tables(site) if kernel.tables else self._arguments)
        for index in kernel.arrays:
            node, shape, dtype = arguments[index]
            if (array := arrays.get(node)) is None:
                array = _devices.cupy().empty(shape, dtype)
                if node.op is not _SCRATCH:
                    arrays[node] = array
            arguments[index] = array
        if replaced:
            for index, value in replaced.items():
                arguments[index] = value
        # The grid is 1-D, since y and z stop at 65,535.
        if most_blocks is None:
            launch((blocks,), (threads,), tuple(arguments), shared_mem=shared_bytes)
            return
        for first in range(0, blocks, most_blocks):
            part = (min(most_blocks, blocks - first),)
            last = kernel.variant.index_type.type(first)
            launch(part, (threads,), (*arguments, last), shared_mem=shared_bytes)
