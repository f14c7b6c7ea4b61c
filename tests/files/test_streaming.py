"""Files that are worked through in regions. The thresholds are lowered, so that small ones are."""

import tracemalloc
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import rasterio
import tifffile
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import gpufilt as gf
from gpufilt._base import deferred, spooling
from gpufilt._engines.chunked import sides, streamed
from gpufilt._files import pieces
from tests.files import test_geotiff
from tests.reference import assert_same, noise

LAYOUTS = [
    {},
    {"byteorder": ">"},
    {"rowsperstrip": 3, "compression": "zlib", "predictor": True},
    {"tile": (16, 16), "compression": "zstd"},
    {"tile": (16, 32), "bigtiff": True},
]
AXES = {"batch": (1, 2), "time": (0,), "volume": (0, 1, 2)}


@pytest.fixture
def regions(run, monkeypatch):
    """It counts the regions that are computed."""
    monkeypatch.setattr(pieces, "DEFERRED_BYTES", 0)
    monkeypatch.setattr(deferred, "PART_BYTES", 3000)
    monkeypatch.setattr(spooling, "HELD_BYTES", 3000)
    monkeypatch.setattr(sides, "REGION_BYTES", 12_000)
    with mock.patch.object(
        streamed._Sweep, "_region", autospec=True, side_effect=streamed._Sweep._region
    ) as spy:
        yield spy


@settings(max_examples=settings().max_examples // 2)
@given(
    shape=st.tuples(st.integers(5, 12), st.integers(30, 50), st.integers(30, 70)),
    channels=st.sampled_from([None, "contig", "separate"]),
    layout=st.sampled_from([*LAYOUTS, None]),
    pages=st.sampled_from(list(AXES)),
    mode=st.sampled_from(["reflect", "mirror", "nearest", "wrap", "constant"]),
    size=st.sampled_from([2, 3, 5]),
)
def test_regions_give_scipys_result(run, regions, shape, channels, layout, pages, mode, size):
    stack = noise(np.random.default_rng(shape), shape + (3,) * bool(channels), "u2")
    name, flags, is_planar = "npy" if layout is None else "tif", "", False
    if layout is None:
        np.save("in.npy", np.asfortranarray(stack) if channels == "separate" else stack)
        flags = "--channel-axis -1" * bool(channels)
    else:
        is_planar, colors = channels == "separate", "rgb" if channels else "minisblack"
        stored = np.moveaxis(stack, -1, 1) if is_planar else stack
        tifffile.imwrite("in.tif", stored, photometric=colors, planarconfig=channels, **layout)
    regions.reset_mock()
    steps = f"-f median:3:mode={mode} -f maximum:{size}:mode={mode} --pages {pages}"
    run(f"in.{name} -o out.{name} {steps} {flags} --overwrite")
    expected = ndimage.median_filter(stack, 3, mode=mode, axes=AXES[pages])
    expected = ndimage.maximum_filter(expected, size, mode=mode, axes=AXES[pages])
    result = np.load("out.npy") if layout is None else tifffile.imread("out.tif")
    assert_same(np.moveaxis(result, 1, -1) if is_planar else result, expected)
    assert regions.call_count > 1


@pytest.mark.parametrize("pages", ["batch", "volume"])
@pytest.mark.parametrize(
    "steps",
    [
        "gaussian:1.5 normalize",
        "threshold",
        "clahe:2",
        "wiener:3",
        "mean:3:mode=valid pad:4",
        "threshold:9000 distance",
        "fill_holes",
        "gradient",
        "gaussian_pyramid:4",
        "frangi:0.5,0.7",
    ],
)
def test_steps_that_need_more_than_a_window(run, regions, monkeypatch, rng, steps, pages):
    stack = ndimage.gaussian_filter(noise(rng, (9, 40, 50), "u2"), 1) // 3
    tifffile.imwrite("in.tif", stack, tile=(16, 16))
    line = f"in.tif --pages {pages} -f {' -f '.join(steps.split())}"
    run(f"{line} -o parts/")
    assert regions.called
    monkeypatch.setattr(pieces, "DEFERRED_BYTES", 1 << 30)
    run(f"{line} -o whole/")
    names = sorted(Path("whole").iterdir())
    assert len(names) == len(list(Path("parts").iterdir())) > 0
    for name in names:
        ours, expected = tifffile.imread(f"parts/{name.name}"), tifffile.imread(name)
        assert ours.dtype == expected.dtype
        np.testing.assert_allclose(ours, expected, atol=1e-5 * np.abs(expected).max())


@pytest.mark.parametrize("gap", ["nodata", "mask"])
def test_a_large_map_keeps_its_gaps_and_its_place(run, regions, rng, gap):
    heights, present = rng.uniform(1, 9, (70, 90)).astype("f4"), rng.random((70, 90)) > 0.2
    marked = {"nodata": -9999} if gap == "nodata" else {"mask": present}
    tiles = {"tiled": True, "blockxsize": 16, "blockysize": 16, "compress": "deflate"}
    test_geotiff.save("in.tif", np.where(present, heights, np.float32(-9999)), **marked, **tiles)
    run("in.tif -o out.tif -f mean:3")
    sums, counts = (ndimage.uniform_filter(x * 1.0, 3) for x in (heights * present, present))
    with rasterio.open("out.tif") as file:
        result = file.read(1, masked=True)
        assert (file.transform, file.block_shapes) == (test_geotiff.NORTH_UP, [(16, 16)])
    assert_same(~result.mask, present)
    np.testing.assert_allclose(result[present], sums[present] / counts[present], rtol=1e-5)
    assert regions.call_count > 1


@pytest.mark.parametrize("kind", ["imagej", "ome"])
@pytest.mark.parametrize(("pages", "axes"), [("time", 0), ("volume", (1, 3, 4))])
def test_a_large_hyperstack(run, regions, rng, kind, pages, axes):
    stack = noise(rng, (4, 5, 2, 30, 40), "u2")
    tifffile.imwrite("in.tif", stack, metadata={"axes": "TZCYX"}, **{kind: True})
    run(f"in.tif -o in.tif -f median:3 --pages {pages} --overwrite")
    with tifffile.TiffFile("in.tif") as file:
        assert (file.series[0].axes, file.series[0].kind) == ("TZCYX", kind)
        assert_same(file.asarray(), ndimage.median_filter(stack, 3, axes=axes))
    assert regions.call_count > 1


@pytest.mark.parametrize("target", ["zarr", "npy", "png"])
def test_a_large_stack_goes_to_other_formats(run, regions, rng, target):
    tifffile.imwrite("in.tif", stack := noise(rng, (6, 40, 50), "u2"))
    run(f"in.tif -o out.{target} -f median:3")
    result = np.asarray(gf.io.read(f"out.{target}").array)
    assert_same(result, ndimage.median_filter(stack, (1, 3, 3)))


def test_a_gpu_takes_the_regions(run, regions, simulator, rng):
    cp = simulator()
    tifffile.imwrite("in.tif", stack := noise(rng, (6, 40, 50), "u2"))
    run("in.tif -o out.tif -f median:3 --device cuda")
    assert_same(tifffile.imread("out.tif"), ndimage.median_filter(stack, (1, 3, 3)))
    assert len(cp.launch_log) >= regions.call_count > 1


@pytest.mark.parametrize("layout", LAYOUTS[::2])
def test_damage_late_in_a_large_file_leaves_no_output(cli, regions, rng, layout):
    tifffile.imwrite(source := Path("in.tif"), noise(rng, (6, 40, 50), "u2"), **layout)
    source.write_bytes(source.read_bytes()[: source.stat().st_size * 3 // 4])
    status, said = cli("run in.tif -o out.tif -f median:3")
    assert (status, "cannot read in.tif" in said, list(Path().iterdir())) == (1, True, [source])


def test_a_step_that_needs_too_much_at_once_says_what_to_do(cli, regions, rng, monkeypatch):
    np.save("in.npy", noise(rng, (6, 40, 50), "u1"))
    monkeypatch.setattr("gpufilt._base.limits.FILE_PIXELS", 5000)
    status, said = cli("run in.npy -o out.npy -f fill_holes --pages volume --max-pixels 5000")
    assert (status, "--max-pixels" in said, Path("out.npy").exists()) == (1, True, False)


@pytest.mark.parametrize("pages", AXES)
@pytest.mark.parametrize("name", ["in.tif", "in.npy"])
def test_memory_does_not_grow_with_a_stack(run, regions, monkeypatch, name, pages):
    monkeypatch.setattr(sides, "REGION_BYTES", 2 << 20)
    monkeypatch.setattr(deferred, "PART_BYTES", 1 << 18)
    stack = np.ones((160, 256, 512), "u2")
    (tifffile.imwrite if name == "in.tif" else np.save)(name, stack)
    tracemalloc.start()
    run(f"{name} -o out/ -f median:3 --pages {pages}")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < stack.nbytes / 4


@pytest.mark.parametrize("imagej", [False, True])
def test_a_stack_in_one_block_keeps_nothing_for_each_page(run, imagej):
    tifffile.imwrite("a.tif", np.ones((2000, 8, 8), "u1"), imagej=imagej)
    next(gf.io.frames("a.tif"))  # What it imports does not count.
    tracemalloc.start()
    next(gf.io.frames("a.tif"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2000 * 500


@pytest.mark.parametrize("text", ['{"shape": [6, 20, 30]}', "ImageJ=1.11a\nimages=6\nslices=6\n"])
@pytest.mark.parametrize("limit", [0, 1 << 30], ids=["regions", "whole"])
def test_a_copy_with_directories_between_its_pages(run, regions, monkeypatch, rng, text, limit):
    """Other programs copy a description, and lay the pages out in their own way."""
    monkeypatch.setattr(pieces, "DEFERRED_BYTES", limit)
    stack = noise(rng, (6, 20, 30), "u2")
    with tifffile.TiffWriter("in.tif") as tiff:
        for index, page in enumerate(stack):
            tiff.write(page, metadata=None, description=None if index else text)
    run("in.tif -o out.tif -f median:3 --pages volume")
    assert_same(tifffile.imread("out.tif"), ndimage.median_filter(stack, 3))


def test_the_regions_of_a_fortran_array_are_stored_in_long_stretches(run, regions, monkeypatch):
    monkeypatch.setattr(sides, "REGION_BYTES", 2 << 20)
    np.save("in.npy", np.ones((100, 100, 100), "f4", order="F"))
    run("in.npy -o out.npy -f gaussian:3 --pages time")
    assert {deferred.lengths(call.args[1])[-1] for call in regions.call_args_list} == {100}


@pytest.mark.parametrize("name", ["a.tif", "a.npy", "a.zarr", "a.png"])
@pytest.mark.parametrize("channels", [(), (3,)])
def test_frames_gives_each_page(run, rng, name, channels):
    stack = noise(rng, (5, 20, 30, *channels), "u1")
    zarr.save_array(name, stack) if name == "a.zarr" else gf.io.write(name, stack)
    assert_same(np.stack([frame.array for frame in gf.io.frames(name)]), stack)
    options = {"channel_axis": -1} if channels and name in ("a.npy", "a.zarr") else {}
    results = gf.Pipeline(["median:3"]).map(gf.io.frames(name), **options)
    expected = ndimage.median_filter(stack, 3, axes=(1, 2))
    assert_same(np.stack([result.array for result in results]), expected)


def test_frames_reads_as_it_goes_and_limits_each_frame(run, rng):
    tifffile.imwrite("a.tif", stack := noise(rng, (40, 200, 300), "u2"), compression="zlib")
    frames = gf.io.frames("a.tif", max_pixels=200 * 300)
    tracemalloc.start()
    first = next(frames).array
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_same(first, stack[0])
    assert peak < stack.nbytes / 4
    with pytest.raises(ValueError, match="max_pixels"):
        next(gf.io.frames("a.tif", max_pixels=200 * 300 - 1))
    with pytest.raises(FileNotFoundError):
        gf.io.frames("missing.tif")


def test_frames_of_mixed_pages_and_of_one_picture(run, rng):
    pages = [noise(rng, shape, "u1") for shape in [(8, 9), (8, 9), (5, 6, 3)]]
    for page in pages:
        tifffile.imwrite("a.tif", page, append=True, metadata=None)
    gf.io.write("b.bmp", pages[2])
    for frame, page in zip(
        [*gf.io.frames("a.tif"), *gf.io.frames("b.bmp")], [*pages, pages[2]], strict=True
    ):
        assert_same(frame.array, page)
