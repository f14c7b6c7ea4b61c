"""`gpufilt.run`."""

import os
from pathlib import Path

import numpy as np
import pytest
import zarr
from scipy import ndimage

import gpufilt
from gpufilt import io
from gpufilt._engines.chunked import sides
from tests.reference import assert_accurate, assert_same, noise


@pytest.fixture
def pictures(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    pictures = noise(rng, (2, 9, 11), "u1")
    for index, picture in enumerate(pictures):
        io.write(f"in/{index}.png", picture)
    return pictures


def test_each_file_has_an_outcome(pictures):
    Path("in/2.png").write_bytes(b"no picture")
    with pytest.warns(UserWarning, match=r"1 input failed.*2\.png"):
        outcomes = gpufilt.run("in", Path("out"), ["median:3", np.flipud], format="tif", threads=1)
    assert [(o.source.name, o.target.name, o.status) for o in outcomes] == [
        ("0.png", "0.tif", "done"),
        ("1.png", "1.tif", "done"),
        ("2.png", "2.tif", "failed"),
    ]
    assert_same(io.read("out/1.tif").array, ndimage.median_filter(pictures[1], 3)[::-1])

    os.remove("in/2.png")
    os.remove("out/1.tif")
    again = gpufilt.run(
        ["in"], "out", gpufilt.Pipeline(["median:3"]), format="tif", skip_existing=True
    )
    assert [outcome.status for outcome in again] == ["skipped", "done"]


@pytest.mark.parametrize(
    ("steps", "options", "named"),
    [
        (["median:3"], {}, "existing"),
        (["median:0"], {"overwrite": True}, "size"),
        ([], {}, "steps"),
        (["median:3"], {"overwite": True}, "overwrite"),
        (["median:3"], {"overwrite": "no"}, "overwrite"),
        (["median:3"], {"overwrite": True, "skip_existing": True}, "not both"),
        (["median:3"], {"quality": 0}, "quality"),
        (["median:3"], {"convert": "scaled"}, "convert"),
    ],
)
def test_a_refusal_comes_before_any_work(pictures, steps, options, named):
    with pytest.raises((ValueError, TypeError), match=named):
        gpufilt.run("in", "in", steps, **options)
    assert_same(io.read("in/0.png").array, pictures[0])


@pytest.mark.parametrize(
    ("steps", "reference"),
    [
        (["mean:5:mode=wrap"], lambda x: ndimage.uniform_filter(x, 5, mode="wrap")),
        (
            ["pad:7:mode=wrap", "maximum:3:mode=valid"],
            lambda x: np.pad(ndimage.maximum_filter(x, 3, mode="wrap"), 6, "wrap"),
        ),
        (["normalize:dtype=float32"], lambda x: (x - x.min()) / np.ptp(x)),
        (
            [gpufilt.fuse(lambda x: x * gpufilt.minimum(x, 3))],
            lambda x: x * ndimage.minimum_filter(x, 3),
        ),
    ],
)
def test_a_store_is_only_ever_read_a_region_at_a_time(pictures, monkeypatch, rng, steps, reference):
    values, sizes, read = rng.random((64, 64), np.float32), [], zarr.Array.__getitem__
    zarr.create_array("a.zarr", data=values, chunks=(8, 8))

    def counted(self, at):
        sizes.append((part := read(self, at)).size)
        return part

    with monkeypatch.context() as patch:
        patch.setattr(sides, "STORE_REGION_BYTES", 4 * 4 * 16 * 16)
        patch.setattr(zarr.Array, "__getitem__", counted)
        assert gpufilt.run("a.zarr", "b.zarr", steps)[0].status == "done"
    assert_accurate(zarr.open_array("b.zarr")[...], reference(values.astype(float)), 1)
    assert 16 * 16 <= max(sizes) <= 26 * 26
