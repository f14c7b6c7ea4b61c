"""Gives a traced array the facts that its file has given."""

import numpy as np

from gpufilt._base import dtypes, host
from gpufilt._base.typing import Array
from gpufilt._calls.facts import channels, images
from gpufilt._files import depth, gaps
from gpufilt._files.image import Image, channel_count
from gpufilt._graph.facts import Facts, Gaps, Opacity, Units
from gpufilt._graph.values import Value, as_value, current_trace


def black_and_white(image: Image) -> tuple[float, float]:
    """The range of the image's samples, which counts may not fill their type with."""
    maximum = depth.counts_maximum(image)
    return (0, maximum) if maximum else dtypes.black_and_white(dtypes.of(image.array))


def may_have_holes(array: Array, channel_axis: int) -> bool:
    """Whether a pixel is wholly transparent. Only an array in the host's memory is looked at."""
    if not isinstance(array, np.ndarray) or not array.size:
        return True
    return not np.moveaxis(array, channel_axis, 0)[-1].min() > 0


def with_facts(
    array: Value, marks: Gaps | None, alpha_axis: int | None, has_holes: bool, units: Units | None
) -> Value:
    """`marks` are the gaps of the colours. `alpha_axis` counts from the end."""
    opacity = None
    if alpha_axis is not None:
        opacity = Opacity(alpha_axis, channels.last_of(array, alpha_axis).node, has_holes)
        marks = channels.with_alpha_gaps(marks, alpha_axis)
    return Value(array.node, None, Facts(marks, opacity, units))


@host.has_gaps.register
def _has_gaps(image: Image) -> bool:
    present = gaps.present(image)
    return present is not None and not gaps.is_complete(present)


@images.traced.register
def of_image(image: Image) -> Value:
    """An image in host memory, as an input of the current trace."""
    image = image.replace(array=host.host_array("image", image.array))
    array, present, marks = as_value("image", image.array), gaps.present(image), None
    if present is not None:
        node = None if gaps.is_complete(present) else as_value("the gaps", present).node
        marks = Gaps(node, image.nodata)
    axis = None if image.channel_axis is None else image.channel_axis % array.ndim - array.ndim
    if axis == -1:
        current_trace().bands = channel_count(image)
    axis = axis if image.alpha else None
    has_holes = axis is not None and may_have_holes(image.array, axis)
    return with_facts(array, marks, axis, has_holes, Units.between(*black_and_white(image)))
