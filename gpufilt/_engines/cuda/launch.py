"""Compiles and launches kernels, past CuPy's traps (docs/gpu.md lists them)."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpufilt import _devices
from gpufilt._base.arrays import constant_on
from gpufilt._base.typing import Array, DType
from gpufilt._engines.cuda.card import DEFAULT_SHARED_LIMIT, card_of
from gpufilt._engines.cuda.source import OPTIONS, Variant, source_of
from gpufilt._graph.nodes import Node

Arrays: TypeAlias = dict[Node, Array]


class Site(NamedTuple):
    """Where a plan runs: on the current GPU and stream, and on arrays that may start anywhere."""

    gpu: int
    stream: int
    is_aligned: bool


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


class Launch:
    """A planned launch. A node among its arguments stands for its array, and a NumPy array is uploaded.

    With `most_blocks` it goes in parts, and the kernel takes the first block of each as a last argument.
    """

    def __init__(
        self,
        variant: Variant,
        blocks: int,
        shared_bytes: int,
        arguments: Sequence[Any],
        most_blocks: int | None = None,
    ) -> None:
        self.variant, self._shared_bytes, self._arguments = variant, shared_bytes, arguments
        self._nodes = [(i, each) for i, each in enumerate(arguments) if type(each) is Node]
        self._bound: tuple[Site | None, Any, list[Any]] = None, None, []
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
        arguments = [
            constant_on(each, site.gpu)
            if type(each) is np.ndarray and each.dtype.kind != "V"
            else each
            for each in self._arguments
        ]
        return site, kernel, arguments

    def run(self, site: Site, arrays: Arrays, replaced: Mapping[int, Any] | None = None) -> None:
        """The nodes that it writes are added to `arrays`. `replaced` gives arguments by position."""
        if (bound := self._bound)[0] != site:
            bound = self._bound = self._bound_to(site)
        kernel, arguments = bound[1], bound[2].copy()
        for index, node in self._nodes:
            if (array := arrays.get(node)) is None:
                array = _devices.cupy().empty(node.shape, node.dtype)
                if node.op is not _SCRATCH:
                    arrays[node] = array
            arguments[index] = array
        for index, value in replaced.items() if replaced else ():
            arguments[index] = value
        for grid, last in self._parts:
            kernel(
                grid, (self.variant.threads,), (*arguments, *last), shared_mem=self._shared_bytes
            )
