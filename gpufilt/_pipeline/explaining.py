"""`gpufilt.explain`."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from gpufilt._base import arrays, checks
from gpufilt._base.typing import Array
from gpufilt._calls import fusing
from gpufilt._engines import lowering, naming, selection
from gpufilt._engines.base import Engine
from gpufilt._engines.checked import plan_of
from gpufilt._graph.graph import Graph
from gpufilt._graph.nodes import Node
from gpufilt._graph.values import Trace
from gpufilt._pipeline.pipeline import Pipeline, graphs_of


def _array(array: Array | Node) -> str:
    return f"{naming.extent(array.shape)} {str(array.dtype).rpartition('.')[2]}"


def _halo(graph: Graph) -> list[str]:
    if not graph.is_local:
        return ["halo: none is enough, since a result may depend on pixels anywhere"]
    lines = []
    for slot, sides in sorted(graph.halo.items()):
        listed = ", ".join(str(a) if a == b else f"{a} before and {b} after" for a, b in sides)
        lines.append(f"halo{f' of input {slot + 1}' * (len(graph.halo) > 1)}: {listed or 0}")
    return lines


def _lowered(graph: Graph, engine: Engine, layout: Hashable) -> list[str]:
    """A line for each pass that changes the graph."""
    lines, graph = [], Graph([output for output in graph.outputs if 0 not in output.shape])
    for name, rewrite in lowering.lowerings(engine, layout):
        before, graph = graph, graph.rewritten(rewrite)
        if graph is not before:
            lines.append(f"lowering, to {name}: {naming.labels(graph.nodes) or 'copy'}")
    return lines


def _described(graph: Graph, inputs: list[Array]) -> str:
    first = inputs[0]
    name = selection.engine_for(first)
    lines = [
        f"inputs: {', '.join(map(_array, inputs))}",
        f"results: {', '.join(map(_array, graph.outputs))}",
        *_halo(graph),
        f"engine: {name}",
    ]
    if arrays.is_dask(first):
        from gpufilt._engines.chunked.engine import largest_region

        lines[-1] += (
            f", in one task for each of {first.npartitions:,} chunks, of which the largest has"
        )
        graph = largest_region(graph, first.chunksize)
    engine = selection.engine_named(name)
    layout = engine.plain_layout(len(inputs))
    lines += _lowered(graph, engine, layout)
    return "\n".join(lines + plan_of(engine, graph, layout).describe())


def explain(function_or_pipeline: Callable[..., Any], image: Any, *args: Any, **kwargs: Any) -> str:
    """How a call would run: its halo, and its passes with their kernels and scratch memory.

    No pixel is computed, unless a pipeline has a step that is neither a filter nor fused.
    The text is for people, and may change between releases.

    Parameters
    ----------
    function_or_pipeline : callable
        A filter, a `Pipeline`, or a function that `fuse` would take.
    image : array
    *args, **kwargs
        The call's other arguments.

    Examples
    --------
    >>> print(gf.explain(gf.white_tophat, np.zeros((48, 64), np.uint8), 5).splitlines()[2])
    halo: 4, 4
    """
    if not callable(function_or_pipeline):
        raise TypeError(
            f"explain needs a function or a Pipeline, not {checks.shown(function_or_pipeline)}"
        )
    if isinstance(function_or_pipeline, Pipeline):
        graphs = graphs_of(function_or_pipeline, image, *args, **kwargs)
    else:
        is_listed = isinstance(image, list | tuple) and not any(map(arrays.is_standard, image))
        given = (np.asarray(image) if is_listed else image, *args)
        with Trace() as trace:
            graphs = [
                (trace, fusing.values_in(fusing.traced(trace, function_or_pipeline, given, kwargs)))
            ]
    texts = [
        _described(Graph([v.node for v in values]), trace.arrays)
        for trace, values in graphs
        if values
    ]
    return "\nthen, after a step that is not fused:\n".join(texts) or "nothing in it is traced"


explain.__module__ = "gpufilt"
