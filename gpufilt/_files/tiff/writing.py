"""Writes TIFF through tifffile, and then amends the tags that it will not write."""

import json
import os
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import tifffile

from gpufilt._base import deferred
from gpufilt._base.typing import Array
from gpufilt._files import depth, stacks
from gpufilt._files.image import (
    COLOR_CHANNELS,
    Encoding,
    Image,
    channel_count,
    frames,
    spatial_shape,
)
from gpufilt._files.metadata import ifd
from gpufilt._files.tiff import coding, colorspaces, geo, imagej, ome, segments, tags
from gpufilt._files.tiff.coding import Coding

_WIDTH, _BITS, _COMPRESSION, _PHOTOMETRIC, _SAMPLES, _PLANAR, _EXTRA = (
    256,
    258,
    259,
    262,
    277,
    284,
    338,
)
_PHOTOMETRICS = {"gray": coding.MINISBLACK, "rgb": coding.RGB, "cmyk": coding.SEPARATED}
_PHOTOMETRICS |= {"lab": colorspaces.CIELAB, "ycbcr": colorspaces.YCBCR}
_STRAIGHT_ALPHA, _MASK = 2, 4
BIG_NAMES, VENDORS_NAMES = ("btf", "tf8", "tf2"), ("lsm", "svs", "stk", "ndpi", "scn", "qptiff")
_CLASSIC_LIMIT = 2**32 - 2**25


class _Pages(NamedTuple):
    """One call of tifffile's `write`, and the tags to set afterwards on each of its pages."""

    data: Any
    length: int
    options: dict[str, Any]
    amendments: ifd.Directory


def _shorts(*values: int) -> ifd.Field:
    return ifd.Field(ifd.SHORT, values)


def _packed_bits(image: Image) -> int | None:
    """The bits of samples that fill no whole type. ImageJ could not read a stack of them."""
    maximum = depth.counts_maximum(image) or 0
    is_whole = maximum > 1 and not maximum & (maximum + 1) and "imagej" not in image.extras
    return maximum.bit_length() if is_whole else None


def _coding(image: Image) -> Coding:
    own: Coding = image.extras.get("coding", Coding())
    return own


def _is_planar(image: Image) -> bool:
    is_packed = _packed_bits(image) is not None
    return (
        _coding(image).is_planar
        and channel_count(image) > 1
        and not (is_packed or "imagej" in image.extras)
    )


def _color_map(image: Image, bits: int) -> ifd.Field:
    colors = image.palette[: 2**bits, :3].astype(np.uint16) * (
        257 if image.palette.itemsize == 1 else 1
    )
    return _shorts(*np.pad(colors, [(0, 2**bits - len(colors)), (0, 0)]).T.ravel().tolist())


def _in_its_dialects_type(image: Image) -> Image:
    if image.array.dtype == bool and "imagej" in image.extras:  # Its binary images are 0 and 255.
        return image.replace(
            array=deferred.mapped(lambda x: x * np.uint8(255), image.array.ndim, image.array)
        )
    if image.array.dtype == np.float16 and image.extras.keys() & {"imagej", "ome"}:
        return image.replace(array=image.array.astype(np.float32))
    return image


def _stored(image: Image) -> tuple[Image, int, ifd.Directory]:
    """The image in the samples that the file holds, their interpretation, and its tags."""
    own, dtype, photometric = (
        _coding(image),
        image.array.dtype,
        _PHOTOMETRICS[image.color or "gray"],
    )
    fields = dict(own.fields) if image.color in ("gray", "ycbcr") else {}
    if image.palette is not None:
        fields[tags.COLOR_MAP] = _color_map(image, _packed_bits(image) or 8 * dtype.itemsize)
    if tags.COLOR_MAP in fields:
        levels = 2 ** (_packed_bits(image) or 8 * image.array.itemsize)
        if image.array.dtype.kind == "u" and fields[tags.COLOR_MAP].length == 3 * levels:
            photometric = coding.PALETTE
    elif image.color == "gray" and own.photometric == coding.MINISWHITE:
        if own.is_raw or dtype.kind != "f":
            image, photometric = image if own.is_raw else coding.inverted(image), coding.MINISWHITE
    elif image.color == "lab" and own.photometric == colorspaces.ICCLAB:
        photometric = colorspaces.ICCLAB
    elif image.color == "lab" and dtype.kind == "i" and dtype.itemsize in (2, 4):
        image = image.replace(
            array=deferred.mapped(colorspaces.packed_lab, image.array.ndim - 1, image.array)
        )
    return image, photometric, fields


def _extra_samples(image: Image) -> tuple[int, ...]:
    count = channel_count(image) - COLOR_CHANNELS[image.color or "gray"]
    own = _coding(image).extra_samples
    kinds = own if len(own) == count else (0,) * count
    return (*kinds[:-1], _STRAIGHT_ALPHA * image.alpha) if count else ()


def _compressed(image: Image, encoding: Encoding) -> dict[str, Any]:
    own, dtype = _coding(image), image.array.dtype
    compression = own.chosen_compression(encoding.compression, image)
    is_predictable = dtype.kind == "f" or (dtype.kind in "iu" and dtype.itemsize <= 4)
    has_predictor = (
        own.has_predictor and is_predictable and compression not in (coding.NONE, coding.PACKBITS)
    )
    return {"compression": compression, "predictor": has_predictor, "tile": own.tile}


def _fax_coded(pages: _Pages) -> _Pages:
    """tifffile takes strips that are coded already, if it is told of a compression that it knows."""
    array, compression = pages.data, pages.options["compression"]
    if compression not in coding.FAX:
        return pages
    strips = (coding.fax_strip(page, compression) for page in array.reshape(-1, *array.shape[-2:]))
    options = {"shape": array.shape, "dtype": bool, "rowsperstrip": array.shape[-2], "tile": None}
    return pages._replace(
        data=strips,
        options=pages.options | options | {"compression": coding.DEFLATE},
        amendments=pages.amendments | {_COMPRESSION: _shorts(compression)},
    )


def _pixel_pages(image: Image, encoding: Encoding, described: ifd.Directory) -> _Pages:
    """`described` are tags for every page."""
    image, photometric, fields = _stored(image)
    array, extra, bits = image.array, _extra_samples(image), _packed_bits(image)
    options = _compressed(image, encoding) | tags.resolution_of(image)
    options |= {"iccprofile": image.icc_profile, "photometric": photometric}
    amendments: ifd.Directory = {}
    if bits:  # tifffile compresses no packed samples, so it is given their bytes as a grey picture.
        samples, rows = depth.stored_samples(image, 2**bits - 1), len(image.page_axes) + 1
        array = deferred.mapped(
            lambda part: coding.packed(part.reshape(*part.shape[:rows], -1), bits), rows, samples
        )
        amendments = {
            _WIDTH: ifd.Field(ifd.LONG, spatial_shape(image)[-1:]),
            _BITS: _shorts(*[bits] * channel_count(image)),
            _SAMPLES: _shorts(channel_count(image)),
            _PLANAR: _shorts(1),
        } | ({_EXTRA: _shorts(*extra)} if extra else {})
        options |= {"predictor": False, "tile": None}
    elif image.channel_axis is not None:
        array = np.moveaxis(array, -1, -3) if _is_planar(image) else array
        options["planarconfig"] = "separate" if _is_planar(image) else "contig"
        options["extrasamples"] = extra or None
    if photometric == coding.PALETTE and not (bits or extra):
        options["colormap"] = np.reshape(fields.pop(tags.COLOR_MAP).value, (3, -1))
    elif bits or photometric == coding.PALETTE:
        options["photometric"], amendments[_PHOTOMETRIC] = coding.MINISBLACK, _shorts(photometric)
    fields |= described | geo.fields_of(image)
    amendments |= {tag: fields.pop(tag) for tag in ifd.POINTERS if tag in fields}
    options["extratags"] = _extratags(fields, once=False)
    return _fax_coded(_Pages(array, len(frames(image)), options, amendments))


def _extratags(fields: ifd.Directory, *, once: bool) -> list[tuple[Any, ...]]:
    return [(tag, f.type, f.length, f.value, once) for tag, f in fields.items() if len(f.value)]


def _mask_pages(image: Image, is_shaped: bool) -> _Pages:
    options = {"photometric": _MASK, "subfiletype": _MASK, "compression": coding.DEFLATE}
    options |= {"tile": _coding(image).tile, "metadata": {} if is_shaped else None}  # type: ignore[dict-item]
    return _Pages(image.mask.astype(bool), len(frames(image)), options, {})


def _needs_shape(image: Image) -> bool:
    """Whether plain pages would not tell all."""
    is_lone_page = image.page_axes == "I" and len(image.array) == 1
    return bool(
        image.page_axes not in ("", "I")
        or is_lone_page
        or image.durations
        or "shaped" in image.extras
    )


def _shaped(image: Image, pages: _Pages, description: bytes | None) -> _Pages:
    """With tifffile's own description of the axes, after the image's if it has one."""
    axes = image.page_axes + (
        "SYX" if _is_planar(image) else "YX" + "S" * (image.channel_axis is not None)
    )
    entries = dict(image.extras["shaped"].entries) if "shaped" in image.extras else {}
    entries |= {"axes": axes}
    entries |= {"durations": list(image.durations), "loop": image.loop} if image.durations else {}
    if not _packed_bits(image):
        return pages._replace(
            options=pages.options | {"metadata": entries, "description": description}
        )
    own = json.dumps({"shape": image.array.shape, **entries})
    return pages._replace(options=pages.options | {"description": own})


def _series(
    image: Image, encoding: Encoding, is_shaped: bool, header: bytes | None
) -> Iterator[_Pages]:
    """`header` is a description that stands for the whole file."""
    described = tags.fields_of(image)
    is_plain = not (is_shaped or header or "ome" in image.extras)
    if is_plain and image.mask is not None and image.page_axes:  # Each page has its mask after it.
        for page in stacks.pages(image):
            yield from _series(page, encoding, False, None)
        return
    own = None if is_plain else described.pop(tags.DESCRIPTION, None)
    software = tags.SOFTWARE in described
    pages = _pixel_pages(image, encoding, described)
    pages.options.update(metadata=None, description=header, software=False if software else None)
    if header and "imagej" in image.extras:
        pages.options["extratags"] += _extratags(imagej.fields_of(image), once=True)
    yield _shaped(image, pages, own and own.value) if is_shaped else pages
    if image.mask is not None and not header:
        yield _mask_pages(image, is_shaped)


def _amend(file: BinaryIO, amendments: list[ifd.Directory]) -> None:
    """Put a new directory for each amended page at the file's end, and link it in."""

    def read(offset: int, length: int) -> bytes:
        file.seek(offset)
        return file.read(length)

    parser = ifd.Parser(read)
    link, at = parser.layout.offset.size, parser.first
    for changes in amendments:
        following = parser.next_after(at)
        if changes:
            fields = parser.directory(at) | changes
            serializer = ifd.Serializer(parser.layout, file.seek(0, os.SEEK_END))
            at = serializer.add(fields, following)
            file.write(serializer.data)
            file.seek(link)
            file.write(parser.layout.offset.pack(at))
        link, at = parser.link_at(at), following


def _header(images: list[Image]) -> tuple[bytes | None, list[str]]:
    if any("ome" in image.extras for image in images):
        header = ome.description(images, list(map(_is_planar, images)))
        return header, [] if header else ["its OME-XML is left out: OME has no such type or axes"]
    if len(images) == 1 and "imagej" in images[0].extras:
        return imagej.description(images[0]), []
    return None, []


def write(file: BinaryIO, images: list[Image], encoding: Encoding) -> list[str]:
    images = [_in_its_dialects_type(part) for image in images for part in stacks.unstacked(image)]
    header, notes = _header(images)
    if encoding.extension in VENDORS_NAMES:
        notes.append(
            f".{encoding.extension} is written as a plain TIFF, which its vendor's programs may not open"
        )
    first = images[0]
    is_bare = first.mask is None and not (first.exif or geo.fields_of(first))
    is_shaped = not header and (any(map(_needs_shape, images)) or (len(images) == 1 and is_bare))
    calls = [
        pages
        for index, image in enumerate(images)
        for pages in _series(image, encoding, is_shaped, None if index else header)
    ]
    if header and any(image.mask is not None for image in images):
        notes.append("OME-TIFF and ImageJ's TIFF are written without a mask of missing pixels")
    for image in images:
        own = _coding(image)
        if not encoding.compression and own.chosen_compression(None, image) != own.compression:
            name = tifffile.COMPRESSION(own.compression).name
            notes.append(f"TIFF is compressed with deflate in place of {name}")
    amendments = [pages.amendments for pages in calls for _ in range(pages.length)]
    is_compressed = any(pages.options["compression"] != coding.NONE for pages in calls)
    size = sum(image.array.nbytes for image in images) * (1.5 if is_compressed else 1)
    is_large = size + len(amendments) * 1024 > _CLASSIC_LIMIT
    # ImageJ reads no BigTIFF. Its large stacks have one directory, and then all their planes.
    is_cut = (
        is_large
        and "imagej" in first.extras
        and not (is_compressed or any(amendments) or _coding(first).tile)
    )
    rest: Array = ()
    if is_cut:
        planes = calls[0].data.reshape(-1, *calls[0].data.shape[len(first.page_axes) :])
        calls, rest = [calls[0]._replace(data=planes[0])], planes[1:]
    is_big = not is_cut and (is_large or _coding(first).is_big or encoding.extension in BIG_NAMES)
    with tifffile.TiffWriter(
        file, bigtiff=is_big, byteorder="<", ome=False, shaped=is_shaped
    ) as writer:
        for pages in calls:
            if deferred.is_deferred(pages.data):
                writer.write(**segments.streamed(pages.data, pages.options))
            else:
                writer.write(pages.data, **pages.options)
    file.seek(0, os.SEEK_END)
    file.writelines(np.asarray(plane, plane.dtype.newbyteorder("<")).tobytes() for plane in rest)
    if any(amendments):
        _amend(file, amendments)
    return notes
