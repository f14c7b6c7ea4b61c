"""Small medians beside Intel IPP, called directly, on one thread: python -m bench.medians [--seed N].

PyPI's `ipp` puts its libraries in the environment's `lib`, under other names than they look for.
`make bench` links those, and sets LD_LIBRARY_PATH.
"""

import argparse
import ctypes
import math
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np

import gpufilt as gf
from bench.images import Image, of_shape
from gpufilt._base.timing import interleaved_medians, wall_seconds

_TARGET = 1.1
_REPLICATE = 1
# The suffix of IPP's function, its number for the type, and the type of a border's value.
_TYPES = {
    "uint8": ("8u", 1, ctypes.c_uint8),
    "uint16": ("16u", 5, ctypes.c_uint16),
    "float32": ("32f", 13, ctypes.c_float),
}


class _Size(ctypes.Structure):
    _fields_ = (("width", ctypes.c_int), ("height", ctypes.c_int))


def _library() -> ctypes.CDLL:
    library = ctypes.CDLL(min(Path(sys.prefix, "lib").glob("libippi.so*")).name)
    library.ippInit()
    return library


def _ipp_median(library: ctypes.CDLL, image: Image, size: int) -> Callable[[], Image]:
    suffix, code, border = _TYPES[image.dtype.name]
    shape, mask, length = _Size(*image.shape[::-1]), _Size(size, size), ctypes.c_int()
    library.ippiFilterMedianBorderGetBufferSize(shape, mask, code, 1, ctypes.byref(length))
    scratch = ctypes.create_string_buffer(length.value)
    median, step = library[f"ippiFilterMedianBorder_{suffix}_C1R"], image.strides[0]

    def run() -> Image:
        out = np.empty_like(image)
        source, target = ctypes.c_void_p(image.ctypes.data), ctypes.c_void_p(out.ctypes.data)
        status = median(source, step, target, step, shape, mask, _REPLICATE, border(0), scratch)
        if status:
            raise SystemExit(f"IPP failed with status {status}")
        return out

    return run


def _row(library: ctypes.CDLL, image: Image, size: int) -> str:
    runs = {
        "ours": lambda: gf.median(image, size, mode="nearest"),
        "peer": _ipp_median(library, image, size),
    }
    if not np.array_equal(runs["ours"](), runs["peer"]()):
        raise SystemExit(f"IPP differs at size {size} in {image.dtype}")
    times = interleaved_medians(runs, 0.1, wall_seconds)
    ratio, kind = times["peer"] / times["ours"], f"{'x'.join(map(str, image.shape))} {image.dtype}"
    verdict = " MISSED" if ratio < _TARGET else ""
    return f"| {size} | {kind} | {1000 * times['ours']:.3g} | {ratio:.2f}x{verdict} |"


def main() -> None:
    """Print the table in Markdown."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    rng, library = np.random.default_rng(parser.parse_args().seed), _library()
    gf.set_threads(1)
    print("| size | image | ms | IPP's time over ours |\n|---|---|---|---|")
    for size in (3, 5):
        for dtype in _TYPES:
            pixels = rng.uniform(0.5e6, 4e6)
            height = int(math.sqrt(pixels * rng.uniform(0.55, 1)))
            print(_row(library, of_shape((height, int(pixels / height)), dtype), size), flush=True)


if __name__ == "__main__":
    main()
