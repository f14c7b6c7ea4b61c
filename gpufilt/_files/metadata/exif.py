"""EXIF blocks. Their thumbnails would show the unfiltered picture, and are not kept."""

import struct
from fractions import Fraction
from typing import NamedTuple

from gpufilt._files.metadata import ifd

PREFIX = b"Exif\0\0"
ORIENTATION = 274
_WIDTHS, _HEIGHTS = (256, 40962), (257, 40963)
_RESOLUTIONS = ((282, 283), (41486, 41487))  # Of the picture and of the focal plane: x, then y.
_POSITIONS = (37396, 41492)  # Of the subject, in pixels.
_OFFSETS = (273, 279, 324, 325, 330, 513, 514)


class Tags(NamedTuple):
    """A block's main directory, and what is needed to write its maker note back intact."""

    fields: ifd.Directory
    layout: ifd.Layout = ifd.Layout()
    maker_note_at: int | None = None
    is_damaged: bool = False

    @property
    def directories(self) -> list[ifd.Directory]:
        """The main directory and the camera's."""
        return [self.fields, *([self.fields[ifd.EXIF].value] if ifd.EXIF in self.fields else [])]

    def block(self) -> bytes | None:
        """The tags without the prefix that JPEG adds, or None if there are none."""
        if not self.fields:
            return None
        order = self.layout.order
        serializer = ifd.Serializer(ifd.Layout(order), 8, self.maker_note_at)
        start = b"II" if order == "<" else b"MM"
        return start + struct.pack(f"{order}HI", 42, serializer.add(self.fields)) + serializer.data


def parsed(block: bytes) -> Tags:
    """As much of a block as can be read."""
    try:
        parser = ifd.Parser(ifd.reader(block.removeprefix(PREFIX)))
        fields = parser.directory(parser.first, _OFFSETS, is_strict=False)
    except ValueError:
        return Tags({}, is_damaged=True)
    fields = {t: f for t, f in fields.items() if t not in ifd.POINTERS or isinstance(f.value, dict)}
    return Tags(fields, parser.layout, parser.maker_note_at, parser.is_damaged)


def transposed(block: bytes) -> bytes | None:
    """The block for the picture with rows and columns exchanged."""
    tags = parsed(block)
    for fields in tags.directories:
        for x, y in [*zip(_WIDTHS, _HEIGHTS, strict=True), *_RESOLUTIONS]:
            if x in fields and y in fields:
                fields[x], fields[y] = fields[y], fields[x]
    return tags.block()


def resized(block: bytes, size: tuple[int, ...], steps: tuple[int, int]) -> bytes | None:
    """The block for a picture of this width and height, whose pixels are `steps` times as large."""
    tags = parsed(block)
    for fields in tags.directories:
        for tag in fields.keys() & {*_WIDTHS, *_HEIGHTS}:
            fields[tag] = ifd.Field(ifd.LONG, (size[tag in _HEIGHTS],))
        for tag in _POSITIONS:
            fields.pop(tag, None)
        for pair in _RESOLUTIONS:
            for tag, step in zip(pair, steps, strict=True):
                field = fields.get(tag)
                if field and field.type == ifd.RATIONAL and field.length == 1 and field.value[1]:
                    ratio = (Fraction(*field.value) / step).limit_denominator(2**32 - 1)
                    fields[tag] = field._replace(value=ratio.as_integer_ratio())
    return tags.block()
