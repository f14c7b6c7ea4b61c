"""Order statistics. Their results are always values of the input."""

from typing import Any, Unpack

from gpufilt._base import checks
from gpufilt._base.typing import Array, Ints, NanAware
from gpufilt._calls.catalogue import public_filter
from gpufilt._calls.request import Request
from gpufilt._filters import masking
from gpufilt._graph.primitives import Extreme, Rank, RankRule, element_count
from gpufilt._graph.values import Value

MEDIAN = RankRule(50.0)


def rank_primitive(request: Request, size: Any, footprint: Any, rule: RankRule) -> Rank | Extreme:
    """The primitive for a rank; the first and the last have a faster one."""
    op = Rank(*request.shaped(size, footprint), rule, request.omit_nan)
    count = element_count(op)
    if rule.percentile is None:
        checks.integer("rank", rule.rank, -count, count - 1)
    is_full = request.mode != "shrink" and request.counted is None
    if is_full and (rank := rule.among(count)) in (0, count - 1):
        return Extreme(op.window, op.footprint, maximum=rank > 0)
    return op


def _result(request: Request, op: Rank | Extreme) -> Value:
    if request.mask is None:
        return request.run(op, request.dtype, exact=True)
    return request.finish(masking.ranked(request, op), request.dtype, op.window)


def _ranked(image: Array, size: Any, footprint: Any, rule: RankRule, shared: Any) -> Value:
    request = Request(image, shared, size, footprint)
    return _result(request, rank_primitive(request, size, footprint, rule))


def _extreme(
    image: Array, size: Any, footprint: Any, top: bool, keep_color: bool, shared: Any
) -> Value:
    request = Request(image, shared, size, footprint)
    op = Extreme(*request.shaped(size, footprint, separable=not keep_color), top, request.omit_nan)
    if not checks.flag("keep_color", keep_color):
        return _result(request, op)
    if request.channel_axis is None:
        raise ValueError("keep_color=True needs channel_axis, to know which values make a pixel")
    whole, request.mask = (
        op._replace(channel=request.channel_axis),
        request.whole_pixels(request.mask),
    )
    chosen = masking.extreme(request, whole, request.image) if op.window.axes else request.image
    return request.finish(chosen, request.dtype, op.window)


@public_filter("filtered", "rank")
def median(
    image: Array, size: Ints | None = None, *, footprint: Array = None, **shared: Unpack[NanAware]
) -> Array:
    """The middle value of each window; the upper one of an even count.

    Parameters
    ----------
    {image}
    {window}
    {shared}

    Examples
    --------
    >>> gf.median([1, 1, 99, 2, 2], 3)
    array([1, 1, 2, 2, 2])
    """
    return _ranked(image, size, footprint, MEDIAN, shared)


@public_filter("filtered", "rank")
def rank(
    image: Array,
    rank: int,
    size: Ints | None = None,
    *,
    footprint: Array = None,
    **shared: Unpack[NanAware],
) -> Array:
    """The value at one place in each sorted window.

    Parameters
    ----------
    {image}
    rank : int
        0 is the least value and -1 the greatest. A window that borders or NaN leave too short
        for the rank gives its last value in that direction.
    {window}
    {shared}

    Examples
    --------
    >>> gf.rank([5, 1, 4, 2, 3], -2, 5, mode="valid")
    array([4])
    """
    return _ranked(image, size, footprint, RankRule(None, checks.integer("rank", rank)), shared)


@public_filter("filtered", "rank")
def percentile(
    image: Array,
    percentile: float,
    size: Ints | None = None,
    *,
    footprint: Array = None,
    **shared: Unpack[NanAware],
) -> Array:
    """The value of rank ``int(n * percentile / 100)`` among a window's n values.

    Parameters
    ----------
    {image}
    percentile : float
        From 0 to 100; a negative one counts down from 100.
    {window}
    {shared}

    Examples
    --------
    >>> gf.percentile([5, 1, 4, 2, 3], 25, 5, mode="valid")
    array([2])
    """
    share = checks.real("percentile", percentile, -100, 100)
    return _ranked(image, size, footprint, RankRule(share + 100 if share < 0 else share), shared)


@public_filter("filtered", "rank")
def minimum(
    image: Array,
    size: Ints | None = None,
    *,
    footprint: Array = None,
    keep_color: bool = False,
    **shared: Unpack[NanAware],
) -> Array:
    """The least value of each window.

    Parameters
    ----------
    {image}
    {window}
    keep_color : bool, optional
        Take the whole pixel with the least channel sum, so that no new colours appear.
    {shared}

    Examples
    --------
    >>> gf.minimum([5, 1, 4, 2, 3], 3)
    array([1, 1, 1, 2, 2])
    """
    return _extreme(image, size, footprint, False, keep_color, shared)


@public_filter("filtered", "rank")
def maximum(
    image: Array,
    size: Ints | None = None,
    *,
    footprint: Array = None,
    keep_color: bool = False,
    **shared: Unpack[NanAware],
) -> Array:
    """The greatest value of each window.

    Parameters
    ----------
    {image}
    {window}
    keep_color : bool, optional
        Take the whole pixel with the greatest channel sum, so that no new colours appear.
    {shared}

    Examples
    --------
    >>> gf.maximum([[9, 0], [0, 5]], 2, channel_axis=-1, keep_color=True)
    array([[9, 0],
           [9, 0]])
    """
    return _extreme(image, size, footprint, True, keep_color, shared)
