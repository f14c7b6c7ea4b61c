"""ImageJ's calibration, labels, display ranges and lookup tables."""

import dataclasses
import math
import re
from typing import Any, Self

import tifffile

from gpufilt._files.image import Image, with_extras
from gpufilt._files.metadata import ifd
from gpufilt._files.metadata.change import Change, Metadata

TAGS = (50838, 50839)
_COUNTS = {"C": "channels", "Z": "slices", "T": "frames"}
_BINARY = ("Info", "Labels", "Ranges", "LUTs", "Plot", "ROI", "Overlays", "Properties")
_DRAWN = ("Plot", "ROI", "Overlays")
# The display range, and the function that turns values into measurements.
_OF_VALUES = re.compile(r"min|max|Ranges|cf|c\d|vunit|zeroclip")


@dataclasses.dataclass(frozen=True, eq=False)
class ImageJ(Metadata):
    """The description's lines by key, and the binary tag's entries by tifffile's names."""

    label = "ImageJ's calibration, labels and LUTs"
    entries: dict[str, Any]
    notes: tuple[str, ...] = ()

    def following(self, change: Change) -> Self | None:
        spans = {"x": change.spans[-1], "y": change.spans[-2], "z": change.page_span("Z")}
        entries, notes = dict(self.entries), self.notes
        if change.gain != 1:
            entries = {key: v for key, v in entries.items() if not _OF_VALUES.fullmatch(key)}
        for axis, span in spans.items():
            key = f"{axis}origin"
            if span is None:
                entries.pop(key, None)
            elif span.start or (key in entries and span.step > 1):
                entries[key] = (float(entries.get(key, 0)) - span.start) / span.step
        for letter, key in (("Z", "spacing"), ("T", "finterval"), ("T", "fps")):
            span = change.page_span(letter)
            if span and span.step > 1 and (key in entries or key == "spacing"):
                entries[key] = float(entries.get(key, 1)) * span.step ** (-1 if key == "fps" else 1)
        dropped = [key for key in _DRAWN if change.moves_anything and entries.pop(key, None)]
        if "Labels" in entries and change.result.array.shape != change.source.array.shape:
            labels = entries.pop("Labels")
            count = math.prod(change.source.array.shape[: len(change.source.page_axes)])
            labels = [labels] if isinstance(labels, str) else list(labels)
            if chosen := change.of_pages(labels + [""] * (count - len(labels))):
                entries["Labels"] = chosen
            else:
                dropped.append("Labels")
        if dropped:
            notes += (
                f"ImageJ's {' and '.join(dropped)} no longer fit the pixels, and are left out",
            )
        return type(self)(entries, notes)


def attached(image: Image, description: bytes, binary: dict[str, Any]) -> Image:
    """The image with ImageJ's metadata. Latin-1 keeps the description's bytes whatever they mean."""
    lines = description.rstrip(b"\0").decode("latin-1").split("\n")
    entries: dict[str, Any] = dict(line.split("=", 1) for line in lines if "=" in line)
    entries |= {key: binary[key] for key in _BINARY if key in binary}
    return with_extras(image, imagej=ImageJ(entries))


def description(image: Image) -> bytes:
    """The first page's description, with the counts that the image has now."""
    entries = image.extras["imagej"].entries
    lengths = list(zip(image.page_axes, image.array.shape, strict=False))
    lines = {"ImageJ": entries.get("ImageJ", "1.11a"), "images": math.prod(n for _, n in lengths)}
    lines |= {_COUNTS[letter]: n for letter, n in reversed(lengths) if letter in _COUNTS}
    ours = (*lines, *_COUNTS.values(), *_BINARY, "SCIFIO")
    lines |= {key: value for key, value in entries.items() if key not in ours}
    return "".join(f"{key}={value}\n" for key, value in lines.items()).encode("latin-1")


def fields_of(image: Image) -> ifd.Directory:
    """The binary tags, in little-endian order."""
    entries = image.extras["imagej"].entries
    tags = tifffile.imagej_metadata_tag({k: entries[k] for k in _BINARY if k in entries}, "<")
    return {tag: ifd.Field(kind, data) for tag, kind, _, data, _ in tags}
