"""An array's chunks, shards, codecs and fill value, carried over to a result."""

import dataclasses
import math
from typing import Any

import numpy as np

from gpufilt._base.typing import DType, Shape
from gpufilt._files import gaps
from gpufilt._files.metadata.change import Metadata
from gpufilt._files.stores.nodes import Document

_COMPRESSORS = ("blosc", "gzip", "zlib", "zstd", "lz4", "lzma", "bz2")
_FOR_ANY_TYPE = ("transpose", "crc32c", "crc32", "adler32", "fletcher32", "jenkins_lookup3")
_FOR_ITS_TYPE = ("shuffle", "packbits", "pcodec")  # Any other codec may lose something.
_SHARDING = "sharding_indexed"


@dataclasses.dataclass(frozen=True)
class Layout(Metadata):
    """The source array's metadata document, and its type and fill value as NumPy has them."""

    document: Document
    dtype: DType
    fill: float | None
    label: str = ""


def _compressor(compression: str) -> list[tuple[str, Document]]:
    if compression == "lzw":
        raise ValueError("Zarr has no LZW codec that its readers know; choose zstd or deflate")
    known: dict[str, list[tuple[str, Document]]] = {
        "none": [],
        "deflate": [("gzip", {"level": 5})],
        "zstd": [("zstd", {"level": 0})],
    }
    return known[compression]


def _in_json(value: float | None) -> Any:
    if isinstance(value, float) and not math.isfinite(value):
        return "NaN" if math.isnan(value) else "-" * (value < 0) + "Infinity"
    return value


@dataclasses.dataclass
class Planner:
    """Makes the document of a result, and notes what it cannot take over from `source`."""

    source: Layout | None
    dtype: DType
    compression: str | None
    notes: list[str] = dataclasses.field(default_factory=list)

    def _keeps(self, name: str) -> bool:
        name = name.removeprefix("numcodecs.")
        if name in _COMPRESSORS:
            return self.compression is None
        is_same_type = self.source is not None and self.source.dtype == self.dtype
        is_exact = name in _FOR_ITS_TYPE or (name == "delta" and self.dtype.kind in "iu")
        if name in _FOR_ANY_TYPE or (is_exact and is_same_type):
            return True
        self.notes.append(f"the Zarr codec {name} is left out: it might not keep the result exact")
        return False

    def _codecs_3(self, codecs: list[Document], keeps_axes: bool) -> list[Document]:
        plain = {"name": "bytes", "configuration": {"endian": "little"}}
        kept: list[Document] = []
        for codec in codecs:
            name, settings = codec["name"], codec.get("configuration", {})
            if name == _SHARDING:
                inner = self._codecs_3(settings["codecs"], keeps_axes)
                if not keeps_axes:
                    return inner
                kept.append(codec | {"configuration": settings | {"codecs": inner}})
            elif name == "bytes":
                kept.append(codec if "endian" in settings or self.dtype.itemsize == 1 else plain)
            elif name == "blosc" and self._keeps(name):
                kept.append(codec | {"configuration": settings | {"typesize": self.dtype.itemsize}})
            elif name != "blosc" and (keeps_axes or name != "transpose") and self._keeps(name):
                kept.append(codec)
        names = [codec["name"].removeprefix("numcodecs.") for codec in kept]
        if _SHARDING in names:
            return kept
        compression = self.compression
        if not {"bytes", "pcodec"} & {*names}:
            kept.insert(sum(name in ("transpose", "delta", "packbits") for name in names), plain)
            compression = compression or ("none" if {*names} & {*_COMPRESSORS} else "zstd")
        for name, settings in _compressor(compression or "none"):
            checksum = {"checksum": False} if name == "zstd" else {}
            kept.append({"name": name, "configuration": settings | checksum})
        return kept

    def _codecs_2(self, own: Document) -> Document:
        filters = [codec for codec in own.get("filters") or () if self._keeps(codec["id"])]
        compressor = own.get("compressor")
        if self.compression or not own or (compressor and not self._keeps(compressor["id"])):
            chosen = _compressor(self.compression or "zstd")
            compressor = next(({"id": name, **settings} for name, settings in chosen), None)
        return {"filters": filters or None, "compressor": compressor}

    def _fill(self, nodata: float | None, version: int) -> Any:
        zero = self.dtype.type(0).item()
        own = zero if self.source is None else self.source.fill
        if nodata is not None and (version == 2 or self.source is None or own != 0):
            return _in_json(nodata)
        held = (
            bool(own) if self.dtype == bool and own in (0, 1) else gaps.as_sample(own, self.dtype)
        )
        if held is None and own is not None:
            self.notes.append(f"the fill value {own:g} is left out: {self.dtype} cannot hold it")
        # In format 2, xarray would take any other fill value for missing data.
        return zero if held is None and version == 3 else _in_json(held)

    def document(self, shape: Shape, chunks: Shape, nodata: float | None, version: int) -> Document:
        """`chunks` are for a result that has no source with the same number of axes."""
        own = self.source.document if self.source else {}
        keeps_axes = len(own.get("shape", chunks[1:])) == len(shape) and bool(own)
        if keeps_axes:
            chunks = own.get("chunks") or own["chunk_grid"]["configuration"]["chunk_shape"]
        if own and own["zarr_format"] != version:
            self.notes.append(
                f"the codecs are Zarr's usual ones, since the group has format {version}"
            )
            own = {}
        common = {"zarr_format": version, "shape": shape, "fill_value": self._fill(nodata, version)}
        if version == 2:
            is_same_type = own and np.dtype(own["dtype"]).newbyteorder("=") == self.dtype
            stored = {"chunks": chunks, "dtype": own["dtype"] if is_same_type else self.dtype.str}
            return {"order": "C"} | own | common | stored | self._codecs_2(own)
        stored = {
            "data_type": self.dtype.name,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunks}},
            "codecs": self._codecs_3(own.get("codecs", []), keeps_axes),
        }
        keys = {"name": "default", "configuration": {"separator": "/"}}
        usual = {"node_type": "array", "chunk_key_encoding": keys}
        return {k: v for k, v in (usual | own | common | stored).items() if k != "dimension_names"}
