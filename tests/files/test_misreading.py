"""Pictures that a careless reader or writer would change, and must not."""

import io as bytes_io
import struct
import tracemalloc
import zlib
from pathlib import Path

import av
import imagecodecs
import numpy as np
import PIL.Image
import PIL.ImageCms
import pytest
import rasterio
import tifffile

import gpufilt as gf
from gpufilt import io
from gpufilt._files import pieces, pillow
from gpufilt._files.png import ancillary
from tests.reference import assert_same, noise

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
UNCHANGED = "-f median:1"


def assert_gaps_are_gdals(run, name="in.tif"):
    with rasterio.open(name) as file:
        present = file.read_masks() > 0
    assert not present.all()
    run(f"{name} -o out.tif -f maximum:1")
    with rasterio.open("out.tif") as file:
        assert_same(file.read_masks() > 0, present)


@pytest.mark.parametrize(
    ("dtype", "word", "values"),
    [
        ("f4", "-3.40282e+38", [np.finfo("f4").min, -1e30, 5]),
        ("f4", "-3.4e38", [np.finfo("f4").min, -3.4e38, -1e36, -1e35]),
        ("f8", "-1.79769e+308", [np.finfo("f8").min, -1e303, -1e300]),
        ("f4", "1e20", [1.0000004e20, 1.000001e20]),
        ("f8", "-9999", [-9999.001, -9999.004, -9999.006]),
        ("f4", "-1.#INF", [-np.inf, 0]),
        ("f4", "-1.79769e+308", [-np.inf, 0]),
        ("i2", "-9999.5", [-9999, -10000]),
    ],
)
def test_nodata_is_read_as_gdal_reads_it(run, dtype, word, values):
    tags = [(42113, "s", 0, word, True)]
    tifffile.imwrite("in.tif", np.array([values] * 2, dtype), extratags=tags, metadata=None)
    assert_gaps_are_gdals(run)


@pytest.mark.parametrize("kind", ["colour", "mask file", "auxiliary file"])
def test_gdals_other_marks_of_gaps_are_read(run, kind):
    bands = np.full((3, 8, 9), 50, "u1")
    bands[:, 2, 2], bands[0, 5, 5] = 7, 7 if kind == "colour" else 50
    driver, name = ("BMP", "in.bmp") if kind == "auxiliary file" else ("GTiff", "in.tif")
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False),
        rasterio.open(name, "w", driver, 9, 8, 3, dtype="uint8") as file,
    ):
        file.write(bands)
        if kind == "colour":
            file.update_tags(NODATA_VALUES="7 7 7")
        elif kind == "mask file":
            file.write_mask(bands[1] != 7)
        else:
            file.nodata = 7
    assert_gaps_are_gdals(run, name)


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("compression", ["LERC", "LERC_ZSTD"])
@pytest.mark.parametrize(
    ("count", "dtype", "options"),
    [
        (1, "float32", {"tiled": True, "blockxsize": 16, "blockysize": 16}),
        (3, "float32", {}),
        (3, "float64", {"interleave": "band"}),
        (4, "uint8", {"photometric": "RGB", "alpha": "YES"}),
    ],
)
def test_lercs_mask_is_read(run, rng, monkeypatch, count, dtype, options, compression, is_large):
    monkeypatch.setattr(pieces, "DEFERRED_BYTES", 0 if is_large else 1 << 30)
    bands = rng.integers(1, 200, (count, 20, 24)).astype(dtype)
    if count == 4:
        bands[3], bands[:, 2:5] = 255, 0
    else:
        bands[0, 2:4, 2:4] = bands[-1, 17, 19] = np.nan
    with rasterio.open(
        "in.tif", "w", "GTiff", 24, 20, count, dtype=dtype, compress=compression, **options
    ) as file:
        file.write(bands)
    run(f"in.tif -o out.npy {UNCHANGED}")
    assert_same(np.load("out.npy").reshape(20, 24, count), np.moveaxis(bands, 0, -1))


@pytest.mark.parametrize("extension", ["tif", "png", "gif", "bmp"])
def test_a_palette_that_becomes_colours_is_said(run, rng, extension):
    indexed = PIL.Image.fromarray(noise(rng, (9, 11), "u1") % 4)
    indexed.putpalette(bytes(range(10, 22)))
    indexed.save(f"in.{extension}")
    assert "--raw" in run(f"in.{extension} -o a.{extension} {UNCHANGED}")
    assert "--raw" not in run(f"in.{extension} -o b.{extension} {UNCHANGED} --raw")


def test_grey_of_inks_names_them(cli):
    PIL.Image.new("CMYK", (16, 16)).save("in.jpg")
    assert "CMYK" in cli("run in.jpg -o out.jpg -f to_gray")[1]


def test_a_jpeg_2000s_profile_is_kept_and_not_applied(run):
    pixels, profile = (
        np.full((16, 16, 3), (60, 140, 90), "u1"),
        bytes(imagecodecs.cms_profile("adobergb")),
    )
    io.write("in.jp2", io.Image(pixels, -1, "rgb", icc_profile=profile))
    run(f"in.jp2 -o out.jp2 {UNCHANGED}")
    assert profile in Path("out.jp2").read_bytes()
    assert_same(np.asarray(PIL.Image.open("out.jp2")), pixels)


@pytest.mark.parametrize(
    ("extension", "quality"),
    [("jp2", None), ("j2k", None), *((e, 100) for e in ("jp2", "webp", "jxl", "avif", "heic"))],
)
def test_what_is_called_lossless_is(run, extension, quality):
    rows, columns = np.indices((512, 512))
    board = np.array([(0, 255, 0), (255, 0, 0)], "u1")[(rows // 24 + columns // 24) % 2]
    io.write(name := f"a.{extension}", board, quality=quality)
    assert_same(io.read(name).array, board)


def test_an_encoder_that_loses_something_is_found_out(run, rng, monkeypatch):
    encoded = pillow.encoded
    image = io.Image(noise(rng, (9, 11, 3), "u1"), -1, "rgb", xmp=b"<x/>")
    monkeypatch.setattr(pillow, "encoded", lambda *a, **k: encoded(*a, **k | {"xmp": b""}))
    with pytest.warns(UserWarning, match="XMP did not come through"):
        io.write("a.webp", image)
    monkeypatch.setattr(pillow, "encoded", lambda *a, **k: encoded(*a, **k | {"lossless": False}))
    with pytest.raises(ValueError, match="did not keep the pixels exactly"):
        io.write("b.webp", image)
    assert not Path("b.webp").exists()


@pytest.mark.parametrize("layout", ["yuv410p", "yuv411p", "yuv440p", "yuv420p"])
def test_any_subsampling_of_jpeg_2000_is_read(run, layout):
    coder = av.CodecContext.create("jpeg2000", "w")
    coder.width, coder.height, coder.pix_fmt = 64, 64, layout
    frame = av.VideoFrame.from_ndarray(np.full((64, 64, 3), 128, "u1")).reformat(format=layout)
    Path("in.jp2").write_bytes(b"".join(map(bytes, coder.encode(frame) + coder.encode())))
    assert np.abs(io.read("in.jp2").array - np.full((64, 64, 3), 126)).max() <= 1


def test_a_slides_ycbcr_is_no_rgb(run):
    stored = np.array(PIL.Image.new("RGB", (64, 64), (230, 180, 210)).convert("YCbCr"))
    tile = imagecodecs.jpeg2k_encode(stored, codecformat="j2k", mct=False)
    options = {"tile": (64, 64), "compression": 33003, "photometric": "rgb", "metadata": None}
    tifffile.imwrite("in.svs", iter([tile]), shape=stored.shape, dtype="u1", **options)
    assert np.abs(io.read("in.svs").array - np.array([230, 180, 210])).max() <= 2


def test_floats_whose_zero_is_white_keep_their_numbers(run):
    heights = np.linspace(-5, 900, 64, dtype="f4").reshape(8, 8)
    tifffile.imwrite("in.tif", heights, photometric="miniswhite")
    run(f"in.tif -o out.tif {UNCHANGED}")
    with tifffile.TiffFile("out.tif") as tiff:
        assert tiff.pages[0].photometric == tifffile.PHOTOMETRIC.MINISWHITE
        assert_same(tiff.asarray(), heights)
    assert "zero as white" in run(f"in.tif -o out.png {UNCHANGED}")


@pytest.mark.parametrize(
    "claim",
    [
        b'<a xmlns:G="http://ns.google.com/photos/1.0/camera/" G:MicroVideo="1" b="c"/>',
        b'<a xmlns:G="http://ns.google.com/photos/1.0/camera/" b="c"><G:MotionPhoto>1</G:MotionPhoto></a>',
    ],
)
def test_a_motion_photos_clip_is_said_and_no_longer_claimed(run, rng, claim):
    PIL.Image.new("RGB", (64, 48), "teal").save(buffer := bytes_io.BytesIO(), "JPEG", xmp=claim)
    Path("in.jpg").write_bytes(buffer.getvalue() + b"\0\0\0\x18ftypmp42\xff\xd9\xff\xda" * 9)
    assert "clip" in run(f"in.jpg -o out.jpg {UNCHANGED}")
    packet = PIL.Image.open("out.jpg").info["xmp"]
    assert (b"G:M" in packet, b'b="c"' in packet) == (False, True)


@pytest.mark.parametrize("extension", ["webp", "gif"])
def test_a_grey_profile_never_describes_colours(run, extension):
    profile = bytearray(PIL.ImageCms.ImageCmsProfile(PIL.ImageCms.createProfile("sRGB")).tobytes())
    profile[16:20] = b"GRAY"
    PIL.Image.new("L", (16, 16), 90).save("in.jpg", icc_profile=bytes(profile))
    assert "grey ICC profile" in run(f"in.jpg -o out.{extension} {UNCHANGED}")
    assert b"GRAY" not in Path(f"out.{extension}").read_bytes()


@pytest.mark.parametrize("hole", [(0.5, 1), (0.4, 0.45), (0.7, 0.71)])
@pytest.mark.parametrize("options", [{}, {"restart_marker_rows": 1}, {"restart_marker_blocks": 7}])
def test_a_jpeg_with_lost_sectors_fails(run, rng, options, hole):
    photo = gf.gaussian(noise(rng, (400, 600, 3), "u1"), 1, channel_axis=-1)
    PIL.Image.fromarray(photo).save("in.jpg", quality=90, **options)
    data = bytearray(Path("in.jpg").read_bytes())
    start, stop = (min(int(share * len(data)), len(data) - 2) for share in hole)
    data[start:stop] = bytes(stop - start)
    Path("in.jpg").write_bytes(data)
    with pytest.raises(ValueError, match=r"damaged|truncated"):
        io.read("in.jpg")


@pytest.mark.parametrize("level", [0, 128, 255])
@pytest.mark.parametrize("mode", ["L", "RGB", "CMYK"])
@pytest.mark.parametrize(
    "options", [{"optimize": True}, {"progressive": True, "restart_marker_rows": 2}]
)
def test_a_whole_jpeg_is_read_however_flat_or_padded(run, rng, options, mode, level):
    for detail in (0, 40):
        pixels = np.full((800, 900), level, "u1")
        pixels[300 : 300 + detail, :100] = noise(rng, (detail, 100), "u1")
        PIL.Image.fromarray(pixels).convert(mode).save(
            buffer := bytes_io.BytesIO(), "JPEG", **options
        )
        for padding in (b"", bytes(600)):
            Path("in.jpg").write_bytes(buffer.getvalue()[:-2] + padding + b"\xff\xd9")
            assert_same(io.read("in.jpg").array, np.asarray(PIL.Image.open(buffer)))


def test_all_of_a_pngs_texts_share_one_limit(run, monkeypatch):
    monkeypatch.setattr(ancillary, "_MOST_TEXT", 1 << 20)
    io.write("in.png", np.zeros((8, 8), "u1"))
    body, data = b"zTXtk\0\0" + zlib.compress(b"a" * 900_000), Path("in.png").read_bytes()
    chunk = struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))
    Path("in.png").write_bytes(data[:33] + 50 * chunk + data[33:])
    tracemalloc.start()
    try:
        said = run(f"in.png -o out.bmp {UNCHANGED}")
        assert tracemalloc.get_traced_memory()[1] < 20 << 20
    finally:
        tracemalloc.stop()
    assert "zTXt chunk" in said


@pytest.mark.parametrize(
    ("extension", "is_compressed"), [("jpg", True), ("png", True), ("npy", False)]
)
def test_a_tiff_is_compressed_unless_its_input_was_not(run, extension, is_compressed):
    io.write(f"in.{extension}", np.full((30, 30), 90, "u1"))
    assert "gpufilt:" not in run(f"in.{extension} -o out.tif {UNCHANGED}")
    with tifffile.TiffFile("out.tif") as tiff:
        assert (tiff.pages[0].compression != 1) == is_compressed
