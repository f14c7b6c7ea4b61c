"""GeoTIFF, written and checked with rasterio."""

from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
from rasterio.control import GroundControlPoint
from rasterio.rpc import RPC
from rasterio.transform import Affine, GCPTransformer, RPCTransformer
from scipy import ndimage

import gpufilt
from gpufilt import io
from tests.reference import assert_same, noise

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
NORTH_UP = Affine(30, 0, 5e5, 0, -20, 4e6)
TURNED = Affine(25, 8, 5e5, 6, -20, 4e6)


def save(path, bands, mask=None, tags=(), scaled=False, **profile):
    bands = bands.reshape(-1, *bands.shape[-2:])
    shape = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    place = {} if {"gcps", "rpcs"} & profile.keys() else {"transform": NORTH_UP}
    profile = {"driver": "GTiff", "dtype": bands.dtype, "crs": "EPSG:32633"} | place | profile
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True),
        rasterio.open(path, "w", **shape, **profile) as file,
    ):
        file.update_tags(**dict(tags))
        file.write(bands)
        if mask is not None:
            file.write_mask(mask)
        if scaled:
            file.scales, file.offsets, file.units = [0.5], [-100], ["m"]
            file.descriptions = ["höhe <&>"]
            file.update_tags(1, STATISTICS_MEAN="3")


def load(path):
    with rasterio.open(path) as file:
        return file.read(masked=True)


def ramps():
    """Each pixel holds its own column and row, which symmetric averages keep."""
    return np.mgrid[:40, :48][::-1].astype("f4")


MOVES = [
    ("median:3", "a.tif"),
    ("mean:size=3,7:mode=valid", "a.tif"),
    ("gaussian:1:mode=valid -f pad:[[3,1],[0,5]]", "a.tif"),
    ("correlate:0,0,0;0,1,0;0,0,0;0,0,0;0,0,0:origin=-1,0:mode=valid", "a.tif"),
    ("convolve:0,0,0,0;0,0,1,0;0,0,0,0:mode=full", "a.tif"),
    ("opening:4:mode=valid", "a.tif"),
    ("gaussian_pyramid:3:sigma=0.7", "a_2.tif"),
    ("pad:3 -f gaussian_pyramid:2 -f mean:3:mode=valid", "a_1.tif"),
]


@pytest.mark.parametrize(("steps", "name"), MOVES)
@pytest.mark.parametrize("transform", [NORTH_UP, TURNED], ids=["north up", "turned"])
@pytest.mark.parametrize("kind", ["Area", "Point"])
def test_each_pixel_stays_where_it_was_on_the_map(run, steps, name, transform, kind):
    save("a.tif", ramps(), transform=transform, tags={"AREA_OR_POINT": kind})
    run(f"a.tif -o out/ -f {steps}")
    with rasterio.open(f"out/{name}") as file:
        assert (file.crs.to_epsg(), file.tags()["AREA_OR_POINT"]) == (32633, kind)
        row, column = file.height // 2, file.width // 2
        x, y = file.read()[:, row, column].tolist()
        assert file.xy(row, column) == pytest.approx(
            rasterio.transform.xy(transform, y, x), abs=0.01
        )


def test_control_points_and_sensor_models_follow(run):
    points = [
        GroundControlPoint(r, c, *rasterio.transform.xy(TURNED, r, c, offset="ul"))
        for r, c in [(0, 0), (30, 2), (5, 40)]
    ]
    line, sample, one = np.eye(20)[[2, 1, 0]].tolist()
    model = RPC(0, 1, 50, 0.1, one, line, 20, 20, 8, 0.1, one, sample, 24, 24)
    save("points.tif", ramps(), gcps=points)
    save("model.tif", ramps(), rpcs=model, crs=None)
    run("points.tif model.tif -o out -f mean:5:mode=valid -f gaussian_pyramid:2")
    for name, transformer in [
        ("points", lambda file: GCPTransformer(file.gcps[0])),
        ("model", lambda file: RPCTransformer(file.rpcs)),
    ]:
        with rasterio.open(f"{name}.tif") as before, rasterio.open(f"out/{name}_1.tif") as after:
            x, y = after.read()[:, 8, 9].round().tolist()
            with transformer(before) as old, transformer(after) as new:
                assert new.xy(8, 9) == pytest.approx(old.xy(y, x), rel=1e-7)


@pytest.mark.parametrize(
    ("step", "scale", "offset", "unit"),
    [
        ("gaussian:1", 0.5, -100, "m"),
        ("sobel:0", 0.5, 0, "m"),
        ("correlate:1,1;1,0", 0.5, -300, "m"),
        ("local_threshold:3", 1, 0, None),
        ("normalize", 1, 0, None),
    ],
)
def test_scale_and_offset_follow_the_units(run, rng, step, scale, offset, unit):
    save("a.tif", noise(rng, (9, 11), "i2"), scaled=True, tags={"SOURCE": "lidar"})
    run(f"a.tif -o b.tif -f {step}")
    with rasterio.open("b.tif") as file:
        assert (file.scales, file.offsets, file.units) == ((scale,), (offset,), (unit,))
        assert (file.descriptions, file.tags()["SOURCE"]) == (("höhe <&>",), "lidar")
        assert "STATISTICS_MEAN" not in file.tags(1)


@pytest.fixture
def holes(rng):
    missing = rng.random((24, 28)) < 0.03
    missing[:6, :9] = True
    return missing


MARKS = [
    ("f4", -9999),
    ("f4", np.nan),
    ("f4", -3.4028234663852886e38),
    ("f8", -1e30),
    ("i2", -32768),
    ("u1", 0),
    ("u2", 65535),
    ("i4", -1),
    ("u1", "mask"),
]


def save_with_holes(values, holes, mark):
    if mark == "mask":
        save("a.tif", np.where(holes, 250, values).astype(values.dtype), ~holes)
    else:
        save("a.tif", np.where(holes, np.array(mark, values.dtype), values), nodata=mark)


@pytest.mark.parametrize(("dtype", "mark"), MARKS)
@pytest.mark.parametrize(
    ("step", "reduce"),
    [
        ("mean:3", np.nanmean),
        ("maximum:3", np.nanmax),
        ("median:3", lambda v: np.sort(v)[np.sum(v == v) // 2]),
    ],
)
@pytest.mark.filterwarnings("ignore:(Mean of empty|All-NaN) slice")
def test_averages_and_ranks_leave_gaps_out(run, rng, holes, dtype, mark, step, reduce):
    values = rng.integers(90, 110, holes.shape).astype(dtype)
    save_with_holes(values, holes, mark)
    run(f"a.tif -o b.tif -f {step}")
    result, expected = (
        load("b.tif")[0],
        ndimage.generic_filter(np.where(holes, np.nan, values.astype(float)), reduce, 3),
    )
    assert result.dtype == dtype
    assert_same(np.ma.getmaskarray(result), holes)
    assert np.abs(result - expected).max() <= (0.501 if dtype[0] != "f" else 1e-4)
    with rasterio.open("a.tif") as before, rasterio.open("b.tif") as after:
        assert repr(after.nodata) == repr(before.nodata)


@pytest.mark.parametrize(("dtype", "mark"), MARKS)
def test_other_filters_are_missing_where_they_touch_a_gap(run, rng, holes, dtype, mark):
    values = rng.integers(99, 101, holes.shape).astype(dtype)
    save_with_holes(values, holes, mark)
    touched, real = ndimage.binary_dilation(holes, np.ones((3, 3))), values.astype(float)
    for step, expected in [
        ("sobel:1", ndimage.sobel(real, 1)),
        ("gradient_magnitude", np.hypot(*(ndimage.sobel(real, a) for a in (0, 1)))),
    ]:
        run(f"a.tif -o b.tif -f {step} --overwrite")
        result = load("b.tif")[0]
        assert (expected[~touched] == 0).any()  # Zeros are valid, even where 0 was nodata.
        assert_same(np.ma.getmaskarray(result), touched)
        assert np.abs(result - expected).max() < 1e-6


@pytest.mark.parametrize(("dtype", "mark"), [("u1", 0), ("i2", -9999)])
def test_a_result_of_zero_stays_valid_where_gaps_are_left_out(run, rng, holes, dtype, mark):
    values = rng.integers(99, 101, holes.shape).astype(dtype)
    values[:3, :3] = 99
    save_with_holes(values, holes, mark)
    high = ndimage.maximum_filter(np.where(holes, 0, values), 3)
    low = ndimage.minimum_filter(np.where(holes, 255, values), 3)
    for step, expected in [
        ("morphological_gradient", high - low),
        ("local_threshold:3", values > low),  # With two levels, that is above the mean.
    ]:
        run(f"a.tif -o b.tif -f {step} --overwrite")
        result = load("b.tif")[0]
        assert (expected[~holes] == 0).any()
        assert_same(np.ma.getmaskarray(result), holes)
        assert (result == expected).all()


def test_each_band_has_its_own_gaps(run):
    bands = np.full((3, 9, 9), 50, "u1")
    bands[0, 2, 2] = bands[2, 6, 6] = 0
    save("a.tif", bands, nodata=0, photometric="rgb")
    run("a.tif -o b.tif -f gaussian:2")
    assert_same(load("b.tif").data, bands)


def test_gaps_follow_padding_and_pyramids(run, holes):
    save_with_holes(np.full(holes.shape, 100, "f4"), holes, -9999)
    run("a.tif -o b.tif -f pad:2:mode=constant:cval=-9999 -f gaussian_pyramid:2")
    padded = np.pad(holes, 2, constant_values=True)
    for name, expected in [("b_0.tif", padded), ("b_1.tif", padded[::2, ::2])]:
        assert_same(load(name).mask[0], expected)
        assert np.abs(load(name) - 100).max() < 1e-4


def test_gaps_on_a_gpu(run, simulator, rng, holes):
    save_with_holes(rng.integers(1, 200, holes.shape).astype("u1"), holes, 0)
    steps = "-f median:3 -f maximum:3 -f white_tophat"
    run(f"a.tif -o cpu.tif {steps} --device cpu")
    cp = simulator()
    run(f"a.tif -o gpu.tif {steps} --device cuda")
    assert cp.launch_log
    assert Path("gpu.tif").read_bytes() == Path("cpu.tif").read_bytes()


def test_a_sparse_tiled_file_with_overviews(run):
    values = np.full((64, 64), -9999, "i2")
    values[:20, :20] = 7
    options = {"tiled": True, "blockxsize": 16, "blockysize": 16, "sparse_ok": True}
    save("a.tif", values, nodata=-9999, compress="lzw", predictor=2, **options)
    with rasterio.open("a.tif", "r+") as file:
        file.build_overviews([2, 4])
    assert "overviews and thumbnails are left out (1 file)" in run("a.tif -o b.tif -f mean:5")
    with rasterio.open("b.tif") as file:
        assert (file.block_shapes, file.compression.name) == ([(16, 16)], "lzw")
        assert file.tags(ns="IMAGE_STRUCTURE")["PREDICTOR"] == "2"
        assert_same(file.read(1), values)


def test_classes_keep_their_colours_and_gaps(run, rng):
    classes = rng.integers(0, 3, (9, 11)).astype("u1")
    save("a.tif", classes, nodata=0, photometric="palette")
    with rasterio.open("a.tif", "r+") as file:
        file.write_colormap(1, {0: (9, 9, 9), 1: (9, 9, 9), 2: (0, 0, 255)})
    run("a.tif -o colors.tif -f median:1")
    assert_same(load("colors.tif").mask[0], classes == 0)
    run("a.tif -o classes.tif -f maximum:3 --raw")
    with rasterio.open("classes.tif") as file:
        assert (file.nodata, file.colormap(1)[2]) == (0, (0, 0, 255, 255))
        assert_same(file.read(1), ndimage.maximum_filter(classes, 3) * (classes > 0))


def test_what_png_drops_is_said_once_and_gaps_do_not_set_the_range(run, holes):
    save_with_holes(
        np.broadcast_to(np.linspace(100, 200, 28, dtype="f4"), holes.shape), holes, -9999
    )
    Path("b.tif").write_bytes(Path("a.tif").read_bytes())
    said = run("a.tif b.tif -o out -f median:1 --format png --convert normalize")
    assert said.count("without its georeferencing (2 files)") == said.count("missing pixels") == 1
    assert "clipped" not in said
    assert np.abs(io.read("out/a.png").array - np.linspace(0, 255, 28) * ~holes).max() < 0.501


def test_a_pipeline_keeps_the_place_and_a_crop_by_hand_does_not_claim_it(tmp_path):
    save(tmp_path / "a.tif", ramps()[0])
    image = io.read(tmp_path / "a.tif")
    io.write(tmp_path / "b.tif", gpufilt.Pipeline(["mean:3:mode=valid"])(image))
    with rasterio.open(tmp_path / "b.tif") as file:
        assert file.xy(0, 0) == rasterio.transform.xy(NORTH_UP, 1, 1)
    with pytest.warns(UserWarning, match="georeferencing is left out"):
        io.write(tmp_path / "c.tif", image.replace(array=image.array[5:]))
    with tifffile.TiffFile(tmp_path / "c.tif") as file:
        assert not file.is_geotiff


@pytest.mark.parametrize("text", ["{}\n", "\ufeff {}\r\n"])
def test_a_world_file_follows(run, text):
    io.write("a.png", ramps()[0].astype("u1"))
    numbers = [25, 6, 8, -20, 5e5, 4e6]
    Path("a.pgw").write_text(
        "".join(map(text.removeprefix("\ufeff").format, numbers)),
        "utf-8-sig" if text[0] != "{" else "ascii",
    )
    Path("a.prj").write_text("a projection")
    Path("a.png.aux.xml").write_text("<PAMDataset/>")
    assert ".aux.xml file beside the input" in run(
        "a.png -o out/ -f mean:5:mode=valid --format tif"
    )
    with rasterio.open("out/a.tif") as file:
        assert file.xy(0, 1) == pytest.approx((5e5 + 3 * 25 + 2 * 8, 4e6 + 3 * 6 - 2 * 20))
    assert Path("out/a.prj").read_text() == "a projection"


@pytest.mark.parametrize("bits", [2, 3, 7, 9, 11, 12, 15, 17, 20, 24, 31])
@pytest.mark.parametrize(
    "options", [{}, {"compress": "deflate"}, {"tiled": True, "interleave": "band"}], ids=str
)
def test_counts_of_any_depth_as_gdal_has_them(run, rng, bits, options):
    counts = rng.integers(0, 2**bits, (2, 9, 11)).astype(np.min_scalar_type(2**bits - 1))
    save("a.tif", counts, nbits=bits, **options)
    run("a.tif -o b.tif -f median:3")
    assert_same(load("b.tif").data, ndimage.median_filter(counts, (1, 3, 3)))
    with rasterio.open("a.tif") as before, rasterio.open("b.tif") as after:
        assert after.tags(1, "IMAGE_STRUCTURE")["NBITS"] == str(bits)
        assert after.compression == before.compression
