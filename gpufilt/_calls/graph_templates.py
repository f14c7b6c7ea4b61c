"""A finished graph as a template, for calls that must be traced each time and for regions of arrays.

Its lengths, offsets, weights and scalars become variables, so graphs that differ in those share a recipe.
"""

from typing import Any

import numpy as np

from gpufilt._calls import signatures
from gpufilt._calls.signatures import Filler, Signature, Template
from gpufilt._graph import nodes
from gpufilt._graph.graph import Graph
from gpufilt._graph.values import ReusedTrace, Value


def _of_field(field: Any, signature: Signature) -> Template:
    """An operation's integers say what it is, but for where a crop starts."""
    if type(field) is int:
        return field
    if type(field) is np.ndarray:
        return signature.array(field)
    if type(field) is nodes.AxisMap:
        start = signature.of(field.start)
        return signatures.sequence(nodes.AxisMap, (field.axis, start, field.step, field.repeat))
    if isinstance(field, tuple):
        return signatures.sequence(type(field), [_of_field(item, signature) for item in field])
    return signature.of(field)


def template_of(graph: Graph, signature: Signature) -> Template:
    """A row for each node, and the outputs' places among them."""
    places = {node: place for place, node in enumerate(graph.nodes)}
    shapes = {shape: signature.shape(shape) for shape in dict.fromkeys(n.shape for n in places)}
    rows = [
        (
            _of_field(node.op, signature),
            tuple([places[operand] for operand in node.operands]),
            shapes[node.shape],
            node.dtype,
        )
        for node in places
    ]
    return tuple(rows), tuple([places[output] for output in graph.outputs])


def values_of(trace: ReusedTrace, filler: Filler, template: Template) -> list[Value]:
    """The graph's outputs again."""
    (rows, outputs), made = template, list[nodes.Node]()
    for op, operands, shape, dtype in rows:
        given = [made[place] for place in operands]
        made.append(nodes.node(filler.filled(op), given, filler.filled(shape), dtype))
    return [Value(made[place]) for place in outputs]
