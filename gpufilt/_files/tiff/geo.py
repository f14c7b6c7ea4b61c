"""GeoTIFF's place on the map, and GDAL's nodata, scale, offset and band descriptions."""

import dataclasses
import math
from typing import Self
from xml.etree import ElementTree

import numpy as np

from gpufilt._base.typing import DType
from gpufilt._files import gaps, pieces
from gpufilt._files.image import Image, channel_count, with_extras, with_notes
from gpufilt._files.metadata import ifd
from gpufilt._files.metadata.change import Change, Metadata
from gpufilt._graph.placement import Span

_SCALE, _TIEPOINTS, _MATRIX, _KEYS, _RPC = 33550, 33922, 34264, 34735, 50844
_PLACE = (_SCALE, _TIEPOINTS, _MATRIX, _KEYS, 34736, 34737, _RPC)
_BANDS, _NODATA = 42112, 42113
TAGS = (*_PLACE, _BANDS, _NODATA)
_RASTER_TYPE, _PIXEL_IS_POINT = 1025, 2
_MISSING_COLOR = "NODATA_VALUES"


@dataclasses.dataclass(frozen=True)
class Georeference(Metadata):
    """The coordinate system, and a transform, ground control points or rational polynomials."""

    label = "its georeferencing"
    fields: ifd.Directory

    def _numbers(self, tag: int) -> np.ndarray[tuple[int, ...], np.dtype[np.float64]]:
        return np.array(self.fields[tag].value if tag in self.fields else (), float)

    def _moved(self, rows: Span, columns: Span) -> ifd.Directory:
        keys = self._numbers(_KEYS)
        keys = keys[: len(keys) // 4 * 4].reshape(-1, 4)
        is_point = ((keys[:, 0] == _RASTER_TYPE) & (keys[:, 3] == _PIXEL_IS_POINT)).any()
        starts, steps = np.array([columns, rows], float).T
        # Raster coordinates count from the first pixel's corner, or for points from its centre.
        corner = starts + (0 if is_point else 0.5) * (1 - steps)
        scale, matrix, rpc = map(self._numbers, (_SCALE, _MATRIX, _RPC))
        ties = self._numbers(_TIEPOINTS).reshape(-1, 6)
        if len(ties) == 1 and len(scale) and scale[1] > 0:  # Many readers expect a tie at (0, 0).
            ties[0, 3:5] += (corner - ties[0, :2]) * scale[:2] * (1, -1)
            ties[0, :2] = 0
        else:
            ties[:, :2] = (ties[:, :2] - corner) / steps
        if len(scale):
            scale[:2] *= steps
        if len(matrix):
            to_source = np.diag([*steps, 1, 1])
            to_source[:2, 3] = corner
            matrix = matrix.reshape(4, 4) @ to_source
        if len(rpc):  # The offsets and the scales of line and sample.
            rpc[2:4] = (rpc[2:4] - starts[::-1]) / steps[::-1]
            rpc[7:9] /= steps[::-1]
        moved = {_SCALE: scale, _TIEPOINTS: ties, _MATRIX: matrix, _RPC: rpc}
        return self.fields | {
            tag: ifd.Field(ifd.DOUBLE, tuple(values.ravel().tolist()))
            for tag, values in moved.items()
            if values.size
        }

    def following(self, change: Change) -> Self | None:
        if not change.moves_plane:
            return self
        return change.plane and type(self)(self._moved(*change.plane))


@dataclasses.dataclass(frozen=True)
class BandMetadata(Metadata):
    """GDAL's items, each as its attributes and its text."""

    label = "its scale, offset and other GDAL metadata"
    items: tuple[tuple[dict[str, str], str], ...]
    notes: tuple[str, ...] = ()

    def following(self, change: Change) -> Self:
        items = []
        for attributes, value in self.items:
            role = attributes.get("role")
            if "sample" in attributes and not change.keeps_channels:
                continue
            if role in ("scale", "offset", "unittype") and change.gain is None:
                continue
            if role == "offset" and change.gain not in (None, 1):
                value = repr(float(value) * float(change.gain or 0) + 0)
            items.append((attributes, value))
        is_cut = not change.keeps_channels and len(items) < len(self.items)
        notes = ("the bands' GDAL metadata is left out, since they were merged",) * is_cut
        return type(self)(tuple(items), self.notes + notes)


def _band_metadata(document: bytes) -> BandMetadata:
    items = ElementTree.fromstring(document.rstrip(b"\0").decode(errors="replace"))
    return BandMetadata(
        tuple(
            (item.attrib, item.text or "")
            for item in items
            # These describe the old pixels and their coding.
            if not item.get("name", "").startswith("STATISTICS_")
            and item.get("domain") != "IMAGE_STRUCTURE"
        )
    )


def parsed_nodata(word: str, dtype: DType) -> float | None:
    """The sample that a text marks as missing, as GDAL reads it. Whole numbers stay exact."""
    text = word.strip().lower().replace(",", ".")
    if not text:
        return None
    # Microsoft's C library has its own words.
    text = "nan" if "nan" in text or "#ind" in text else text.replace("1.#inf", "inf")
    try:
        value = int(text) if text.removeprefix("-").isdecimal() else float(text)
    except ValueError:
        raise ValueError(f"its nodata value {word!r} is no number") from None
    if dtype.kind != "f" and math.isfinite(value):
        value = math.trunc(value)
    marker = gaps.as_sample(value, dtype)
    if marker is None and dtype.kind == "f":  # Beyond the type's range.
        return math.copysign(math.inf, value)
    return marker


def nodata(fields: ifd.Directory, dtype: DType) -> float | None:
    """The value that marks missing samples of a type."""
    if _NODATA not in fields:
        return None
    value = fields[_NODATA].value
    word = value.strip(b"\0").decode("latin-1") if isinstance(value, bytes) else str(value[0])
    return parsed_nodata(word, dtype)


def _with_missing_color(image: Image) -> Image:
    """GDAL's NODATA_VALUES marks the pixels at which every band has its value."""
    own: BandMetadata = image.extras["gdal"]
    words = next((text for tag, text in own.items if tag.get("name") == _MISSING_COLOR), "").split()
    if len(words) != channel_count(image) or image.channel_axis is None or image.mask is not None:
        return image
    color = np.array([parsed_nodata(word, image.array.dtype) for word in words], float)
    mask = pieces.mapped(lambda piece: (piece.array != color).any(axis=-1), image)
    rest = tuple(item for item in own.items if item[0].get("name") != _MISSING_COLOR)
    return with_extras(image.replace(mask=mask, nodata=None), gdal=BandMetadata(rest))


def attached(image: Image, fields: ifd.Directory) -> Image:
    """The image with its georeferencing and its bands' metadata."""
    if place := {tag: fields[tag] for tag in _PLACE if tag in fields}:
        image = with_extras(image, geo=Georeference(place))
    if _BANDS not in fields:
        return image
    try:
        return _with_missing_color(with_extras(image, gdal=_band_metadata(fields[_BANDS].value)))
    except ElementTree.ParseError:
        return with_notes(image, "damaged GDAL metadata is left out")


def fields_of(image: Image) -> ifd.Directory:
    """The tags for an image."""
    fields = dict(image.extras["geo"].fields) if "geo" in image.extras else {}
    if "gdal" in image.extras and image.extras["gdal"].items:
        root = ElementTree.Element("GDALMetadata")
        for attributes, value in image.extras["gdal"].items:
            ElementTree.SubElement(root, "Item", attributes).text = value
        fields[_BANDS] = ifd.text(ElementTree.tostring(root, "unicode"))
    if image.nodata is not None:
        fields[_NODATA] = ifd.text(str(image.nodata).removesuffix(".0"))
    return fields
