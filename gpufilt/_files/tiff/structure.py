"""Sorts a TIFF's directories into images, masks and overviews."""

import functools
import json
import math
import os
from collections.abc import Callable
from typing import Any, BinaryIO, NamedTuple

from gpufilt._base.typing import Array, Shape
from gpufilt._files.metadata import ifd
from gpufilt._files.tiff import integrity

_UNDESCRIBED = ("generic", "uniform")
_ACCESSORIES = ("Thumbnail", "Label", "Macro", "Map")
_DATA_TAGS = (273, 279, 324, 325)


class Series(NamedTuple):
    """One page, or several that a description ties together. `kind` names its dialect."""

    kind: str
    pages: list[Any]
    shape: Shape
    axes: str
    read: Callable[[], Array]

    @property
    def key(self) -> Any:
        """The page whose tags speak for all."""
        return self.pages[0].keyframe

    @property
    def is_mask(self) -> bool:
        """Whether it marks the valid pixels of the image before it."""
        return bool(self.key.is_mask or self.key.photometric == 4)


class Structure(NamedTuple):
    """The images and masks at full resolution, in order, and whether there are smaller copies."""

    series: list[Series]
    has_overviews: bool


def _parser(file: BinaryIO) -> ifd.Parser:
    size = os.fstat(file.fileno()).st_size

    def read(offset: int, length: int) -> bytes:
        if offset + length > size:
            raise ValueError("it is truncated")
        file.seek(offset)
        return file.read(length)

    return ifd.Parser(read)


def fields_of(page: Any) -> tuple[ifd.Directory, bool]:
    """A page's tags, and whether EXIF's are damaged. A value beyond the file's end is an error."""
    with open(page.parent.filehandle.path, "rb") as file:
        parser = _parser(file)
        return parser.directory(page.offset), parser.is_damaged


def _plain_stack(tiff: Any) -> Series | None:
    """Pages whose tags are all the same, which are far quicker to read together."""
    (series, *others), first = tiff.series, tiff.pages.first
    if others or series.is_pyramidal or first.subifds or first.is_reduced or first.is_mask:
        return None
    pages = list(series.pages)
    with open(tiff.filehandle.path, "rb") as file:
        parser = _parser(file)
        own = parser.directory(first.offset, _DATA_TAGS)
        is_same = all(parser.directory(page.offset, _DATA_TAGS) == own for page in pages)
    is_whole = is_same and len(pages) == len(tiff.pages)
    return _together(series)._replace(kind="generic") if is_whole else None


def _alone(page: Any) -> Series:
    integrity.check_data(page)
    return Series("generic", [page], page.shape, page.axes, page.asarray)


def _together(series: Any) -> Series:
    # A contiguous stack may have one directory. Reading it notices if it is cut short.
    for page in [series.keyframe] if series.is_truncated else series.pages:
        integrity.check_data(page)
    # The first page then stands for all. tifffile's pages take 5 kB each, however few their pixels.
    is_one_block = series.kind in ("shaped", "imagej") and series.dataoffset is not None
    pages = [series.keyframe] if series.is_truncated or is_one_block else list(series.pages)
    return Series(series.kind, pages, series.shape, series.axes, series.asarray)


def shaped_metadata(page: Any) -> dict[str, Any]:
    """What tifffile's own description of a page says."""
    description = page.shaped_description or ""
    try:
        return dict(json.loads(description))
    except ValueError:
        return {}


def _check_declared(tiff: Any, series: list[Any]) -> None:
    first = tiff.pages.first
    if tiff.is_imagej and series[0].kind != "ome":
        facts = tiff.imagej_metadata
        planes = math.prod(max(facts.get(axis, 1), 1) for axis in ("slices", "frames"))
        planes *= max(facts.get("channels", 1), 1) if first.samplesperpixel == 1 else 1
        planes = max(planes, facts.get("images", 1) if first.samplesperpixel == 1 else 1)
        found = series[0].size // first.size if series[0].kind == "imagej" else len(tiff.pages)
        if series[0].kind == "imagej" and not series[0].is_truncated:
            found = min(found, len(tiff.pages))
        integrity.check_planes(planes, found)
    for one in series if tiff.is_shaped else ():
        key, shape = one.keyframe, tuple(shaped_metadata(one.keyframe).get("shape", ()))
        # Other programs copy the description into crops, of which it says nothing.
        if shape[-len(key.shape) :] == key.shape:
            found = one.size // key.size if one.kind == "shaped" else len(tiff.pages)
            integrity.check_planes(math.prod(shape) // key.size, found)


def _full_pages(tiff: Any) -> list[Any]:
    tiff.pages.useframes = False  # A frame borrows another page's tags, whatever its own say.
    return [tiff.pages.get(index, aspage=True) for index in range(len(tiff.pages))]


def _is_accessory(series: Any) -> bool:
    """Slide scanners do not mark all of their small pictures as reduced."""
    is_named_so = series.kind not in ("ome", "shaped") and series.name in _ACCESSORIES
    return bool(is_named_so or series.keyframe.is_reduced or series.keyframe.is_subifd)


def of(tiff: Any) -> Structure:
    """The structure of a complete file."""
    integrity.check_chain(tiff)
    if tiff.is_ome or tiff.is_imagej:  # These say more than the dialects that tifffile tries first.
        tiff.is_shaped = tiff.is_mmstack = False
    described = tiff.series
    _check_declared(tiff, described)
    kind, first = described[0].kind, tiff.pages.first
    if kind in _UNDESCRIBED and (stack := _plain_stack(tiff)):
        return Structure([stack], False)
    # tifffile guesses stacks and pyramids from sizes alone, so plain pages are taken one by one.
    if kind in _UNDESCRIBED or (
        kind == "imagej" and len(tiff.pages) * first.size > described[0].size
    ):
        pages = _full_pages(tiff)
        full = [page for page in pages if not page.is_reduced] or pages[:1]
        has_overviews = len(full) < len(pages) or any(page.subifds for page in pages)
        return Structure(list(map(_alone, full)), has_overviews)
    full = [series for series in described if not _is_accessory(series)] or described[:1]
    series = list(map(_together, full))
    if kind == "ome":
        taken = {page.index for one in series for page in one.pages if page.parent is tiff}
        page_at = functools.partial(tiff.pages.get, aspage=True)
        others = (page_at(index) for index in range(len(tiff.pages)) if index not in taken)
        series += [_alone(page) for page in others if not page.is_reduced]
    return Structure(series, len(full) < len(described) or any(s.is_pyramidal for s in described))
