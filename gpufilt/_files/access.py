"""The public way to read and write images."""

import os
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from gpufilt._base import arrays, checks, host, limits
from gpufilt._files import conversion, formats, losses, stacks, staging, storage
from gpufilt._files.image import COMPRESSIONS, Encoding, Image, Reading, frames


def read_all(
    path: str | os.PathLike[str], *, max_pixels: int = limits.FILE_PIXELS, raw: bool = False
) -> list[Image]:
    """Like `read`, for a file whose images may differ in size or type. `write` takes the list.

    Such files are TIFFs with mixed pages, and OME-Zarr plates. Alike pages still form a stack.

    Examples
    --------
    >>> gf.io.write("mixed.tif", [gf.io.Image(np.ones((n, n), "u1")) for n in (8, 8, 4)])
    >>> [image.array.shape for image in gf.io.read_all("mixed.tif")]
    [(2, 8, 8), (4, 4)]
    """
    limit = checks.integer("max_pixels", max_pixels, 1)
    return storage.load(Path(path), Reading(limit, checks.flag("raw", raw)))


def read(
    path: str | os.PathLike[str], *, max_pixels: int = limits.FILE_PIXELS, raw: bool = False
) -> Image:
    """Read a picture, a stack, an array or a video, in any format that `gpufilt run --help` lists.

    An orientation is applied, and every page or frame is read. `frames` gives them one by one.

    Parameters
    ----------
    path : str or path
    max_pixels : int, optional
        A file whose header declares more pixels, over all its pages, is refused unread.
    raw : bool, optional
        Give the stored numbers. Otherwise palettes, Lab and YCbCr become RGB, zero becomes
        black, and samples of an odd depth, such as 12 bits, are spread over their whole type.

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
    images = read_all(path, max_pixels=max_pixels, raw=raw)
    if len(images) > 1:
        kinds = ", ".join(f"{image.array.shape} {image.array.dtype}" for image in images[:5])
        raise ValueError(
            f"cannot read {path} as one image: its pages differ in size, type or meaning, or are "
            f"separate images ({kinds}{', ...' * (len(images) > 5)}). Use read_all"
        )
    return images[0]


def _described(image: Any, channel_axis: Any, target: formats.Format) -> Image:
    is_bare = not isinstance(image, Image)
    array = image if is_bare else image.array
    if not (arrays.is_dask(array) and target is formats.ZARR):
        array = host.host_array("image", array)
    if not is_bare:
        mask = None if image.mask is None else host.host_array("mask", image.mask)
        return Image.replace(image, array=array, mask=mask)
    if channel_axis == "auto":
        lengths = (3, 4) if target is formats.TIFF else (1, 2, 3, 4)
        channel_axis = -1 if array.ndim > 2 and array.shape[-1] in lengths else None
    return Image(
        array,
        None if channel_axis is None else checks.axis("channel_axis", channel_axis, array.ndim),
    )


def _listed(image: Any, target: formats.Format) -> Iterable[Any]:
    """The images to write. Any other list is an array, as it is everywhere."""
    if isinstance(image, Iterator):
        if not target.is_video:
            raise TypeError(
                f"only a video is written from an iterator; give {target.name} an array"
            )
        return image
    is_list = isinstance(image, list | tuple) and image and all(isinstance(i, Image) for i in image)
    if not is_list:
        return [image]
    if len(image) == 1 or target.is_video or formats.holds_together(target, image):
        return list(image)
    if len({(one.array.shape, one.array.dtype) for one in image}) > 1:
        raise ValueError(
            f"{target.name} cannot hold images of different sizes or types; write TIFF"
        )
    return [image]


def _encoding(quality: Any, compression: Any, target: formats.Format) -> Encoding:
    if compression is not None and target not in (formats.TIFF, formats.ZARR):
        raise ValueError(f"compression is for TIFF and Zarr, not for {target.name}")
    return Encoding(
        None if quality is None else checks.integer("quality", quality, 1, 100),
        None if compression is None else checks.choice("compression", compression, COMPRESSIONS),
    )


def _without_pages(image: Image, target: formats.Format) -> Image:
    if "pages" in target.holds or not image.page_axes:
        return image
    if len(frames(image)) > 1:
        raise ValueError(f"{target.name} cannot hold {len(frames(image))} pages; write TIFF or PNG")
    return next(stacks.pages(image))


def write(
    path: str | os.PathLike[str],
    image: Any,
    *,
    channel_axis: int | str | None = "auto",
    convert: str | None = None,
    value_range: tuple[float, float] | None = None,
    quality: int | None = None,
    compression: str | None = None,
) -> None:
    """Write an image in the format that the extension names. A failure leaves no partial file.

    It replaces a file or a Zarr array, but never a folder that holds anything else. Metadata that
    the format cannot hold is named in a warning.

    Parameters
    ----------
    path : str or path
    image : Image, array or list of Image
        For a video also an iterator of frames. Those that come from `frames` keep their times, and
        their video's sound.
    channel_axis : int or None, optional
        For a bare array. By default a last axis of 3 or 4 is colour; other leading axes are pages.
    convert : {'scale', 'normalize', 'abs', 'clip'}, optional
        Allows what the format cannot hold to be converted, which is otherwise an error. 'scale'
        maps `value_range` to black and white, and 'normalize' the image's own range. 'abs' scales
        absolute values, and 'clip' only rounds. Each warns if it clips a value.
    value_range : (float, float), optional
        Default: the range of an 8- or 16-bit type, or 0 to 1. Wider integers are not rescaled.
    quality : int, optional
        From 1 to 100, which is lossless where the format allows. JPEG and AVIF default to 95, HEIC
        to 90 and video to 88; the others are lossless by default.
    compression : {'none', 'deflate', 'lzw', 'zstd'}, optional
        For TIFF and Zarr, which has no 'lzw'. Default: that of the image's file, if it was lossless.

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
    encoding = _encoding(quality, compression, target)
    clipped, lost = 0, dict[str, None]()

    def fitted(one: Any) -> Image:
        nonlocal clipped
        fit = conversion.fitted(_described(one, channel_axis, target), target, how)
        if fit.notes and convert is None and value_range is None:
            raise ValueError(
                f"{target.name} cannot hold this image as it is. Write TIFF or .npy, or pass "
                f"convert='scale', with which {' and '.join(fit.notes)}"
            )
        clipped += fit.clipped
        lost.update(dict.fromkeys(losses.of(fit.image, target)))
        return _without_pages(fit.image, target)

    images = map(fitted, _listed(image, target))
    content = (
        (page for one in images for page in stacks.pages(one)) if target.is_video else list(images)
    )
    with staging.area_beside(destination) as area:
        files, said = storage.stage(area, destination, content, encoding)
        if clipped:
            warnings.warn(f"{clipped:,} values were clipped in {destination}", stacklevel=2)
        staging.Committer(overwrite=True).commit(files, destination)
    if notes := lost | dict.fromkeys(said):
        warnings.warn(f"in {destination}, {'; '.join(notes)}", stacklevel=2)
