"""Binary morphology."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpufilt._base import arrays, dtypes, limits
from gpufilt._base.host import unmasked
from gpufilt._base.typing import Array, DType
from gpufilt._calls.execution import evaluate
from gpufilt._devices import to_numpy
from gpufilt._filters.regions import spread
from gpufilt._graph import ops
from gpufilt._graph.primitives import Extreme, Reconstruction, explicit_footprint
from gpufilt._graph.values import Trace, Value, as_value, current_trace
from gpufilt._ndimage import conventions as rules
from gpufilt._ndimage.calling import Buffer, c_cast, entry_point, output_type

_STEPS_AT_ONCE = 16


def generate_binary_structure(rank: int, connectivity: int) -> Array:
    """The neighbours that differ from the centre along at most `connectivity` of `rank` axes.

    >>> gf.ndimage.generate_binary_structure(2, 1).sum(axis=0)
    array([1, 3, 1])
    """
    if rank < 1:
        return np.array(True)
    offsets = np.indices(rules.box(3, min(rank, 64)).shape, sparse=True)
    return sum(offset != 1 for offset in offsets) <= max(connectivity, 1)


def iterate_structure(structure: Any, iterations: int, origin: Any = None) -> Any:
    """A structure dilated with itself; with `origin`, also the origin that goes with it."""
    mask = unmasked("structure", structure)
    if iterations < 2:
        return arrays.copy_beside(mask, structure) if arrays.is_cupy(structure) else mask.copy()
    steps = iterations - 1
    grown = ~rules.box([n + steps * (n - 1) for n in mask.shape], mask.ndim)
    grown[tuple(slice(steps * (n // 2), steps * (n // 2) + n) for n in mask.shape)] = mask != 0
    grown = binary_dilation(
        arrays.copy_beside(grown, structure) if arrays.is_cupy(structure) else grown, mask, steps
    )
    return (
        grown
        if origin is None
        else (grown, [iterations * o for o in rules.per_axis(origin, mask.ndim)])
    )


def _binary_type(output: Any, input: Value) -> DType:
    return output_type(output if isinstance(output, Buffer) else bool, input)


class _Element(NamedTuple):
    structure: Any
    iterations: int
    mask: Any
    border_value: Any
    origin: Any
    axes: Any

    def _step(self, input: Array, grows: bool) -> Extreme | None:
        """One erosion or dilation; None for a structure without an element."""
        count = len(rules.checked_axes(self.axes, input.ndim))
        given = (
            generate_binary_structure(count, 1)
            if self.structure is None
            else unmasked("structure", self.structure)
        )
        border = int(bool(self.border_value))
        window, footprint = rules.masked_window(
            input, "structure", given.astype(bool), self.axes, self.origin, "constant", border
        )
        if grows:
            window, footprint = window.mirrored(), np.flip(footprint).copy()
        return (
            Extreme(window, None if footprint.all() else footprint, grows)
            if footprint.any()
            else None
        )

    def _at_rest(self, image: Value, mask: Value | None, op: Extreme) -> Value:
        """Where steps that only go one way end, which is a reconstruction."""
        movable = ops.full(image.shape, True, dtypes.BOOL) if mask is None else mask.astype(bool)
        axes, window = rules.checked_axes(self.axes, image.ndim), op.window._replace(cval=0)
        steps = Reconstruction(window, explicit_footprint(op), len(axes), op.maximum)
        bound = image | movable if op.maximum else image & ~movable
        return spread(image, bound, steps, axes, op.window.cval)

    def apply(self, input: Value, output: Any, *, grows: bool) -> Array:
        iterations = operator.index(self.iterations)
        target = _binary_type(output, input)
        rules.require_real(input.dtype, target)
        op, mask = (
            self._step(input, grows),
            None if self.mask is None else as_value("mask", self.mask),
        )
        if mask is not None and mask.shape != input.shape:
            raise RuntimeError(
                f"mask and input must have equal sizes, not {mask.shape} and {input.shape}"
            )

        def step(image: Value, mask: Value | None = mask) -> Value:
            changed = (
                ops.full(image.shape, not grows, dtypes.BOOL)
                if op is None
                else ops.apply(op, image)
            )
            return changed if mask is None else ops.where(mask, changed, image)

        image = input.astype(bool)
        if not image.ndim or not image.size:
            return c_cast(image, target)
        if 0 < iterations <= _STEPS_AT_ONCE:
            return c_cast(functools.reduce(lambda x, _: step(x), range(iterations), image), target)
        # With its centre a structure moves every pixel one way only, so it must come to rest.
        may_cycle = (
            op is not None and op.footprint is not None and not op.footprint[op.window.before]
        )
        if iterations < 1 and op is not None and not may_cycle:
            return c_cast(self._at_rest(image, mask, op), target)
        return c_cast(_until_rest(step, image, mask, iterations, may_cycle), target)


def _until_rest(
    step: Callable[..., Value], image: Value, mask: Value | None, iterations: int, may_cycle: bool
) -> Value:
    """Several steps to a plan, and then a look at whether the last one changed anything."""
    array, *masks = evaluate(current_trace(), [image] if mask is None else [image, mask])
    done = 0
    while True:
        count = _STEPS_AT_ONCE if iterations < 1 else min(_STEPS_AT_ONCE, iterations - done)
        with Trace() as trace:
            images = [trace.input("input", array)]
            for _ in range(count):
                images.append(step(images[-1], trace.input("mask", masks[0]) if masks else None))
            moved = ops.extreme(images[-1] != images[-2], tuple(range(image.ndim)), maximum=True)
        (array, has_moved), done = evaluate(trace, [images[-1], moved]), done + count
        if done == iterations or not to_numpy(has_moved).any():
            return as_value("input", array)
        if may_cycle and done >= limits.ITERATIONS:
            raise ValueError(f"iterations={iterations} does not come to rest within {done:,} steps")


@entry_point
def binary_erosion(
    input: Array,
    structure: Any = None,
    iterations: int = 1,
    mask: Any = None,
    output: Any = None,
    border_value: Any = 0,
    origin: Any = 0,
    brute_force: bool = False,
    *,
    axes: Any = None,
) -> Array:
    """Erode the non-zero pixels; until nothing changes if `iterations` is below 1."""
    return _Element(structure, iterations, mask, border_value, origin, axes).apply(
        input, output, grows=False
    )


@entry_point
def binary_dilation(
    input: Array,
    structure: Any = None,
    iterations: int = 1,
    mask: Any = None,
    output: Any = None,
    border_value: Any = 0,
    origin: Any = 0,
    brute_force: bool = False,
    *,
    axes: Any = None,
) -> Array:
    """Dilate the non-zero pixels; until nothing changes if `iterations` is below 1."""
    return _Element(structure, iterations, mask, border_value, origin, axes).apply(
        input, output, grows=True
    )


@entry_point
def binary_opening(
    input: Array,
    structure: Any = None,
    iterations: int = 1,
    output: Any = None,
    origin: Any = 0,
    mask: Any = None,
    border_value: Any = 0,
    brute_force: bool = False,
    *,
    axes: Any = None,
) -> Array:
    """An erosion, then a dilation."""
    element = _Element(structure, iterations, mask, border_value, origin, axes)
    return element.apply(element.apply(input, None, grows=False), output, grows=True)


@entry_point
def binary_closing(
    input: Array,
    structure: Any = None,
    iterations: int = 1,
    output: Any = None,
    origin: Any = 0,
    mask: Any = None,
    border_value: Any = 0,
    brute_force: bool = False,
    *,
    axes: Any = None,
) -> Array:
    """A dilation, then an erosion."""
    element = _Element(structure, iterations, mask, border_value, origin, axes)
    return element.apply(element.apply(input, None, grows=True), output, grows=False)


@entry_point
def binary_propagation(
    input: Array,
    structure: Any = None,
    mask: Any = None,
    output: Any = None,
    border_value: Any = 0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """Dilate within `mask` until nothing changes."""
    return _Element(structure, -1, mask, border_value, origin, axes).apply(
        input, output, grows=True
    )


@entry_point
def binary_fill_holes(
    input: Array, structure: Any = None, output: Any = None, origin: Any = 0, *, axes: Any = None
) -> Array:
    """Set the zeros that cannot be reached from outside."""
    rules.require_real(input.dtype)
    element = _Element(structure, -1, ~input.astype(bool), 1, origin, axes)
    outside = element.apply(ops.full(input.shape, False, dtypes.BOOL), None, grows=True)
    return c_cast(~outside, _binary_type(output, input))


@entry_point
def binary_hit_or_miss(
    input: Array,
    structure1: Any = None,
    structure2: Any = None,
    output: Any = None,
    origin1: Any = 0,
    origin2: Any = None,
    *,
    axes: Any = None,
) -> Array:
    """Where `structure1` meets only non-zero pixels, and `structure2` only zeros."""
    count = len(rules.checked_axes(axes, input.ndim))
    hit = (
        generate_binary_structure(count, 1)
        if structure1 is None
        else unmasked("structure1", structure1)
    )
    miss = np.logical_not(hit) if structure2 is None else structure2
    hits = _Element(hit, 1, None, 0, origin1, axes).apply(input, None, grows=False)
    misses = _Element(miss, 1, None, 1, origin1 if origin2 is None else origin2, axes)
    return c_cast(
        hits & misses.apply(~input.astype(bool), None, grows=False), _binary_type(output, input)
    )
