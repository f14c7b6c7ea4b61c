"""The chunks that say something about the pixels."""

import dataclasses
import struct
import zlib
from collections.abc import Iterator
from typing import Self

from gpufilt._files.image import Image, with_extras, with_notes
from gpufilt._files.metadata import photoshop, text
from gpufilt._files.metadata.change import Change, Metadata
from gpufilt._files.metadata.orientation import upright
from gpufilt._files.pillow import INCHES_PER_METRE
from gpufilt._files.png.chunks import Chunk

_XMP = "XML:com.adobe.xmp"
_MOST_TEXT = 64 << 20
_PIXELS = (b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"acTL", b"fcTL", b"fdAT")
_COLOR = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"mDCv", b"cLLI", b"cLLi")
_GEOMETRIC = (b"oFFs", b"sCAL", b"sTER", b"pHYs")
_PER_CHANNEL = (b"bKGD", b"sBIT")
# Statistics of the old pixels, the time they were written, and Apple's index into their data.
_STALE = (b"hIST", b"sPLT", b"tIME", b"iDOT")


@dataclasses.dataclass(frozen=True)
class Chunks(Metadata):
    """Chunks that are copied. `coding` is the depth and colour type that some of them are in."""

    label = "PNG's colour and other chunks"
    items: tuple[Chunk, ...]
    coding: bytes

    def following(self, change: Change) -> Self | None:
        kept = tuple(
            (kind, moved)
            for kind, body in self.items
            if (moved := _moved(kind, body, change) if change.moves_plane else body) is not None
            and (kind != b"pCAL" or (change.gain == 1 and change.keeps_type))
            and (kind != b"sBIT" or change.selected)
        )
        return dataclasses.replace(self, items=kept)


def _moved(kind: bytes, body: bytes, change: Change) -> bytes | None:
    if kind not in _GEOMETRIC or kind == b"pHYs":
        return body
    if change.plane is None or kind == b"sTER":
        return None
    rows, columns = change.plane
    if kind == b"sCAL":
        width, height = map(float, body[1:].split(b"\0"))
        return b"%b%r\0%r" % (body[:1], width * columns.step, height * rows.step)
    x, y, unit = struct.unpack(">iiB", body)
    if unit or rows.step > 1 or columns.step > 1:
        return None
    return struct.pack(">iiB", x + columns.start, y + rows.start, unit)


class _Texts:
    """A file's texts so far. All that it has compressed shares one limit."""

    def __init__(self) -> None:
        self.entries: list[text.Text] = []
        self._room = _MOST_TEXT

    def inflated(self, data: bytes) -> bytes:
        inflater = zlib.decompressobj()
        result = inflater.decompress(data, self._room + 1)
        self._room = max(self._room - len(result), 0)
        if not inflater.eof:
            raise ValueError
        return result

    def parsed(self, kind: bytes, body: bytes) -> text.Text:
        name, rest = body.split(b"\0", 1)
        keyword = name.decode("latin-1")
        if kind != b"iTXt":
            value = rest if kind == b"tEXt" else self.inflated(rest[1:])
            return text.Text(keyword, value.decode("latin-1"))
        language, translated, value = rest[2:].split(b"\0", 2)
        value = self.inflated(value) if rest[0] else value
        return text.Text(
            keyword, value.decode(errors="surrogateescape"), language + b"\0" + translated
        )


def _with_text(image: Image, entry: text.Text, texts: _Texts) -> Image:
    if entry.keyword == _XMP:
        encoding = "latin-1" if entry.translation is None else "utf-8"
        return image.replace(xmp=entry.value.encode(encoding, "surrogateescape"))
    # ImageMagick and ExifTool keep other formats' blocks as a name, a length and hexadecimal digits.
    name = entry.keyword.lower().removeprefix("raw profile type ")
    if name != entry.keyword.lower() and name in ("exif", "app1", "xmp", "iptc", "8bim"):
        block = bytes.fromhex("".join(entry.value.split()[2:]))
        if block.startswith(b"8BIM"):
            return photoshop.attached(image, block)
        field = {"app1": "exif", "8bim": "iptc"}.get(name, name)
        return image.replace(**{field: getattr(image, field) or block})
    if entry.keyword == "exif:Orientation":  # ImageMagick's copy, for people to read.
        entry = entry._replace(value="1")
    texts.entries.append(entry)
    return image


def _with_chunk(image: Image, kind: bytes, body: bytes, texts: _Texts) -> Image | None:
    """None for a chunk that has no place of its own in an `Image`."""
    if kind in (b"tEXt", b"zTXt", b"iTXt"):
        return _with_text(image, texts.parsed(kind, body), texts)
    if kind == b"eXIf":
        return image.replace(exif=body)
    if kind == b"iCCP":
        return image.replace(icc_profile=texts.inflated(body.split(b"\0", 1)[1][1:]))
    if kind == b"pHYs" and body[8] == 1:
        x, y = struct.unpack_from(">II", body)
        return image.replace(resolution=(x * 0.0254, y * 0.0254)) if x and y else image
    return None


def attached(image: Image, chunks: list[Chunk]) -> Image:
    """The image upright, with all that its chunks say."""
    copied, orientation, texts = [], None, _Texts()
    for kind, view in chunks:
        if kind in _PIXELS or kind in _STALE:
            continue
        body = bytes(view)
        try:
            described = _with_chunk(image, kind, body, texts)
        except (ValueError, IndexError, zlib.error, struct.error):
            described = with_notes(
                image,
                f"a damaged {kind.decode('latin-1')} chunk, or one beyond 64 MiB of text in all, is left out",
            )
        if described is not None:
            image = described
        elif kind == b"orNT":
            orientation = int.from_bytes(body[:1])
        # A small last letter marks a chunk that stays true when the pixels change.
        elif kind[3:].islower() or kind in (*_COLOR, *_GEOMETRIC, *_PER_CHANNEL, b"pCAL"):
            copied.append((kind, body))
        else:
            image = with_notes(image, f"PNG's {kind.decode('latin-1')} chunk is left out")
    if copied:
        image = with_extras(image, png=Chunks(tuple(copied), bytes(chunks[0][1][8:10])))
    return upright(text.attached(image, texts.entries), orientation)


def _text_chunk(entry: text.Text) -> Chunk:
    keyword = entry.keyword.encode("latin-1") + b"\0"
    if entry.translation is not None:
        value = entry.value.encode(errors="surrogateescape")
        return b"iTXt", keyword + b"\0\0" + entry.translation + b"\0" + value
    value = entry.value.encode("latin-1").replace(b"\0", b"")
    return (
        (b"tEXt", keyword + value)
        if len(value) < 1024
        else (b"zTXt", keyword + b"\0" + zlib.compress(value))
    )


def of(image: Image, coding: bytes) -> Iterator[Chunk]:
    """An image's chunks, for pixels of this depth and colour type."""
    own = image.extras.get("png", Chunks((), coding))
    for kind, body in own.items:
        is_replaced = (kind == b"pHYs" and image.resolution) or (
            kind == b"sRGB" and image.icc_profile
        )
        if not is_replaced and (kind not in _PER_CHANNEL or own.coding == coding):
            yield kind, body
    if image.icc_profile:
        yield b"iCCP", b"ICC profile\0\0" + zlib.compress(image.icc_profile)
    if image.resolution:
        densities = (min(round(dpi * INCHES_PER_METRE), 2**31 - 1) for dpi in image.resolution)
        yield b"pHYs", struct.pack(">IIB", *densities, 1)
    if image.exif:
        yield b"eXIf", image.exif
    texts = list(image.extras.get("text", ()))
    if image.xmp:
        texts.append(text.Text(_XMP, image.xmp.decode(errors="surrogateescape"), b"\0"))
    if block := photoshop.block(image, with_iptc=True):
        digits = block.hex("\n", -36)
        texts.append(text.Text("Raw profile type iptc", f"\niptc\n{len(block):8}\n{digits}\n"))
    yield from map(_text_chunk, texts)
