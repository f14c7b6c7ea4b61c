"""What a filter's signature cannot say about it. Pipelines learn of a filter from this alone."""

import types
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

from gpufilt._base import checks
from gpufilt._base.typing import Weights

# What a filter does with transparency: weights colours by it, filters it like a colour, leaves
# it alone, or has its own use for it.
Alpha = Literal["weights", "filtered", "kept", "own"]
# What a result's values are. This decides how a file's gaps are treated, and which of its units,
# palettes and display ranges still hold.
Values = Literal[
    "rank",  # One of the window's values.
    "selection",  # Values of the input, chosen in some other way.
    "average",  # A weighted sum, with no negative weight, that keeps a constant.
    "intensity",  # Anything else in the input's units.
    "difference",  # In the input's units, and blind to a constant added to it.
    "sum",  # A weighted sum with the caller's weights.
    "shade",  # Between the input's black and white, but no measure of what the input measured.
    "tone",  # A share of the way from black to white in the result's own type.
    "share",  # From 0 to 1.
    "unitless",
]
# A parameter's default for an image with this black and this white.
FromRange = Callable[[float, float], float]


class Masks(NamedTuple):
    """A `Separable` for each image: `masks` has an average for each filtered axis, with a row for each."""

    masks: list[Weights]
    scale: Any = 1.0  # These two are numbers, or columns.
    keep: Any = 0.0


class MasksForEach(NamedTuple):
    """How a separable filter takes `each` in one pass, for the `parameters` that follow its image.

    `function(images, radius, **arguments)` gets a column for an `each`. It gives masks that zeros
    fill up to the radius, or None if the other arguments allow none.
    """

    parameters: tuple[str, ...]
    function: Callable[..., Masks | None]


class Entry(NamedTuple):
    """A public filter, or one of the drop-in's functions."""

    function: Callable[..., Any]
    alpha: Alpha
    values: Values
    last_values: Values | None = None  # Of the last among several results, if they differ.
    images: int = 1  # How many images it takes. 0 for a filter that takes a pyramid.
    several: bool = False  # Whether it returns several images.
    takes_mask: bool = False  # Whether it has the shared keyword, as against an effect's own.
    from_range: Mapping[str, FromRange] = types.MappingProxyType({})
    is_separable: bool = False  # Whether its `weights` are one mask for each axis.
    is_magnitude: bool = False  # Whether it is a difference whose first term is the larger.
    masks_for_each: MasksForEach | None = None
    joins_fields: bool = False  # Whether it needs an interlaced video's rows as they are stored.

    def leaves_several(self, had_several: bool) -> bool:
        """Whether a pipeline holds several images after this filter."""
        return self.several or (had_several and self.images > 0)

    def values_with(self, options: Mapping[str, Any], *, is_last: bool = False) -> Values:
        """What a result's values are with these arguments. An `order` makes a derivative."""
        order = options.get("order")
        if order is not None and self.values in ("average", "difference"):
            if any(order if checks.is_sequence(order) else [order]):
                return "difference"
            return "average" if self.values == "average" else "unitless"
        return self.last_values if is_last and self.last_values else self.values


CATALOGUE: dict[str, Entry] = {}  # `catalogue.public_filter` fills it.
