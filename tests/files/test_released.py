"""What release 0.1.0 stored, in release_0_1/, opens whole. Those files are never made again."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

from gpufilt import io
from tests.reference import assert_same

FOLDER = Path(__file__).with_name("release_0_1")
VALUES = np.arange(2 * 4 * 5 * 3).reshape(2, 4, 5, 3)
EXPECTED = {
    "animation": (VALUES * 2).astype("u1"),
    "deep": (VALUES[0] * 500).astype("u2"),
    "bilevel": VALUES[0, ..., 0] % 2 == 0,
    "imagej": VALUES.astype("u2").transpose(0, 3, 1, 2),
    "counts": np.rint(VALUES[0, ..., 0] * 70 * (65535 / 4095)).astype("u2"),
    "format2": VALUES.astype("i2"),
    "format3": VALUES.astype("f4"),
}


@pytest.mark.parametrize("name", sorted(p.name for p in FOLDER.iterdir() if p.suffix != ".pickle"))
def test_images_open_and_can_be_written_again(tmp_path, name):
    io.write(tmp_path / name, io.read(FOLDER / name))
    for image in map(io.read, [FOLDER / name, tmp_path / name]):
        assert_same(np.asarray(image), EXPECTED[Path(name).stem])
        assert not name.startswith("animation") or (image.durations, image.loop) == ((40, 70), 3)
        assert name != "imagej.tif" or image.page_axes == "ZC"


def test_a_pipeline():
    pipeline, image = pickle.loads((FOLDER / "pipeline.pickle").read_bytes()), VALUES[0, ..., 0]
    expected = ndimage.maximum_filter(ndimage.median_filter(image, 3), 2)
    assert_same(pipeline(image)[::2], expected[::2])
