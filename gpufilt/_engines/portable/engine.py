"""Evaluates a graph node by node. This is the definition, and the path for autograd and `jit`."""

from collections.abc import Sequence

import numpy as np

from gpufilt._base import borders, dtypes
from gpufilt._base.arrays import along, constant_like, is_any, namespace, oriented
from gpufilt._base.typing import Array
from gpufilt._devices import on_device_of
from gpufilt._engines import naming
from gpufilt._engines.base import Engine, Lowering, Plan
from gpufilt._engines.portable import derivatives, planar, stencils, tables
from gpufilt._graph import nodes, ops, variance
from gpufilt._graph import primitives as p
from gpufilt._graph.graph import Graph
from gpufilt._graph.nodes import Node

# Where the array API's names differ from NumPy's.
_STANDARD_NAMES = {"absolute": "abs", "power": "pow", "rint": "round"}
_STANDARD_NAMES |= {f"{side}_shift": f"bitwise_{side}_shift" for side in ("left", "right")}


def _pointwise(name: str, node: Node, operands: list[Array]) -> Array:
    xp = namespace(operands[0])
    if name == "convert":
        return dtypes.cast(xp, operands[0], node.dtype)
    if name == "cast":
        return xp.astype(operands[0], dtypes.native(xp, node.dtype, operands[0]))
    return derivatives.evaluated(_STANDARD_NAMES.get(name, name.replace("arc", "a")), *operands)


def _remap(op: nodes.Remap, node: Node, source: Array) -> Array:
    xp = namespace(source)
    for axis, own in enumerate(op.maps):
        count, length = 1 if own.axis is None else node.shape[own.axis], source.shape[axis]
        first, stop = own.reach(0, count)
        if first >= 0 and stop <= length and own.repeat == 1 and own.step > 0:
            source = source[along(axis, slice(first, stop, own.step))]
        else:
            positions = (own.start + np.arange(count) * own.step) // own.repeat
            source = borders.taken(source, axis, positions, op.mode, op.cval)
    targets = [-1 if own.axis is None else own.axis for own in op.maps]
    turned = xp.permute_dims(source, tuple(np.argsort(targets).tolist())) if targets else source
    narrow = tuple(n if axis in targets else 1 for axis, n in enumerate(node.shape))
    return xp.broadcast_to(xp.reshape(turned, narrow), node.shape)


def _resampled(op: p.Polyphase, node: Node, source: Array) -> Array:
    xp = namespace(source)
    values = dtypes.cast(xp, source, dtypes.FLOAT64)
    for axis, own in enumerate(op.axes):
        if own is None:
            continue
        count, terms = node.shape[axis], []
        for tap in range(own.taps):
            weights = oriented(np.resize(own.weights[:, tap], count), axis, values.ndim)
            pixels = borders.taken(values, axis, own.first_inputs(count) + tap, op.mode, op.cval)
            used = borders.filled_outside(pixels, weights != 0, 0)
            terms.append(used * constant_like(weights.astype(dtypes.of(values)), values))
        values = sum(terms[1:], terms[0])
    return dtypes.cast(xp, values, node.dtype)


def _reconstructed(op: p.Reconstruction, marker: Array, bound: Array) -> Array:
    xp, dtype, shape = namespace(marker), dtypes.of(marker), op.footprint.copy()
    shape[op.window.before] = True
    step, is_within = p.Extreme(op.window, shape, op.maximum), xp.less if op.maximum else xp.greater
    while True:
        grown = stencils.apply(step, marker, dtype)
        if dtype.kind == "b":
            grown = grown & bound if op.maximum else grown | bound
        else:
            grown = xp.where(is_within(grown, bound), grown, bound)
        if not is_any(grown != marker, planar.TO_STOP):
            return grown
        marker = grown


def _evaluated(node: Node, operands: list[Array], arrays: Sequence[Array]) -> Array:
    op, like = node.op, arrays[0]
    if isinstance(op, nodes.Input):
        return arrays[op.slot]
    if isinstance(op, nodes.Constant):
        return constant_like(op.value, like)
    if isinstance(op, nodes.Position):
        indices = np.arange(node.shape[op.axis], dtype=node.dtype)
        return constant_like(oriented(indices, op.axis, len(node.shape)), like)
    if isinstance(op, nodes.Pointwise):
        return _pointwise(op.name, node, operands)
    if isinstance(op, nodes.Remap):
        return _remap(op, node, operands[0])
    if isinstance(op, p.Polyphase):
        return _resampled(op, node, operands[0])
    xp = namespace(like)
    if isinstance(op, nodes.Concat):
        return xp.concat(operands, axis=op.axis)
    if isinstance(op, nodes.Reduce):
        axes = tuple(axis for axis, length in enumerate(node.shape) if length == 1)
        return (xp.max if op.maximum else xp.min)(operands[0], axis=axes, keepdims=True)
    if isinstance(op, nodes.Sum):
        axes = tuple(axis for axis, length in enumerate(node.shape) if length == 1)
        return xp.sum(dtypes.cast(xp, operands[0], node.dtype), axis=axes, keepdims=True)
    if isinstance(op, nodes.Count):
        return tables.counts(op, operands[0])
    if isinstance(op, nodes.Interpolation):
        return tables.interpolated(op, *operands)
    if isinstance(op, p.Reconstruction):
        return _reconstructed(op, *operands)
    assert isinstance(op, p.Primitive)
    return stencils.apply(op, operands[0], node.dtype)


class _PortablePlan(Plan):
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._last_readers = {operand: node for node in graph.nodes for operand in node.operands}

    def run(self, arrays: Sequence[Array], out: Array = None) -> list[Array]:
        outputs, known = self._graph.outputs, dict[Node, Array]()
        with np.errstate(all="ignore"), on_device_of(arrays[0]):
            for node in self._graph.nodes:
                value = _evaluated(node, [known[operand] for operand in node.operands], arrays)
                known[node] = np.asarray(value) if isinstance(value, np.generic) else value
                for operand in set(node.operands).difference(outputs):
                    if self._last_readers[operand] is node:
                        del known[operand]
        results, seen = [], set[Node]()
        for output in outputs:
            result = known[output]
            is_new = isinstance(
                output.op, nodes.Pointwise | nodes.Concat | p.Polyphase | p.Primitive
            )
            if output in seen or not is_new:
                result = _copy(result)
            results.append(result)
            seen.add(output)
        return results

    def describe(self) -> list[str]:
        steps = naming.labels(self._graph.nodes)
        return [f"one whole array after another: {steps or 'copy'}"] if self._graph.outputs else []


def _copy(array: Array) -> Array:
    if isinstance(array, np.ndarray):
        return array.copy()
    return namespace(array).astype(array, array.dtype, copy=True)


def _spelt_out(node: Node) -> Node:
    return (
        variance.by_merging(node).node
        if isinstance(node.op, p.BoxVariance)
        else ops.spelt_out(node)
    )


class PortableEngine(Engine):
    """Serves any array API library."""

    def has_kernel_for(self, node: Node) -> bool:
        return isinstance(node.op, p.BoxVariance)

    def lowerings(self, layout: None) -> list[Lowering]:
        return [Lowering("spell out variances and finite extremes", _spelt_out)]

    def plan(self, graph: Graph, layout: None) -> Plan:
        return _PortablePlan(graph)
