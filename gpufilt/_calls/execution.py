"""From a graph and its arrays to results: the engine, its cached plan, and the way back."""

from collections.abc import Sequence

from gpufilt._base.arrays import is_dask, is_instance, is_traced
from gpufilt._base.caches import Cache
from gpufilt._base.typing import Array
from gpufilt._calls import destination, inputs, wrappers
from gpufilt._devices import on_device_of
from gpufilt._engines import selection
from gpufilt._engines.base import Engine, Plan
from gpufilt._engines.checked import plan_of
from gpufilt._graph import nodes
from gpufilt._graph.graph import Graph
from gpufilt._graph.nodes import Node
from gpufilt._graph.values import Trace, Value

# A plan keeps its nodes, masks and tables alive.
_MOST_NODES, _MOST_WEIGHTS = 2000, 1 << 16

_plans: Cache[tuple[Engine, tuple[Node, ...]], Plan] = Cache(128)


def is_worth_keeping(graph: Graph) -> bool:
    """Whether a cache may hold on to a graph."""
    weights = sum(nodes.weight_count(node.op) for node in graph.nodes)
    return len(graph.nodes) <= _MOST_NODES and weights <= _MOST_WEIGHTS


def cached_plan(engine: Engine, graph: Graph) -> Plan:
    """The engine's plan for a graph."""
    if (plan := _plans.get((engine, graph.outputs))) is None:
        plan = plan_of(engine, graph)
        if is_worth_keeping(graph):
            _plans.put((engine, graph.outputs), plan)
    return plan


def run(plan: Plan, arrays: Sequence[Array], out: Array) -> list[Array]:
    """A plan's results, of which the first may be `out`."""
    return plan.run(arrays, out if out is not None and destination.is_direct(out, arrays) else None)


def compute(
    graph: Graph, arrays: Sequence[Array], names: Sequence[str] = (), out: Array = None
) -> list[Array]:
    """The results, in the library and on the device of the first array. One of them may be `out`."""
    is_transformed = any(is_instance(x, "torch", "Tensor") and is_traced(x) for x in arrays)
    if is_transformed and (found := wrappers.pytorch().transformed(graph, arrays, compute)):
        return found  # type: ignore[no-any-return]
    name, *others = names or ["image"] * len(arrays)
    with on_device_of(arrays[0]):
        first, restore = inputs.adopt(name, arrays[0])
        adopted = [
            first,
            *(inputs.beside(*each, first) for each in zip(others, arrays[1:], strict=True)),
        ]
        if is_dask(first):
            from gpufilt._engines.chunked.engine import lazily

            return lazily(graph, adopted, compute)
        results = run(cached_plan(selection.engine_of(first), graph), adopted, out)
        return [result if result is out else restore(result) for result in results]


def evaluate(trace: Trace, values: Sequence[Value]) -> list[Array]:
    """The arrays for some of a trace's values."""
    trace.is_repeatable = False
    return compute(Graph([v.node for v in values]), trace.arrays, trace.names) if values else []
