"""The one way from a call to its results: its arrays' engine, the cached plan, and the way back.

A filter, a pipeline, a fused function and a finished graph differ only in how they are taken apart.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from gpufilt._base import dtypes
from gpufilt._base.arrays import is_dask, is_instance, is_traced
from gpufilt._base.typing import Array, Shape
from gpufilt._calls import destination, graph_templates, inputs, plans, wrappers
from gpufilt._calls.signatures import Filler, Signature, Template
from gpufilt._devices import on_device_of
from gpufilt._engines import selection
from gpufilt._engines.base import Engine, Plan
from gpufilt._engines.checked import plan_of
from gpufilt._graph import nodes
from gpufilt._graph.graph import Graph
from gpufilt._graph.values import ReusedTrace, Trace, Value

# What a plan holds, about: for each node, and for each weight in its several forms.
_NODE_BYTES, _WEIGHT_BYTES, _FEW_WEIGHTS = 1024, 32, 256


class Work(NamedTuple):
    """`function(trace, filler, template)` gives values from the template, and from nothing else.

    Its filler has a value for each of the `arrays`, which have the `shapes`.
    """

    function: Callable[[ReusedTrace, Filler, Template], Any]
    template: Template
    variables: plans.Variables
    arrays: Sequence[Array]
    shapes: tuple[Template, ...]
    call: plans.Call | None = None  # If a shortcut could take it.


class Wrapped(NamedTuple):
    """What such a function gives if its results are more than an array, or a list or a tuple of them."""

    values: Sequence[Value]
    wrap: Callable[[list[Array]], Any]


def _size(graph: Graph) -> int:
    """In coarse steps, so that it holds for many windows."""
    weights, room = sum(nodes.weight_count(node.op) for node in graph.nodes), _FEW_WEIGHTS
    while weights > room:
        room *= 4
    return len(graph.nodes) * _NODE_BYTES + room * _WEIGHT_BYTES


def _planned(
    work: Work, engine: Engine, arrays: Sequence[Array], graph: Graph | None
) -> tuple[Any, Any, Shape]:
    """The plan, or None if the call must be traced; its results' container; the first one's shape."""
    layout, types = engine.layout_of(arrays), tuple([array.dtype for array in arrays])

    def build(variables: Sequence[Any]) -> tuple[Any, int]:
        shapes = [Filler(variables).filled(shape) for shape in work.shapes]
        with ReusedTrace(work.arrays, shapes, list(map(dtypes.of, arrays))) as trace:
            result = work.function(trace, Filler(variables, trace.inputs), work.template)
        if isinstance(result, Wrapped):
            values, container = result
        elif isinstance(result, Value):
            values, container = [result], None
        else:
            values, container = result, type(result)
        built = Graph([value.node for value in values])
        return (plan_of(engine, built, layout), container, built.outputs[0].shape), _size(built)

    def otherwise() -> tuple[Any, int]:
        if graph is None:
            return (None, None, ()), _NODE_BYTES
        return (plan_of(engine, graph, layout), list, graph.outputs[0].shape), _size(graph)

    key: Hashable = engine, work.function, work.template, work.shapes, types, layout
    recordable = build if engine.takes_symbols else None
    return plans.planned(key, work.variables, recordable, otherwise, work.call, arrays)  # type: ignore[no-any-return]


def run(plan: Plan, arrays: Sequence[Array], out: Array) -> list[Array]:
    """A plan's results, of which the first may be `out`."""
    return plan.run(arrays, out if out is not None and destination.is_direct(out, arrays) else None)


def perform(work: Work, names: Sequence[str] = (), out: Array = None) -> Any:
    """What the work's function gives, as arrays. None if it must be traced with plain values.

    The arrays must pass `inputs.is_in_memory`. A single result may be `out`.
    """
    forced = selection.forced_engine()
    with on_device_of(work.arrays[0]):
        arrays, restore = inputs.adopt_all(names, work.arrays, forced)
        engine = selection.engine_of(arrays[0], forced)
        if not engine.takes_symbols:
            return None
        plan, container, shape = _planned(work, engine, arrays, None)
        if plan is None:
            return None
        if out is not None:
            destination.check_shape(out, shape)
        results = _delivered(plan, arrays, out, restore)
    return container(results) if container else results[0]


def _delivered(
    plan: Plan, arrays: Sequence[Array], out: Array, restore: inputs.Restore
) -> list[Array]:
    if out is None:
        return list(map(restore, run(plan, arrays, None)))
    target = inputs.target_for(out, arrays[0])
    results = run(plan, arrays, target)
    if results[0] is target and target is not out:
        restore(target)  # This is what makes the other library's stream wait.
    return [out if result is target else restore(result) for result in results]


def compute(
    graph: Graph, arrays: Sequence[Array], names: Sequence[str] = (), out: Array = None
) -> list[Array]:
    """The results, in the library and on the device of the first array. One of them may be `out`."""
    is_transformed = any(is_instance(x, "torch", "Tensor") and is_traced(x) for x in arrays)
    if is_transformed and (found := wrappers.pytorch().transformed(graph, arrays, compute)):
        return found  # type: ignore[no-any-return]
    forced = selection.forced_engine()
    with on_device_of(arrays[0]):
        adopted, restore = inputs.adopt_all(names, arrays, forced)
        if is_dask(adopted[0]):
            from gpufilt._engines.chunked.engine import lazily

            return lazily(graph, adopted, compute)
        engine = selection.engine_of(adopted[0], forced)
        if _size(graph) > plans.MOST_BYTES // 4:  # Even its key would be large.
            return _delivered(
                plan_of(engine, graph, engine.layout_of(adopted)), adopted, out, restore
            )
        signature = Signature()
        template = graph_templates.template_of(graph, signature)
        work = Work(graph_templates.values_of, template, tuple(signature.variables), (), ())
        return _delivered(_planned(work, engine, adopted, graph)[0], adopted, out, restore)


def evaluate(trace: Trace, values: Sequence[Value]) -> list[Array]:
    """The arrays for some of a trace's values."""
    trace.note_side_effect()
    return compute(Graph([v.node for v in values]), trace.arrays, trace.names) if values else []
