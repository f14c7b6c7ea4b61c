"""The public way to read and write images."""

import os
import warnings
from pathlib import Path
from typing import Any

from gpufilt._core import adoption, arrays, checks, limits
from gpufilt._files import conversion, formats, storage
from gpufilt._files.image import Image, frames


def read(path: str | os.PathLike[str], *, max_pixels: int = limits.FILE_PIXELS) -> Image:
    """Read PNG, JPEG, TIFF, BMP, WebP, GIF, PNM, .npy or Zarr.

    Palettes become colours, an EXIF orientation is applied, and every page or frame is read.

    Parameters
    ----------
    path : str or path
    max_pixels : int, optional
        A file whose header declares more pixels, over all its pages, is refused unread.

    Returns
    -------
    Image
        For Zarr its array is a lazy Dask array.

    Examples
    --------
    >>> gf.io.write("grey.png", np.zeros((2, 5), np.uint16))
    >>> image = gf.io.read("grey.png")
    >>> image.array.dtype, image.channel_axis
    (dtype('uint16'), None)
    """
    return storage.load(Path(path), checks.integer("max_pixels", max_pixels, 1))


def _described(image: Any, channel_axis: Any, target: formats.Format) -> Image:
    is_bare = not isinstance(image, Image)
    array = image if is_bare else image.array
    if not (arrays.is_dask(array) and target is formats.ZARR):
        array = adoption.host_array("image", array)
    if not is_bare:
        return Image.replace(image, array=array)
    if channel_axis == "auto":
        lengths = (3, 4) if target is formats.TIFF else (1, 2, 3, 4)
        channel_axis = -1 if array.ndim > 2 and array.shape[-1] in lengths else None
    return Image(
        array,
        None if channel_axis is None else checks.axis("channel_axis", channel_axis, array.ndim),
    )


def write(
    path: str | os.PathLike[str],
    image: Any,
    *,
    channel_axis: int | str | None = "auto",
    convert: str | None = None,
    value_range: tuple[float, float] | None = None,
    quality: int | None = None,
) -> None:
    """Write an image in the format that the extension names. A failure leaves no partial file.

    Parameters
    ----------
    path : str or path
    image : Image or array
    channel_axis : int or None, optional
        For a bare array. By default a last axis of 3 or 4 is colour; other leading axes are pages.
    convert : {'scale', 'normalize', 'abs', 'clip'}, optional
        Allows what the format cannot hold to be converted, which is otherwise an error. 'scale'
        maps `value_range` to black and white, and 'normalize' the image's own range. 'abs' scales
        absolute values, and 'clip' only rounds. Each warns if it clips a value.
    value_range : (float, float), optional
        Default: an integer type's whole range, or 0 to 1.
    quality : int, optional
        From 1 to 100. JPEG defaults to 95, and WebP to lossless.

    Examples
    --------
    >>> gf.io.write("slope.png", np.array([[-1.0, 0, 1]]), convert="scale", value_range=(-1, 1))
    >>> gf.io.read("slope.png").array
    array([[  0, 128, 255]], dtype=uint8)
    """
    destination = Path(path)
    target = formats.by_name(destination)
    how = conversion.Conversion(checks.choice("convert", convert or "scale", conversion.METHODS))
    if value_range is not None:
        bounds = conversion.checked_range("value_range", value_range)
        how = how._replace(expected_range=lambda: bounds)
    if quality is not None:
        quality = checks.integer("quality", quality, 1, 100)
    fitted, notes, clipped = conversion.fitted(_described(image, channel_axis, target), target, how)
    if notes and convert is None and value_range is None:
        raise ValueError(
            f"{target.name} cannot hold this image as it is. Write TIFF or .npy, or pass "
            f"convert='scale', with which {' and '.join(notes)}"
        )
    if "pages" not in target.holds and fitted.page_axes:
        if len(frames(fitted)) > 1:
            raise ValueError(
                f"{target.name} cannot hold {len(frames(fitted))} pages; write TIFF or PNG"
            )
        fitted = fitted.replace(array=frames(fitted)[0], page_axes="")
    if clipped:
        warnings.warn(f"{clipped:,} values were clipped in {destination}", stacklevel=2)
    storage.store(destination, fitted, quality, overwrite=True)
