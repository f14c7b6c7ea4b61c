"""Frames that are patches of one another, against worked values."""

import itertools
import struct
import zlib

import numpy as np
import PIL.Image
import PIL.ImageSequence
import pytest

from gpufilt import io
from tests.files.test_metadata import XMP, chunk
from tests.reference import assert_same

RED, GREEN, BLUE, CLEAR = (255, 0, 0, 255), (0, 255, 0, 255), (0, 0, 255, 255), (0, 0, 0, 0)


def gif(*frames):
    """One row of three pixels. Index 0 is red, 1 green, 2 blue, and the background is 1."""
    data = b"GIF89a\3\0\1\0\x81\1\0" + bytes([*RED[:3], *GREEN[:3], *BLUE[:3], 9, 9, 9])
    for left, indices, disposal, transparent in frames:
        data += struct.pack(
            "<3sBHBx", b"!\xf9\4", disposal << 2 | (transparent is not None), 5, transparent or 0
        )
        codes = [*itertools.chain(*((128, index) for index in indices)), 129]  # Eight bits each.
        data += (
            struct.pack("<c4HxBB", b",", left, 0, len(indices), 1, 7, len(codes))
            + bytes(codes)
            + b"\0"
        )
    return data + b";"


def visible(image):
    pixels = image.array[:, 0]
    pixels = (
        pixels if image.alpha else np.pad(pixels, [(0, 0), (0, 0), (0, 1)], constant_values=255)
    )
    return [list(map(tuple, row)) for row in (pixels * (pixels[..., 3:] > 0)).tolist()]


@pytest.mark.parametrize(
    ("frames", "last"),
    [
        ([(0, [0, 0, 0], 1, None), (1, [2], 1, None), (2, [1], 1, None)], [RED, BLUE, GREEN]),
        ([(0, [0, 0, 0], 1, None), (1, [2], 3, None), (2, [1], 1, None)], [RED, RED, GREEN]),
        ([(0, [0, 0, 0], 1, None), (1, [2], 2, None), (2, [2], 1, None)], [RED, GREEN, BLUE]),
        ([(0, [0, 0, 0], 1, None), (1, [2], 2, 3), (2, [2], 1, 3)], [RED, CLEAR, BLUE]),
        ([(0, [0, 0, 0], 2, None), (0, [2, 3, 3], 1, 3)], [BLUE, CLEAR, CLEAR]),
        ([(0, [0, 0, 0], 3, 3), (0, [2], 1, 3)], [BLUE, CLEAR, CLEAR]),
        ([(0, [0], 2, 3), (1, [2], 0, 3), (2, [1], 0, 3)], [CLEAR, BLUE, GREEN]),
        ([(0, [0, 0, 0], 1, None), (0, [3, 2, 3], 1, 3)], [RED, BLUE, RED]),
    ],
)
def test_gif_disposal(tmp_path, frames, last):
    (tmp_path / "a.gif").write_bytes(gif(*frames))
    image = io.read(tmp_path / "a.gif")
    assert visible(image)[-1] == last
    for raw in (False, True):
        io.write(tmp_path / "b.gif", io.read(tmp_path / "a.gif", raw=raw))
        assert visible(io.read(tmp_path / "b.gif")) == visible(image)


def apng(bits, *frames, count=None, channels=4):
    header = struct.pack(">IIBB3x", 3, 1, bits, 6 if channels == 4 else 2)
    data = (
        b"\x89PNG\r\n\x1a\n"
        + chunk(b"IHDR", header)
        + chunk(b"acTL", struct.pack(">II", count or len(frames), 0))
    )
    sequence = itertools.count()
    for index, (left, pixels, disposal, blend) in enumerate(frames):
        data += chunk(
            b"fcTL",
            struct.pack(">5I2H2B", next(sequence), len(pixels), 1, left, 0, 1, 20, disposal, blend),
        )
        samples = np.array(pixels)[:, :channels] * (257 if bits == 16 else 1)
        coded = zlib.compress(b"\0" + samples.astype(f">u{bits // 8}").tobytes())
        data += (
            chunk(b"fdAT", struct.pack(">I", next(sequence)) + coded)
            if index
            else chunk(b"IDAT", coded)
        )
    return data + chunk(b"IEND", b"")


@pytest.mark.parametrize("bits", [8, 16])
@pytest.mark.parametrize(
    ("frames", "last"),
    [
        ([(0, [RED] * 3, 0, 0), (1, [BLUE], 0, 0), (2, [CLEAR], 0, 0)], [RED, BLUE, CLEAR]),
        ([(0, [RED] * 3, 0, 0), (1, [BLUE], 1, 0), (2, [CLEAR], 0, 1)], [RED, CLEAR, RED]),
        ([(0, [RED] * 3, 0, 0), (1, [BLUE], 2, 0), (2, [GREEN], 0, 1)], [RED, RED, GREEN]),
        ([(0, [RED] * 3, 2, 0), (1, [BLUE], 0, 1)], [CLEAR, BLUE, CLEAR]),
        (
            [(0, [RED, CLEAR, (255, 0, 0, 51)], 0, 0), (0, [(0, 0, 255, 51)] * 3, 0, 1)],
            [(204, 0, 51, 255), (0, 0, 255, 51), (113, 0, 142, 92)],
        ),
    ],
)
def test_apng_disposal_and_blending(tmp_path, bits, frames, last):
    (tmp_path / "a.png").write_bytes(apng(bits, *frames))
    image = io.read(tmp_path / "a.png")
    assert (image.array.itemsize, image.durations) == (bits // 8, (50,) * len(frames))
    assert (
        visible(image.replace(array=np.rint(image.array / (257 if bits == 16 else 1))))[-1] == last
    )


def test_a_cleared_area_gives_an_opaque_apng_alpha(tmp_path):
    (tmp_path / "a.png").write_bytes(apng(8, (0, [RED] * 3, 1, 0), (1, [BLUE], 0, 0), channels=3))
    assert visible(io.read(tmp_path / "a.png")) == [[RED] * 3, [CLEAR, BLUE, CLEAR]]


@pytest.mark.parametrize("kind", ["gif", "png"])
def test_a_frame_that_lacks_pixels_fails(tmp_path, kind):
    whole = gif((0, [0, 1], 1, None)) if kind == "gif" else apng(8, (0, [RED] * 2, 0, 0))
    control = struct.pack(">5I2H2B", 0, 2, 1, 0, 0, 1, 20, 0, 0)
    wider = whole.replace(b",\0\0\0\0\2", b",\0\0\0\0\3").replace(
        chunk(b"fcTL", control), chunk(b"fcTL", control[:7] + b"\3" + control[8:])
    )
    assert wider != whole
    (tmp_path / "a").write_bytes(wider)
    with pytest.raises(ValueError, match="cannot read"):
        io.read(tmp_path / "a")


def test_an_apng_that_lacks_frames_fails(tmp_path):
    (tmp_path / "a.png").write_bytes(apng(8, (0, [RED] * 3, 0, 0), count=2))
    with pytest.raises(ValueError, match="declares 2 frames"):
        io.read(tmp_path / "a.png")


@pytest.mark.parametrize("alpha", [False, True])
def test_pillow_sees_the_gif_that_was_meant(tmp_path, rng, alpha):
    colors = np.column_stack([rng.integers(0, 256, (250, 3)), np.full(250, 255)]).astype("u1")
    colors[:40] *= not alpha
    pages = colors[rng.integers(0, 250, (1, 30, 40))].repeat(4, 0)
    pages[2:, 5:9, 7:30] = pages[2:, 15:19, 7:30]
    image = io.Image(pages[..., : 3 + alpha], -1, "rgb", alpha, "T", (40, 50, 60, 70), 2, xmp=XMP)
    io.write(tmp_path / "a.gif", image)
    with PIL.Image.open(tmp_path / "a.gif") as source:
        shown = np.stack(
            [np.asarray(frame.convert("RGBA")) for frame in PIL.ImageSequence.Iterator(source)]
        )
    assert_same(shown * (shown[..., 3:] > 0), pages)
    again = io.read(tmp_path / "a.gif")
    assert (again.durations, again.loop, again.xmp, again.alpha) == (image.durations, 2, XMP, alpha)


def test_timing_follows_a_crop_in_time(run):
    io.write(
        "a.png", io.Image(np.ones((4, 5, 6), "u1"), None, "gray", False, "T", (10, 20, 30, 40))
    )
    run("a.png -o b.png -f mean:3:mode=valid --pages time")
    assert io.read("b.png").durations == (20, 30)
