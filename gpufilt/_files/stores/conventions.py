"""What an array's attributes mean to xarray and the CF conventions: names, nodata and packing."""

import base64
import dataclasses
import struct
from collections.abc import Sequence
from typing import Any, Self

from gpufilt._base.typing import DType
from gpufilt._files import gaps
from gpufilt._files.image import Image
from gpufilt._files.metadata.change import Change, Metadata
from gpufilt._files.stores.nodes import Document

NAMES = "_ARRAY_DIMENSIONS"
_FILL, _MISSING = "_FillValue", "missing_value"
_OF_UNITS = ("scale_factor", "add_offset", "units")
_OF_RANGE = ("valid_range", "valid_min", "valid_max", "actual_range")
_KINDS = dict.fromkeys(("t", "time", "valid_time"), "time")
_KINDS |= dict.fromkeys(("c", "channel", "channels", "band", "bands"), "channel")


@dataclasses.dataclass(frozen=True)
class Dimensions(Metadata):
    """A name and a letter for each axis.

    T is time, C channels, and Z, Y and X space. I is any other axis that is filtered, and O one
    that is not.
    """

    label = "the names of its dimensions"
    names: tuple[str | None, ...]
    letters: str

    @classmethod
    def of(cls, names: Sequence[str | None], kinds: Sequence[str | None] = ()) -> Self:
        """From the names, and from OME's types of axes where there are any."""
        lowered = [str(name).lower() for name in names]
        known = [
            kind or _KINDS.get(name, "space")
            for name, kind in zip(lowered, kinds or [None] * len(names), strict=True)
        ]
        letters = [{"time": "T", "channel": "C", "space": "I"}.get(kind, "O") for kind in known]
        if "I" not in letters:  # A signal, whose time is what there is to filter.
            letters = ["I" if letter == "T" else letter for letter in letters]
        space = [axis for axis, letter in enumerate(letters) if letter == "I"]
        by_name = {lowered[axis]: axis for axis in space}
        plane = [by_name["y"], by_name["x"]] if {"y", "x"} <= by_name.keys() else space[-2:]
        rest = [axis for axis in space if axis not in plane]
        depth = [axis for axis in rest if len(rest) == 1 or lowered[axis] == "z"][:1]
        for axis, letter in zip(reversed(depth + plane), "XYZ", strict=False):
            letters[axis] = letter
        return cls(tuple(names), "".join(letters))

    def following(self, change: Change) -> Self | None:
        lost, channel = len(self.names) - change.result.array.ndim, change.source.channel_axis
        if lost != 1 or channel is None:
            return None if lost else self
        kept = [axis for axis in range(len(self.names)) if axis != channel % len(self.names)]
        return type(self)(
            tuple(self.names[a] for a in kept), "".join(self.letters[a] for a in kept)
        )


@dataclasses.dataclass(frozen=True)
class Attributes(Metadata):
    """An array's attributes, but for the names of its dimensions."""

    label = "its Zarr attributes"
    entries: Document
    notes: tuple[str, ...] = ()

    def following(self, change: Change) -> Self:
        stale = (_OF_RANGE if change.gain != 1 else ()) + (_OF_UNITS if change.gain is None else ())
        entries = {key: value for key, value in self.entries.items() if key not in stale}
        if change.gain is not None and change.gain != 1 and "add_offset" in entries:
            entries["add_offset"] = entries["add_offset"] * change.gain + 0
        unknown = entries.keys() - {*_OF_UNITS, *_OF_RANGE, _FILL, _MISSING, "long_name"}
        note = "Zarr attributes are copied as they are, although the result's pixels have moved"
        return type(self)(entries, self.notes + (note,) * bool(unknown and change.moves_anything))


def nodata(entries: Document, fill: float | None, dtype: DType, version: int) -> float | None:
    """The value that xarray takes for missing. A fill value of 0 is a mere default, and is not."""
    value = entries.get(_FILL, entries.get(_MISSING))
    if isinstance(value, str):  # xarray writes floats in base64.
        is_coded = len(value) == 12 and value.endswith("=")
        value = struct.unpack("<d", base64.b64decode(value))[0] if is_coded else float(value)
    if not isinstance(value, int | float):
        value = fill if version == 2 and NAMES in entries and fill != 0 else None
    return gaps.as_sample(value, dtype)


def names_of(image: Image) -> list[str | None] | None:
    """The names to write: the image's own, or for a picture what its axes are."""
    if "dimensions" in image.extras:
        return list(image.extras["dimensions"].names)
    if (
        image.color is None
        or len(image.page_axes) + 2 + (image.channel_axis == -1) != image.array.ndim
    ):
        return None
    pages = [f"page_{axis}" if x == "I" else x.lower() for axis, x in enumerate(image.page_axes)]
    return [*pages, "y", "x", *["channel"] * (image.channel_axis is not None)]


def attributes_of(image: Image, version: int) -> Document:
    """The attributes to write, without the names."""
    entries: dict[str, Any] = (
        dict(image.extras["attributes"].entries) if "attributes" in image.extras else {}
    )
    marks = [key for key in (_FILL, _MISSING) if entries.pop(key, None) is not None]
    if image.nodata is not None:
        for key in marks or [_FILL] * (version == 3):
            is_coded = key == _FILL and version == 3 and image.array.dtype.kind == "f"
            coded = base64.b64encode(struct.pack("<d", image.nodata)).decode()
            entries[key] = coded if is_coded else image.nodata
    return entries
