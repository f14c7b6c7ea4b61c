""".npy files."""

from pathlib import Path
from typing import BinaryIO

import numpy as np

from gpufilt._files.image import Encoding, Image, check_size


def read(path: Path, limit: int, raw: bool) -> Image:
    with path.open("rb") as file:
        version = np.lib.format.read_magic(file)
        read_header = (
            np.lib.format.read_array_header_1_0
            if version == (1, 0)
            else np.lib.format.read_array_header_2_0
        )
        check_size(read_header(file)[0], limit)
    return Image(np.load(path, allow_pickle=False))


def write(file: BinaryIO, image: Image, encoding: Encoding) -> list[str]:
    np.save(file, image.array, allow_pickle=False)
    return []
