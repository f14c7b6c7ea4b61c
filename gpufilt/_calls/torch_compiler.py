"""Filters under `torch.compile`, which cannot follow their Python. Importing this imports that compiler."""

import hashlib
import pickle
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch

from gpufilt._base.typing import Array
from gpufilt._calls.entry import CATALOGUE
from gpufilt._calls.pytorch import Compute, empty_results, opaque_runner
from gpufilt._graph.graph import Graph

_OLDEST = (2, 8)
if tuple(map(int, torch.__version__.split(".")[:2])) < _OLDEST:
    raise ImportError(
        f"torch.compile and torch.export need PyTorch {_OLDEST[0]}.{_OLDEST[1]} or later with "
        f"gpufilt, and this is {torch.__version__}. Upgrade it, or filter outside the compiled code"
    )

_ARRAYS = ("mask", "guide")
# Compiled code knows a graph by a digest of it. The compiler keeps that code on disk for other
# processes, so nothing less than the graph's content tells one operation from another.
_graphs: dict[str, tuple[Graph, Compute]] = {}


@torch.library.custom_op("gpufilt::plan", mutates_args=())
def _plan(tensors: list[torch.Tensor], digest: str) -> list[torch.Tensor]:
    graph, compute = _graphs[digest]
    return [result.contiguous() for result in compute(graph, tensors)]


@_plan.register_fake
def _(tensors: list[torch.Tensor], digest: str) -> list[torch.Tensor]:
    graph, _ = _graphs[digest]
    return empty_results(graph, tensors[0])


def _as_one_operation(graph: Graph, tensors: Sequence[Array], compute: Compute) -> list[Array]:
    digest = hashlib.blake2b(pickle.dumps(graph), digest_size=16).hexdigest()
    _graphs[digest] = graph, compute
    token = opaque_runner.set(None)
    try:
        return list(_plan([x.detach() for x in tensors], digest))
    finally:
        opaque_runner.reset(token)


def _specialised(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return (
            type(value)(map(_specialised, value))
            if type(value) in (list, tuple)
            else list(map(_specialised, value))
        )
    if isinstance(value, torch.SymInt):
        return int(value)
    return float(value) if isinstance(value, torch.SymFloat) else value


def _as_one_node(name: str, *args: Any, **kwargs: Any) -> Any:
    # An exported program must run without gpufilt, so it gets the portable engine's operations.
    token = opaque_runner.set(None if torch.compiler.is_exporting() else _as_one_operation)
    try:
        return CATALOGUE[name].function(
            *_specialised(args), **{k: _specialised(v) for k, v in kwargs.items()}
        )
    finally:
        opaque_runner.reset(token)


torch.compiler.allow_in_graph(_as_one_node)


@torch.compiler.disable
def outside_the_compiler(
    function: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]
) -> Any:
    """A call at which the compiler's graph breaks."""
    return function(*args, **kwargs)


def _is_constant(value: Any) -> bool:
    """The compiler reads this, and before PyTorch 2.10 it cannot read a union of types."""
    if isinstance(value, (list, tuple)):
        return all(map(_is_constant, value))
    return value is None or isinstance(value, (int, float, str, torch.dtype))


def compiled(
    function: Callable[..., Any],
    name: str,
    images: int,
    args: Sequence[Any],
    kwargs: Mapping[str, Any],
) -> Any:
    """A filter's call under `torch.compile`: one node of its graph, if the arguments allow."""
    arrays = [*args[:images], *(kwargs[key] for key in _ARRAYS if kwargs.get(key) is not None)]
    others = [*args[images:], *(value for key, value in kwargs.items() if key not in _ARRAYS)]
    is_plain = (
        len(args) >= images > 0
        and all(isinstance(x, torch.Tensor) for x in arrays)
        and _is_constant(others)
    )
    if is_plain and torch.compiler.is_dynamo_compiling():
        return _as_one_node(name, *args, **kwargs)
    return outside_the_compiler(function, args, kwargs)
