"""PBM, PGM and PPM. Pillow would cut 16-bit colour to 8 bits, and give 16-bit grey as int32."""

import math
import re
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gpufilt._files.image import Image, check_size, narrowed, picture, widened

_NUMBER = rb"(?:\s|#[^\r\n]*+)++(\d{1,18})"
_HEADER = re.compile(rb"P(?:([14])%b|([2356])%b)(?:#[^\r\n]*+)?\s" % (_NUMBER * 2, _NUMBER * 3))


def _samples(kind: int, body: bytes, shape: tuple[int, ...], maximum: int) -> Any:
    stored = np.dtype(">u2" if maximum > 255 else "u1")
    if kind <= 3:
        text = re.sub(rb"#[^\r\n]*", b"", body)
        values = np.array(re.findall(rb"\d" if kind == 1 else rb"\S+", text)).astype(np.int64)
    else:
        values = np.frombuffer(body, stored, len(body) // stored.itemsize)
    count = math.prod(shape)
    if len(values) < count:
        raise ValueError("it is truncated")
    if kind > 3 and re.match(rb"\s*P[1-6]", body[count * stored.itemsize :]):
        raise ValueError("it holds several images, which is not supported for PNM")
    values = values[:count].reshape(shape)
    if kind != 4 and not 0 <= values.min(initial=0) <= values.max(initial=0) <= maximum:
        raise ValueError(f"it has samples beyond its stated maximum of {maximum}")
    return values.astype(stored.newbyteorder("="))


def read(path: Path, limit: int) -> Image:
    data = path.read_bytes()
    header = _HEADER.match(data)
    if header is None:
        raise ValueError("its header is damaged")
    kind, width, height, maximum = [*(int(field) for field in header.groups() if field), 1][:4]
    check_size((height, width), limit)
    if not 0 < maximum < 65536:
        raise ValueError(f"its maximum of {maximum} is not from 1 to 65535")
    shape = {4: (height, -(-width // 8)), 3: (height, width, 3), 6: (height, width, 3)}.get(
        kind, (height, width)
    )
    values = _samples(kind, data[header.end() :], shape, maximum)
    if kind in (1, 4):  # A set bit is black.
        return picture((np.unpackbits(values, axis=1, count=width) if kind == 4 else values) == 0)
    return picture(widened(values, maximum), extras={"pnm": maximum})


def write(file: BinaryIO, image: Image, quality: int | None) -> None:
    values = image.array
    size = b"%d %d" % (values.shape[1], values.shape[0])
    if values.dtype == bool:
        file.writelines([b"P4\n%b\n" % size, np.packbits(~values, axis=1).tobytes()])
        return
    maximum = int(np.iinfo(values.dtype).max)
    if 255 < image.extras.get("pnm", 0) < maximum:
        maximum = image.extras["pnm"]
        values = narrowed(values, maximum)
    header = b"P%d\n%b\n%d\n" % (5 if values.ndim == 2 else 6, size, maximum)
    file.writelines([header, values.astype(values.dtype.newbyteorder(">")).tobytes()])
