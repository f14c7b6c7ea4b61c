"""Reads a TIFF's images, with the meaning of each axis and sample taken from that image's own tags."""

import dataclasses
import logging
import math
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from gpufilt._base import deferred
from gpufilt._base.typing import Array
from gpufilt._files import depth, gaps, jpeg2000_header, palette, pieces
from gpufilt._files.image import (
    Color,
    Image,
    Reading,
    spatial_shape,
    unpremultiplied,
    with_extras,
    with_notes,
)
from gpufilt._files.metadata import exif, ifd
from gpufilt._files.metadata.orientation import upright
from gpufilt._files.tiff import coding, colorspaces, geo, imagej, lerc, ome, structure, tags
from gpufilt._files.tiff.coding import Coding
from gpufilt._files.tiff.segments import Decoder
from gpufilt._files.tiff.structure import Series

_COLORS: dict[int, Color] = {
    coding.MINISWHITE: "gray",
    coding.MINISBLACK: "gray",
    coding.PALETTE: "gray",
    coding.RGB: "rgb",
    coding.SEPARATED: "cmyk",
    colorspaces.YCBCR: "ycbcr",
    colorspaces.CIELAB: "lab",
    colorspaces.ICCLAB: "lab",
}
_PREMULTIPLIED, _STRAIGHT = 1, 2
_APERIO_YCBCR = 33003  # Whatever its photometric tag says.
_JPEG, _JPEG_2000 = (6, 7, 33007, 34892), (_APERIO_YCBCR, 33004, 33005, 34712)
_COMMON_DIALECTS = ("generic", "shaped", "imagej", "ome")

# tifffile objects to usual spellings of nodata, which is parsed here anyway.
logging.getLogger("tifffile").addFilter(lambda record: "GDAL_NODATA" not in record.getMessage())


def _is_converted_by_its_codec(page: Any) -> bool:
    """Whether YCbCr is decoded as RGB. OpenJPEG does that just where the chroma is subsampled."""
    if page.compression in _JPEG_2000:
        return jpeg2000_header.is_subsampled(colorspaces.first_bytes(page))
    return page.compression in _JPEG and page.planarconfig == 1 and not page.extrasamples


def _stored(series: Series, decoder: Decoder | None) -> Array:
    """Deferred if there is a decoder that can take the pages apart."""
    array = decoder and decoder.array(series.pages, series.shape)
    return series.read() if array is None else array


def _samples(series: Series, fields: ifd.Directory, decoder: Decoder | None) -> tuple[Array, str]:
    """All pages in one array, with the samples last, and the letters of the page axes."""
    key, axes, factors = series.key, series.axes, (1, 1)
    if key.dtype is None:
        raise ValueError(f"its samples of {key.bitspersample} bits have no supported type")
    if key.photometric == colorspaces.YCBCR and key.compression not in _JPEG + _JPEG_2000:
        factors = colorspaces.subsampling(key, fields)
    if factors == (1, 1):
        array = _stored(series, decoder)
    else:
        pages = [colorspaces.upsampled(page, *factors) for page in series.pages]
        array = np.stack(pages).reshape(series.shape)
    if array.shape != series.shape:
        raise ValueError("it is truncated")
    if "Y" not in axes or "X" not in axes:
        array, axes = array.reshape(-1, *key.shape), "I" + key.axes
    # tifffile's callers may name the samples of a pixel anything.
    if key.samplesperpixel > 1 and "S" not in axes and axes[-1] != "X":
        axes = axes[:-1] + "S"
    order = sorted(range(len(axes)), key=lambda index: "YXS".find(axes[index]))
    letters = [axes[index] for index in order if axes[index] not in "YXS"]
    array = deferred.contiguous(array.transpose(order))
    array = array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))
    return array, "".join(x if x in "TZC" else "I" for x in letters)


def _palette(fields: ifd.Directory) -> Array:
    if tags.COLOR_MAP not in fields:
        raise ValueError("it has indices, but no palette")
    colors = np.array(fields[tags.COLOR_MAP].value, np.uint16).reshape(3, -1).T
    if colors.max() < 256:  # Early writers did not scale their colours to 16 bits.
        return colors.astype(np.uint8)
    is_8_bit = not (colors % 257).any() or not (colors % 256).any()
    return (colors >> 8).astype(np.uint8) if is_8_bit else colors


@pieces.pixelwise
def _in_rgb(image: Image, photometric: int, fields: ifd.Directory) -> Image:
    stored, others = image.array[..., :3], image.array[..., 3:]
    if image.color == "lab":
        colors = colorspaces.lab_to_srgb(stored, photometric, fields)
        image = with_notes(
            image.replace(icc_profile=None), "Lab is written as sRGB, unless it is read raw"
        )
    else:
        colors = colorspaces.ycbcr_to_rgb(stored, fields)
    present = gaps.present(image)
    return image.replace(
        array=np.concatenate([colors, others.astype(colors.dtype)], axis=-1),
        color="rgb",
        nodata=None,
        mask=None if present is None else present.any(axis=-1),
    )


def _interpreted(image: Image, series: Series, fields: ifd.Directory, raw: bool) -> Image:
    """Stored samples as colours that run up from black, unless they are wanted raw."""
    key, own = series.key, Coding.of(series.key, raw)
    array, bits = image.array, key.bitspersample
    if array.dtype.kind == "u" and isinstance(bits, int):
        image = depth.as_counts(image, 2**bits - 1)
    if key.extrasamples[-1:] == (_PREMULTIPLIED,) and image.alpha:
        image = pieces.pixelwise(unpremultiplied)(image)
    if series.kind in ("imagej", "ome") and tags.COLOR_MAP in fields:
        # A lookup table for display: the samples are measurements, and no indices.
        own = dataclasses.replace(own, fields={tags.COLOR_MAP: fields[tags.COLOR_MAP]})
    elif key.photometric == coding.PALETTE:
        image = image.replace(
            array=image.array.astype(np.uint8) if bits == 1 else image.array,
            palette=_palette(fields),
        )
        image = image if raw else with_notes(palette.expanded(image), palette.AS_COLORS)
    elif key.photometric == coding.MINISWHITE and array.dtype.kind == "f":
        # Floats are measurements, with no greatest value to count down from.
        own = dataclasses.replace(own, is_raw=True, label="the tag that shows zero as white")
    elif key.photometric == coding.MINISWHITE and not raw:
        image = coding.inverted(image)
    elif image.color == "ycbcr" and _is_converted_by_its_codec(key):
        image = image.replace(color="rgb")
    elif image.color in ("lab", "ycbcr"):
        if array.dtype.kind not in "iu" or bits not in (8, 16):
            raise ValueError(f"its {key.photometric.name} samples must have 8 or 16 bits")
        if not raw:
            image = _in_rgb(image, key.photometric, fields)
        elif key.photometric == colorspaces.CIELAB:
            image = image.replace(
                array=deferred.mapped(colorspaces.signed_lab, array.ndim - 1, image.array)
            )
        kept = {tag: fields[tag] for tag in colorspaces.YCBCR_TAGS if tag in fields}
        own = dataclasses.replace(own, fields=kept if image.color == "ycbcr" else {})
    return with_extras(image, coding=own)


def _with_dialect(
    image: Image, series: Series, fields: ifd.Directory
) -> tuple[Image, ifd.Directory]:
    """The image with what its description says, and the tags that remain to be kept."""
    key, rest = series.key, dict(fields)
    if series.kind not in _COMMON_DIALECTS:
        note = f"the metadata of the {series.kind.upper()} format is left out"
        return with_notes(image, note), tags.without_vendors(fields)
    first = key.description
    if first.startswith(("ImageJ=", "SCIFIO=")) or key.is_ome or first == key.shaped_description:
        del rest[tags.DESCRIPTION]
    if series.kind == "shaped":
        entries = structure.shaped_metadata(key)
        durations, loop = entries.get("durations"), entries.get("loop")
        image = image.replace(durations=durations and tuple(durations), loop=loop)
        ours = ("shape", "axes", "truncated", "durations", "loop")
        if entries := {name: value for name, value in entries.items() if name not in ours}:
            image = with_extras(image, shaped=tags.Shaped(entries))
    elif series.kind == "imagej":
        image = imagej.attached(image, fields[tags.DESCRIPTION].value, key.parent.imagej_metadata)
    elif series.kind == "generic" and (key.is_ome or key.is_imagej):
        name = "OME-XML" if key.is_ome else "ImageJ description"
        image = with_notes(image, f"its {name} does not describe its pages, and is left out")
    return image, rest


def _image(series: Series, mask: Series | None, raw: bool, decoder: Decoder | None) -> Image:
    key = series.key
    fields, is_damaged = structure.fields_of(key)
    if key.photometric not in _COLORS:
        kind = getattr(key.photometric, "name", key.photometric)
        raise ValueError(f"its colour space {kind} is not supported")
    nodata = None
    if key.dtype is not None:
        nodata = geo.nodata(fields, key.dtype)
        key.nodata = nodata or 0  # For the blocks that a sparse file leaves out.
    if key.compression == lerc.COMPRESSION:
        lerc.keep_masks(series.pages)
    array, page_axes = _samples(series, fields, decoder)
    has_channels = array.ndim > 2 + len(page_axes)
    alpha = has_channels and key.extrasamples[-1:] in ((_PREMULTIPLIED,), (_STRAIGHT,))
    color = "ycbcr" if key.compression == _APERIO_YCBCR else _COLORS[key.photometric]
    if not has_channels or array.shape[-1] - alpha < {"gray": 1, "cmyk": 4}.get(color, 3):
        color = "gray"
    image = Image(array, -1 if has_channels else None, color, alpha, page_axes, nodata=nodata)
    if mask is not None:
        image.mask = _stored(mask, decoder).reshape(spatial_shape(image)).astype(bool)
    image, rest = _with_dialect(image, series, fields)
    image = _interpreted(tags.attached(image, key, rest), series, fields, raw)
    image = with_notes(image, *["damaged EXIF tags are left out"] * is_damaged)
    turn = fields.get(exif.ORIENTATION)
    if "geo" not in image.extras:
        return upright(image, turn.value[0] if turn and turn.value else None)
    # Map coordinates count the stored rows and columns, so these stay, and so does the tag.
    place = image.extras["geo"].fields | ({exif.ORIENTATION: turn} if turn else {})
    return with_extras(image, geo=geo.Georeference(place))


def _with_masks(series: list[Series]) -> list[tuple[Series, Series | None]]:
    pairs: list[tuple[Series, Series | None]] = []
    for one in series:
        if not one.is_mask:
            pairs.append((one, None))
        elif pairs and pairs[-1][1] is None and _pixel_count(pairs[-1][0]) == math.prod(one.shape):
            pairs[-1] = pairs[-1][0], one
        else:
            raise ValueError("it has a mask that fits none of its pages")
    return pairs


def _pixel_shape(series: Series) -> tuple[int, ...]:
    return tuple(n for n, letter in zip(series.shape, series.axes, strict=True) if letter != "S")


def _pixel_count(series: Series) -> int:
    return math.prod(_pixel_shape(series))


def read(path: Path, how: Reading) -> list[Image]:
    with tifffile.TiffFile(path) as tiff:
        if not tiff.pages:
            raise ValueError("it is truncated")
        how.check_size((tiff.pages.first.imagelength, tiff.pages.first.imagewidth))
        found = structure.of(tiff)
        pairs = _with_masks(found.series)
        total = sum(_pixel_count(series) for series, _ in pairs)
        size = sum(math.prod(s.shape) * getattr(s.key.dtype, "itemsize", 0) for s, _ in pairs)
        decoder = Decoder() if how.defers(size) else None
        planes = ((series.key.imagelength, series.key.imagewidth) for series, _ in pairs)
        how.check_size(
            _pixel_shape(pairs[0][0]) if len(pairs) == 1 else (total,),
            page=max(planes, key=math.prod) if decoder else None,
        )
        images = [_image(series, mask, how.raw, decoder) for series, mask in pairs]
        files = [
            frozenset(Path(page.parent.filehandle.path) for page in series.pages)
            for series, _ in pairs
            if series.kind == "ome"
        ]
        for index, part in enumerate(ome.split(tiff.ome_metadata, files) if files else ()):
            images[index] = with_extras(images[index], ome=part)
    notes = ["a TIFF's overviews and thumbnails are left out"] * found.has_overviews
    return [with_notes(image, *notes) for image in images]
