"""How a TIFF's samples are stored, and how a result's will be."""

import dataclasses
from typing import Any, Self

import imagecodecs
import numpy as np

from gpufilt._base.typing import Array
from gpufilt._files import depth, pieces
from gpufilt._files.image import Image, colors_of
from gpufilt._files.metadata import ifd
from gpufilt._files.metadata.change import Change, Metadata

NONE, DEFLATE, PACKBITS = 1, 8, 32773
MINISWHITE, MINISBLACK, RGB, PALETTE, SEPARATED = 0, 1, 2, 3, 5
_BY_NAME = {"none": NONE, "lzw": 5, "deflate": DEFLATE, "zstd": 50000}
_LOSSLESS = (*_BY_NAME.values(), PACKBITS, 32946, 34925)  # Also old Deflate, and LZMA.
FAX = {2: "ccittrle", 3: "ccittfax3", 4: "ccittfax4"}


@dataclasses.dataclass(frozen=True)
class Coding(Metadata):
    """`fields` belong to the photometric interpretation. The samples are stored ones if `is_raw`."""

    compression: int = NONE
    has_predictor: bool = False
    tile: tuple[int, int] | None = None
    is_planar: bool = False
    is_big: bool = False
    photometric: int = MINISBLACK
    is_raw: bool = False
    extra_samples: tuple[int, ...] = ()
    fields: ifd.Directory = dataclasses.field(default_factory=dict)
    label: str = ""

    @classmethod
    def of(cls, page: Any, raw: bool) -> Self:
        """A page's coding."""
        tile = page.tilelength, page.tilewidth
        return cls(
            int(page.compression),
            page.predictor != 1,
            tile if page.is_tiled and not (tile[0] % 16 or tile[1] % 16) else None,
            page.planarconfig == 2,
            page.parent.is_bigtiff,
            int(page.photometric),
            raw,
            tuple(map(int, page.extrasamples)),
        )

    def following(self, change: Change) -> Self:
        if self.photometric == MINISWHITE and not (
            change.gain == 1 and (self.is_raw or change.keeps_type)
        ):
            return dataclasses.replace(self, photometric=MINISBLACK, label="")
        return self

    def chosen_compression(self, name: str | None, image: Image) -> int:
        """The one asked for, or else this coding's if it loses nothing and suits the samples."""
        if name is not None:
            return _BY_NAME[name]
        is_fax = self.compression in FAX and image.array.dtype == bool
        return self.compression if is_fax or self.compression in _LOSSLESS else DEFLATE


@pieces.pixelwise
def inverted(image: Image) -> Image:
    """Between samples in which zero is black and ones in which it is white."""
    array, maximum = image.array.copy(), depth.counts_maximum(image)

    def invert(values: Array) -> Array:
        return 1 - values if values.dtype.kind == "f" else maximum - values if maximum else ~values

    image = image.replace(array=array)
    colors_of(image)[...] = invert(colors_of(image))
    if image.nodata is None:
        return image
    return image.replace(nodata=invert(np.array(image.nodata, array.dtype)).item())


def packed(rows: Array, bits: int) -> Array:
    """The last axis as bytes, with `bits` for each sample."""
    data = imagecodecs.packints_encode(np.ascontiguousarray(rows), bits, runlen=rows.shape[-1])
    return np.frombuffer(data, np.uint8).reshape(*rows.shape[:-1], -1)


def fax_strip(page: Array, compression: int) -> bytes:
    """A whole bilevel page in one of CCITT's codes, which tifffile cannot write."""
    data = bytes(
        imagecodecs.tiff_encode(
            np.ascontiguousarray(page), compression=FAX[compression], rowsperstrip=len(page)
        )
    )
    parser = ifd.Parser(ifd.reader(data))
    fields = parser.directory(parser.first)
    (offset,), (length,) = fields[273].value, fields[279].value
    return data[offset : offset + length]
