"""Image file directories, which hold the tags of TIFF and EXIF.

tifffile and Pillow interpret values and guess their types again on writing, and tifffile writes no
EXIF directory. Here a field keeps its type and its exact value.
"""

import struct
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

BYTE, ASCII, SHORT, LONG, RATIONAL, UNDEFINED, DOUBLE, LONG8 = 1, 2, 3, 4, 5, 7, 12, 16
EXIF, GPS, INTEROPERABILITY, MAKER_NOTE = 34665, 34853, 40965, 37500
POINTERS = (EXIF, GPS, INTEROPERABILITY)
_BYTES = (BYTE, ASCII, UNDEFINED)
_FORMATS = dict(enumerate(["B", "B", "H", "I", "II", "b", "B", "h", "i", "ii", "f", "d", "I"], 1))
_FORMATS |= {16: "Q", 17: "q", 18: "Q"}
_DEEPEST = 2

Read = Callable[[int, int], bytes]  # From an offset and a length.


class Field(NamedTuple):
    """`value` is bytes, a tuple of numbers (two for each rational), or a directory."""

    type: int
    value: Any

    @property
    def length(self) -> int:
        """The number of values."""
        return len(self.value) // len(_FORMATS[self.type])


Directory = dict[int, Field]


def text(value: str | bytes) -> Field:
    """A string's field. Readers take UTF-8, although the standard knows only ASCII."""
    return Field(ASCII, (value.encode() if isinstance(value, str) else value) + b"\0")


class Layout(NamedTuple):
    """A file's byte order as `struct` spells it, and whether it is a BigTIFF."""

    order: str = "<"
    is_big: bool = False

    @property
    def offset(self) -> struct.Struct:
        """An offset, which is also the room for a value within its entry."""
        return struct.Struct(self.order + ("Q" if self.is_big else "I"))

    @property
    def entries(self) -> struct.Struct:
        """The number of entries."""
        return struct.Struct(self.order + ("Q" if self.is_big else "H"))

    @property
    def entry(self) -> struct.Struct:
        """Tag, type, count, and the value or its offset."""
        return struct.Struct(self.order + ("HHQ8s" if self.is_big else "HHI4s"))


def reader(data: bytes) -> Read:
    """Reads from a block in memory, and refuses to pass its end."""

    def read(offset: int, length: int) -> bytes:
        if offset + length > len(data):
            raise ValueError("it is truncated")
        return data[offset : offset + length]

    return read


class Parser:
    """Reads the directories of one file or block."""

    def __init__(self, read: Read) -> None:
        if (order := {b"II": "<", b"MM": ">"}.get(read(0, 2))) is None:
            raise ValueError("it has no TIFF header")
        self._read = read
        self.layout = Layout(order, b"+" in read(2, 2))
        self.first = self._offset(read(self.layout.offset.size, self.layout.offset.size))
        self.maker_note_at: int | None = None
        self.is_damaged = False  # Whether something below the main directory could not be read.

    def _offset(self, data: bytes) -> int:
        return int(self.layout.offset.unpack(data)[0])

    def _entries(self, at: int) -> tuple[list[Any], int]:
        layout = self.layout
        size = layout.entries.unpack(self._read(at, layout.entries.size))[0] * layout.entry.size
        start = at + layout.entries.size
        return list(layout.entry.iter_unpack(self._read(start, size))), start + size

    def link_at(self, at: int) -> int:
        """Where the directory at an offset keeps the offset of the next."""
        return self._entries(at)[1]

    def next_after(self, at: int) -> int:
        """The offset of the next directory, or 0."""
        return self._offset(self._read(self.link_at(at), self.layout.offset.size))

    def _field(self, tag: int, kind: int, count: int, inline: bytes, depth: int) -> Field:
        code = _FORMATS[kind]
        size = count * struct.calcsize("<" + code)
        data = inline[:size] if size <= len(inline) else self._read(self._offset(inline), size)
        if tag == MAKER_NOTE and size > len(inline):
            self.maker_note_at = self._offset(inline)
        if kind in _BYTES:
            return Field(kind, data)
        values = struct.unpack(f"{self.layout.order}{count * len(code)}{code[0]}", data)
        if tag not in POINTERS:
            return Field(kind, values)
        if depth == _DEEPEST or len(values) != 1:
            raise ValueError("its directories are damaged")
        return Field(LONG, self.directory(values[0], depth=depth + 1, is_strict=False))

    def directory(
        self, at: int, skip: Collection[int] = (), *, depth: int = 0, is_strict: bool = True
    ) -> Directory:
        """The fields at an offset. Of a repeated tag the first counts."""
        fields: Directory = {}
        for tag, kind, count, inline in self._entries(at)[0]:
            if kind in _FORMATS and tag not in skip and tag not in fields:
                try:
                    fields[tag] = self._field(tag, kind, count, inline, depth)
                except ValueError:
                    if is_strict and tag not in POINTERS:
                        raise
                    self.is_damaged = True
        return fields


class Serializer:
    """Lays directories out in bytes that will stand at offset `base` of a file or block.

    Maker notes hold offsets of their own, so one stays at `maker_note_at` if that is given.
    """

    def __init__(self, layout: Layout, base: int, maker_note_at: int | None = None) -> None:
        self.data = bytearray()
        self._layout, self._base, self._free = layout, base, base
        self._maker_note_at, self._reserved = maker_note_at, range(0)

    def _allocate(self, size: int) -> int:
        at = self._free + self._free % 2
        if at < self._reserved.stop and at + size > self._reserved.start:
            at = self._reserved.stop + self._reserved.stop % 2
        self._free = at + size
        return at

    def _put(self, at: int, data: bytes) -> int:
        start = at - self._base
        self.data.extend(bytes(max(start - len(self.data), 0)))
        self.data[start : start + len(data)] = data
        return at

    def _entry(self, tag: int, field: Field) -> bytes:
        layout = self._layout
        if isinstance(field.value, dict):
            field = Field(LONG8 if layout.is_big else LONG, (self._directory(field.value, 0),))
        data = field.value
        if not isinstance(data, bytes):
            data = struct.pack(f"{layout.order}{len(data)}{_FORMATS[field.type][0]}", *data)
        if len(data) > layout.offset.size:
            is_pinned = tag == MAKER_NOTE and self._reserved
            at = self._reserved.start if is_pinned else self._allocate(len(data))
            data = layout.offset.pack(self._put(at, data))
        return layout.entry.pack(tag, field.type, field.length, data)

    def _directory(self, fields: Directory, following: int) -> int:
        layout = self._layout
        size = layout.entries.size + len(fields) * layout.entry.size + layout.offset.size
        at = self._allocate(size)
        entries = b"".join(self._entry(tag, fields[tag]) for tag in sorted(fields))
        return self._put(
            at, layout.entries.pack(len(fields)) + entries + layout.offset.pack(following)
        )

    def add(self, fields: Directory, following: int = 0) -> int:
        """Lay out a directory and those below it, and give its offset."""
        note = fields[EXIF].value.get(MAKER_NOTE) if EXIF in fields else None
        at = self._maker_note_at
        if note and isinstance(note.value, bytes) and at and at >= self._base:
            self._reserved = range(at, at + len(note.value))
        return self._directory(fields, following)
