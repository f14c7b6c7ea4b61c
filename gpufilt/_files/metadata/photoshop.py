"""Photoshop's image resources, which JPEG and TIFF carry, and which hold a JPEG's IPTC records."""

import dataclasses
import struct
from typing import Self

from gpufilt._files.image import Image, with_extras, with_notes
from gpufilt._files.metadata.change import Change, Metadata

_IPTC = 0x0404
# Thumbnails, and second copies of the ICC profile, EXIF and XMP, which would go stale.
_STALE = (0x0409, 0x040C, 0x040F, 0x0422, 0x0423, 0x0424)
# Resolution, guides, slices and paths.
_GEOMETRIC = {0x03ED, 0x0401, 0x0408, 0x041A, *range(2000, 3000)}

Resource = tuple[int, bytes, bytes]  # Its number, its padded name, and its data.


@dataclasses.dataclass(frozen=True)
class Resources(Metadata):
    """All but the IPTC records."""

    label = "Photoshop's resource block"
    items: tuple[Resource, ...]

    def following(self, change: Change) -> Self | None:
        if not change.moves_plane:
            return self
        kept = tuple(item for item in self.items if item[0] not in _GEOMETRIC)
        return type(self)(kept) if kept else None


def attached(image: Image, block: bytes) -> Image:
    """The image with a block's IPTC records and other resources."""
    items, at = list[Resource](), 0
    while block[at : at + 4] == b"8BIM" and at + 12 <= len(block):
        number, name_length = struct.unpack_from(">HB", block, at + 4)
        name_end = at + 6 + (name_length + 2) // 2 * 2
        size = int.from_bytes(block[name_end : name_end + 4])
        if name_end + 4 + size > len(block):
            break
        items.append((number, block[at + 6 : name_end], block[name_end + 4 : name_end + 4 + size]))
        at = name_end + 4 + size + size % 2
    if block[at:].strip(b"\0"):
        image = with_notes(image, "damaged Photoshop resources are left out")
    iptc = next((data for number, _, data in items if number == _IPTC), None)
    others = tuple(item for item in items if item[0] not in (_IPTC, *_STALE))
    return with_extras(
        image.replace(iptc=image.iptc or iptc), photoshop=Resources(others) if others else None
    )


def block(image: Image, *, with_iptc: bool) -> bytes:
    """The image's resources, which may be none."""
    items = [(_IPTC, b"\0\0", image.iptc)] if with_iptc and image.iptc else []
    items += image.extras["photoshop"].items if "photoshop" in image.extras else ()
    return b"".join(
        struct.pack(">4sH", b"8BIM", number)
        + name
        + struct.pack(">I", len(data))
        + data
        + bytes(len(data) % 2)
        for number, name, data in items
    )
