"""PyTorch's `vmap`, its tracers and its bfloat16. Importing this imports PyTorch."""

from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch

from gpufilt._base import dtypes
from gpufilt._base.arrays import has_bfloat16
from gpufilt._base.typing import Array
from gpufilt._calls import destination
from gpufilt._graph import nodes
from gpufilt._graph.graph import Graph
from gpufilt._graph.values import Trace, Value

Compute = Callable[[Graph, Sequence[Array]], list[Array]]

# Within a call that the compiler is tracing, what runs a graph as one of its operations.
opaque_runner: ContextVar[Callable[[Graph, Sequence[Array], Compute], list[Array]] | None] = (
    ContextVar("gpufilt_opaque_runner", default=None)
)


def empty_results(graph: Graph, like: Array, *batch: int) -> list[Array]:
    """Tensors of the results' shapes and types."""
    return [
        like.new_empty((*batch, *node.shape), dtype=getattr(torch, node.dtype.name))
        for node in graph.outputs
    ]


class _Mapped(torch.autograd.Function):
    """Under `vmap`, one image after another, each on the engine that it would have by itself."""

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def forward(graph: Graph, compute: Compute, *arrays: Array) -> tuple[Array, ...]:
        return tuple(compute(graph, arrays))

    @staticmethod
    def vmap(info: Any, dims: Any, graph: Graph, compute: Compute, *arrays: Array) -> Any:
        placed = list(zip(arrays, dims[2:], strict=True))
        results = [
            compute(graph, [x if dim is None else x.select(dim, index) for x, dim in placed])
            for index in range(info.batch_size)
        ]
        stacks = list(map(torch.stack, zip(*results, strict=True))) or empty_results(
            graph, arrays[0], 0
        )
        return tuple(stacks), (0,) * len(stacks)


def transformed(graph: Graph, arrays: Sequence[Array], compute: Compute) -> list[Array] | None:
    """The results for traced tensors, if the compiled engines can give them. Otherwise the portable one must."""
    if torch.jit.is_tracing():
        raise TypeError("a filter cannot be traced by torch.jit; use torch.compile or torch.export")
    functorch, tensors = torch._C._functorch, [x for x in arrays if isinstance(x, torch.Tensor)]
    if (level := functorch.peek_interpreter_stack()) is not None:
        is_mapped = any(
            functorch.is_batchedtensor(x) and functorch.maybe_get_level(x) == level.level()
            for x in tensors
        )
        return list(_Mapped.apply(graph, compute, *arrays)) if is_mapped else None
    needs_gradients = torch.is_grad_enabled() and any(x.requires_grad for x in tensors)
    needs_gradients &= any(output.dtype.kind == "f" for output in graph.outputs)
    if (run := opaque_runner.get()) is None or needs_gradients or len(tensors) < len(arrays):
        return None
    return run(graph, tensors, compute)


def _each(change: Callable[[Any], Any], item: Any) -> Any:
    return type(item)(map(change, item)) if type(item) in (list, tuple) else change(item)


def _widened(item: Any) -> Any:
    return _each(lambda x: x.float() if getattr(x, "dtype", None) is torch.bfloat16 else x, item)


def narrowed(result: Any) -> Any:
    """In bfloat16, if it is float32."""
    if not isinstance(result, torch.Tensor):
        raise TypeError(f"bfloat16 is for PyTorch's tensors, not for {type(result).__name__}")
    return result.bfloat16() if result.dtype is torch.float32 else result


def _keeps_its_type(
    function: Callable[..., Any], images: int, args: Sequence[Any], options: Mapping[str, Any]
) -> bool:
    """Whether the call gives float16 for float16, which need not hold its `cval`."""

    def outline(image: Any) -> Value:
        return Value(nodes.full(tuple(map(int, image.shape)), 0, dtypes.FLOAT16))

    with Trace():
        outlines = (_each(outline, image) for image in args[:images])
        result = function(
            *outlines, *args[images:], **{k: v for k, v in options.items() if k != "cval"}
        )
    return bool((result if isinstance(result, Value) else result[0]).dtype == dtypes.FLOAT16)


def in_float32(
    function: Callable[..., Any], images: int, args: Sequence[Any], kwargs: Mapping[str, Any]
) -> Any:
    """A call with bfloat16, whose first arguments are so many `images` if it is one filter's.

    A filter gives that type where it would give float16 for float16, and other functions for float32.
    """
    options = {key: _widened(value) for key, value in kwargs.items() if key != "out"}
    wide, out = list(map(_widened, args)), kwargs.get("out")
    wanted = options.get("dtype") if out is None else out.dtype
    if out is not None and options.get("dtype") not in (None, wanted):
        raise ValueError(f"dtype={options['dtype']} differs from the type of out, {wanted}")
    options |= (
        {} if wanted is None else {"dtype": np.float32 if wanted is torch.bfloat16 else wanted}
    )
    result = function(*wide, **options)
    is_kept = wanted is None and (
        not images or (has_bfloat16(args[:1]) and _keeps_its_type(function, images, wide, options))
    )
    if is_kept or wanted is torch.bfloat16:
        result = _each(narrowed, result)
    if out is None:
        return result
    destination.check_shape(out, tuple(result.shape))
    return out.copy_(result)
