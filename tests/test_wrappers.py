"""No wrapper loses its meaning in silence: masks, xarray, Pillow, and second maps of a file."""

import mmap

import dask
import numpy as np
import PIL.Image
import pytest
import xarray as xr
from astropy.nddata import CCDData
from astropy.utils.masked import Masked
from scipy import ndimage

import gpufilt
from gpufilt._calls.entry import CATALOGUE
from gpufilt._calls.samples import sample_arguments, sample_call
from gpufilt._cli.agreement import disagreement
from tests.reference import assert_accurate, assert_same, noise

ONES, DIAGONAL = np.ones((5, 5)), np.eye(5, dtype=bool)
CARRIERS = {
    "CCDData": lambda mask: CCDData(ONES, mask=mask, unit="adu"),
    "astropy's Masked": lambda mask: Masked(ONES, mask=mask),
    "a list of masked rows": lambda mask: list(np.ma.array(ONES, mask=mask)),
}
USES = {
    "a filter": lambda x: gpufilt.mean(x, 3),
    "weights": lambda x: gpufilt.correlate(ONES, x),
    "a pipeline": gpufilt.Pipeline(["mean:3"]),
    "a fused function": gpufilt.fuse(lambda x: gpufilt.mean(x, 3)),
    "the drop-in": lambda x: gpufilt.ndimage.uniform_filter(x),
    "the drop-in's weights": lambda x: gpufilt.ndimage.correlate(ONES, x),
    "to_device": lambda x: gpufilt.to_device(x, "cpu"),
}


@pytest.mark.parametrize("carrier", CARRIERS)
@pytest.mark.parametrize("use", USES)
def test_a_mask_that_hides_anything_is_refused(carrier, use):
    with pytest.raises(TypeError, match="mask"):
        USES[use](CARRIERS[carrier](DIAGONAL))


def test_a_mask_that_hides_nothing_is_no_obstacle():
    for mask in (None, ~ONES.astype(bool)):
        assert_same(gpufilt.mean(CARRIERS["CCDData"](mask), 3), ONES)
    assert_same(gpufilt.ndimage.uniform_filter(np.ma.array(ONES)), ONES)
    with pytest.raises(TypeError, match="masked values"):
        gpufilt.ndimage.uniform_filter(np.ma.array(ONES, mask=DIAGONAL))


@pytest.fixture
def cube(rng):
    coordinates = {
        "band": ["r", "g", "b"],
        "y": 10 - 0.5 * np.arange(12),
        "x": np.arange(14) * 2,
        "crs": 4326,
    }
    coordinates["area"] = ("y", "x"), rng.random((12, 14), "f4")
    values = rng.integers(0, 256, (3, 12, 14)).astype("f4")
    return xr.DataArray(values, coordinates, ("band", "y", "x"), "height", {"units": "m"})


@pytest.mark.parametrize("name", CATALOGUE)
def test_a_data_array_comes_back_as_one(cube, name):
    entry, image = CATALOGUE[name], cube[0]
    images = [image, image.copy(data=image.data[::-1]).T][: entry.images]
    images = images or [gpufilt.laplacian_pyramid(image, 3)]
    options = {"axes": ("y", "x"), "channel_axis": None, **sample_arguments(name, (0, 1))}
    result, expected = entry.function(*images, **options), sample_call(name, image.data, (0, 1))
    assert disagreement(result, expected, image) is None
    for part in result if isinstance(result, list | tuple) else [result]:
        assert (part.name, part.attrs, part.dims[-2:], part.crs) == (
            "height",
            {"units": "m"},
            ("y", "x"),
            4326,
        )
        if part.shape[-2:] == image.shape:
            assert part.coords.to_dataset().identical(image.coords.to_dataset())


def test_dimensions_go_by_name(cube):
    assert_same(
        gpufilt.sobel(cube, "x", channel_axis="band").data,
        gpufilt.sobel(cube.data, 2, channel_axis=0),
    )
    assert_same(
        gpufilt.maximum(cube, (5, 1), axes=("x", "y")).data,
        ndimage.maximum_filter(cube.data, (1, 1, 5)),
    )
    grey = gpufilt.to_gray(cube, channel_axis="band")
    assert (grey.dims, sorted(grey.coords)) == (("y", "x"), ["area", "crs", "x", "y"])
    assert gpufilt.fuse(lambda x: gpufilt.to_gray(x, channel_axis=0))(cube).identical(grey)
    with pytest.raises(ValueError, match=r"axes must be one of 'band', 'y', 'x', not 'z'"):
        gpufilt.gaussian(cube, 1, axes="z")


def test_coordinates_follow_crops_pads_and_pyramids(cube):
    same = {"channel_axis": "band"}
    assert gpufilt.minimum(cube, 1, **same).identical(cube)
    inside = gpufilt.mean(cube, (3, 4), mode="valid", **same)
    assert inside.coords.to_dataset().identical(cube[:, 1:-1, 2:-1].coords.to_dataset())
    level = gpufilt.gaussian_pyramid(cube, 3, **same)[2]
    assert level.coords.to_dataset().identical(cube[:, ::4, ::4].coords.to_dataset())
    padded = gpufilt.pad(cube, 2, **same)
    assert_same(padded.x.data, np.arange(-4, 32, 2))
    np.testing.assert_allclose(padded.y, 11 - 0.5 * np.arange(16))
    assert_same(padded.area.data, np.pad(cube.area, 2, constant_values=np.nan))
    days = xr.DataArray([1, 2], {"t": np.array(["2020-01-01", "2020-01-03"], "M8[s]")})
    assert gpufilt.pad(days, 1).t.dt.day.data.tolist() == [30, 1, 3, 5]
    assert np.isnan(gpufilt.pad(xr.DataArray([1, 2, 3], {"t": [0, 1, 5]}), 1).t[[0, -1]]).all()


def test_pipelines_and_fused_functions_keep_labels_and_laziness(cube):
    steps = gpufilt.Pipeline(["median:3:mode=valid", "gaussian_pyramid:2", "to_gray"])
    detail = gpufilt.fuse(lambda x, weight: (x - gpufilt.mean(x, (1, 3, 3))) * weight)
    calls = [
        lambda x: gpufilt.gaussian(x, 1, axes=("y", "x")),
        lambda x: steps(x, channel_axis="band")[1],
        lambda x: next(steps.map([x], "cpu", channel_axis="band"))[1],
        lambda x: detail(x, cube.area.T),
    ]
    for call in calls:
        with dask.config.set(scheduler=pytest.fail):
            lazy = call(cube.chunk(x=5))
        assert lazy.chunks
        xr.testing.assert_allclose(lazy.compute(scheduler="synchronous"), call(cube), atol=1e-3)
        assert lazy.attrs == cube.attrs
    assert (
        calls[1](cube)
        .coords.to_dataset()
        .identical(cube[0, 1:-1:2, 1:-1:2].drop_vars("band").coords.to_dataset())
    )
    assert_accurate(
        calls[3](cube).data,
        (cube.data - ndimage.uniform_filter(cube.data, (1, 3, 3))) * cube.area.data,
        255,
    )


def test_other_arrays_are_matched_by_name(cube):
    counted, out = cube.area > 0.3, xr.zeros_like(cube).transpose("x", "band", "y").copy()
    expected = gpufilt.median(cube.data, 3, channel_axis=0, mask=counted.data)
    assert gpufilt.median(cube, 3, channel_axis="band", mask=counted.T, out=out) is out
    assert_same(out.transpose(*cube.dims).data, expected)
    with pytest.raises(ValueError, match="mask must have the image's coordinates"):
        gpufilt.median(cube, 3, channel_axis="band", mask=counted[::-1])


def test_a_fill_value_is_honoured_or_refused():
    line = xr.DataArray([4, -9999, 6, 12], dims="x", attrs={"_FillValue": -9999})
    assert gpufilt.mean(line, 3).data.tolist() == [4, -9999, 9, 10]
    assert gpufilt.sobel(line[2:], 0).data.tolist() == [6, 6]
    assert gpufilt.correlate(line[2:].chunk(), [-1, 1]).compute().data.tolist() == [0, 6]
    with pytest.raises(ValueError, match="mark -9999 as missing"):
        gpufilt.correlate(line, [-1, 1])
    for call in (
        gpufilt.laplacian,
        gpufilt.Pipeline(["mean:3"]),
        lambda x: gpufilt.laplacian(x.chunk()).compute(),
    ):
        with pytest.raises(ValueError, match="mark -9999 as missing"):
            call(line)


@pytest.mark.parametrize("mode", ["LA", "RGB", "CMYK"])
def test_pillows_bands_stay_apart(rng, mode):
    pixels = noise(rng, (9, 11, len(mode)), "u1")
    picture, expected = PIL.Image.fromarray(pixels, mode), ndimage.median_filter(pixels, (3, 3, 1))
    fused = gpufilt.fuse(lambda x: gpufilt.median(x + 0, 3))
    if (
        mode == "LA"
    ):  # The same array without bands is a volume, and must leave no plan behind for them.
        assert_same(fused(pixels), ndimage.median_filter(pixels, 3))
    for call in (
        lambda x: gpufilt.median(x, 3),
        lambda x: gpufilt.median(x, (3, 3, 1)),
        gpufilt.Pipeline(["median:3"]),
        gpufilt.Pipeline(["median:3,3,1"]),
        fused,
    ):
        assert_same(call(picture), expected)


def test_out_on_a_second_map_of_the_file_is_an_overlap(cpu, rng, tmp_path):
    image = noise(rng, (300, 400), "u2")
    image.tofile(tmp_path / "raw")
    with (tmp_path / "raw").open("r+b") as file:
        source, out = (
            np.frombuffer(mmap.mmap(file.fileno(), 0), "u2").reshape(image.shape) for _ in range(2)
        )
    for call in (
        lambda x, out: gpufilt.maximum(x, 21, out=out),
        lambda x, out: gpufilt.ndimage.maximum_filter(x, 21, output=out),
    ):
        for _ in range(4):  # The later calls would take a shortcut.
            call(image, np.empty_like(image))
            source[...] = image
            assert_same(call(source, out), ndimage.maximum_filter(image, 21))
