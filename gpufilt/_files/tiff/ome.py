"""OME-TIFF's XML. What describes the pixels is edited, and everything else stays as it was."""

import dataclasses
import math
import uuid
from pathlib import Path
from typing import Any, Self
from xml.dom import expatbuilder

from gpufilt._files.image import Image, channel_count, spatial_shape
from gpufilt._files.metadata.change import Change, Metadata

_PLACEHOLDER = "the images"
TYPES = {"bool": "bit", "float32": "float", "float64": "double"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32)
}


def _parsed(text: str) -> Any:
    # Without namespaces an element can be taken out of its document, and keeps its prefixes.
    return expatbuilder.parseString(text, namespaces=False).documentElement


def _children(element: Any, *names: str) -> list[Any]:
    return [node for node in element.childNodes if node.nodeName.rpartition(":")[2] in names]


def _remove(nodes: list[Any]) -> None:
    for node in nodes:
        node.parentNode.removeChild(node)


def _pixels(image: Any) -> Any:
    return _children(image, "Pixels")[0]


def _follow_planes(pixels: Any, change: Change) -> None:
    """Renumber the planes along Z and T, and forget those that the result does not have."""
    for letter, length in zip(change.result.page_axes, change.result.array.shape, strict=False):
        span = change.page_span(letter)
        for plane in _children(pixels, "Plane") if letter in "ZTC" else ():
            index, between = (
                divmod(int(plane.getAttribute(f"The{letter}")) - span.start, span.step)
                if span
                else (-1, 0)
            )
            if between or not 0 <= index < length:
                _remove([plane])
            else:
                plane.setAttribute(f"The{letter}", str(index))


@dataclasses.dataclass(frozen=True)
class Ome(Metadata):
    """One Image element, and the document around all of them. `files` are those that hold its planes."""

    label = "its OME-XML"
    element: str
    document: str
    files: frozenset[Path]
    keeps_regions: bool = True
    notes: tuple[str, ...] = ()

    def following(self, change: Change) -> Self | None:
        image = _parsed(self.element)
        pixels = _pixels(image)
        steps = {"PhysicalSizeX": change.spans[-1], "PhysicalSizeY": change.spans[-2]}
        steps |= {"PhysicalSizeZ": change.page_span("Z"), "TimeIncrement": change.page_span("T")}
        for name, span in steps.items():
            if span and span.step > 1 and pixels.hasAttribute(name):
                pixels.setAttribute(name, repr(float(pixels.getAttribute(name)) * span.step))
        _follow_planes(pixels, change)
        if pixels.hasAttribute("SignificantBits") and not (change.keeps_type and change.gain == 1):
            pixels.removeAttribute("SignificantBits")
        if not (change.moves_anything and _children(image, "ROIRef")):
            return dataclasses.replace(self, element=image.toxml())
        _remove(_children(image, "ROIRef"))
        notes = (
            *self.notes,
            "OME's regions of interest no longer fit the pixels, and are left out",
        )
        return dataclasses.replace(self, element=image.toxml(), keeps_regions=False, notes=notes)


def split(document: str, files: list[frozenset[Path]]) -> list[Ome]:
    """The metadata of each image that has planes, given the files that they lie in."""
    root = _parsed(document)
    images = [image for image in _children(root, "Image") if _children(_pixels(image), "TiffData")]
    if len(images) != len(files):
        raise ValueError(
            f"it is incomplete: it declares {len(images)} images, and holds {len(files)}"
        )
    root.insertBefore(root.ownerDocument.createComment(_PLACEHOLDER), images[0])
    _remove(images)
    rest = root.ownerDocument.toxml("UTF-8").decode()
    return [Ome(image.toxml(), rest, own) for image, own in zip(images, files, strict=True)]


def _set_sizes(pixels: Any, image: Image) -> bool:
    """Whether the image's pages can be described. Axes within Z, T or C must be as they were."""
    *pages, height, width = spatial_shape(image)
    channels, letters = _children(pixels, "Channel"), image.page_axes
    stored = int(channels[0].getAttribute("SamplesPerPixel") or 1) if channels else 1
    sizes = {letter: int(pixels.getAttribute(f"Size{letter}")) for letter in "ZTC"}
    sizes["C"] //= stored
    if "I" not in letters:
        sizes = dict.fromkeys("ZTC", 1) | dict(zip(letters, pages, strict=True))
        order = pixels.getAttribute("DimensionOrder")
        if [letter for letter in reversed(order) if letter in letters] != list(letters):
            order = "".join(dict.fromkeys("XY" + letters[::-1] + order))
        pixels.setAttribute("DimensionOrder", order)
    if math.prod(sizes.values()) != math.prod(pages) or len(channels) not in (0, sizes["C"]):
        return False
    for channel in channels if stored != channel_count(image) else ():
        channel.setAttribute("SamplesPerPixel", str(channel_count(image)))
    sizes |= {"C": sizes["C"] * channel_count(image), "Y": height, "X": width}
    for letter, size in sizes.items():
        pixels.setAttribute(f"Size{letter}", str(size))
    return True


def _element(image: Image, first_page: int, is_planar: bool) -> str | None:
    element = _parsed(image.extras["ome"].element)
    pixels = _pixels(element)
    if image.array.dtype.name not in TYPES or not _set_sizes(pixels, image):
        return None
    pixels.setAttribute("Type", TYPES[image.array.dtype.name])
    is_interleaved = channel_count(image) > 1 and not is_planar
    for name, value in (("BigEndian", False), ("Interleaved", is_interleaved)):
        if pixels.hasAttribute(name):
            pixels.setAttribute(name, str(value).lower())
    old = _children(pixels, "TiffData")
    planes = pixels.insertBefore(pixels.ownerDocument.createElement(old[0].tagName), old[0])
    planes.setAttribute("IFD", str(first_page))
    planes.setAttribute("PlaneCount", str(math.prod(spatial_shape(image)[:-2])))
    _remove(old)
    return str(element.toxml())


def description(images: list[Image], planar: list[bool]) -> bytes | None:
    """The XML of a file that holds these images in turn, or None if OME cannot describe them."""
    elements, first_page = [], 0
    for image, is_planar in zip(images, planar, strict=True):
        if "ome" in image.extras:
            elements.append(_element(image, first_page, is_planar))
        first_page += math.prod(spatial_shape(image)[:-2])
    if None in elements:
        return None
    parts = [image.extras["ome"] for image in images if "ome" in image.extras]
    root = _parsed(parts[0].document)
    if not all(part.keeps_regions for part in parts):
        _remove(_children(root, "ROI"))
    body = "".join(filter(None, elements))
    if root.hasAttribute("UUID"):  # It names the file, and this is another. Each run agrees on it.
        root.setAttribute(
            "UUID", uuid.uuid5(uuid.NAMESPACE_OID, root.getAttribute("UUID") + body).urn
        )
    document: bytes = root.ownerDocument.toxml("UTF-8")
    return document.replace(f"<!--{_PLACEHOLDER}-->".encode(), body.encode(), 1)
