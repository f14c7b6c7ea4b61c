"""Zarr arrays, checked with xarray, and OME-Zarr, checked with ome-zarr-models."""

import importlib
import json
from pathlib import Path

import numcodecs
import numpy as np
import pytest
import tifffile
import zarr
from scipy import ndimage
from zarr import codecs

from gpufilt import Pipeline, io
from gpufilt._engines.chunked import sides
from tests.reference import assert_same, noise

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


def document(path):
    return json.loads(
        next(p for name in ("zarr.json", ".zarray") if (p := Path(path, name)).exists()).read_text()
    )


LAYOUTS = {
    "blosc and delta": {
        "zarr_format": 2,
        "compressors": numcodecs.Blosc("lz4", 7, 2),
        "filters": [numcodecs.Delta("<i2")],
        "order": "F",
        "chunk_key_encoding": {"name": "v2", "separator": "/"},
    },
    "plain": {"zarr_format": 2, "compressors": None},
    "big-endian": {"zarr_format": 2, "dtype": ">i2"},
    "shards": {
        "shards": (8, 10),
        "compressors": [codecs.BloscCodec(cname="zstd"), codecs.Crc32cCodec()],
    },
    "transposed": {
        "filters": [codecs.TransposeCodec(order=(1, 0))],
        "serializer": codecs.BytesCodec(endian="big"),
        "compressors": codecs.GzipCodec(level=2),
        "chunk_key_encoding": {"name": "default", "separator": "."},
    },
    "uncompressed": {"compressors": None},
}


@pytest.fixture(params=LAYOUTS)
def stored(request, run, rng, monkeypatch):
    monkeypatch.setattr(sides, "STORE_REGION_BYTES", 100)
    values, options = noise(rng, (19, 23), "i2"), {"dtype": "i2"} | LAYOUTS[request.param]
    zarr.create_array(
        "a.zarr",
        shape=values.shape,
        chunks=(4, 5),
        fill_value=-9999,
        attributes={"k": [1]},
        **options,
    )[:] = values
    return values


def test_the_layout_is_kept(run, stored):
    assert "gpufilt:" not in run("a.zarr -o b.zarr -f median:3")
    assert document("b.zarr") == document("a.zarr")
    assert dict(zarr.open("b.zarr").attrs) == {"k": [1]}
    assert_same(zarr.open("b.zarr")[...].astype("i2"), ndimage.median_filter(stored, 3))


def test_the_layout_follows_the_type_and_the_shape(run, stored):
    run("a.zarr -o b.zarr -f sobel:0:mode=valid")
    before, after = zarr.open("a.zarr"), zarr.open("b.zarr")
    assert (after.chunks, after.shards, after.fill_value) == (before.chunks, before.shards, -9999)
    assert list(map(type, after.compressors)) == list(map(type, before.compressors))
    assert_same(after[...], ndimage.sobel(stored.astype("f4"), 0)[1:-1, 1:-1])
    assert "fill value -9999 is left out" in run(
        "a.zarr -o c.zarr -f local_threshold:3:method=median"
    )
    assert_same(zarr.open("c.zarr")[...], stored > ndimage.median_filter(stored, 3))


@pytest.mark.parametrize(("name", "codec"), [("none", None), ("deflate", "gzip"), ("zstd", "zstd")])
def test_choosing_the_compression(run, stored, name, codec):
    run(f"a.zarr -o b.zarr -f median:1 --compression {name}")
    text = json.dumps(document("b.zarr"))
    assert [n for n in ("gzip", "zstd", "blosc") if f'"{n}"' in text] == [codec] * bool(codec)
    assert_same(zarr.open("b.zarr")[...].astype("i2"), stored)


def test_no_lzw_and_no_lossy_codec(run, rng):
    with pytest.raises(ValueError, match="no LZW"):
        io.write("a.zarr", np.ones(3), compression="lzw")
    options = {"zarr_format": 2, "filters": [numcodecs.Quantize(1, "f8")]}
    values = zarr.create_array("a.zarr", shape=(9, 11), dtype="f8", **options)
    values[:] = noise(rng, (9, 11), "f8")
    assert "codec quantize is left out" in run("a.zarr -o b.zarr -f mean:3")
    assert np.allclose(zarr.open("b.zarr")[...], ndimage.uniform_filter(values[...], 3), atol=1e-9)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [{}, {"dtype": "i2", "_FillValue": -9999, "scale_factor": 0.5, "add_offset": 10}],
    ids=["NaN", "packed"],
)
@pytest.mark.parametrize("mode", ["reflect", "wrap"])
def test_xarray_reads_what_was_meant(run, monkeypatch, version, encoding, mode):
    xarray = pytest.importorskip("xarray")
    monkeypatch.setattr(sides, "STORE_REGION_BYTES", 100)
    values = np.zeros((2, 12, 14), "f4") + np.array([0, 40], "f4")[:, None, None]
    values[:, 3:5, 4:7] = np.nan
    data = xarray.Dataset({"a": (("time", "lat", "lon"), values, {"units": "K"})})
    data.to_zarr("set.zarr", zarr_format=version, encoding={"a": encoding | {"chunks": (1, 4, 5)}})
    for name, step in [("b", "gaussian:2"), ("c", "sobel:1"), ("d", "local_threshold:3:offset=1")]:
        assert "gpufilt:" not in run(f"set.zarr/a -o set.zarr/{name} -f {step}:mode={mode}")
    result, touched = (
        xarray.open_zarr("set.zarr"),
        ndimage.maximum_filter(np.isnan(values), (1, 3, 3)),
    )
    assert (result.b.dims, result.b.units) == (("time", "lat", "lon"), "K")
    assert np.allclose(result.b, values, equal_nan=True)
    assert np.array_equal(result.c, np.where(touched, np.nan, 0), equal_nan=True)
    assert np.array_equal(result.d, np.where(np.isnan(values), np.nan, 1), equal_nan=True)


def test_booleans_stay_booleans_without_gaps(run):
    options = {
        "zarr_format": 2,
        "fill_value": np.nan,
        "attributes": {"_ARRAY_DIMENSIONS": ["y", "x"]},
    }
    zarr.create_array("a.zarr", shape=(4, 4), dtype="f4", **options)[:] = np.eye(4)
    run("a.zarr -o b.zarr -f local_threshold:3")
    assert_same(zarr.open("b.zarr")[...], np.eye(4, dtype=bool))
    assert document("b.zarr")["fill_value"] is None


SIZES = [("", "zyx"), ("--pages volume", "zyx"), ("--pages batch", "yx"), ("--pages time", "t")]


@pytest.mark.parametrize("names", ["tczyx", "zyxct", "cxtzy"])
@pytest.mark.parametrize(("option", "filtered"), SIZES)
def test_named_dimensions(run, rng, names, option, filtered):
    values = noise(rng, (3, 4, 5, 6, 5), "u1")
    zarr.create_array("a.zarr", shape=values.shape, dtype="u1", dimension_names=list(names))[:] = (
        values
    )
    run(f"a.zarr -o b.zarr -f median:3 {option}")
    assert document("b.zarr")["dimension_names"] == list(names)
    assert_same(
        zarr.open("b.zarr")[...],
        ndimage.median_filter(values, [3 if n in filtered else 1 for n in names]),
    )


@pytest.mark.parametrize(
    ("step", "size"),
    [
        ("size=3,3", (1, 1, 3, 3)),
        ("size=3,1,2", (3, 1, 1, 2)),
        ("size=1,2,3,3", (1, 2, 3, 3)),
        ("3:axes=0,1", (3, 3, 1, 1)),
    ],
)
def test_a_step_that_speaks_of_more_axes_gets_them(run, rng, step, size):
    values = noise(rng, (3, 4, 5, 6), "u1")
    zarr.create_array("a.zarr", shape=values.shape, dtype="u1", dimension_names=list("tcyx"))[:] = (
        values
    )
    run(f"a.zarr -o b.zarr -f median:{step}")
    assert_same(zarr.open("b.zarr")[...], ndimage.median_filter(values, size))


def test_a_hyperstack_keeps_its_axes_through_zarr(run, rng):
    stack = noise(rng, (2, 4, 8, 9), "u2")
    tifffile.imwrite("a.tif", stack, metadata={"axes": "TZYX"}, photometric="minisblack")
    run("a.tif -o b.zarr -f median:1")
    run("b.zarr -o c.tif -f median:3")
    assert io.read("c.tif").page_axes == "TZ"
    assert_same(tifffile.imread("c.tif"), ndimage.median_filter(stack, (1, 3, 3, 3)))


AXES = [{"name": "t", "type": "time"}, {"name": "stain", "type": "channel"}]
AXES += [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]


def add_image(group, values, version, axes=AXES, **more):
    datasets = []
    for level in range(3):
        data, factor = values[..., :: 2**level, :: 2**level], 2**level
        names = {"dimension_names": [axis["name"] for axis in axes]} if version == "0.5" else {}
        group.create_array(
            str(level),
            shape=data.shape,
            dtype=data.dtype,
            chunks=(1, 1, 2, 8, 8)[-data.ndim :],
            **names,
        )[:] = data
        scale, shift = (
            [1, 1, 2, 0.5 * factor, 0.5 * factor],
            [0, 0, 7, 0.25 * (factor - 1), 0.25 * (factor - 1)],
        )
        transforms = [
            {"type": "scale", "scale": scale[-data.ndim :]},
            {"type": "translation", "translation": shift[-data.ndim :]},
        ]
        datasets.append({"path": str(level), "coordinateTransformations": transforms})
    entry = {"axes": axes, "datasets": datasets, "name": "cells"} | (
        {} if version == "0.5" else {"version": version}
    )
    set_ome(group, version, multiscales=[entry], **more)


def set_ome(group, version, **entries):
    group.attrs.update({"ome": {"version": version, **entries}} if version == "0.5" else entries)


def ome_of(path):
    attributes = dict(zarr.open_group(path, mode="r").attrs)
    return attributes.get("ome", attributes)


@pytest.fixture(params=["0.4", "0.5"])
def image(request, run, rng):
    version, values = request.param, noise(rng, (2, 3, 4, 20, 24), "u2")
    group = zarr.open_group("a.ome.zarr", mode="w", zarr_format=2 if version == "0.4" else 3)
    window = {"min": 0, "max": 65535, "start": 5, "end": 900}
    add_image(
        group,
        values,
        version,
        omero={"channels": [{"color": "00FF00", "label": n, "window": window} for n in "abc"]},
    )
    labels = group.create_group("labels")
    set_ome(labels, version, labels=["nuclei"])
    add_image(
        labels.create_group("nuclei"),
        (values[:1, :1] % 5).astype("u1"),
        version,
        **{"image-label": {"version": version}},
    )
    Path("a.ome.zarr/README").write_text("ours")
    return values, version


def validate(path, version):
    pytest.importorskip("ome_zarr_models")
    model = importlib.import_module(f"ome_zarr_models.v{version.replace('.', '')}.image").Image
    assert model.from_zarr(zarr.open_group(path, mode="r")).labels is not None


def halved(values):
    return values.reshape(*values.shape[:-2], -1, 2, values.shape[-1] // 2, 2).mean((-3, -1))


@pytest.mark.parametrize(("option", "filtered"), SIZES)
def test_a_group_gives_a_group(run, image, option, filtered):
    values, version = image
    assert "gpufilt:" not in run(f"a.ome.zarr -o b.ome.zarr -f median:3 {option}")
    result, expected = (
        zarr.open_group("b.ome.zarr"),
        ndimage.median_filter(values, [3 if n in filtered else 1 for n in "tczyx"]),
    )
    assert_same(result["0"][...], expected)
    assert np.abs(result["1"][...] - halved(expected)).max() <= 0.5
    assert np.abs(result["2"][...] - halved(halved(expected))).max() <= 1
    assert_same(result["labels/nuclei/1"][...], zarr.open("a.ome.zarr/labels/nuclei/1")[...])
    assert (ome_of("b.ome.zarr"), Path("b.ome.zarr/README").read_text()) == (
        ome_of("a.ome.zarr"),
        "ours",
    )
    assert [document(f"b.ome.zarr/{n}") for n in "012"] == [
        document(f"a.ome.zarr/{n}") for n in "012"
    ]
    validate("b.ome.zarr", version)


def test_scales_and_labels_follow_the_geometry(run, image):
    values, version = image
    assert "gpufilt:" not in run(
        "a.ome.zarr -o b.zarr -f median:size=3,5,3:mode=valid -f gaussian_pyramid:2:sigma=0"
    )
    crop = np.s_[..., 1:-1:2, 2:-2:2, 1:-1:2]
    assert_same(zarr.open("b_1.zarr/0")[...], ndimage.median_filter(values, (1, 1, 3, 5, 3))[crop])
    assert_same(
        zarr.open("b_1.zarr/labels/nuclei/0")[...],
        zarr.open("a.ome.zarr/labels/nuclei/0")[...][crop],
    )
    for path in ("b_1.zarr", "b_1.zarr/labels/nuclei"):
        first, second, _ = (
            level["coordinateTransformations"]
            for level in ome_of(path)["multiscales"][0]["datasets"]
        )
        assert (first[0]["scale"], first[1]["translation"]) == ([1, 1, 4, 1, 1], [0, 0, 9, 1, 0.5])
        assert (second[0]["scale"], second[1]["translation"]) == (
            [1, 1, 4, 2, 2],
            [0, 0, 9, 1.5, 1],
        )
    validate("b_1.zarr", version)


def test_display_ranges_and_axes_follow_the_values(run, image):
    run("a.ome.zarr -o b.zarr -f sobel:4")
    window = ome_of("b.zarr")["omero"]["channels"][1]["window"]
    assert window["start"] == zarr.open("b.zarr/2")[:, 1].min() < 0
    run("a.ome.zarr -o c.zarr -f gradient_magnitude:combine=max")
    assert [axis["name"] for axis in ome_of("c.zarr")["multiscales"][0]["axes"]] == list("tzyx")
    validate("b.zarr", image[1])
    validate("c.zarr", image[1])


def test_one_level_takes_its_axes_from_its_group(run, image):
    assert "without what its Zarr group says" in run(
        "a.ome.zarr/1 -o b.zarr -f mean:3 --pages volume"
    )
    level = zarr.open("a.ome.zarr/1")[...].astype(float)
    assert (
        np.abs(zarr.open("b.zarr")[...] - ndimage.uniform_filter(level, (1, 1, 3, 3, 3))).max()
        <= 0.51
    )
    run("a.ome.zarr -o c.tif -f median:1")
    assert io.read("c.tif").page_axes == "TCZ"
    assert_same(tifffile.imread("c.tif"), image[0])


def test_in_place_and_from_python(run, image):
    io.write("b.ome.zarr", io.read("a.ome.zarr"))
    run("b.ome.zarr -o b.ome.zarr/ -f maximum:3 --overwrite")
    assert_same(zarr.open("b.ome.zarr/0")[...], ndimage.maximum_filter(image[0], (1, 1, 3, 3, 3)))
    validate("b.ome.zarr", image[1])


def test_a_plate_with_consolidated_metadata(run, rng):
    plate, wells = zarr.open_group("a.zarr", mode="w", zarr_format=2), {}
    plate.attrs["plate"] = {"wells": [{"path": "A/1"}, {"path": "B/2"}]}
    for name, side in [("A/1/0", 8), ("B/2/0", 12)]:
        wells[name] = noise(rng, (side, side), "u1")
        add_image(plate.create_group(name), wells[name], "0.4", AXES[-2:])
    zarr.consolidate_metadata("a.zarr")
    run("a.zarr -o b.zarr -f sobel:0")
    result = zarr.open_consolidated("b.zarr", mode="r")
    assert result.attrs["plate"] == plate.attrs["plate"]
    for name, values in wells.items():
        assert_same(result[f"{name}/0"][...], ndimage.sobel(values.astype("f4"), 0))


def test_a_group_without_transforms_gets_them_and_one_without_a_level_fails(cli, run):
    group = zarr.open_group("a.zarr", mode="w", zarr_format=2)
    group.create_array("0", shape=(8, 8), dtype="u1")
    group.attrs["multiscales"] = [
        {"version": "0.4", "axes": AXES[-2:], "datasets": [{"path": "0"}]}
    ]
    run("a.zarr -o b.zarr -f median:3")
    assert ome_of("b.zarr")["multiscales"][0]["datasets"][0]["coordinateTransformations"] == [
        {"type": "scale", "scale": [1, 1]}
    ]
    group.attrs["multiscales"] = [
        {"version": "0.4", "axes": AXES[-2:], "datasets": [{"path": "0"}, {"path": "1"}]}
    ]
    status, said = cli("run a.zarr -o c.zarr -f median:3")
    assert (status, "level '1' is not there" in said) == (1, True)


@pytest.mark.parametrize("step", ["canny:20:60", "thin", "fill_holes", "distance"])
def test_filters_that_need_whole_pages_get_them(run, rng, step):
    pages = ndimage.gaussian_filter(noise(rng, (5, 40, 50), "u1"), (0, 1, 1))
    pages = pages if "canny" in step else pages > 128
    zarr.create_array("a.zarr", shape=pages.shape, dtype=pages.dtype, chunks=(2, 16, 16))[:] = pages
    run(f"a.zarr -o b.zarr -f {step} --pages batch")
    expected = np.stack(list(Pipeline([step]).map(pages)))
    assert_same(zarr.load("b.zarr"), expected)
    assert expected.any()
