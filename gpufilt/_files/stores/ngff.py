"""OME-Zarr's metadata, up to version 0.5."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import numpy as np

from gpufilt._files.metadata.change import Change, Metadata
from gpufilt._files.stores import nodes
from gpufilt._files.stores.conventions import Dimensions
from gpufilt._files.stores.nodes import Document
from gpufilt._graph.placement import Span

_TRANSFORMS = "coordinateTransformations"


def section(attributes: Document) -> Document:
    """OME's part of a group's attributes, which from version 0.5 has a key of its own."""
    own: Document = attributes.get("ome", attributes)
    return own


def multiscales(group: Path) -> list[Document]:
    """The group's pyramids, each with its datasets from the finest."""
    entries = section(nodes.attributes(group)).get("multiscales")
    return [e for e in entries if e.get("datasets")] if isinstance(entries, list) else []


def image_groups(group: Path) -> Iterator[Path]:
    """The images of a plate or a series, or the one that the group is. Their labels are not among them."""
    if multiscales(group):
        yield group
    else:
        for member in filter(nodes.is_group, nodes.members(group)):
            yield from image_groups(member)


def dimensions(entry: Document, ndim: int) -> Dimensions:
    """A pyramid's axes. Before version 0.3 they were always the same five."""
    if "coordinateSystems" in entry:
        raise ValueError("OME-Zarr is supported up to version 0.5")
    axes = [a if isinstance(a, dict) else {"name": a} for a in entry.get("axes", "tczyx"[-ndim:])]
    if len(axes) != ndim:
        raise ValueError(f"its OME metadata names {len(axes)} axes, but its array has {ndim}")
    return Dimensions.of([axis["name"] for axis in axes], [axis.get("type") for axis in axes])


def pyramid_holding(array: Path) -> tuple[Path, Document] | None:
    """The group and the pyramid that list an array as a level."""
    for group in nodes.groups_above(array):
        for entry in multiscales(group):
            if array.absolute() in (group / level["path"] for level in entry["datasets"]):
                return group, entry
    return None


@dataclasses.dataclass(frozen=True)
class Membership(Metadata):
    """The group of an array that was read by itself."""

    label = "what its Zarr group says of it, such as scales and coordinates"
    group: Path


@dataclasses.dataclass(frozen=True)
class Pyramid(Metadata):
    """The image whose finest level is `root / group / level`, and what has been done to that.

    `spans` has an entry for each axis of the stored array. `merged` is the one that is gone.
    """

    label = "OME-Zarr's scales, labels and other members"
    root: Path
    group: Path
    level: str
    spans: tuple[Span, ...]
    keeps_values: bool = True
    merged: int | None = None

    @property
    def axes(self) -> list[int]:
        """The stored axes that the image still has."""
        return [axis for axis in range(len(self.spans)) if axis != self.merged]

    def following(self, change: Change) -> Self | None:
        axes, channel = self.axes, change.source.channel_axis
        channel = None if channel is None else axes.pop(channel)
        lost = change.source.array.ndim - change.result.array.ndim
        if lost not in (0, int(channel is not None)) or len(axes) != len(change.spans):
            return None
        spans = list(self.spans)
        for axis, span in zip(axes, change.spans, strict=True):
            if span is None:
                return None
            spans[axis] = spans[axis].then(span)
        return dataclasses.replace(
            self,
            spans=tuple(spans),
            keeps_values=self.keeps_values and change.gain == 1,
            merged=channel if lost else self.merged,
        )


def _vector(transforms: list[Document], kind: str, default: Any) -> Any:
    found = next((transform for transform in transforms if transform["type"] == kind), None)
    if found is not None and kind not in found:
        raise ValueError(f"its {kind} is kept in a file of its own, which is not supported")
    return np.array(default if found is None else found[kind], float)


def _transforms(
    scale: Any, translation: Any, axes: list[int], has_translation: bool
) -> list[Document]:
    moved = [{"type": "translation", "translation": translation[axes].tolist()}]
    return [
        {"type": "scale", "scale": scale[axes].tolist()},
        *moved * bool(has_translation or translation.any()),
    ]


def follow(entry: Document, pyramid: Pyramid, factors: list[Any], method: str) -> None:
    """Edit a pyramid's entry. `factors` are each level's pixel sizes in those of the finest."""
    axes, zeros = pyramid.axes, [0] * len(pyramid.spans)
    if "axes" in entry:
        entry["axes"] = [entry["axes"][axis] for axis in axes]
    if "type" in entry and len(factors) > 1:  # How the levels were made.
        entry["type"] = method
        entry.pop("metadata", None)
    if entry.get("version") in ("0.1", "0.2", "0.3"):
        return
    starts, steps = np.array(pyramid.spans, float).T
    finest = entry["datasets"][0].get(_TRANSFORMS, [])
    size, origin = _vector(finest, "scale", factors[0]), _vector(finest, "translation", zeros)
    for level, factor in zip(entry["datasets"], factors, strict=True):
        own = level.get(_TRANSFORMS, [])
        if own and pyramid.merged is None and set(pyramid.spans) == {Span()}:
            continue
        offset = _vector(own, "translation", zeros if own else origin + size * (factor - 1) / 2)
        translation = origin + starts * size + (offset - origin) * steps
        scale = _vector(own, "scale", size * factor) * steps
        level[_TRANSFORMS] = _transforms(scale, translation, axes, len(own) > 1)
    if pyramid.merged is not None and (shared := entry.get(_TRANSFORMS)):
        vectors = _vector(shared, "scale", factors[0]), _vector(shared, "translation", zeros)
        entry[_TRANSFORMS] = _transforms(*vectors, axes, len(shared) > 1)
