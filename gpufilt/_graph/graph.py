"""A call's results with all that they depend on."""

from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

from gpufilt._graph import footprints, nodes
from gpufilt._graph import primitives as p
from gpufilt._graph.nodes import Node


def in_order(results: Iterable[Node], leaves: Collection[Node] = ()) -> list[Node]:
    """The results and their ancestors, each after its operands. Those of `leaves` are left out."""
    done: dict[Node, None] = {}
    pending = [(result, False) for result in reversed(list(results))]
    while pending:  # Chains are longer than Python's stack is deep.
        node, is_expanded = pending.pop()
        if is_expanded or node in leaves:
            done[node] = None
        elif node not in done:
            pending.append((node, True))
            pending += [(operand, False) for operand in reversed(node.operands)]
    return list(done)


def _rebuilt(table: list[tuple[Any, ...]], outputs: list[int]) -> "Graph":
    made: list[Node] = []
    for op, operands, shape, dtype in table:
        made.append(nodes.node(op, [made[index] for index in operands], shape, dtype))
    return Graph([made[index] for index in outputs])


class Graph:
    """Immutable, and without pixels. Its inputs are numbered by their slots."""

    def __init__(self, outputs: Sequence[Node]) -> None:
        self.outputs = tuple(outputs)
        self._nodes: list[Node] | None = None

    @property
    def nodes(self) -> list[Node]:
        """Every node, after its operands."""
        if self._nodes is None:
            self._nodes = in_order(self.outputs)
        return self._nodes

    @property
    def is_local(self) -> bool:
        """Whether each result depends on a fixed neighbourhood alone."""
        return not any(isinstance(node.op, nodes.Reduction | p.Sweeping) for node in self.nodes)

    @property
    def halo(self) -> dict[int, list[tuple[int, int]]]:
        """For each input's slot, how far a result's window reaches back and on along each axis."""
        reaches = footprints.of(self.nodes, self.outputs)
        return {
            node.op.slot: [reach.halo for reach in reaches[node]]
            for node in self.nodes
            if isinstance(node.op, nodes.Input)
        }

    def _table(self) -> tuple[list[tuple[Any, ...]], list[int]]:
        index = {node: number for number, node in enumerate(self.nodes)}
        rows = [(n.op, tuple(index[x] for x in n.operands), n.shape, n.dtype) for n in self.nodes]
        return rows, [index[output] for output in self.outputs]

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, self._table()

    def rewritten(self, rewrite: Callable[[Node], Node]) -> "Graph":
        """The graph with each node, once its operands are new, replaced by an equivalent."""
        new: dict[Node, Node] = {}  # Those that have changed.
        for node in self.nodes:
            same = node
            if new and not new.keys().isdisjoint(node.operands):
                operands = [new.get(operand, operand) for operand in node.operands]
                same = nodes.node(node.op, operands, node.shape, node.dtype)
            if (result := rewrite(same)) is not node:
                new[node] = result
        return self._with([new.get(output, output) for output in self.outputs])

    def _with(self, outputs: Iterable[Node]) -> "Graph":
        listed = tuple(outputs)
        return self if listed == self.outputs else Graph(listed)

    def with_own_outputs(self) -> "Graph":
        """With a copy for each output that is an input, a constant or an earlier output."""
        outputs: dict[Node, None] = {}
        for output in self.outputs:
            while output in outputs or isinstance(output.op, nodes.Input | nodes.Constant):
                output = nodes.copy_of(output)
            outputs[output] = None
        return self._with(outputs)
