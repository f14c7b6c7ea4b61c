"""Brings all of an image's metadata into line with a result that was made from it."""

import numpy as np

from gpufilt._files import palette
from gpufilt._files.image import Image, outline, spatial_shape, with_extras, with_notes
from gpufilt._files.metadata import exif, xmp
from gpufilt._files.metadata.change import Change, Metadata
from gpufilt._graph.placement import Span


def _with_geometry(image: Image, change: Change) -> Image:
    if image.durations and change.source.page_axes:
        if image.timestamp is not None and (span := change.spans[0]) and span.start > 0:
            image = image.replace(
                timestamp=image.timestamp + sum(image.durations[: span.start]) / 1000
            )
        durations = change.of_pages(image.durations or ())
        stretched = durations and tuple(ms * change.step(0) for ms in durations)
        image = image.replace(durations=stretched or None)
    if len(change.spans) < 2 or not change.moves_plane:
        return image
    steps, size = (change.step(-1), change.step(-2)), spatial_shape(image)[:-3:-1]
    dpi = image.resolution
    return image.replace(
        resolution=dpi and (dpi[0] / steps[0], dpi[1] / steps[1]),
        exif=image.exif and exif.resized(image.exif, size, steps),
        xmp=image.xmp and xmp.resized(image.xmp, size),
    )


def _followed_parts(parts: tuple[Image, ...], change: Change) -> tuple[Image, ...] | None:
    """A stack's parts lie along its first axis, and each changes as one page of it does."""
    first = change._replace(
        source=change.source.replace(page_axes="I"), result=change.result.replace(page_axes="I")
    )
    chosen = first.of_pages(parts) if change.result.page_axes == change.source.page_axes else None
    result = change.result
    like = {"array": result.array[0], "channel_axis": result.channel_axis, "alpha": result.alpha}
    return (
        chosen
        and tuple(  # type: ignore[return-value]
            followed(
                change._replace(source=part, result=part.replace(**like), spans=change.spans[1:])
            )
            for part in chosen
        )
    )


def followed(change: Change) -> Image:
    """The result, which carries its source's metadata, with what is no longer true mended or gone."""
    image = change.result
    change = change._replace(result=outline(image))
    if image.color not in (None, "gray") and _is_grey(image):
        image = image.replace(color="gray", icc_profile=None)
    if image.color in ("lab", "ycbcr") and not (change.gain == 1 and change.keeps_type):
        image = image.replace(color="gray", icc_profile=None)
    if image.palette is not None and not (change.selected and change.keeps_type):
        image = with_notes(image.replace(palette=None), palette.NO_INDICES)
    image = _with_geometry(image, change)
    for key, value in image.extras.items():
        if isinstance(value, Metadata):
            image = with_extras(image, **{key: value.following(change)})
            if key not in image.extras and value.label:
                image = with_notes(image, f"{value.label} is left out: it does not fit the result")
    if parts := image.extras.get("parts"):
        image = with_extras(image, parts=_followed_parts(parts, change))
        if "parts" not in image.extras:
            image = with_notes(image, "every page gets the first page's metadata")
    return described_as_is(image)


def _is_grey(image: Image) -> bool:
    return image.channel_axis is None or image.array.shape[image.channel_axis] - image.alpha == 1


def described_as_is(image: Image) -> Image:
    """Remember the shape that the metadata describes, so that another array can be noticed."""
    return with_extras(image, described=(image.array.shape, image.channel_axis, image.page_axes))


def reconciled(image: Image) -> Image:
    """An image whose array the caller may have replaced by one of another shape."""
    shape, channel_axis, page_axes = image.extras.get("described", (image.array.shape, None, ""))
    if shape == image.array.shape:
        return image
    blank = np.broadcast_to(np.zeros((), image.array.dtype), shape)
    source = image.replace(array=blank, channel_axis=channel_axis, page_axes=page_axes)
    before, after = spatial_shape(source), spatial_shape(image)
    if 0 < (lost := len(before) - len(after)) <= len(page_axes):  # A page taken from a stack.
        source = source.replace(array=blank[(0,) * lost], page_axes=page_axes[lost:])
        image = with_extras(image.replace(durations=None, page_axes=source.page_axes), parts=None)
        before = before[lost:]
    if len(before) > len(after) or not before:
        return followed(Change(source, image, (None,) * len(after)))
    lengths = zip(before, after[-len(before) :], strict=True)
    return followed(Change(source, image, tuple(Span() if n == m else None for n, m in lengths)))
