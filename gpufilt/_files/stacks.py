"""A file's consecutive images are one stack where their samples are alike, whatever else differs."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpufilt._base import deferred
from gpufilt._base.typing import Array
from gpufilt._files import pieces
from gpufilt._files.image import Image, frames, outline, spatial_shape, with_extras

_DESCRIPTIVE = ("resolution", "icc_profile", "exif", "xmp", "iptc")


def _kind(image: Image) -> tuple[Any, ...]:
    colors = None if image.palette is None else image.palette.tobytes()
    samples = image.array.dtype, image.color, image.alpha, repr(image.nodata), colors
    return image.array.shape, image.page_axes, image.extras.get("depth"), *samples


def _description(image: Image) -> tuple[Any, ...]:
    return image.extras, *(getattr(image, name) for name in _DESCRIPTIVE)


def _joined(images: list[Image], first: Image) -> tuple[Array, Array]:
    """The pixels and masks. It empties the images as it goes, so that none is in memory twice."""
    has_mask = any(image.mask is not None for image in images)
    everywhere = np.broadcast_to(True, spatial_shape(first))
    masks = [everywhere if image.mask is None else image.mask for image in images]
    if any(map(pieces.is_deferred, images)):
        array: Array = deferred.stacked([image.array for image in images])
        images[:] = map(outline, images)
        return array, deferred.stacked(masks) if has_mask else None
    array = np.empty((len(images), *first.array.shape), first.array.dtype)
    for index, image in enumerate(images):
        array[index], images[index] = image.array, outline(image)
    return array, np.stack(masks) if has_mask else None


def _stack(images: list[Image]) -> Image:
    first = outline(images[0])
    array, mask = _joined(images, first)
    stack = first.replace(array=array, mask=mask, page_axes="I" + first.page_axes, durations=None)
    if all(_description(image) == _description(first) for image in images):
        return stack
    return with_extras(
        stack.replace(extras={}), parts=tuple(images), depth=first.extras.get("depth")
    )


def stacked(images: list[Image]) -> list[Image]:
    """The images, with each run of alike ones as one stack. It takes the list over."""
    runs = [list(run) for _, run in itertools.groupby(images, _kind)]
    images.clear()
    return [run[0] if len(run) == 1 else _stack(run) for run in runs]


def unstacked(image: Image) -> list[Image]:
    """A stack's parts, each with its own metadata; any other image as it is."""
    parts = image.extras.get("parts")
    if not parts:
        return [image]
    differing = [name for name in _DESCRIPTIVE if len({getattr(p, name) for p in parts}) > 1]
    images = []
    for index, part in enumerate(parts):
        extras = {key: image.extras[key] for key in ("world",) if key in image.extras}
        own = {name: getattr(part, name) for name in differing}
        if part.color != image.color:
            own["icc_profile"] = None
        page = image.replace(
            array=image.array[index],
            mask=None if image.mask is None else image.mask[index],
            page_axes=image.page_axes[1:],
            extras={**part.extras, **extras},
            **own,
        )
        images.append(with_extras(page, depth=image.extras.get("depth")))
    return images


def _untimed_pages(image: Image) -> Iterator[Image]:
    for part in unstacked(image):
        arrays = frames(part)
        masks = None if part.mask is None else part.mask.reshape(arrays.shape[:3])
        for index, array in enumerate(arrays):
            mask = None if masks is None else masks[index]
            yield part.replace(array=array, mask=mask, page_axes="", durations=None, timestamp=None)


def pages(image: Image) -> Iterator[Image]:
    """Each page as an image of its own. Those of an animation or a video know their times."""
    if not image.page_axes:
        return iter([image])
    if not image.durations or len(image.durations) != len(frames(image)):
        return _untimed_pages(image)
    starts = itertools.accumulate(image.durations, initial=1000 * (image.timestamp or 0))
    timed = zip(_untimed_pages(image), image.durations, starts, strict=False)
    return (page.replace(durations=(length,), timestamp=at / 1000) for page, length, at in timed)
