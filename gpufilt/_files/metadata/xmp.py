"""XMP packets. The few properties that describe pixels are edited; every other byte stays."""

import re

_TIFF = b"tiff", b"http://ns.adobe.com/tiff/1.0/"
_EXIF = b"exif", b"http://ns.adobe.com/exif/1.0/"
_WIDTHS = (_TIFF, b"ImageWidth"), (_EXIF, b"PixelXDimension")
_HEIGHTS = (_TIFF, b"ImageLength"), (_EXIF, b"PixelYDimension")
_THUMBNAILS = re.compile(rb"<(xmp|xap):Thumbnails>.*?</\1:Thumbnails>", re.DOTALL)
# Properties in these namespaces point to a clip or a gain map that lies after the picture.
_ATTACHMENTS = {
    b"http://ns.google.com/photos/1.0/camera/": rb"(?:MicroVideo|MotionPhoto)\w*",
    b"http://ns.google.com/photos/1.0/container/": rb"Directory",
    b"http://ns.adobe.com/hdr-gain-map/1.0/": rb"\w+",
}


def _prefix(packet: bytes, uri: bytes) -> bytes | None:
    declared = re.search(rb"""xmlns:(\w+)\s*=\s*["']%b["']""" % re.escape(uri), packet)
    return declared[1] if declared else None


def _number(packet: bytes, namespace: tuple[bytes, bytes], name: bytes) -> re.Pattern[bytes]:
    """Finds a whole number, as an attribute or as an element, under any prefix."""
    usual, uri = namespace
    prefix = _prefix(packet, uri) or usual
    return re.compile(rb"""([<\s]%b:%b\s*(?:=\s*["']|>)\s*)(\d{1,12})""" % (prefix, name))


def _with_number(packet: bytes, namespace: tuple[bytes, bytes], name: bytes, value: int) -> bytes:
    return _number(packet, namespace, name).sub(rb"\g<1>%d" % value, packet)


def orientation(packet: bytes) -> int | None:
    """EXIF's code for the way the picture lies."""
    found = _number(packet, _TIFF, b"Orientation").search(packet)
    return int(found[2]) if found else None


def upright(packet: bytes) -> bytes:
    """The packet for pixels that need no turning, and without thumbnails of the old ones."""
    return _THUMBNAILS.sub(b"", _with_number(packet, _TIFF, b"Orientation", 1))


def resized(packet: bytes, size: tuple[int, ...]) -> bytes:
    """The packet for a picture of this width and height."""
    for properties, length in zip((_WIDTHS, _HEIGHTS), size, strict=True):
        for namespace, name in properties:
            packet = _with_number(packet, namespace, name, length)
    return packet


def without_attachments(packet: bytes) -> bytes:
    """The packet for a picture that has nothing after it. Viewers would take its end for a clip."""
    for uri, names in _ATTACHMENTS.items():
        if prefix := _prefix(packet, uri):
            name = prefix + b":" + names
            attribute = rb"""\s%b\s*=\s*(?:"[^"]*"|'[^']*')""" % name
            element = rb"<(%b)\b(?:[^>]*/>|.*?</\1>)" % name
            packet = re.sub(attribute + b"|" + element, b"", packet, flags=re.DOTALL)
    return packet
