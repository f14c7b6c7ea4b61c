"""Splits N-D separable work into stencils that filter one axis, or y and x together."""

import functools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from gpufilt._base import dtypes, symbols
from gpufilt._base.typing import DType, Shape, Weights
from gpufilt._engines.compiled.layout import Layout
from gpufilt._engines.compiled.precision import needs_float64
from gpufilt._graph import ops
from gpufilt._graph import primitives as p
from gpufilt._graph.nodes import Node
from gpufilt._graph.values import Value

Splittable: TypeAlias = p.Separable | p.BoxMean | p.Extreme
_IDENTITY = np.ones(1)


def planar_masks(term: p.Term, layout: Layout) -> tuple[Weights, Weights]:
    """A term's masks along y and x, with its scale in one of them."""
    masks = [None if axis is None else term.masks[axis] for axis in layout.axes[-2:]]
    down, across = (_IDENTITY if mask is None else mask for mask in masks)
    return down, across if term.scale == 1 else across * term.scale


@symbols.one_step
def _headroom(*terms: p.Term) -> float:
    """The power of two to divide by, so that these terms' sum cannot overflow before the result does."""
    gains = (
        abs(term.scale) * math.prod(np.abs(mask).sum() for mask in term.masks if mask is not None)
        for term in terms
    )
    return float(2 ** math.ceil(math.log2(min(max(sum(gains) - 1e-9, 1), 2**24))))


class Splitter(NamedTuple):
    """`fuses` says whether one kernel does all of a planar stencil. It must for a plain 1-D one."""

    layout: Callable[[Shape, p.Window], Layout]
    fuses: Callable[[Splittable, Layout], bool]
    is_precise: Callable[[p.Separable | p.BoxMean, DType, DType], bool] = needs_float64

    def _real(self, op: p.Separable | p.BoxMean, source: DType, result: DType) -> DType:
        return dtypes.FLOAT64 if self.is_precise(op, source, result) else dtypes.FLOAT32

    def split(self, node: Node) -> Node:
        """An equivalent whose stencils each have a kernel."""
        op = node.op
        if not isinstance(op, Splittable) or getattr(op, "footprint", None) is not None:
            return node
        image = Value(node.operands[0])
        most_terms = 1 if op.window.mode == "shrink" else 2
        if len(getattr(op, "terms", ())) <= most_terms and self.is_one_kernel(op, image.shape):
            return node
        if isinstance(op, p.Separable):
            return self._separable(op, image, node.dtype).node
        *early, last = self._groups(op, image.shape)
        between = (
            node.dtype if isinstance(op, p.Extreme) else self._real(op, image.dtype, node.dtype)
        )
        plain = op if isinstance(op, p.Extreme) else p.BoxMean(op.window)
        for axes in early:
            image = ops.apply(plain._replace(window=op.window.restricted(axes)), image, between)
        return ops.apply(op._replace(window=op.window.restricted(last)), image, node.dtype).node

    def is_one_kernel(self, op: Splittable, shape: Shape) -> bool:
        """Whether it needs no splitting, for its window's sake."""
        layout = self.layout(shape, op.window)
        return layout.is_planar and self.fuses(op, layout)

    def _groups(self, op: Splittable, shape: Shape) -> list[Shape]:
        """The axes of each kernel: one at a time, and the last two together if they can be."""
        axes = op.window.axes
        planar = op._replace(window=op.window.restricted(axes[-2:]))
        if len(axes) > 2 and self.is_one_kernel(planar, shape):
            return [*((axis,) for axis in axes[:-2]), axes[-2:]]
        return [(axis,) for axis in axes] or [()]

    def _separable(self, op: p.Separable, image: Value, dtype: DType) -> Value:
        real = self._real(op, image.dtype, dtype)
        if len(op.terms) > 1 or op.magnitude or op.keep:
            return ops.convert(self._combined(op, image, real), dtype)
        (term,), cval, groups = op.terms, op.window.cval, self._groups(op, image.shape)
        scale, may_overflow = term.scale, image.dtype == real == dtypes.FLOAT32
        for axes in groups:
            is_last = axes is groups[-1]
            masks = tuple(m if axis in axes else None for axis, m in enumerate(term.masks))
            own = scale if is_last else 1 / _headroom(p.Term(masks)) if may_overflow else 1.0
            part = op._replace(
                window=op.window.restricted(axes)._replace(cval=cval),
                terms=(p.Term(masks, own),),
                offset=op.offset if is_last else 0.0,
            )
            image = ops.apply(part, image, dtype if is_last else real)
            # The constant outside has now been through these masks as well.
            cval *= own * math.prod(mask.sum().item() for mask in masks if mask is not None)
            scale = scale if is_last else scale / own
        return image

    def _combined(self, op: p.Separable, image: Value, real: DType) -> Value:
        plain = op._replace(magnitude=False, keep=0.0, offset=0.0)
        room = (
            _headroom(*op.terms, p.Term((), op.keep))
            if image.dtype == real == dtypes.FLOAT32
            else 1.0
        )
        lowered = (term._replace(scale=term.scale / room) for term in op.terms)
        terms = (ops.apply(plain._replace(terms=(term,)), image, real) for term in lowered)
        first, *rest = (Value(self.split(term.node)) for term in terms)
        start = abs(first) if op.magnitude and not rest else first
        total = functools.reduce(ops.hypot if op.magnitude else operator.add, rest, start)
        if op.keep:
            total = total + op.keep / room * ops.convert(image, real)
        total = total if room == 1 else total * room
        return total + op.offset if op.offset else total
