"""Work on an image that may be deferred, by functions that know only arrays in memory.

Such an image has its channels last.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Concatenate, ParamSpec

from gpufilt._base import deferred
from gpufilt._base.typing import Array
from gpufilt._files.image import Image, spatial_shape

P = ParamSpec("P")

# A job defers the files whose pixels take more. It holds a smaller one a few times over.
DEFERRED_BYTES = 48 << 20


def is_deferred(image: Image) -> bool:
    """Whether any of its arrays is."""
    return deferred.is_deferred(image.array) or deferred.is_deferred(image.mask)


def loaded(image: Image) -> Image:
    """The image in memory."""
    return image.replace(array=deferred.loaded(image.array), mask=deferred.loaded(image.mask))


def of(image: Image) -> Iterator[Image]:
    """The image in pieces that are in memory."""
    for array, mask in deferred.parts(len(spatial_shape(image)), image.array, image.mask):
        yield image.replace(array=array, mask=mask)


def mapped(function: Callable[[Image], Array], image: Image) -> Array:
    """An array that a function makes of each pixel alone."""
    return deferred.mapped(
        lambda array, mask: function(image.replace(array=array, mask=mask)),
        len(spatial_shape(image)),
        image.array,
        image.mask,
    )


def pixelwise(
    function: Callable[Concatenate[Image, P], Image],
) -> Callable[Concatenate[Image, P], Image]:
    """For a function that treats each pixel alone, and whose metadata depends on none of them."""

    @functools.wraps(function)
    def lifted(image: Image, /, *args: P.args, **kwargs: P.kwargs) -> Image:
        def applied(piece: Image) -> Image:
            return function(piece, *args, **kwargs)

        if not is_deferred(image):
            return applied(image)
        array, mask = deferred.blank_pixels(len(spatial_shape(image)), image.array, image.mask)
        sample = applied(image.replace(array=array, mask=mask))
        return sample.replace(
            array=mapped(lambda piece: applied(piece).array, image),
            mask=None if sample.mask is None else mapped(lambda piece: applied(piece).mask, image),
        )

    return lifted
