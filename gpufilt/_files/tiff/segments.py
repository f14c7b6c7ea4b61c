"""A large TIFF's strips and tiles, decoded and encoded a few at a time."""

import collections
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import tifffile

from gpufilt._base import deferred, spooling
from gpufilt._base.deferred import Box, Deferred
from gpufilt._base.typing import Array, Shape
from gpufilt._files.tiff import coding
from gpufilt._threads import get_threads

_KEPT_BYTES, _LARGEST_SEGMENT = 48 << 20, 128 << 20
_STRIP_BYTES = 256 << 10
_HORIZONTAL, _FLOATING = 2, 3


def _on_threads(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    if min(get_threads(), len(items)) < 2:
        return list(map(function, items))
    with ThreadPoolExecutor(get_threads()) as pool:
        return list(pool.map(function, items))


def _batches(items: Iterable[Any], size: int) -> Iterator[list[Any]]:
    remaining = iter(items)
    return iter(lambda: list(itertools.islice(remaining, size)), [])


class Decoder:
    """For the pages of one file or OME set. It keeps the latest segments, which halos ask for again."""

    def __init__(self) -> None:
        self._opener = functools.cache(spooling.opener)
        self._kept: collections.OrderedDict[tuple[Any, ...], Array] = collections.OrderedDict()
        self._kept_bytes = 0

    def _keep(self, key: tuple[Any, ...], segment: Array) -> None:
        self._kept[key] = segment
        self._kept_bytes += segment.nbytes
        while self._kept_bytes > _KEPT_BYTES and len(self._kept) > 1:
            self._kept_bytes -= self._kept.popitem(last=False)[1].nbytes

    def _decoded(self, page: Any, index: int, sides: Shape) -> Array:
        key, offset, count = page.keyframe, page.dataoffsets[index], page.databytecounts[index]
        if not (offset and count):  # A sparse file leaves out what holds nothing.
            return np.full(sides, key.nodata, key.dtype)
        with self._opener(page.parent.filehandle.path)() as file:
            file.seek(offset)
            data = file.read(count)
        try:
            tables = {"jpegtables": page.jpegtables, "jpegheader": key.jpegheader}
            return key.decode(data, index, **tables)[0]
        except Exception as error:  # Each codec has its own.
            raise ValueError(f"its data is damaged: {error}") from error

    def _segmented(self, pages: list[Any], sides: Shape) -> Deferred:
        key = pages[0].keyframe
        shape, grain = (len(pages), *key.shaped), (1, 1, *sides)
        counts = [-(-length // side) for length, side in zip(key.shaped, grain[1:], strict=True)]
        at_once = max(deferred.PART_BYTES // (math.prod(sides) * key.dtype.itemsize), 1)

        def name(cell: Box) -> tuple[Any, ...]:
            place = [span.start // side for span, side in zip(cell[1:], grain[1:], strict=True)]
            return id(pages[cell[0].start]), int(np.ravel_multi_index(place, counts))

        def fetch(box: Box) -> Array:
            def paste(cell: Box, segment: Array) -> None:
                part = deferred.common(box, cell)
                result[deferred.relative(part, box)] = segment[deferred.relative(part, cell)[2:]]

            def decode(cell: Box) -> Array:
                paste(cell, segment := self._decoded(pages[cell[0].start], name(cell)[1], sides))
                return segment

            result, missing = np.empty(deferred.lengths(box), key.dtype), []
            for cell in deferred.meeting(box, grain, shape):
                if name(cell) in self._kept:
                    paste(cell, self._kept[name(cell)])
                else:
                    missing.append(cell)
            for cells in _batches(missing, at_once):
                for cell, segment in zip(cells, _on_threads(decode, cells), strict=True):
                    self._keep(name(cell), segment)
            return result

        return Deferred(shape, key.dtype, fetch, grain)

    def _plain(self, page: Any, shape: Shape) -> Deferred:
        stored = page.keyframe.dtype.newbyteorder(page.parent.byteorder)
        if page.dataoffsets[0] + math.prod(shape) * stored.itemsize > page.parent.filehandle.size:
            raise ValueError("it is truncated")
        opened = self._opener(page.parent.filehandle.path)
        return spooling.in_file(opened, page.dataoffsets[0], shape, stored)

    def array(self, pages: list[Any], shape: Shape) -> Deferred | None:
        """The pages' samples, or None if they can only be read whole."""
        key = pages[0].keyframe
        is_cut = math.prod(shape) > len(pages) * key.size  # One directory stands for all planes.
        if any(page.keyframe.hash != key.hash for page in pages) or not key.size:
            return None
        for page in pages:
            self._opener(page.parent.filehandle.path)
        if key.is_final and all(page.is_contiguous for page in pages):
            if is_cut:
                return self._plain(key, shape)
            return deferred.stacked([self._plain(p, key.shape) for p in pages]).reshape(shape)
        plane = (
            (key.tilelength, key.tilewidth) if key.is_tiled else (key.rowsperstrip, key.imagewidth)
        )
        sides = (key.tiledepth if key.is_tiled else 1, *plane, key.shaped[-1])
        if is_cut or math.prod(sides) * key.dtype.itemsize > _LARGEST_SEGMENT:
            return None
        key.decode  # noqa: B018  # It is made on first use, which threads must not race for.
        return self._segmented(pages, sides).reshape(shape)


def _encoded(options: dict[str, Any], segment: Array) -> bytes:
    """`segment` has rows, columns and samples."""
    if tile := options.get("tile"):
        missing = [(0, side - length) for side, length in zip(tile, segment.shape, strict=False)]
        segment = np.pad(segment, [*missing, (0, 0)])
    if segment.dtype == bool:
        segment = np.packbits(segment, axis=1)
    segment = np.ascontiguousarray(segment, segment.dtype.newbyteorder("<"))
    if options.get("predictor"):
        kind = _FLOATING if segment.dtype.kind == "f" else _HORIZONTAL
        segment = tifffile.TIFF.PREDICTORS[kind](segment, axis=-2)
    compression = options["compression"]
    if compression == coding.NONE:
        return bytes(segment.data)
    # PackBits starts afresh in each row.
    by_rows = {"axis": -2} if compression == coding.PACKBITS else {}
    return bytes(tifffile.TIFF.COMPRESSORS[compression](segment, **by_rows))


def streamed(array: Deferred, options: dict[str, Any]) -> dict[str, Any]:
    """The arguments with which tifffile writes a deferred array, given those for one in memory."""
    layout = options.get("planarconfig")
    *_, height, width = array.shape[: -1 if layout == "contig" else None]
    samples = array.shape[-1] if layout == "contig" else 1
    pages = array.reshape(
        -1, array.shape[-3] if layout == "separate" else 1, height, width, samples
    )
    row_bytes = width * samples * array.itemsize
    strip_bytes = deferred.PART_BYTES if options["compression"] == coding.NONE else _STRIP_BYTES
    rows, columns = options.get("tile") or (min(max(strip_bytes // row_bytes, 1), height), width)
    band = rows * max(deferred.PART_BYTES // (rows * row_bytes), 1)
    at_once = max(deferred.PART_BYTES // (rows * columns * samples * array.itemsize), 1)
    encode = functools.partial(_encoded, options)

    def in_band(rows_of_plane: Array) -> Iterator[bytes]:
        pixels = deferred.gathered(rows_of_plane)
        cells = deferred.boxes(deferred.whole(pixels.shape[:2]), (rows, columns))
        for some in _batches(cells, at_once):
            yield from _on_threads(encode, [pixels[cell] for cell in some])

    def segments() -> Iterator[bytes]:
        for page in pages:
            # The planes are computed side by side, and stored one after another.
            held = spooling.held(page.transpose((1, 2, 0, 3))) if len(page) > 1 else None
            for plane in page if held is None else held.transpose((2, 0, 1, 3)):
                for top in range(0, height, band):
                    yield from in_band(plane[top : top + band])

    strips = {} if options.get("tile") else {"rowsperstrip": rows}
    return options | strips | {"data": segments(), "shape": array.shape, "dtype": array.dtype}
