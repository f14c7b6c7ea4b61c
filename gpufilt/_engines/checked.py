"""Any graph on any engine: empty results and guards are dealt with here."""

import functools
from collections.abc import Hashable, Sequence

import numpy as np

from gpufilt._base import arrays as array_tools
from gpufilt._base import dtypes, heap, symbols
from gpufilt._base.typing import Array, DType, Shape
from gpufilt._engines import batching, lowering
from gpufilt._engines.base import Engine, Plan
from gpufilt._graph import nodes, ops
from gpufilt._graph.graph import Graph
from gpufilt._graph.values import Value

_HUGE_MASK = 1 << 19


class _CheckedPlan(Plan):
    """Looks at the guards first, so that a refused call has written nothing."""

    def __init__(
        self,
        plan: Plan,
        outputs: Sequence[tuple[Shape, DType]],
        checks: Plan | None,
        messages: Sequence[str],
    ) -> None:
        self._plan, self._outputs, self._checks, self._messages = plan, outputs, checks, messages

    def run(self, arrays: Sequence[Array], out: Array = None) -> list[Array]:
        flags = self._checks.run(arrays) if self._checks else []
        for message, flag in zip(self._messages, flags, strict=True):
            if array_tools.is_any(flag != 0, "to check them"):
                raise ValueError(message)
        first_shape, _ = self._outputs[0]
        results = iter(self._plan.run(arrays, None if 0 in first_shape else out))
        return [
            array_tools.copy_beside(np.empty(shape, dtype), arrays[0])
            if 0 in shape
            else next(results)
            for shape, dtype in self._outputs
        ]

    def describe(self) -> list[str]:
        checks = self._checks.describe() if self._checks else []
        return [f"to check the values: {line}" for line in checks] + self._plan.describe()


def _lowered_plan(engine: Engine, graph: Graph, layout: Hashable) -> Plan:
    with np.errstate(all="ignore"):  # A weight may overflow its type, as a result may.
        return engine.plan(lowering.lowered(graph, engine, layout), layout)


def _checked_plan(engine: Engine, graph: Graph, layout: Hashable) -> Plan:
    filled = Graph([output for output in graph.outputs if 0 not in output.shape])
    messages, flags = [], []
    for node in filled.nodes:
        if isinstance(node.op, nodes.Guard):
            violation = Value(node.operands[1]).astype(dtypes.UINT8)
            flags.append(ops.extreme(violation, tuple(range(violation.ndim)), maximum=True).node)
            messages.append(node.op.message)
    checks = _lowered_plan(engine, Graph(flags), layout) if flags else None
    outputs = [(output.shape, output.dtype) for output in graph.outputs]
    plan = _lowered_plan(engine, filled, layout)
    return symbols.call(_CheckedPlan, plan, outputs, checks, messages)


def plan_of(engine: Engine, graph: Graph, layout: Hashable) -> Plan:
    """The engine's plan for a graph, whose arrays have this `Engine.layout_of`."""
    if any(node.is_heavy and nodes.weight_count(node.op) > _HUGE_MASK for node in graph.nodes):
        heap.trim()  # Or else each such call would leave the room of its masks behind.
    if any(isinstance(node.op, nodes.Guard) or 0 in node.shape for node in graph.nodes):
        return _checked_plan(engine, graph, layout)
    in_parts = batching.batched(graph, engine, functools.partial(plan_of, engine))
    return _lowered_plan(engine, graph, layout) if in_parts is None else in_parts
