"""Binary morphology."""

import itertools
import operator
from typing import Any, NamedTuple

import numpy as np

from gpufilt._base import arrays, dtypes, limits
from gpufilt._base.typing import Array
from gpufilt._calls.inputs import run_primitive
from gpufilt._devices import to_numpy
from gpufilt._graph.primitives import Extreme
from gpufilt._ndimage import conventions as rules
from gpufilt._ndimage.conventions import Output, entry_point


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
    mask = to_numpy(structure)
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
            else to_numpy(self.structure)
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

    def apply(self, input: Array, output: Any, *, grows: bool) -> Array:
        xp, iterations = arrays.namespace(input), operator.index(self.iterations)
        is_array = isinstance(output, np.ndarray) or arrays.is_cupy(output)
        target = Output(output if is_array else bool, input)
        rules.require_real(input, target)
        op, mask = (
            self._step(input, grows),
            None if self.mask is None else xp.asarray(self.mask) != 0,
        )
        if mask is not None and mask.shape != input.shape:
            raise RuntimeError(
                f"mask and input must have equal sizes, not {mask.shape} and {input.shape}"
            )
        image = xp.asarray(input != 0)
        # With its centre a structure moves every pixel one way only, so it must come to rest.
        may_cycle = (
            op is not None and op.footprint is not None and not op.footprint[op.window.before]
        )
        for done in itertools.count(1) if image.ndim else ():
            changed = (
                xp.full_like(image, not grows)
                if op is None
                else run_primitive(op, image, dtypes.BOOL)
            )
            image, previous = changed if mask is None else xp.where(mask, changed, image), image
            if done == iterations or not (image != previous).any():
                break
            if may_cycle and done >= limits.ITERATIONS:
                raise ValueError(
                    f"iterations={iterations} does not come to rest within {done:,} steps"
                )
        return target.deliver(image, input)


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
