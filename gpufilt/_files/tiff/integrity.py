"""Finds incomplete files. tifffile reads what it can of one, and only logs the rest."""

import math
from typing import Any

from gpufilt._files.tiff import geo


def check_chain(tiff: Any) -> None:
    """Refuse a list of pages that does not end."""
    len(tiff.pages)
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    link = tiff.filehandle.read(tiff.tiff.offsetsize)
    if any(link) or len(link) < tiff.tiff.offsetsize:
        raise ValueError("it is truncated")


def check_data(page: Any) -> None:
    """Refuse a page that lacks some of its strips or tiles."""
    if page is None:
        raise ValueError("it is incomplete: its metadata names planes or files that are not there")
    key, offsets, counts = page.keyframe, page.dataoffsets, page.databytecounts
    if max(map(sum, zip(offsets, counts, strict=False)), default=0) > page.parent.filehandle.size:
        raise ValueError("it is truncated")
    if key.is_contiguous and key.photometric != 6:
        is_whole = all(offsets) and not 0 < sum(counts) < key.nbytes
    else:
        # GDAL and slide scanners leave out blocks that hold nothing.
        may_be_sparse = key.is_tiled or any(tag in key.tags for tag in geo.TAGS)
        is_whole = min(len(offsets), len(counts)) >= math.prod(key.chunked)
        is_whole = is_whole and (may_be_sparse or (all(offsets) and all(counts)))
    if not is_whole:
        raise ValueError("it is incomplete: some of its strips or tiles were never written")


def check_planes(declared: int, found: int) -> None:
    """Refuse a file with fewer planes than its description promises."""
    if found < declared:
        raise ValueError(f"it is truncated: it declares {declared:,} planes, and holds {found:,}")
