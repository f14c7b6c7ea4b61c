"""Writes an array a chunk at a time, and an OME-Zarr group around its filtered images."""

import functools
import math
import shutil
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpufilt._base import borders, deferred, dtypes, progress, spooling
from gpufilt._base.arrays import is_dask
from gpufilt._base.optional import optional
from gpufilt._files.following import followed
from gpufilt._files.image import Encoding, Image, outline, with_extras
from gpufilt._files.metadata.change import Change
from gpufilt._files.stores import conventions, layout, levels, ngff, nodes, reading
from gpufilt._files.stores.journal import Journal
from gpufilt._graph.placement import Span


class _Writing(NamedTuple):
    """What the arrays of one store share."""

    compression: str | None
    journal: Journal
    finished: set[Path]


def _lazy(array: Any) -> Any:
    if is_dask(array):
        return array
    dask_array = optional("dask.array")
    if not deferred.is_deferred(array):
        return dask_array.from_array(array)
    chunks = dask_array.core.normalize_chunks("auto", array.shape, deferred.PART_BYTES, array.dtype)
    meta = np.empty((0,) * array.ndim, array.dtype)
    return dask_array.from_array(spooling.held(array), chunks, name=False, asarray=True, meta=meta)


def _store_blocks(lazy: Any, store: Any, folder: Path, journal: Journal, *, is_local: bool) -> None:
    """Those that the journal does not have. A local array cannot be sent round a cluster."""
    boxes = optional("dask.array").core.slices_from_chunks(lazy.chunks)
    blocks = zip(boxes, lazy.to_delayed(optimize_graph=False).flat, strict=True)
    dask = optional("dask")
    tasks = [
        dask.delayed(
            functools.partial(journal.write, store, folder, box), name=f"write-{block.key}"
        )(block)
        for box, block in blocks
        if not journal.has(store, folder, box)
    ]
    dask.compute(*tasks, scheduler="threads" if is_local else None)


def _file_shape(store: Any) -> tuple[int, ...]:
    """The part of an array that one file holds."""
    return tuple(store.shards or store.chunks)


def _write_array(
    folder: Path, image: Image, how: _Writing, version: int, *, is_named: bool = True
) -> tuple[Any, list[str]]:
    """The stored array, and notes. An OME group of format 2 holds its levels' names itself."""
    from gpufilt._files.stores.staged import StagedStore

    lazy = _lazy(image.array)
    planner = layout.Planner(image.extras.get("zarr"), dtypes.of(lazy), how.compression)
    chunks = tuple(max(n, 1) for n in lazy.chunksize)
    document = planner.document(lazy.shape, chunks, image.nodata, version)
    entries, names = conventions.attributes_of(image, version), conventions.names_of(image)
    had_names = entries.pop(conventions.NAMES, None) is not None
    if names and version == 3:
        document["dimension_names"] = names
    if names and (had_names or (version == 2 and is_named)):
        entries[conventions.NAMES] = names
    nodes.create_array(folder, document, entries)
    store = optional("zarr").open_array(StagedStore(folder), mode="r+", zarr_format=version)
    # When tasks hold whole files of the store, no two share one and no lock is needed.
    whole = [
        -1 if len(sizes) == 1 else max(max(sizes) // side, 1) * side
        for sizes, side in zip(lazy.chunks, _file_shape(store), strict=True)
    ]
    if lazy.size:
        is_local = lazy is not image.array
        _store_blocks(lazy.rechunk(tuple(whole)), store, folder, how.journal, is_local=is_local)
    for half in folder.parent.glob(".gpufilt-*.tmp"):  # Of writers that were killed.
        half.unlink(missing_ok=True)
    how.finished.add(folder)
    return store, planner.notes


def _level_shape(
    stored: list[int], finest: list[int], shape: tuple[int, ...], factor: Any
) -> tuple[int, ...]:
    return tuple(
        old if length == first else max(math.ceil(length / ratio), min(length, 1))
        for old, first, length, ratio in zip(stored, finest, shape, factor, strict=True)
    )


def _write_levels(
    folder: Path, image: Image, entry: nodes.Document, how: _Writing, *, averages: bool
) -> tuple[Any, list[str]]:
    """The coarsest level, and notes. `entry` is brought up to date."""
    pyramid: ngff.Pyramid = image.extras["pyramid"]
    source, axes, notes = pyramid.root / pyramid.group, pyramid.axes, list[str]()
    stored = [
        reading.read_array(source / level["path"], sys.maxsize) for level in entry["datasets"]
    ]
    shapes = np.array([level.array.shape for level in stored])
    ratios = np.vectorize(levels.factor, otypes=[float])(
        np.vstack([shapes[:1], shapes[:-1]]), shapes
    )
    factors, finer = np.cumprod(ratios, axis=0), None
    for index, level in enumerate(entry["datasets"]):
        path, result = folder / level["path"], image
        if finer is not None:
            shape = _level_shape(
                shapes[index, axes].tolist(),
                shapes[0, axes].tolist(),
                image.array.shape,
                factors[index, axes],
            )
            chunks = tuple(stored[index].array.chunksize[axis] for axis in axes)
            array = levels.reduced(
                finer, shape, chunks, ratios[index, axes].tolist(), averages=averages
            )
            own = {key: stored[index].extras.get(key) for key in ("zarr", "attributes")}
            result = with_extras(image.replace(array=array), **own)
        if path in how.finished:  # Pyramids may share levels.
            finer = optional("zarr").open_array(path, mode="r")
            continue
        finer, said = _write_array(path, result, how, nodes.format_of(folder), is_named=False)
        notes += said
    ngff.follow(entry, pyramid, list(factors), "mean" if averages else "nearest")
    return finer, notes


def _fit_windows(omero: nodes.Document, coarsest: Any, channel: int | None) -> None:
    """Set each channel's display range from the result."""
    dask_array = optional("dask.array")
    values = dask_array.from_zarr(coarsest).astype(float)
    values = dask_array.where(dask_array.isfinite(values), values, 0)
    others = tuple(a for a in range(values.ndim) if channel is None or a != channel % values.ndim)
    lows, highs = map(np.atleast_1d, dask_array.compute(values.min(others), values.max(others)))
    for settings, low, high in zip(
        omero.get("channels", []), lows.tolist(), highs.tolist(), strict=False
    ):
        settings["window"] = {"min": low, "max": high, "start": low, "end": high}


def _write_image(root: Path, image: Image, how: _Writing) -> list[str]:
    pyramid: ngff.Pyramid = image.extras["pyramid"]
    folder, notes = root / pyramid.group, list[str]()
    attributes = nodes.attributes(folder)
    own = ngff.section(attributes)
    averages = "image-label" not in own and image.array.dtype != bool and image.nodata is None
    for entry in own["multiscales"]:
        if entry.get("datasets") and entry["datasets"][0]["path"] == pyramid.level:
            coarsest, said = _write_levels(folder, image, entry, how, averages=averages)
            notes += said
    if pyramid.merged is not None and own.pop("omero", None):
        notes.append("the channels' names and colours are left out, since they were merged")
    elif "omero" in own and not pyramid.keeps_values and image.array.size:
        _fit_windows(own["omero"], coarsest, image.channel_axis)
    nodes.set_attributes(folder, attributes)
    return notes


def _label_like(label: Image, image: Image) -> Image | None:
    """A label image cropped, padded and subsampled as its image was, if the two were congruent."""
    pyramid: ngff.Pyramid = image.extras["pyramid"]
    stored = nodes.array_document(pyramid.root / pyramid.group / pyramid.level)["shape"]
    names = image.extras["dimensions"].names
    moves = {
        name: (stored[axis], pyramid.spans[axis], length)
        for name, axis, length in zip(names, pyramid.axes, image.array.shape, strict=True)
    }
    spans, lengths = [], []
    for name, length in zip(label.extras["dimensions"].names, label.array.shape, strict=True):
        before, span, after = moves.get(name, (length, Span(), length))
        if length not in (1, before):
            return None
        spans.append(span if length == before else Span())
        lengths.append(after if length == before else 1)
    reach = [(s.start, s.start + (n - 1) * s.step + 1) for s, n in zip(spans, lengths, strict=True)]
    array = borders.extended(label.array, reach, "constant", 0)[
        tuple(slice(None, None, s.step) for s in spans)
    ]
    label = label.replace(channel_axis=None)
    return followed(Change(outline(label), label.replace(array=array), tuple(spans)))


def _moved_labels(image: Image) -> tuple[list[Image], list[str]]:
    pyramid: ngff.Pyramid = image.extras["pyramid"]
    group = pyramid.root / pyramid.group
    stored = nodes.array_document(group / pyramid.level)["shape"]
    shape = tuple(stored[axis] for axis in pyramid.axes)
    if (set(pyramid.spans) == {Span()} and shape == image.array.shape) or not nodes.is_zarr(
        group / "labels"
    ):
        return [], []
    groups = ngff.image_groups(group / "labels") if nodes.is_group(group / "labels") else ()
    labels = [
        label for g in groups for label in reading.read_pyramids(pyramid.root, g, sys.maxsize)
    ]
    moved = [found for label in labels if (found := _label_like(label, image))]
    is_whole = labels and len(moved) == len(labels)
    return moved, [] if is_whole else [
        "labels are copied as they are, although the image has moved"
    ]


def _write_group(folder: Path, images: list[Image], how: _Writing) -> list[str]:
    root, notes = images[0].extras["pyramid"].root, list[str]()
    for labels, said in list(map(_moved_labels, images)):
        images, notes = images + labels, notes + said
    groups = {root / image.extras["pyramid"].group for image in images}
    replaced = {
        g / level["path"] for g in groups for e in ngff.multiscales(g) for level in e["datasets"]
    }

    def skipped(parent: str, names: list[str]) -> list[str]:
        return [n for n in names if Path(parent, n) in replaced or nodes.LITTER.fullmatch(n)]

    # Not the modes, since the source may be read-only.
    shutil.copytree(root, folder, ignore=skipped, copy_function=shutil.copyfile, dirs_exist_ok=True)
    for path in (folder, *filter(Path.is_dir, folder.rglob("*"))):
        shutil.copymode(folder.parent, path)
    for image in images:
        notes += _write_image(folder, image, how)
    for path in [*(path.parent for path in folder.rglob(".zmetadata")), folder]:
        nodes.reconsolidate(path)
    return notes


def write(folder: Path, final: Path, images: list[Image], encoding: Encoding) -> list[str]:
    """Write into `folder` what will have the path `final`: one array, or a whole group's images."""
    how, has_levels = (
        _Writing(encoding.compression, Journal.beside(folder), set()),
        "pyramid" in images[0].extras,
    )
    total = sum(image.array.size for image in images) * (4 / 3 if has_levels else 1)
    if is_dask(images[0].array):
        progress.follow(lambda: how.journal.pixels() / max(total, 1))
    if has_levels:
        return _write_group(folder, images, how)
    (image,) = images
    parent = next(nodes.groups_above(final), None)
    own = image.extras["zarr"].document["zarr_format"] if "zarr" in image.extras else 3
    found = ngff.pyramid_holding(final)
    _, notes = _write_array(
        folder, image, how, nodes.format_of(parent) if parent else own, is_named=not found
    )
    if found and (
        len(found[1]["datasets"]) > 1
        or (
            nodes.is_array(final)
            and tuple(nodes.array_document(final)["shape"]) != image.array.shape
        )
    ):
        notes.append(
            "one level of an OME-Zarr image is replaced; its scales and other levels are not"
        )
    membership = image.extras.get("membership")
    if membership and not (parent and parent.resolve().is_relative_to(membership.group.resolve())):
        notes.append(f"the array is written without {membership.label}")
    return notes
