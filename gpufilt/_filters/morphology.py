"""Binary and grey morphology. Pixels outside the image do not count unless a mode says so."""

import functools
from typing import Any, Unpack

import numpy as np
from numpy.typing import NDArray

from gpufilt._base import checks, limits
from gpufilt._base.typing import Array, Ints, Maskable, Unbordered
from gpufilt._calls.catalogue import public_filter
from gpufilt._calls.request import Request
from gpufilt._filters import masking
from gpufilt._graph import ops
from gpufilt._graph.primitives import Extreme, Thin, Window
from gpufilt._graph.values import Value

_morphology = public_filter("filtered", "selection", mode="shrink")
_residue = public_filter("kept", "difference", is_magnitude=True, mode="shrink")


class _Element:
    """A structuring element on one call's image, as the steps that erode and that dilate."""

    def __init__(
        self, image: Array, size: Any, footprint: Any, iterations: int, shared: Any
    ) -> None:
        self.request = request = Request(image, shared, size, footprint)
        size = 3 if size is None and footprint is None else size
        window, mask = request.shaped(size, footprint, separable=True)
        count = checks.integer("iterations", iterations, 1, limits.ITERATIONS)
        if mask is None and window.mode not in ("reflect", "mirror") and request.mask is None:
            # Repeating a box is one larger box, except where a border turns a lopsided one round,
            # or hidden pixels stand in its way.
            sides = tuple((n - 1) * count + 1 for n in window.size)
            window = window._replace(size=sides, before=tuple(b * count for b in window.before))
            count = 1
        mirrored = None if mask is None else np.flip(mask).copy()
        self.erosion = [Extreme(window, mask, maximum=False)] * count
        self.dilation = [Extreme(window.mirrored(), mirrored, maximum=True)] * count

    def applied(self, steps: list[Extreme]) -> Value:
        """The image after these steps."""
        image = self.request.image
        for op in steps:
            image = masking.extreme(self.request, op, image)
        return image

    def result(self, steps: list[Extreme]) -> Value:
        """The filter's result, where it is these steps."""
        request = self.request
        if len(steps) == 1 and request.mask is None:
            return request.run(steps[0], request.dtype, exact=True)
        return request.finish(self.applied(steps), request.dtype, *(op.window for op in steps))

    def difference(self, upper: list[Extreme], lower: list[Extreme]) -> Value:
        """The filter's result, where it is the image after some steps minus that after others."""
        request = self.request
        dtype = request.result_dtype(request.dtype)
        high, low = self.applied(upper), self.applied(lower)
        window, mask = self.erosion[0][:2]
        # With the pixel in its own window and nothing from outside, the first is never the smaller.
        is_ordered = window.mode == "shrink" and (mask is None or mask[window.before])
        is_plain = is_ordered and dtype == request.dtype and dtype.kind == "u"
        gap = high - low if is_plain else ops.difference(high, low, dtype)
        return request.finish(gap, dtype, self._reach(upper, lower))

    def _reach(self, *branches: list[Extreme]) -> Window:
        before, after = (
            np.max(
                [
                    np.sum([getattr(op.window, side) for op in steps], 0)
                    for steps in branches
                    if steps
                ],
                0,
            )
            for side in ("before", "after")
        )
        return self.erosion[0].window._replace(
            size=tuple((before + after + 1).tolist()), before=tuple(before.tolist())
        )


@_morphology
def erode(
    image: Array,
    size: Ints | None = None,
    *,
    footprint: Array = None,
    iterations: int = 1,
    **shared: Unpack[Maskable],
) -> Array:
    """Shrink bright regions: the minimum under the footprint.

    Parameters
    ----------
    {image}
    {element}
    {shared}

    Examples
    --------
    >>> gf.erode([0, 1, 1, 1, 0])
    array([0, 0, 1, 0, 0])
    """
    element = _Element(image, size, footprint, iterations, shared)
    return element.result(element.erosion)


@_morphology
def dilate(
    image: Array,
    size: Ints | None = None,
    *,
    footprint: Array = None,
    iterations: int = 1,
    **shared: Unpack[Maskable],
) -> Array:
    """Grow bright regions: the maximum under the mirrored footprint.

    Parameters
    ----------
    {image}
    {element}
    {shared}

    Examples
    --------
    >>> gf.dilate([0, 0, 1, 0, 0])
    array([0, 1, 1, 1, 0])
    """
    element = _Element(image, size, footprint, iterations, shared)
    return element.result(element.dilation)


@_morphology
def opening(
    image: Array,
    size: Ints | None = None,
    *,
    footprint: Array = None,
    iterations: int = 1,
    **shared: Unpack[Maskable],
) -> Array:
    """Remove bright details that the footprint does not fit in: erode, then dilate.

    Parameters
    ----------
    {image}
    {element}
    {shared}

    Examples
    --------
    >>> gf.opening([0, 1, 0, 1, 1, 1])
    array([0, 0, 0, 1, 1, 1])
    """
    element = _Element(image, size, footprint, iterations, shared)
    return element.result(element.erosion + element.dilation)


@_morphology
def closing(
    image: Array,
    size: Ints | None = None,
    *,
    footprint: Array = None,
    iterations: int = 1,
    **shared: Unpack[Maskable],
) -> Array:
    """Fill dark details that the footprint does not fit in: dilate, then erode.

    Parameters
    ----------
    {image}
    {element}
    {shared}

    Examples
    --------
    >>> gf.closing([1, 0, 1, 0, 0, 0])
    array([1, 1, 1, 0, 0, 0])
    """
    element = _Element(image, size, footprint, iterations, shared)
    return element.result(element.dilation + element.erosion)


@_residue
def white_tophat(
    image: Array,
    size: Ints | None = None,
    *,
    footprint: Array = None,
    iterations: int = 1,
    **shared: Unpack[Maskable],
) -> Array:
    """The bright details that an opening removes.

    Parameters
    ----------
    {image}
    {element}
    {shared}

    Examples
    --------
    >>> gf.white_tophat([2, 7, 2, 5, 5, 5])
    array([0, 5, 0, 0, 0, 0])
    """
    element = _Element(image, size, footprint, iterations, shared)
    return element.difference([], element.erosion + element.dilation)


@_residue
def black_tophat(
    image: Array,
    size: Ints | None = None,
    *,
    footprint: Array = None,
    iterations: int = 1,
    **shared: Unpack[Maskable],
) -> Array:
    """The dark details that a closing fills.

    Parameters
    ----------
    {image}
    {element}
    {shared}

    Examples
    --------
    >>> gf.black_tophat([7, 2, 7, 5, 5, 5])
    array([0, 5, 0, 0, 0, 0])
    """
    element = _Element(image, size, footprint, iterations, shared)
    return element.difference(element.dilation + element.erosion, [])


@_residue
def morphological_gradient(
    image: Array,
    size: Ints | None = None,
    *,
    footprint: Array = None,
    iterations: int = 1,
    kind: str = "full",
    **shared: Unpack[Maskable],
) -> Array:
    """The outlines of regions: the dilation minus the erosion.

    Parameters
    ----------
    {image}
    {element}
    kind : {'full', 'outer', 'inner'}, optional
        'outer' is the dilation minus the image, and 'inner' the image minus the erosion.
    {shared}

    Examples
    --------
    >>> gf.morphological_gradient([0, 0, 4, 4], kind="outer")
    array([0, 4, 0, 0])
    """
    element = _Element(image, size, footprint, iterations, shared)
    checks.choice("kind", kind, ("full", "outer", "inner"))
    return element.difference(
        [] if kind == "inner" else element.dilation, [] if kind == "outer" else element.erosion
    )


@functools.cache
def _removable() -> NDArray[np.uint8]:
    """Guo and Hall's conditions for removing a pixel, as `Thin` takes them."""
    x = [(np.arange(256) >> (bit % 8)) & 1 == 1 for bit in range(10)]
    sides = range(0, 8, 2)
    is_simple = sum(~x[i] & (x[i + 1] | x[i + 2]) for i in sides) == 1
    arms = np.minimum(sum(x[i] | x[i + 1] for i in sides), sum(x[i + 1] | x[i + 2] for i in sides))
    is_spare = is_simple & (arms >= 2) & (arms <= 3)
    first, second = (is_spare & ~((x[i + 1] | x[i + 2] | ~x[(i + 7) % 8]) & x[i]) for i in (0, 4))
    return np.asarray(first + 2 * second, np.uint8)


@public_filter("kept", "selection")
def thin(image: Array, *, max_iterations: int | None = None, **shared: Unpack[Unbordered]) -> Array:
    """Wear regions down to lines one pixel wide, keeping every region and hole (Guo and Hall).

    Parameters
    ----------
    {image}
    max_iterations : int, optional
        Stop after this many layers. Default: when nothing changes.
    {shared}

    Returns
    -------
    array
        The image, with zeros where its non-zero regions were worn away.

    Examples
    --------
    >>> gf.thin(np.ones((3, 5), int))
    array([[0, 0, 0, 0, 0],
           [0, 1, 1, 1, 0],
           [0, 0, 0, 0, 0]])
    """
    request = Request(image, shared)
    request.require_planes("thin")
    values, unlimited = request.image, 2**62
    count = (
        unlimited if max_iterations is None else checks.integer("max_iterations", max_iterations, 0)
    )
    regions = values if request.dtype.kind == "b" else values != 0
    op = Thin(_removable(), min(count, unlimited))
    lines = request.from_planes(ops.apply(op, ops.permute(regions, request.planes_last)))
    return request.finish(
        lines if regions is values else ops.where(lines, values, 0),
        request.dtype,
    )
