"""Takes the alpha channel off a value, and puts it on, with its gaps. Axes count from the end."""

from gpufilt._base import dtypes
from gpufilt._base.typing import DType
from gpufilt._graph import channels, ops
from gpufilt._graph.facts import Facts, Gaps, Opacity, opacity_as
from gpufilt._graph.values import Value


def colors_of(image: Value, axis: int) -> Value:
    """All channels but the last. Of its facts only the gaps stay."""
    axis += image.ndim

    def cut(value: Value) -> Value:
        return ops.along(value, axis, 0, image.shape[axis] - 1)

    marks = image.facts.gaps if image.facts else None
    if marks is not None and marks.present is not None:
        marks = marks._replace(present=cut(Value(marks.present)).node)
    return Value(cut(image).node, None, Facts(marks))


def last_of(image: Value, axis: int) -> Value:
    """The last channel."""
    count = image.shape[axis]
    return ops.along(image, axis + image.ndim, count - 1, count)


def is_color(image: Value, axis: int) -> Value:
    """False in the last channel, and ready to broadcast."""
    found: Value = ops.position(image, axis + image.ndim) < image.shape[axis] - 1
    return found


def with_alpha_gaps(marks: Gaps | None, axis: int) -> Gaps | None:
    """From the gaps of colours. Alpha is there wherever any colour is."""
    if marks is None or marks.present is None:
        return marks
    present = Value(marks.present)
    axis += present.ndim
    either = channels.extreme(present, axis, maximum=True)
    return marks._replace(present=ops.concat([present, either], axis).node)


def in_type(opacity: Opacity, dtype: DType) -> Value:
    """Opacity as a channel of this type. As a boolean it is true wherever anything shows."""
    if dtype == dtypes.BOOL:
        is_visible: Value = Value(opacity.plane) > 0
        return is_visible
    return Value(opacity_as(opacity.plane, dtype))


def with_true_alpha(image: Value) -> Value:
    """The value with its opacity in its last channel, whatever arithmetic has made of that."""
    opacity = image.facts.opacity if image.facts else None
    if opacity is None or not image.size:
        return image
    plain, alpha = Value(image.node), in_type(opacity, image.dtype)
    if last_of(plain, opacity.axis).node is alpha.node:
        return image
    mended = ops.where(is_color(plain, opacity.axis), plain, alpha)
    return Value(mended.node, image.placement, image.facts)
