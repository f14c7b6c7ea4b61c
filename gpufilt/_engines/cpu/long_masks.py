"""Rewrites separable stencils so that the methods for long masks can take them."""

from gpufilt._base import dtypes, symbols
from gpufilt._base.typing import DType
from gpufilt._engines.compiled.precision import needs_float64
from gpufilt._engines.cpu.arithmetic import blocks_need_float64
from gpufilt._engines.cpu.blocked_masks import SHORTEST, blocked
from gpufilt._engines.cpu.rows import SHORT_AXES, row_axis
from gpufilt._engines.lowering import stretched
from gpufilt._graph import nodes, ops
from gpufilt._graph import primitives as p
from gpufilt._graph.nodes import Node
from gpufilt._graph.values import Value


def has_long_mask(op: nodes.Operation) -> bool:
    """Whether anything here may apply."""
    if not isinstance(op, p.Separable):
        return False
    return any(size >= SHORTEST for size in op.window.size) and max(op.window.step) == 1


def is_long(op: nodes.Operation) -> bool:
    """Whether each axis should have a stencil of its own."""
    return isinstance(op, p.Separable) and has_long_mask(op) and op.window.mode != "shrink"


def _is_bare(op: p.Separable) -> bool:
    return len(op.terms) == 1 and not (op.magnitude or op.keep)


def is_one_long_mask(op: p.Separable) -> bool:
    """Whether the methods for long masks can take it as it is."""
    return is_long(op) and _is_bare(op) and len(op.window.axes) == 1


def _is_blocked(op: p.Separable, source: DType, result: DType) -> bool:
    return symbols.call(_can_be_blocked, op, source, result)


def _can_be_blocked(op: p.Separable, source: DType, result: DType) -> bool:
    precise = blocks_need_float64(op, source, result)
    masks = [mask for term in op.terms for mask in term.masks if mask is not None]
    return all(len(mask) < SHORTEST or blocked(mask, precise=precise) for mask in masks)


def is_precise(op: p.Separable | p.BoxMean, source: DType, result: DType) -> bool:
    """Whether the results between a stencil's axes need float64."""
    if isinstance(op, p.Separable) and is_long(op) and _is_blocked(op, source, result):
        return blocks_need_float64(op, source, result)
    return needs_float64(op, source, result)


def without_shrink(node: Node) -> Node:
    """A long average under `shrink`: the sum inside, over the share of each mask that is inside."""
    op = node.op
    if not (isinstance(op, p.Separable) and has_long_mask(op) and op.window.mode == "shrink"):
        return node
    image, masks = Value(node.operands[0]), op.terms[0].masks
    is_average = _is_bare(op) and all(mask is None or mask.min() > 0 for mask in masks)
    if not is_average or op.offset or op.precise:
        return node
    real, zeros = (
        dtypes.working(image.dtype, node.dtype),
        op.window._replace(mode="constant", cval=0),
    )
    result = ops.apply(op._replace(window=zeros), image, real)
    for axis in zeros.axes:
        alone = tuple(
            m / m.sum() if a == axis and m is not None else None for a, m in enumerate(masks)
        )
        window = zeros.restricted((axis,))
        ones = ops.full(tuple(map(min, image.shape, window.size)), 1, real)
        share = ops.apply(p.Separable(window, (p.Term(alone),)), ones)
        result = result / stretched(share, axis, window.before[axis], image.shape[axis])
    return ops.convert(result, node.dtype).node


def down_the_columns(node: Node) -> Node:
    """A smooth mask along many rows as one down the columns of the transposed image."""
    op = node.op
    if not (isinstance(op, p.Separable) and is_one_long_mask(op)):
        return node
    (source,), (axis,), order = node.operands, op.window.axes, list(range(len(node.shape)))
    other = max(order[:axis], key=node.shape.__getitem__, default=axis)
    is_along_rows = axis >= row_axis(node.shape) and node.shape[other] > SHORT_AXES
    if other == axis or not is_along_rows or not _is_blocked(op, source.dtype, node.dtype):
        return node
    order[axis], order[other] = other, axis
    term = op.terms[0]._replace(masks=tuple(op.terms[0].masks[a] for a in order))
    turned = op._replace(window=op.window.transposed(tuple(order)), terms=(term,))
    result = ops.apply(turned, ops.permute(Value(source), tuple(order)), node.dtype)
    return ops.permute(result, tuple(order)).node
