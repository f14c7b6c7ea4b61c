"""A colour space that is named by the code points of ITU-T H.273, and not by a profile."""

import dataclasses

from gpufilt._files.image import Image, with_extras
from gpufilt._files.metadata.change import Metadata

BT709, UNSPECIFIED, SRGB = 1, 2, 13
# Transfer curves that viewers show as they would an image that names none.
_PLAIN_CURVES = (0, BT709, UNSPECIFIED, 6, SRGB, 14, 15)


@dataclasses.dataclass(frozen=True)
class Cicp(Metadata):
    """Such as Display P3, or HDR."""

    label = "its wide gamut or HDR colour space, so its colours will look wrong"
    primaries: int
    transfer: int


ORDINARY = Cicp(BT709, SRGB)


def attached(image: Image, primaries: int, transfer: int) -> Image:
    """The image with its code points, unless they are near enough to sRGB's."""
    is_ordinary = primaries in (0, BT709, UNSPECIFIED, 5, 6, 7) and transfer in _PLAIN_CURVES
    return image if is_ordinary else with_extras(image, cicp=Cicp(primaries, transfer))


def of(image: Image) -> Cicp:
    """What to write."""
    found: Cicp = image.extras.get("cicp", ORDINARY)
    return found
