"""Missing pixels, which files mark by a nodata value or by a mask."""

import math

import numpy as np

from gpufilt._base import arrays, deferred, dtypes
from gpufilt._base.typing import Array, DType
from gpufilt._files import pieces
from gpufilt._files.image import Image, colors_of, spatial_shape, with_notes
from gpufilt._graph import ops
from gpufilt._graph.values import Value

_NEARLY = 4 * float(np.finfo(np.float32).eps)


def as_sample(value: float | None, dtype: DType) -> float | None:
    """`value` as the type stores it, or None if it cannot."""
    if value is None or dtype.kind == "b":
        return None
    if dtype.kind == "f":
        largest = float(np.finfo(dtype).max)
        if math.isfinite(value) and largest < abs(value) < largest * (1 + 1e-5):
            return math.copysign(largest, value)  # It was printed with too few digits.
    try:
        return dtype.type(dtypes.held("nodata", value, dtype)).item()  # type: ignore[no-any-return]
    except ValueError:
        return None


def band(marker: float, dtype: DType) -> tuple[float, float]:
    """The least and the greatest value that GDAL takes for a marker, which files print with few digits.

    It compares floats by their sum, so beside a type's extreme all values for which that overflows count.
    """
    if dtype.kind != "f" or not math.isfinite(marker):
        return marker, marker
    largest, size = float(np.finfo(dtype).max), abs(marker)
    low, high = size * (1 - _NEARLY), min(size * (1 + _NEARLY), largest)
    if size > largest / 2 and dtype.itemsize > 2:
        last_place = largest * float(np.finfo(dtype).eps) / 4
        low, high = min(low, largest - size + last_place), largest
    return (low, high) if marker >= 0 else (-high, -low)


def is_marker(array: Array, marker: float) -> Array:
    """True where a value stands for a gap."""
    low, high = band(marker, dtypes.of(array))
    return array == marker if low == high else (array >= low) & (array <= high)


def present_in(array: Array, nodata: float | None) -> Array:
    """False at `nodata` and at NaN."""
    present = array == array
    marker = as_sample(nodata, dtypes.of(array))
    return present if marker is None else present & ~is_marker(array, marker)


def present(image: Image) -> Array:
    """False for each missing colour sample, or None for an image that marks no gaps."""
    if image.nodata is None and image.mask is None:
        return None
    if pieces.is_deferred(image):
        return pieces.mapped(present, image)
    found = present_in(colors_of(image), image.nodata)
    if image.mask is None:
        return found
    if tuple(image.mask.shape) != spatial_shape(image):
        raise ValueError(
            f"the mask has the shape {tuple(image.mask.shape)}, but the image {spatial_shape(image)}"
        )
    mask = image.mask
    if isinstance(mask, np.ndarray):
        mask = arrays.copy_beside(mask.astype(bool, copy=False), image.array)
    xp, channel = arrays.namespace(mask), image.channel_axis
    return found & (mask if channel is None else xp.expand_dims(mask, axis=channel))


def is_complete(is_present: Array) -> bool:
    """Whether nothing is missing."""
    parts = deferred.parts(is_present.ndim, is_present)
    return all(arrays.namespace(part).all(part) for (part,) in parts)


def checked(image: Image) -> Image:
    """An image to be written, without marks that its array, which may be a new one, cannot have."""
    marker = as_sample(image.nodata, dtypes.of(image.array))
    if marker is None and image.nodata is not None:
        image = with_notes(
            image, f"nodata is left out: {image.array.dtype} cannot hold {image.nodata:g}"
        )
    if image.mask is not None and tuple(image.mask.shape) != spatial_shape(image):
        image = with_notes(image.replace(mask=None), "the mask is left out: it has another shape")
    return image.replace(nodata=marker)


def filled(array: Array, is_present: Array, value: float) -> Array:
    """The array with `value` in its gaps."""
    if isinstance(array, Value):
        return ops.where(is_present, array, array.dtype.type(value))
    fill = arrays.constant_like(np.asarray(value, dtypes.of(array)), array)
    return arrays.namespace(array).where(is_present, array, fill)


def with_gaps_filled(image: Image, is_present: Array, value: float) -> Image:
    """The image with `value` in its missing colour samples."""

    def fill(array: Array, there: Array) -> Array:
        colors = filled(colors_of(image.replace(array=array)), there, value)
        if not image.alpha:
            return colors
        return arrays.namespace(colors).concat([colors, array[..., -1:]], axis=-1)

    ndim = len(spatial_shape(image))
    return image.replace(array=deferred.mapped(fill, ndim, image.array, is_present))


def _candidates(nodata: float | None, dtype: DType) -> list[float]:
    own = as_sample(nodata, dtype)
    low, high = dtypes.extremes(dtype)
    spare = {"f": [math.nan], "u": [high], "i": [low, high], "b": []}[dtype.kind]
    return [*([] if own is None else [own]), *spare]


def marked(image: Image, is_present: Array) -> Image:
    """A result with its gaps marked as its source's were, so far as no valid value is taken for one."""
    ndim, channel = len(spatial_shape(image)), image.channel_axis

    def per_pixel(reduce: str) -> Array:
        def over_channels(there: Array) -> Array:
            return getattr(arrays.namespace(there), reduce)(there, axis=channel)

        return is_present if channel is None else deferred.mapped(over_channels, ndim, is_present)

    def is_taken(marker: float) -> bool:
        return not math.isnan(marker) and any(
            arrays.namespace(colors).any(there & is_marker(colors, marker))
            for colors, there in deferred.parts(ndim, colors_of(image), is_present)
        )

    if image.nodata is None:
        return image.replace(mask=per_pixel("all"))
    image = image.replace(mask=None if image.mask is None else per_pixel("any"))
    dtype = dtypes.of(image.array)
    for marker in _candidates(image.nodata, dtype):
        if not is_taken(marker):
            if repr(marker) != repr(as_sample(image.nodata, dtype)):  # NaN is NaN here.
                image = with_notes(
                    image,
                    f"nodata becomes {marker:g}, since {image.nodata:g} cannot mark the result",
                )
            return with_gaps_filled(image, is_present, marker).replace(nodata=marker)
    note = "no value is free to mark nodata in the result"
    if is_complete(is_present):
        return with_notes(image.replace(nodata=None), f"{note}, which has no gaps")
    image = with_gaps_filled(image, is_present, 0).replace(nodata=None, mask=per_pixel("all"))
    return with_notes(image, f"{note}, so a mask marks each pixel that lacks a band")


def _neighbour(marker: float, dtype: DType) -> float:
    """The nearest value toward zero, or above it, that is not taken for the marker."""
    low, high = band(marker, dtype)
    edge, direction = (low, -1) if marker > 0 else (high, 1)
    if dtype.kind != "f":
        return edge + direction
    return float(np.nextafter(dtype.type(edge), dtype.type(direction * math.inf)))


def marked_unseen(
    array: Array, is_present: Array, nodata: float, source: DType
) -> tuple[Array, float]:
    """For arrays too large to look at first: the result with its gaps marked, and the marker.

    Booleans become 0 and 1 in uint8. A valid value that equals the marker moves to its neighbour.
    """
    array = array.astype(dtypes.UINT8) if dtypes.of(array).kind == "b" else array
    dtype = dtypes.of(array)
    marker = _candidates(nodata if dtype == source or abs(nodata) > 1 else None, dtype)[0]
    if not math.isnan(marker):
        array = filled(array, ~is_marker(array, marker), _neighbour(marker, dtype))
    return filled(array, is_present, marker), marker
