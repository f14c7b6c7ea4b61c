"""Bare arrays: .npy files and Zarr stores."""

import importlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gpufilt._core.arrays import is_dask
from gpufilt._files.image import Image, check_size


def read_npy(path: Path, limit: int) -> Image:
    with path.open("rb") as file:
        version = np.lib.format.read_magic(file)
        read_header = (
            np.lib.format.read_array_header_1_0
            if version == (1, 0)
            else np.lib.format.read_array_header_2_0
        )
        check_size(read_header(file)[0], limit)
    return Image(np.load(path, allow_pickle=False))


def write_npy(file: BinaryIO, image: Image, quality: int | None) -> None:
    np.save(file, image.array, allow_pickle=False)


def optional(module: str) -> Any:
    """A module of the dask extra."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"{error.name} is missing; install gpufilt with the dask extra"
        ) from error


def is_zarr(path: Path) -> bool:
    """Whether a folder is a Zarr store."""
    return any((path / marker).is_file() for marker in ("zarr.json", ".zarray", ".zgroup"))


def read_zarr(path: Path, limit: int) -> Image:
    """A lazy image. It is never in memory as a whole, so the limit applies to a chunk."""
    store = optional("zarr").open(path, mode="r")
    if not hasattr(store, "shape"):
        inside = [
            name for name, member in store.members(max_depth=None) if hasattr(member, "shape")
        ]
        raise ValueError(
            f"it is a Zarr group; name one of its arrays: {', '.join(sorted(inside)[:10])}"
        )
    check_size(store.chunks, limit)
    names = getattr(store.metadata, "dimension_names", None)
    lowered = [str(name).lower() for name in names or store.attrs.get("_ARRAY_DIMENSIONS", ())]
    channel_axis = next(
        (axis for axis, name in enumerate(lowered) if name in ("c", "channel")), None
    )
    extras = {
        "attributes": dict(store.attrs),
        "dimension_names": names,
        "zarr_format": store.metadata.zarr_format,
        "chunks": store.chunks,
    }
    return Image(optional("dask.array").from_zarr(store), channel_axis, extras={"zarr": extras})


def write_zarr(path: Path, image: Image) -> None:
    """Compute and store a chunk at a time."""
    lazy = image.array if is_dask(image.array) else optional("dask.array").from_array(image.array)
    options = dict(image.extras.get("zarr", {}))
    if len(options.get("dimension_names") or ()) != lazy.ndim:
        options.pop("dimension_names", None)
    if len(options.get("chunks", ())) != lazy.ndim:
        options["chunks"] = tuple(max(n, 1) for n in lazy.chunksize)
    store = optional("zarr").create_array(path, shape=lazy.shape, dtype=lazy.dtype, **options)
    # When tasks hold whole chunks of the store, no two share a file and no lock is needed.
    whole = [
        max(own // chunk, 1) * chunk
        for own, chunk in zip(lazy.chunksize, store.chunks, strict=True)
    ]
    whole = [-1 if len(sizes) == 1 else n for sizes, n in zip(lazy.chunks, whole, strict=True)]
    lazy.rechunk(tuple(whole)).store(store, lock=False)
