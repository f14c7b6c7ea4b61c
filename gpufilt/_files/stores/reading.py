"""Opens arrays lazily. None is ever in memory as a whole, so the pixel limit applies to a chunk."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gpufilt._base.optional import optional
from gpufilt._files.image import Image, Reading, check_size, with_extras
from gpufilt._files.metadata.change import Metadata
from gpufilt._files.stores import conventions, ngff, nodes
from gpufilt._files.stores.conventions import Attributes, Dimensions
from gpufilt._files.stores.layout import Layout
from gpufilt._graph.placement import Span


@dataclasses.dataclass(frozen=True)
class Location(Metadata):
    """Where the pixels are, for jobs that read them a region at a time."""

    path: Path

    def opened(self) -> Any:
        """Zarr's array, which fails if the store goes or is replaced."""
        zarr = optional("zarr")
        from gpufilt._files.stores.watched import WatchedStore

        store = WatchedStore(zarr.storage.LocalStore(self.path, read_only=True))
        return zarr.open_array(store, mode="r", zarr_format=nodes.format_of(self.path))


def read_array(path: Path, limit: int, dimensions: Dimensions | None = None) -> Image:
    """One array. `dimensions` are what its group says of its axes."""
    location = Location(path.absolute())
    store = location.opened()
    check_size(store.chunks, limit)
    document, entries = nodes.array_document(path), nodes.attributes(path)
    dtype = np.dtype(store.dtype).newbyteorder("=")
    fill = None if document.get("fill_value") is None else np.array(store.fill_value).item()
    nodata = conventions.nodata(entries, fill, dtype, document["zarr_format"])
    names = document.get("dimension_names") or entries.get(conventions.NAMES)
    if dimensions is None and names and len(names) == store.ndim:
        dimensions = Dimensions.of(names)
    array = optional("dask.array").from_zarr(store)
    channel = dimensions.letters.find("C") if dimensions else -1
    return with_extras(
        Image(array.astype(dtype), None if channel < 0 else channel, nodata=nodata),
        zarr=Layout(document, dtype, fill, "its fill value" if fill and nodata is None else ""),
        location=location,
        dimensions=dimensions,
        attributes=Attributes(entries) if entries else None,
    )


def read_pyramids(root: Path, group: Path, limit: int) -> Iterator[Image]:
    """The finest level of each of an image group's pyramids."""
    entries = {entry["datasets"][0]["path"]: entry for entry in ngff.multiscales(group)}
    for entry in ngff.multiscales(group):
        for level in entry["datasets"]:
            if ".." in Path(level["path"]).parts or Path(level["path"]).is_absolute():
                raise ValueError(f"its level {level['path']!r} lies outside the group")
            if not nodes.is_array(group / level["path"]):
                raise ValueError(f"it is incomplete: its level {level['path']!r} is not there")
    for level, entry in entries.items():
        ndim = len(nodes.array_document(group / level)["shape"])
        image = read_array(group / level, limit, ngff.dimensions(entry, ndim))
        pyramid = ngff.Pyramid(root.absolute(), group.relative_to(root), level, (Span(),) * ndim)
        yield with_extras(image, pyramid=pyramid)


def _arrays_in(group: Path) -> Iterator[Path]:
    for member in nodes.members(group):
        yield from _arrays_in(member) if nodes.is_group(member) else [member]


def read(path: Path, how: Reading) -> list[Image]:
    if nodes.is_array(path):
        found, ndim = ngff.pyramid_holding(path), len(nodes.array_document(path)["shape"])
        image = read_array(path, how.max_pixels, found and ngff.dimensions(found[1], ndim))
        parent = next(nodes.groups_above(path), None)
        is_described = found or (parent and "dimensions" in image.extras)
        membership = (
            ngff.Membership(found[0] if found else parent) if parent and is_described else None
        )
        return [with_extras(image, membership=membership)]
    images = [
        image for g in ngff.image_groups(path) for image in read_pyramids(path, g, how.max_pixels)
    ]
    if not images:
        inside = [str(array.relative_to(path)) for array in _arrays_in(path)]
        raise ValueError(f"it is a Zarr group; name one of its arrays: {', '.join(inside[:10])}")
    return images
