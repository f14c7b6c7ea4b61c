""".npy files."""

import math
import os
from pathlib import Path
from typing import BinaryIO

import numpy as np

from gpufilt._base import deferred, spooling
from gpufilt._files.image import Encoding, Image, Reading


def read(path: Path, how: Reading) -> Image:
    with path.open("rb") as file:
        version = np.lib.format.read_magic(file)
        read_header = (
            np.lib.format.read_array_header_1_0
            if version == (1, 0)
            else np.lib.format.read_array_header_2_0
        )
        shape, is_fortran, dtype = read_header(file)
        offset, size = file.tell(), math.prod(shape) * dtype.itemsize
        is_whole = offset + size <= os.fstat(file.fileno()).st_size
    defers = how.defers(size) and is_whole and bool(shape) and dtype.kind in "biuf"
    how.check_size(shape, page=() if defers else shape)
    if not defers:
        return Image(np.load(path, allow_pickle=False))
    order = range(len(shape))[:: -1 if is_fortran else 1]
    stored = spooling.in_file(spooling.opener(path), offset, tuple(shape[a] for a in order), dtype)
    return Image(stored.transpose(order))


def write(file: BinaryIO, image: Image, encoding: Encoding) -> list[str]:
    array = image.array
    if not deferred.is_deferred(array):
        np.save(file, array, allow_pickle=False)
        return []
    header = {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
    np.lib.format.write_array_header_1_0(file, header)
    file.writelines(part.data for (part,) in deferred.parts(array.ndim, array))
    return []
