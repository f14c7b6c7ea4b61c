"""Any graph on any engine: empty results and guards are dealt with here."""

import functools
from collections.abc import Sequence

import numpy as np

from gpufilt._base import arrays as array_tools
from gpufilt._base import dtypes, heap
from gpufilt._base.typing import Array
from gpufilt._engines import batching, lowering
from gpufilt._engines.base import Engine, Plan
from gpufilt._graph import nodes, ops
from gpufilt._graph.graph import Graph
from gpufilt._graph.values import Value

_HUGE_MASK = 1 << 19


class _CheckedPlan(Plan):
    """Looks at the guards first, so that a refused call has written nothing."""

    def __init__(self, engine: Engine, graph: Graph) -> None:
        self._outputs = graph.outputs
        filled = Graph([output for output in graph.outputs if 0 not in output.shape])
        self._plan = engine.plan(lowering.simplified(filled, engine))
        self._messages, flags = [], []
        for node in filled.nodes:
            if isinstance(node.op, nodes.Guard):
                violation = Value(node.operands[1]).astype(dtypes.UINT8)
                flags.append(ops.extreme(violation, tuple(range(violation.ndim)), maximum=True))
                self._messages.append(node.op.message)
        checks = lowering.simplified(Graph([flag.node for flag in flags]), engine)
        self._checks = engine.plan(checks) if flags else None

    def run(self, arrays: Sequence[Array], out: Array = None) -> list[Array]:
        flags = self._checks.run(arrays) if self._checks else []
        for message, flag in zip(self._messages, flags, strict=True):
            if array_tools.is_any(flag != 0, "to check them"):
                raise ValueError(message)
        results = iter(self._plan.run(arrays, None if 0 in self._outputs[0].shape else out))
        return [
            array_tools.copy_beside(np.empty(output.shape, output.dtype), arrays[0])
            if 0 in output.shape
            else next(results)
            for output in self._outputs
        ]

    def describe(self) -> list[str]:
        checks = self._checks.describe() if self._checks else []
        return [f"to check the values: {line}" for line in checks] + self._plan.describe()


def plan_of(engine: Engine, graph: Graph) -> Plan:
    """The engine's plan for a graph."""
    if any(node.is_heavy and nodes.weight_count(node.op) > _HUGE_MASK for node in graph.nodes):
        heap.trim()  # Or else each such call would leave the room of its masks behind.
    if any(isinstance(node.op, nodes.Guard) or 0 in node.shape for node in graph.nodes):
        return _CheckedPlan(engine, graph)
    in_parts = batching.batched(graph, functools.partial(plan_of, engine))
    return in_parts or engine.plan(lowering.simplified(graph, engine))
