"""The public way through a long file."""

import os
from collections.abc import Iterator
from pathlib import Path

from gpufilt import _devices
from gpufilt._base import checks, limits
from gpufilt._files import formats, pieces, stacks, storage
from gpufilt._files.following import reconciled
from gpufilt._files.image import Image, Reading, check_size, spatial_shape


def _slices(image: Image, limit: int) -> Iterator[Image]:
    """Of a bare array, along its first axis."""
    array, ndim = image.array, image.array.ndim
    has_colors = image.channel_axis is not None or array.shape[-1:] in ((3,), (4,))
    is_whole = ndim <= 2 + has_colors
    channel = None if image.channel_axis is None else image.channel_axis % ndim - ndim
    channel = None if channel == -ndim and not is_whole else channel
    for part in [array] if is_whole else array:
        check_size(part.shape, limit)
        yield Image(_devices.to_numpy(part).copy(), channel, nodata=image.nodata)


def _pages(images: list[Image], path: Path, limit: int) -> Iterator[Image]:
    with storage.reading(path):
        for image in images:
            if image.color is None:
                yield from _slices(image, limit)
                continue
            for page in stacks.pages(image):
                check_size(spatial_shape(page), limit)
                yield reconciled(pieces.loaded(page))


def frames(
    path: str | os.PathLike[str], *, max_pixels: int = limits.FILE_PIXELS, raw: bool = False
) -> Iterator[Image]:
    """Each frame of a video, or each page of a stack, as an `Image` of its own.

    Videos, TIFFs, .npy files and Zarr arrays are read as the frames are taken, so they may have any
    length. `Pipeline.map` takes the frames, and `write` makes a video of its results.

    Parameters
    ----------
    path : str or path
        A hyperstack's pages come in the order of its `page_axes`, and a bare array's along its
        first axis. A single picture is one frame.
    max_pixels : int, optional
        A larger frame is refused unread.
    raw : bool, optional
        As for `read`.

    Returns
    -------
    iterator of Image
        A video's frames are grey or RGB, upright, and have a `timestamp`. More than 8 bits are
        spread over uint16.

    Examples
    --------
    >>> gf.io.write("stack.tif", np.zeros((5, 20, 30), np.uint16))
    >>> [frame.array.shape for frame in gf.io.frames("stack.tif")][-2:]
    [(20, 30), (20, 30)]
    """
    source, limit = Path(path), checks.integer("max_pixels", max_pixels, 1)
    how = Reading(limit, checks.flag("raw", raw), deferred_bytes=0, limits_pages=True)
    with storage.reading(source):
        found = formats.by_content(source)
        found.require()
    if found.is_video:
        return storage.frames_of_video(source, how)
    return _pages(storage.load(source, how), source, limit)
