"""Between what callers hold (arrays, and images from files) and operands."""

from collections.abc import Mapping
from typing import Any

from gpufilt._base import arrays, checks, dtypes, host
from gpufilt._calls import labelled
from gpufilt._files import gaps, tracing
from gpufilt._files.following import followed, reconciled
from gpufilt._files.image import Image
from gpufilt._files.metadata.change import Change
from gpufilt._graph.placement import Span
from gpufilt._graph.values import Value
from gpufilt._pipeline.lineage import Lineage
from gpufilt._pipeline.operand import GapMask, Operand

PAGES = ("batch", "volume", "time")


def _letters(image: Image, pages: str | None) -> dict[int, str]:
    """What each axis but the channels' is. A bare array has no pages unless they are asked for."""
    ndim = image.array.ndim
    axes = [a for a in range(ndim) if image.channel_axis is None or a != image.channel_axis % ndim]
    named = image.extras.get("dimensions")
    if image.color is None and named and len(named.letters) == ndim:
        return {axis: named.letters[axis] for axis in axes}
    letters = "I" * (len(axes) - 2) if image.color is None and pages else image.page_axes
    return dict(zip(axes, letters + "Y" * len(axes), strict=False))


def _page_layout(image: Image, pages: str | None) -> dict[str, Any]:
    """`axes` or `batch` for an image's pages."""
    letters = _letters(image, pages)
    if image.color is None and pages is None and "dimensions" in image.extras:
        space = tuple(axis for axis, letter in letters.items() if letter not in "TCO")
        return {"axes": None if len(space) == len(letters) else space, "may_widen": True}
    plane = tuple(axis for axis, letter in letters.items() if letter in "YX")
    others = {axis: letter for axis, letter in letters.items() if axis not in plane}
    if pages in (None, "batch") or not others:
        if pages == "time":
            raise ValueError("it has no pages to filter along time")
        return {"batch": len(others)} if [*others] == [*range(len(others))] else {"axes": plane}
    wanted, names = "Z" if pages == "volume" else "T", "".join(others.values())
    # A tagged axis says what it is. A lone one is taken at the caller's word, unless it holds stains.
    index = names.find(wanted) if len(names) > 1 or names == "C" else 0
    if index < 0:
        raise ValueError(f"none of its page axes {names} is {wanted}, as pages={pages!r} needs")
    axes = tuple(sorted(([*others][index], *(plane if pages == "volume" else ()))))
    return {"axes": axes, "is_hyperstack": len(others) > 1}


def operand_of(image: Any, shared: Mapping[str, Any]) -> Operand:
    """An array or an `io.Image`, as a pipeline's input."""
    if isinstance(image, Image):
        if shared.get("channel_axis") is not None and image.color is None:
            image = image.replace(
                channel_axis=checks.axis("channel_axis", shared["channel_axis"], image.array.ndim)
            )
        channel = image.channel_axis
        channel = None if channel is None else channel % image.array.ndim - image.array.ndim
        alpha = None if image.color is None else image.alpha
        pages = _page_layout(image, shared.get("pages")) if shared.get("axes") is None else {}
        present = gaps.present(image)
        operand = Operand(
            image.array,
            channel,
            alpha=alpha,
            has_holes=bool(alpha and channel and tracing.may_have_holes(image.array, channel)),
            gaps=None if present is None else GapMask(present, image.nodata),
            lineage=Lineage((Span(),) * image.array.ndim),
            span=tracing.black_and_white(image),
            may_flatten=shared.get("axes") is None,
            **pages,
        )
    elif labelled.is_labelled(image):
        shared = labelled.with_axes_numbered(shared, image)
        operand = operand_of(labelled.complete(image), shared)
        return operand._replace(lineage=Lineage((Span(),) * image.ndim))
    elif host.bands_of(image) and all(
        shared.get(key) is None for key in ("axes", "channel_axis", "pages")
    ):
        operand = Operand(image, -1, may_widen=True)
    elif shared.get("pages") is not None:
        operand = operand_of(Image(operand_of(image, {}).array), shared)
        return operand._replace(span=None, may_flatten=False)
    else:
        operand = Operand(image, shared.get("channel_axis"))
    if not isinstance(operand.array, Value):
        operand = operand._replace(array=host.checked_array("image", operand.array))
    if (axes := shared.get("axes")) is not None:
        operand = operand._replace(axes=tuple(axes) if checks.is_sequence(axes) else (axes,))
    return operand


def with_lineage(operand: Operand, source: Image) -> Image:
    """A result, with as much of its source's meaning as still applies. Its gaps are not marked yet."""
    image = source.replace(
        array=operand.array, channel_axis=operand.channel_axis, alpha=bool(operand.alpha)
    )
    assert operand.lineage is not None
    spans, merged = operand.lineage
    if operand.array.ndim + (merged is not None) != source.array.ndim:
        return reconciled(image)
    if operand.channel_axis is not None:
        spans = spans[: operand.channel_axis] + spans[operand.channel_axis :][1:]
    source = source.replace(channel_axis=operand.channel_axis if merged is None else merged)
    change = Change(source, image, spans)
    if (units := operand.units) is not None:
        keeps_white = units.span == operand.span and units.gain is not None
        change = Change(source, image, spans, units.calibration, units.is_selected, keeps_white)
    return followed(change)


def as_image(operand: Operand, source: Image) -> Image:
    """A result as an image. `source` is asked for its metadata, shape and type."""
    image = with_lineage(operand, source)
    if operand.gaps is None:
        return image
    if operand.gaps.present is None:
        return image.replace(nodata=operand.gaps.nodata)
    if arrays.is_dask(operand.array) and image.nodata is not None and not image.alpha:
        array, nodata = gaps.marked_unseen(
            operand.array, operand.gaps.present, image.nodata, dtypes.of(source.array)
        )
        return image.replace(array=array, nodata=nodata, mask=None)
    return gaps.marked(image, operand.gaps.present)
