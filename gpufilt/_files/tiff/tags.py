"""The tags that describe a picture, and not its coding."""

import dataclasses
from typing import Any, Self

from gpufilt._files.image import Image, with_extras, with_notes
from gpufilt._files.metadata import exif, ifd, photoshop
from gpufilt._files.metadata.change import Change, Metadata
from gpufilt._files.tiff import geo, imagej

DESCRIPTION, SOFTWARE, COLOR_MAP = 270, 305, 320
_X_RESOLUTION, _Y_RESOLUTION, _UNIT = 282, 283, 296
_XMP, _IPTC, _PHOTOSHOP, _PROFILE = 700, 33723, 34377, 34675
_UNITS_PER_INCH = {2: 1.0, 3: 2.54, 4: 25.4, 5: 25400.0}
# The writer sets these anew.
_CODING = frozenset(
    {*range(254, 267), 273, 274, 277, 278, 279, 282, 283, 284, *range(288, 294), 296, 317, 320}
    | {*range(321, 331), 338, 339, 347, *range(512, 533), *range(32995, 32999), 50674}
)
# Those of the main directory that EXIF has too: who made the picture, when, and with what.
_SHARED_WITH_EXIF = frozenset(
    {269, DESCRIPTION, 271, 272, 306, 315, 316, 18246, 18249, 33432, *range(40091, 40096)}
    | {ifd.EXIF, ifd.GPS}
)
_OWN_PLACE = frozenset({_XMP, _IPTC, _PHOTOSHOP, _PROFILE, *geo.TAGS, *imagej.TAGS})
_EXTREMES, _POSITION, _INKS = (280, 281, 340, 341), (286, 287), (301, 332, 333, 334, 336)
_FIRST_PRIVATE = 32768
# A private tag of any other type may hold offsets into the old file, or a copy of its pixels.
_PLAIN_TYPES = (2, 3, 5, 6, 8, 9, 10, 11, 12)


@dataclasses.dataclass(frozen=True)
class Tags(Metadata):
    """Tags that no other format has a place for."""

    label = "its other TIFF tags"
    fields: ifd.Directory
    notes: tuple[str, ...] = ()

    def following(self, change: Change) -> Self:
        stale = {*_EXTREMES} if not (change.selected and change.keeps_type) else set()
        stale |= set() if change.keeps_channels else {*_INKS}
        misplaced = {*_POSITION} if change.moves_plane else set()
        if change.step(-1) > 1 or change.step(-2) > 1:  # Instruments keep their pixel size there.
            misplaced |= {tag for tag in self.fields if tag >= _FIRST_PRIVATE}
        notes = [
            f"TIFF tag {tag} is left out: it may describe the old geometry"
            for tag in sorted(misplaced & self.fields.keys())
        ]
        kept = {tag: field for tag, field in self.fields.items() if tag not in stale | misplaced}
        return type(self)(kept, (*self.notes, *notes))


@dataclasses.dataclass(frozen=True)
class Density(Metadata):
    """The unit of the resolution, or pixels along x and y per some unit that TIFF does not name."""

    unit: int
    unitless: tuple[float, float] | None = None

    def following(self, change: Change) -> Self:
        if self.unitless is None:
            return self
        x, y = self.unitless
        return type(self)(self.unit, (x / change.step(-1), y / change.step(-2)))


@dataclasses.dataclass(frozen=True)
class Shaped(Metadata):
    """What a caller of tifffile put into its description."""

    label = "the metadata in its description"
    entries: dict[str, Any]


def _as_bytes(field: ifd.Field | None, order: str) -> bytes | None:
    """Blocks are sometimes declared as longs, which does not change their bytes."""
    if field is None or isinstance(field.value, bytes):
        return field.value if field else None
    return b"".join(v.to_bytes(4, "little" if order == "<" else "big") for v in field.value)


def _with_resolution(image: Image, page: Any) -> Image:
    x, y = page.resolution
    if _X_RESOLUTION not in page.tags or not (x > 0 and y > 0):
        return image
    unit = int(page.resolutionunit)
    if unit not in _UNITS_PER_INCH:
        return with_extras(image, density=Density(1, (x, y)))
    dpi = x * _UNITS_PER_INCH[unit], y * _UNITS_PER_INCH[unit]
    return with_extras(image.replace(resolution=dpi), density=Density(unit))


def attached(image: Image, page: Any, fields: ifd.Directory) -> Image:
    """The image with what these fields of a page say."""
    order = page.parent.byteorder
    blocks = {tag: _as_bytes(fields.get(tag), order) for tag in (_XMP, _IPTC, _PHOTOSHOP, _PROFILE)}
    shared = {t: f for t, f in fields.items() if t in _SHARED_WITH_EXIF and f.value != b"\0"}
    if shared and SOFTWARE in fields:
        shared[SOFTWARE] = fields[SOFTWARE]
    image = image.replace(
        exif=exif.Tags(shared, ifd.Layout(order)).block(),
        xmp=(blocks[_XMP] or b"").rstrip(b"\0") or None,
        iptc=blocks[_IPTC],
        icc_profile=blocks[_PROFILE],
    )
    image = photoshop.attached(_with_resolution(image, page), blocks[_PHOTOSHOP] or b"")
    own = {}
    for tag in sorted(fields.keys() - _CODING - _SHARED_WITH_EXIF - _OWN_PLACE - shared.keys()):
        if tag >= _FIRST_PRIVATE and fields[tag].type not in _PLAIN_TYPES:
            image = with_notes(image, f"the private TIFF tag {tag} is left out")
        elif fields[tag] != ifd.text("tifffile.py"):
            own[tag] = fields[tag]
    return geo.attached(with_extras(image, tags=Tags(own) if own else None), fields)


def without_vendors(fields: ifd.Directory) -> ifd.Directory:
    """The fields, without those that make readers expect an instrument's own layout."""
    return {
        tag: field
        for tag, field in fields.items()
        if tag not in (DESCRIPTION, SOFTWARE, 271, 315)
        and (tag < _FIRST_PRIVATE or tag in _OWN_PLACE or tag in _SHARED_WITH_EXIF)
    }


def resolution_of(image: Image) -> dict[str, Any]:
    """tifffile's keywords for the resolution."""
    density = image.extras.get("density", Density(2))
    if image.resolution:
        unit = max(density.unit, 2)
        resolution = tuple(dpi / _UNITS_PER_INCH[unit] for dpi in image.resolution)
        return {"resolution": resolution, "resolutionunit": unit}
    return {"resolution": density.unitless, "resolutionunit": 1}


def fields_of(image: Image) -> ifd.Directory:
    """An image's descriptive tags."""
    fields = exif.parsed(image.exif).fields if image.exif else {}
    fields = {tag: field for tag, field in fields.items() if tag not in _CODING | _OWN_PLACE}
    fields |= image.extras["tags"].fields if "tags" in image.extras else {}
    blocks = {
        _XMP: (ifd.BYTE, image.xmp),
        _IPTC: (ifd.UNDEFINED, image.iptc),
        _PHOTOSHOP: (ifd.BYTE, photoshop.block(image, with_iptc=False)),
    }
    return fields | {tag: ifd.Field(*field) for tag, field in blocks.items() if field[1]}
