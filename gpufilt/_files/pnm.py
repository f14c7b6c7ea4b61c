"""PBM, PGM and PPM. Pillow would cut 16-bit colour to 8 bits, and give 16-bit grey as int32."""

import codecs
import math
import re
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gpufilt._files import depth
from gpufilt._files.image import Encoding, Image, Reading, check_size, picture
from gpufilt._files.metadata import text

# Editors put a byte-order mark before the plain forms, and may save them as UTF-16.
MAGIC = rb"P[1-6][\s#]|\xef\xbb\xbfP[1-3][\s#]|\xff\xfeP\0[1-3]\0|\xfe\xff\0P\0[1-3]"
_NUMBER = rb"(?:\s|#[^\r\n]*+)++(\d{1,18})"
_HEADER = re.compile(rb"P(?:([14])%b|([2356])%b)(?:#[^\r\n]*+)?\s" % (_NUMBER * 2, _NUMBER * 3))
_COMMENT = re.compile(rb"# ?([^\r\n]*)")


def _plain_samples(kind: int, body: bytes, count: int) -> Any:
    body = _COMMENT.sub(b"", body).rstrip(b"\x1a")
    words = re.findall(rb"\S" if kind == 1 else rb"\S+", body)
    if re.match(rb"P[1-6]", b"".join(words[count : count + 2])):
        raise ValueError("it holds several images, which is not supported for PNM")
    if len(words) > count and words[count].isdigit():
        raise ValueError(f"it has more samples than the {count:,} that its header declares")
    if stray := next(
        (word for word in words[:count] if not word.isdigit() or len(word) > 18), None
    ):
        raise ValueError(f"its sample {stray[:20].decode('latin-1')!r} is no whole number")
    return np.array(words[:count]).astype(np.int64)


def _samples(kind: int, body: bytes, shape: tuple[int, ...], maximum: int) -> Any:
    stored, count = np.dtype(">u2" if maximum > 255 else "u1"), math.prod(shape)
    if kind <= 3:
        values = _plain_samples(kind, body, count)
    else:
        values = np.frombuffer(body, stored, len(body) // stored.itemsize)
    if len(values) < count:
        raise ValueError("it is truncated")
    if kind > 3 and re.match(rb"\s*P[1-6]", body[count * stored.itemsize :]):
        raise ValueError("it holds several images, which is not supported for PNM")
    values = values[:count].reshape(shape)
    if kind != 4 and values.max(initial=0) > maximum:
        raise ValueError(f"it has samples beyond its stated maximum of {maximum}")
    return values.astype(stored.newbyteorder("="))


def read(path: Path, how: Reading) -> Image:
    data = path.read_bytes().removeprefix(codecs.BOM_UTF8)
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16").encode()
    header = _HEADER.match(data)
    if header is None:
        raise ValueError("its header is damaged")
    kind, width, height, maximum = [*(int(field) for field in header.groups() if field), 1][:4]
    check_size((height, width), how.max_pixels)
    if not 0 < maximum < 65536:
        raise ValueError(f"its maximum of {maximum} is not from 1 to 65535")
    shape = {4: (height, -(-width // 8)), 3: (height, width, 3), 6: (height, width, 3)}.get(
        kind, (height, width)
    )
    values = _samples(kind, data[header.end() :], shape, maximum)
    if kind in (1, 4):  # A set bit is black.
        image = picture((np.unpackbits(values, axis=1, count=width) if kind == 4 else values) == 0)
    else:
        image = depth.as_counts(picture(values), maximum)
    return text.attached(image, map(text.from_comment, _COMMENT.findall(header[0])))


def write(file: BinaryIO, image: Image, encoding: Encoding) -> list[str]:
    """Without comments, at which many simple readers stumble."""
    values = image.array
    size = b"%d %d" % (values.shape[1], values.shape[0])
    if values.dtype == bool:
        header, values = b"P4\n%b\n" % size, np.packbits(~values, axis=1)
    else:
        maximum = depth.counts_maximum(image) or np.iinfo(values.dtype).max
        header = b"P%d\n%b\n%d\n" % (5 if values.ndim == 2 else 6, size, maximum)
    file.writelines([header, values.astype(values.dtype.newbyteorder(">")).tobytes()])
    return []
