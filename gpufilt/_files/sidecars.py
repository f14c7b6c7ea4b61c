"""Files beside an image that say where it lies on the map, and which of its pixels are missing."""

import dataclasses
import os
from pathlib import Path
from typing import Self
from xml.etree import ElementTree

import numpy as np
import tifffile

from gpufilt._files.image import Image, spatial_shape, with_extras, with_notes
from gpufilt._files.metadata.change import Change, Metadata
from gpufilt._files.tiff import geo

# Overviews, sensor models and edits, in forms that only other programs keep true.
_APPENDED = (".ovr", ".xmp")
_REPLACING = (".xmp", ".rpb", ".RPB", ".tab")


@dataclasses.dataclass(frozen=True)
class WorldFile(Metadata):
    """The map steps of a column and of a row, and the first pixel's centre, each as x and y.

    `projection` is the .prj file that goes with it.
    """

    label = "its world file"
    numbers: tuple[float, ...]
    projection: bytes | None

    def following(self, change: Change) -> Self | None:
        if change.plane is None:
            return None
        rows, columns = change.plane
        across, down, first = np.reshape(self.numbers, (3, 2))
        first = first + columns.start * across + rows.start * down
        numbers = np.concatenate([across * columns.step, down * rows.step, first])
        return type(self)(tuple(numbers.tolist()), self.projection)


def _world_suffixes(path: Path) -> list[str]:
    extension = path.suffix[1:].lower()
    usual = [f".{extension[:1]}{extension[-1:]}w", f".{extension}w", ".wld"]
    return [*usual, *map(str.upper, usual)]


def _world_file(path: Path, projection: Path) -> WorldFile:
    data = path.read_bytes()
    text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    numbers = tuple(map(float, text.rstrip("\x1a").replace(",", ".").split()))
    if len(numbers) != 6:
        raise ValueError
    return WorldFile(numbers, projection.read_bytes() if projection.is_file() else None)


def _with_nodata(image: Image, path: Path) -> Image:
    """GDAL keeps it in its own file for formats that have no tag, and lets that overrule a tag."""
    try:
        bands = ElementTree.parse(path).findall("PAMRasterBand/NoDataValue")
    except ElementTree.ParseError:
        return image
    words = {(band.text or "").strip() for band in bands}
    if len(words) > 1:
        raise ValueError(f"its bands have different nodata values, in {path.name}")
    if not words:
        return image
    return image.replace(nodata=geo.parsed_nodata(words.pop(), image.array.dtype))


def _with_mask(image: Image, path: Path) -> Image:
    mask, shape = tifffile.imread(path), spatial_shape(image)
    if mask.shape != shape:
        raise ValueError(f"the mask in {path.name} has the shape {mask.shape}, and not {shape}")
    return image.replace(mask=mask > 0)


def attached(image: Image, path: Path) -> Image:
    """The image with its world file, and with a note for each other file that belongs to it."""
    stem = os.path.splitext(path)[0]
    for name in filter(os.path.isfile, (stem + suffix for suffix in _world_suffixes(path))):
        try:
            image = with_extras(image, world=_world_file(Path(name), Path(stem + ".prj")))
        except ValueError:
            image = with_notes(image, "a world file that does not hold six numbers is left out")
        break
    if os.path.isfile(name := f"{path}.msk") and image.mask is None:
        image = _with_mask(image, Path(name))
    if os.path.isfile(name := f"{path}.aux.xml"):
        note = "of the .aux.xml file beside the input only nodata is read, and it is not copied"
        image = with_notes(_with_nodata(image, Path(name)), note)
    others = [suffix for suffix in _APPENDED if os.path.isfile(f"{path}{suffix}")]
    others += [suffix for suffix in _REPLACING if os.path.isfile(stem + suffix)]
    return with_notes(
        image, *(f"the {s} file beside the input is neither read nor copied" for s in others)
    )


def of(image: Image, path: Path) -> dict[Path, bytes]:
    """The files to write beside an image."""
    if "world" not in image.extras:
        return {}
    world = image.extras["world"]
    files = {
        path.with_suffix(_world_suffixes(path)[0]): b"".join(b"%r\n" % n for n in world.numbers)
    }
    return files | ({path.with_suffix(".prj"): world.projection} if world.projection else {})
