"""The nodes that must be whole arrays before any region behind them can be computed."""

from collections.abc import Callable, Sequence

from gpufilt._base.typing import Shape
from gpufilt._graph import nodes
from gpufilt._graph import primitives as p
from gpufilt._graph.graph import Graph, in_order
from gpufilt._graph.nodes import Node

# Beyond this shrinking a result's halo would cover many times its own pixels of the input.
_MOST_SHRINKING = 4


def in_rounds(
    graph: Graph, fits_a_region: Callable[[Node], bool] = lambda node: False
) -> list[list[Node]]:
    """The nodes that become arrays of their own. The last round is the outputs.

    A reduction is none of them if all that one of its results sees `fits_a_region`.
    """
    shrinking, rounds, found = dict[Node, int](), dict[Node, int](), dict[int, list[Node]]()
    for node in graph.nodes:
        resampled = filter(None, node.op.axes) if isinstance(node.op, p.Polyphase) else ()
        step = max([1, *(own.step // own.period for own in resampled)])
        shrinking[node] = step * max((shrinking[x] for x in node.operands), default=1)
        rounds[node] = max((rounds[x] for x in node.operands), default=0)
        is_wide = isinstance(node.op, nodes.Reduction) and not fits_a_region(node)
        if is_wide or shrinking[node] >= _MOST_SHRINKING:
            found.setdefault(rounds[node], []).append(node)
            shrinking[node], rounds[node] = 1, rounds[node] + 1
    return [*(found[number] for number in sorted(found)), list(graph.outputs)]


def tiled(node: Node) -> Node:
    """The node that is cut into regions, in order to compute this one."""
    return node.operands[0] if isinstance(node.op, nodes.Reduction) else node


def by_shape(wanted: Sequence[Node]) -> list[list[Node]]:
    """The nodes in groups that can share their regions."""
    groups: dict[Shape, list[Node]] = {}
    for node in dict.fromkeys(wanted):
        groups.setdefault(tiled(node).shape, []).append(node)
    return list(groups.values())


def reduction(node: Node) -> tuple[Shape, nodes.Reduction] | None:
    """The axes of its operand that a reduction does away with, and how."""
    if not isinstance(node.op, nodes.Reduction):
        return None
    if isinstance(node.op, nodes.Count):
        return tuple(range(node.op.batch, len(node.operands[0].shape))), node.op
    return tuple(axis for axis, length in enumerate(node.shape) if length == 1), node.op


def standalone(results: Sequence[Node], leaves: Sequence[Node]) -> Graph:
    """The graph from the leaves on, which become its inputs."""
    new = {x: nodes.node(nodes.Input(slot), (), x.shape, x.dtype) for slot, x in enumerate(leaves)}
    for node in in_order(results, new):
        if node not in new:
            new[node] = nodes.node(node.op, [new[x] for x in node.operands], node.shape, node.dtype)
    return Graph([new[result] for result in results])
