"""Filters that first count an image's values."""

import math
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np

from gpufilt._base import checks, dtypes, limits
from gpufilt._base.dtypes import FLOAT64, INT16, INT32, INT64, UINT8
from gpufilt._base.rounding import ceil_div
from gpufilt._base.typing import Array, DType, Ints, Selective
from gpufilt._calls.catalogue import public_filter
from gpufilt._calls.request import Request
from gpufilt._filters import masking
from gpufilt._filters.contrast import range_factor
from gpufilt._graph import ops
from gpufilt._graph.primitives import Cumulative
from gpufilt._graph.values import Value

_FLOAT_BINS, _INTEGER_BINS = 256, 1 << 16
_TIE = 1 - 1e-12  # Splits that are this nearly as good differ by rounding alone.


def _code_type(largest: int) -> DType:
    return np.dtype(np.int16) if largest < 1 << 15 else INT32  # PyTorch cannot add in uint16.


class _Images:
    """A request's images with the filtered axes last, and which of their pixels are counted."""

    def __init__(self, request: Request) -> None:
        self.values = ops.permute(request.image, request.planes_last)
        self.batch = request.ndim - len(request.axes)
        self.axes = tuple(range(self.batch, request.ndim))
        self._mask = (
            None if request.mask is None else ops.permute(request.mask, request.planes_last)
        )
        self.counted = self._mask
        if request.dtype.kind == "f":
            is_finite = ops.isfinite(self.values)
            self.counted = is_finite if self._mask is None else is_finite & self._mask

    def range(self) -> list[Value]:
        """The least and the greatest value of each."""
        losers = dtypes.extremes(self.values.dtype)[::-1]
        return [
            ops.extreme(
                masking.filled(self.values, self._mask, loser), self.axes, maximum=top, finite=True
            )
            for top, loser in zip((False, True), losers, strict=True)
        ]

    def histograms(self, codes: Value, tiles: int, bins: int) -> Value:
        """Of the codes, which number the bins of all tiles in turn."""
        if self.counted is not None:
            codes = masking.filled(
                codes.astype(_code_type(tiles * bins)), self.counted, tiles * bins
            )
        codes = codes.astype(INT32)
        return ops.counts(codes, self.batch, tiles, bins).astype(FLOAT64)

    def spread(self, each: Value) -> Value:
        """One value for each image, from the shape of its histogram to that of its pixels."""
        return ops.insert_axes(
            ops.squeeze(ops.squeeze(each, self.batch + 1), self.batch), self.axes
        )


def _among_bins(values: Value, low: Any, high: Any, bins: int) -> Value:
    """Where each value lies among equal bins from low to high, with the fraction of its own."""
    is_coarse = values.dtype.kind == "f" or bins <= _FLOAT_BINS
    real = dtypes.signed(values.dtype) if is_coarse else FLOAT64
    rise, low, high = (ops.convert(x, real) for x in (values, low, high))
    if values.dtype.kind == "f":
        factor = range_factor(high - low)
        share = (rise * factor - low * factor) / ops.where(
            high > low, high * factor - low * factor, 1
        )
        position = share * bins
    else:  # In this order, a value on a bin's edge comes out exact.
        position = (rise - low) * bins / ops.where(high > low, high - low, 1)
    return position  # type: ignore[no-any-return]


def _binned(values: Value, low: Any, high: Any, bins: int) -> Value:
    """The number of each value's bin. Values beyond the range go to the outer ones."""
    position = _among_bins(values, low, high, bins)
    return ops.convert(ops.floor(ops.minimum(position, bins - 1)), np.dtype(np.uint16))


def _running(counts: Value) -> tuple[Value, Value]:
    """The sums up to each bin, and over all."""
    sums, bins = ops.apply(Cumulative(), counts), counts.shape[-1]
    return sums, ops.along(sums, counts.ndim - 1, bins - 1, bins)


def _tone_curves(counts: Value, clip_limit: float, full_area: int | None) -> Value:
    """From 0 to 1. What is clipped is dealt out in whole counts, as OpenCV does it.

    That rounding would give tiles of different areas different curves, even in a flat image. So if
    some tiles have fewer pixels than `full_area`, their counts are scaled up to it.
    """
    bins, (sums, area) = counts.shape[-1], _running(counts)
    if clip_limit and full_area is not None:
        counts = counts * full_area / ops.maximum(area, 1)
        area = ops.minimum(area, 1) * full_area
    passed = ops.position(counts, counts.ndim - 1, FLOAT64) + 1
    if clip_limit:
        limit = ops.maximum(ops.floor(area * clip_limit / bins), 1)
        sums, kept = _running(ops.minimum(counts, limit))
        kept = ops.minimum(kept, area)  # Scaled counts may add up to a last place more.
        each = ops.floor((area - kept) / bins)
        rest = area - kept - each * bins
        step = ops.floor(bins / ops.maximum(rest, 1))
        sums = sums + each * passed + ops.minimum(np.ceil(passed / step), rest)
    return ops.where(area > 0, sums / ops.maximum(area, 1), passed / bins)


def _equalised(
    images: _Images, codes: Value, tiles: Sequence[int], bins: int, clip_limit: float, real: Any
) -> Value:
    stride, places = bins * math.prod(tiles), []
    numbered = codes.astype(_code_type(stride))
    for axis, count in zip(images.axes, tiles, strict=True):
        stride //= count
        index, length = ops.position(codes, axis, INT64), codes.shape[axis]
        numbered = numbered + (index * count // length * stride).astype(numbered.dtype)
        place = index.astype(FLOAT64) * (count / length) - 0.5
        places.append(ops.convert(place.clip(0, count - 1), real))
    full_area = math.prod(
        ceil_div(codes.shape[a], n) for a, n in zip(images.axes, tiles, strict=True)
    )
    pixels = math.prod(codes.shape[axis] for axis in images.axes)
    are_alike = images.counted is None and full_area * math.prod(tiles) == pixels
    counts = images.histograms(numbered, math.prod(tiles), bins)
    curves = _tone_curves(counts, clip_limit, None if are_alike else full_area)
    return ops.interpolated(codes, ops.convert(curves, real), tuple(tiles), places)


def _checked_range(value_range: Any) -> tuple[float, ...]:
    is_pair = checks.is_sequence(value_range) and len(value_range) == 2
    ends = tuple(checks.real("value_range", end) for end in value_range) if is_pair else ()
    if not (ends and ends[0] < ends[1]):
        raise ValueError(
            f"value_range must be a low and a higher value, not {checks.shown(value_range)}"
        )
    return ends


@public_filter("kept", "shade")
def clahe(
    image: Array,
    tiles: Ints = 8,
    clip_limit: float = 2.0,
    *,
    bins: int = 256,
    value_range: tuple[float, float] | None = None,
    **shared: Unpack[Selective],
) -> Array:
    """Equalise the histogram of each part of the image, with a limit on the contrast.

    Each tile's histogram is clipped at `clip_limit` times its mean height, and the excess is spread
    over all bins. Its running sum is the tile's tone curve. A pixel's result is interpolated
    linearly between the curves of the nearest tiles. Values that are not finite stay as they are.

    Parameters
    ----------
    {image}
    tiles : int or sequence of int, optional
        How many there are along each axis; at most one for each pixel.
    clip_limit : float, optional
        About the most that contrast is multiplied by. 0 sets no limit.
    bins : int, optional
    value_range : pair of float, optional
        What the bins and the result span. Default: 0 to 255 for uint8, and else each image's
        own range.
    {shared}

    References
    ----------
    Zuiderveld, "Contrast limited adaptive histogram equalization", 1994.

    Examples
    --------
    >>> gf.clahe(np.array([100, 101, 102, 103], np.uint8), 1, 0)
    array([ 64, 128, 191, 255], dtype=uint8)
    """
    request = Request(image, shared, tiles)
    counts = request.per_axis("tiles", tiles, checks.integer, 1, limits.WINDOW_SIDE)
    counts = tuple(
        min(count, request.shape[a]) for count, a in zip(counts, request.axes, strict=True)
    )
    clip_limit, bins = (
        checks.real("clip_limit", clip_limit, 0),
        checks.integer("bins", bins, 2, _INTEGER_BINS),
    )
    if math.prod(counts) * bins > limits.HISTOGRAM_BINS:
        raise ValueError(
            f"tiles={checks.shown(tiles)} with bins={bins} makes more than {limits.HISTOGRAM_BINS:,} bins in all"
        )
    given: Any = (0, 255) if request.dtype == UINT8 else None
    given = given if value_range is None else _checked_range(value_range)
    default, real = dtypes.smoothed(request.dtype), request.working_dtype
    if 0 in request.shape or not request.axes:
        return request.finish(request.image, default)
    images = _Images(request)
    ends = images.range() if given is None else [ops.scalar(end, real) for end in given]
    is_own_code = request.dtype == UINT8 and given == (0, 255) and bins == 256
    codes = images.values if is_own_code else _binned(images.values, ends[0], ends[1], bins)
    share = _equalised(images, codes, counts, bins, clip_limit, real)
    low, high = (ops.convert(end, real) for end in ends)
    if request.dtype.kind == "f":  # In two halves, since the range itself may overflow.
        rise = share * (high * 0.5 - low * 0.5)
        result = ops.where(images.counted, ops.minimum(low + rise + rise, high), images.values)
    else:
        result = share * 255 if is_own_code else low + share * (high - low)
    return request.finish(request.from_planes(result), default)


def _otsu(images: _Images, codes: Value, bins: int) -> Value:
    """The last bin of the darker class; the last of all if there is but one value."""
    counts, last = images.histograms(codes, 1, bins), images.batch + 1
    index = ops.position(counts, last, FLOAT64)
    (below, count), (sum_below, total) = _running(counts), _running(counts * index)
    above = count - below
    gap = sum_below / ops.maximum(below, 1) - (total - sum_below) / ops.maximum(above, 1)
    between = below * above * gap * gap
    is_best = (between >= ops.extreme(between, (last,), maximum=True) * _TIE) & (between > 0)
    return images.spread(ops.extreme(ops.where(is_best, index, bins - 1), (last,), maximum=False))


def _above_otsu(images: _Images) -> Any:
    values, dtype = images.values, images.values.dtype
    if dtype.kind == "f":
        # Whole bins are compared. A level in the middle of one would cut the darker class.
        low, high = images.range()
        codes = _binned(values, low, high, _FLOAT_BINS).astype(INT16)
        position, last_dark = (
            _among_bins(values, low, high, _FLOAT_BINS),
            _otsu(images, codes, _FLOAT_BINS),
        )
        first_bright = ops.where(last_dark < _FLOAT_BINS - 1, last_dark + 1, math.inf)
        is_above = position >= ops.convert(first_bright, position.dtype)
        return is_above | (values == math.inf)
    if dtype.itemsize <= 2:
        least, bins = dtypes.extremes(dtype)[0], 256**dtype.itemsize
        level = _otsu(images, values.astype(INT32) - least if least else values, bins) + least
        return values > ops.convert(level, dtype) if dtype.kind != "b" else values & (level < 1)
    low, high = (end.astype(np.uint64) for end in images.range())
    codes = ((values.astype(np.uint64) - low) // ((high - low) // _INTEGER_BINS + 1)).astype(INT32)
    return codes > ops.convert(_otsu(images, codes, _INTEGER_BINS), INT32)


@public_filter("kept", "unitless")
def threshold(image: Array, level: float | str = "otsu", **shared: Unpack[Selective]) -> Array:
    """Whether each pixel is above a level.

    Otsu's level splits an image's values into the two classes with the largest
    ``n_dark * n_bright * (mean_dark - mean_bright) ** 2``. Its histogram has a bin for each
    integer, up to 65,536 of them, or 256 bins for floats.

    Parameters
    ----------
    {image}
    level : float or 'otsu', optional
        Otsu's is found for each image of a batch, and for each channel.
    {shared}

    Returns
    -------
    array of bool

    References
    ----------
    Otsu, "A threshold selection method from gray-level histograms", 1979.

    Examples
    --------
    >>> gf.threshold([10, 12, 11, 50, 53])
    array([False, False, False,  True,  True])
    """
    is_otsu = isinstance(level, str) and checks.choice("level", level, ("otsu",))
    request = Request(image, shared, None if is_otsu else ())
    values = request.image.astype(UINT8) if request.dtype.kind == "b" else request.image
    if not is_otsu:
        limit = checks.number("level", level)
        checks.real("level", limit)
        above = values > (limit if request.dtype.kind == "f" else math.floor(limit))
    elif 0 in request.shape or not request.axes:
        above = ops.full(request.shape, False, dtypes.BOOL)
    else:
        above = request.from_planes(_above_otsu(_Images(request)))
    return request.finish(above, dtypes.BOOL, hidden=False)
