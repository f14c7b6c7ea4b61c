"""Adds a profile, EXIF and XMP to a still AVIF from libavif, whose binding here takes none."""

import struct

from gpufilt._files.image import Image
from gpufilt._files.metadata import boxes

_PICTURE = 1  # The number of the primary item.
_PLACE = struct.Struct(">HHHII")  # An item, its file, its one extent, and where that lies.


def _items(image: Image) -> list[tuple[bytes, bytes]]:
    """Each one's type with its name, and its data."""
    exif = [(b"ExifExif\0", bytes(4) + image.exif)] if image.exif else []
    return exif + ([(b"mimeXMP\0application/rdf+xml\0", image.xmp)] if image.xmp else [])


def _with_profile(properties: bytes, profile: bytes) -> bytes:
    found = dict(boxes.contents(properties))
    number, links = len(boxes.contents(found[b"ipco"])) + 1, bytearray(found[b"ipma"])
    links[10] += 1  # The picture's entry is the first, and this is its count of properties.
    links.insert(10 + links[10], number)
    listed = found[b"ipco"] + boxes.joined((b"colr", b"prof" + profile))
    return boxes.joined((b"ipco", listed), (b"ipma", bytes(links)))


def with_metadata(data: bytes, image: Image) -> bytes:
    """The file's boxes are its type, the description of its items, and their data."""
    (_, brands), (_, meta), (_, coded) = boxes.contents(data)
    own, items = dict(boxes.contents(meta[4:])), _items(image)
    places = list(_PLACE.iter_unpack(own[b"iloc"][8:]))
    end = len(data)
    for number, (kind, content) in enumerate(items, len(places) + 1):
        entry = boxes.joined((b"infe", b"\2\0\0\0" + struct.pack(">HH", number, 0) + kind))
        own[b"iinf"] = bytes(4) + number.to_bytes(2) + own[b"iinf"][6:] + entry
        link = boxes.joined((b"cdsc", struct.pack(">3H", number, 1, _PICTURE)))
        own[b"iref"] = own.get(b"iref", bytes(4)) + link
        places.append((number, 0, 1, end, len(content)))
        coded, end = coded + content, end + len(content)
    if image.icc_profile:
        own[b"iprp"] = _with_profile(own[b"iprp"], image.icc_profile)

    def description(shift: int) -> bytes:
        moved = b"".join(_PLACE.pack(*item, at + shift, size) for *item, at, size in places)
        located = own[b"iloc"][:6] + len(places).to_bytes(2) + moved
        return meta[:4] + boxes.joined(*(own | {b"iloc": located}).items())

    grown = description(len(description(0)) - len(meta))
    return boxes.joined((b"ftyp", brands), (b"meta", grown), (b"mdat", coded))
