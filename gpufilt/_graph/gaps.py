"""Where each primitive's result is missing, if some of its operands' pixels are.

Throughout, `present` is a boolean node of its value's shape, or None if nothing is missing.
"""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, assert_never

import numpy as np

from gpufilt._base import dtypes, symbols
from gpufilt._base.dtypes import BOOL
from gpufilt._base.typing import Footprint, Shape, Weights
from gpufilt._graph import nodes
from gpufilt._graph import primitives as p
from gpufilt._graph.graph import in_order
from gpufilt._graph.nodes import AxisMap, Node


class Rule(NamedTuple):
    """If gaps `spread`, one in a window spoils its result. Otherwise only an empty window does."""

    spread: bool = True
    outside_is_missing: bool = False  # Whether a constant border is.


class Followed(NamedTuple):
    """A node whose reductions and sweeps pass over the gaps, and where it is present."""

    value: Node
    present: Node | None


def both(masks: Iterable[Node | None], shape: Shape) -> Node | None:
    """True where all of them are."""
    distinct = [mask for mask in dict.fromkeys(masks) if mask is not None]
    if not distinct:
        return None
    joined = functools.reduce(lambda a, b: nodes.pointwise("bitwise_and", [a, b]), distinct)
    return nodes.broadcast(joined, shape)


def filled(value: Node, present: Node | None, fill: float) -> Node:
    """With `fill` in the gaps."""
    if present is None:
        return value
    return nodes.pointwise("where", [present, value, nodes.constant(fill, value.dtype)])


def _explicit(present: Node | None, shape: Shape) -> Node:
    return nodes.full(shape, True, BOOL) if present is None else present


@symbols.one_step
def _with_anchor(footprint: Footprint, anchor: Shape) -> Footprint:
    marked = footprint.copy()
    marked[anchor] = True
    return marked


@symbols.one_step
def _separable_footprint(op: p.Separable) -> Footprint | None:
    if not op.skip_zeros:
        return None
    footprint = np.zeros(op.window.size, bool)
    for term in op.terms:
        lines = [np.ones(1, bool) if mask is None else mask != 0 for mask in term.masks]
        footprint |= functools.reduce(np.logical_and.outer, lines)
    return footprint


def _footprint(op: p.Stencil) -> Footprint | None:
    """The pixels of the window that a result depends on; None for all."""
    match op:
        case p.Separable():
            is_solid = any(all(m is None or m.all() for m in term.masks) for term in op.terms)
            return None if is_solid else _separable_footprint(op)
        case p.Dense():
            return np.not_equal(op.weights, 0)
        case p.Bilateral():
            return np.isfinite(op.exponents)
        case p.Extreme() | p.Rank() | p.PixelRank() | p.NonFlat():
            return op.footprint
        case p.BoxMean() | p.BoxVariance() | p.Weighted():
            return None
        case _:
            assert_never(op)


def _over_windows(
    present: Node, window: p.Window, footprint: Footprint | None, *, needs_all: bool, rule: Rule
) -> Node:
    """Whether all, or any, of each window is present."""
    outside = window.mode == "constant" and not rule.outside_is_missing
    window = window._replace(cval=outside)
    op = p.Extreme(window, footprint, maximum=not needs_all)
    return nodes.node(op, [present], window.output_shape(present.shape), BOOL)


def _cropped(mask: Node, starts: Shape, shape: Shape) -> Node:
    maps = tuple(map(AxisMap, range(len(shape)), starts))
    return nodes.remapped(mask, nodes.Remap(maps, "nearest", np.False_), shape)


def _of_window(
    present: Node | None, node: Node, window: p.Window, footprint: Footprint | None, rule: Rule
) -> Node | None:
    if present is None and not (rule.outside_is_missing and window.mode == "constant"):
        return None
    present, corner = _explicit(present, node.operands[0].shape), (0,) * len(node.shape)
    if rule.spread and window.axes:
        if footprint is not None:  # A gap stays one, even where its own pixel has no weight.
            footprint = _with_anchor(footprint, window.before)
        return _over_windows(present, window, footprint, needs_all=True, rule=rule)
    anchors = window.before if window.mode == "valid" else corner
    own = _cropped(present, anchors, node.shape)
    if footprint is None or footprint[window.before] or not footprint.any():
        return own
    some = _over_windows(present, window, footprint, needs_all=False, rule=rule)
    return both([own, some], node.shape)


def _beside_neighbours(present: Node | None, node: Node, rule: Rule) -> Node | None:
    """For a result that looks at its eight neighbours in the last two axes."""
    single = p.Window.single(len(node.shape))
    window = single._replace(size=(*single.size[:-2], 3, 3), before=(*single.before[:-2], 1, 1))
    return _of_window(present, node, window, None, rule)


def _of_choice(node: Node, operands: Sequence[Followed], rule: Rule) -> Node | None:
    """Of a `where`, which needs only the operand that it chooses."""
    condition, first, second = operands
    if first.present is second.present:
        return both([condition.present, first.present], node.shape)
    options = [_explicit(each.present, node.shape) for each in (first, second)]
    if rule.spread:
        chosen = nodes.pointwise("where", [condition.value, *options])
    else:
        chosen = nodes.pointwise("bitwise_or", options)
    return both([condition.present, chosen], node.shape)


def _of_remap(present: Node | None, node: Node, op: nodes.Remap, rule: Rule) -> Node | None:
    is_cut = rule.outside_is_missing and op.mode == "constant"
    if present is None and not is_cut:
        return None
    outside = np.bool_(op.mode == "constant" and not is_cut)
    return nodes.remapped(
        _explicit(present, node.operands[0].shape), op._replace(cval=outside), node.shape
    )


@symbols.one_step
def _even_shares(weights: Weights) -> Weights:
    is_used = weights != 0
    return is_used / is_used.sum(1, keepdims=True)  # type: ignore[no-any-return]


def _of_polyphase(present: Node | None, node: Node, op: p.Polyphase, rule: Rule) -> Node | None:
    is_cut = rule.outside_is_missing and op.mode == "constant"
    if present is None and not is_cut:
        return None
    present = _explicit(present, node.operands[0].shape)
    maps = [
        AxisMap(axis, own.middle, own.step, own.period) if own else AxisMap(axis)
        for axis, own in enumerate(op.axes)
    ]
    middles = nodes.remapped(present, nodes.Remap(tuple(maps), "nearest", np.False_), node.shape)
    if not rule.spread:
        return middles
    # The share of each window that is missing.
    zero, one = (nodes.constant(number, dtypes.FLOAT32) for number in (0, 1))
    axes = tuple(own and own._replace(weights=_even_shares(own.weights)) for own in op.axes)
    shares = p.Polyphase(axes, "constant" if op.mode == "shrink" else op.mode, float(is_cut))
    missing = nodes.pointwise("where", [present, zero, one])
    share = nodes.node(shares, [missing], node.shape, dtypes.FLOAT32)
    return both([middles, nodes.pointwise("equal", [share, zero], BOOL)], node.shape)


def _presence(node: Node, operands: Sequence[Followed], rule: Rule) -> Node | None:
    op, masks = node.op, [operand.present for operand in operands]
    match op:
        case nodes.Input() | nodes.Constant() | nodes.Position():
            return None
        case nodes.Reduce() | nodes.Sum() | nodes.Count():
            return None
        case nodes.Pointwise("where"):
            return _of_choice(node, operands, rule)
        case nodes.Pointwise():
            return both(masks, node.shape)
        case nodes.Remap():
            return _of_remap(masks[0], node, op, rule)
        case nodes.Concat():
            if not any(masks):
                return None
            parts = [_explicit(present, value.shape) for value, present in operands]
            return nodes.node(op, parts, node.shape, BOOL)
        case p.Polyphase():
            return _of_polyphase(masks[0], node, op, rule)
        case p.Ridges():  # A ridge must beat its neighbours, each of which has a window.
            slopes = _of_window(masks[0], node, op.window, None, rule)
            return _beside_neighbours(slopes, node, rule)
        case p.Thin():
            return _beside_neighbours(masks[0], node, rule)
        case nodes.Guard() | nodes.Interpolation() | p.Hysteresis() | p.Envelope() | p.Cumulative():
            return masks[0]
        case p.Reconstruction():
            return both(masks, node.shape)
        case _:
            return _of_window(masks[0], node, op.window, _footprint(op), rule)


def _neutral(node: Node, index: int) -> float | None:
    """The value that an operand can have without effect, for what sees more than a window."""
    op = node.op
    lowest, highest = dtypes.extremes(node.operands[index].dtype)
    match op:
        case nodes.Reduce() | p.Envelope() | p.Reconstruction():
            return lowest if op.maximum else highest
        case nodes.Count():
            return op.tiles * op.bins
        case nodes.Sum() | p.Cumulative() | p.Hysteresis() | p.Thin():
            return 0
        case nodes.Guard() if index == 1:
            return False
    return None


def _without_gaps(node: Node, operands: Sequence[Followed]) -> Node:
    values = []
    for index, (value, present) in enumerate(operands):
        if isinstance(node.op, p.Reconstruction):  # Its operands must stay in order.
            present = both([operand.present for operand in operands], node.shape)
        neutral = _neutral(node, index)
        values.append(value if neutral is None else filled(value, present, neutral))
    if tuple(values) == node.operands:
        return node
    return nodes.node(node.op, values, node.shape, node.dtype)


def followed(
    results: Sequence[Node], given: Mapping[Node, Node | None], rule: Rule
) -> list[Followed]:
    """The results of a formula, from where each of its `given` operands is present."""
    known = {node: Followed(node, present) for node, present in given.items()}
    for node in in_order(results, given):
        if node in known:
            continue
        operands = [known[operand] for operand in node.operands]
        present = _presence(node, operands, rule) if math.prod(node.shape) else None
        known[node] = Followed(_without_gaps(node, operands), present)
    return [known[result] for result in results]
