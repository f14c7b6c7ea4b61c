import struct
import zlib

import cv2
import imagecodecs
import numpy as np
import PIL.Image
import PIL.ImageCms
import PIL.ImageOps
import pytest
import tifffile

from gpufilt import io
from gpufilt._files import formats
from tests.reference import assert_same, noise

PROFILE = PIL.ImageCms.ImageCmsProfile(PIL.ImageCms.createProfile("sRGB")).tobytes()


def through(path, image, **options):
    io.write(path, image, **options)
    return io.read(path)


@pytest.mark.parametrize(
    ("extension", "dtype", "channels"),
    [
        *((e, t, c) for e in ("png", "tif") for t in ("u1", "u2") for c in ((), (2,), (3,), (4,))),
        *((e, "?", ()) for e in ("png", "tif", "bmp", "pbm")),
        *(("bmp", "u1", c) for c in ((), (3,), (4,))),
        *(("webp", "u1", c) for c in ((3,), (4,))),
        *((e, t, c) for e, c in [("pgm", ()), ("ppm", (3,))] for t in ("u1", "u2")),
        *((e, t, (3,)) for e in ("tiff", "npy", "zarr") for t in ("i2", "f2", "f4", "f8", "i8")),
        ("GIF", "u1", ()),
    ],
    ids=str,
)
def test_lossless_round_trips(tmp_path, rng, extension, dtype, channels):
    array = noise(rng, (11, 13, *channels), dtype)
    image = through(tmp_path / f"ä b.{extension}", array, channel_axis=-1 if channels else None)
    assert_same(
        np.asarray(image.array)[..., 0]
        if image.array.ndim > array.ndim
        else np.asarray(image.array),
        array,
    )
    assert image.alpha == (channels in ((2,), (4,)))
    assert [path.name for path in tmp_path.iterdir()] == [f"ä b.{extension}"]


@pytest.mark.parametrize("extension", ["png", "tif", "ppm"])
def test_opencv_reads_and_writes_the_same_16_bit_colours(tmp_path, rng, extension):
    array, path = noise(rng, (11, 13, 3), "u2"), tmp_path / f"a.{extension}"
    io.write(path, array)
    assert_same(cv2.imread(str(path), cv2.IMREAD_UNCHANGED)[..., ::-1], array)
    cv2.imwrite(str(path), array[::-1, :, ::-1])
    assert_same(io.read(path).array, array[::-1])


@pytest.mark.parametrize("extension", ["png", "jpg", "tif", "webp", "bmp"])
def test_resolution_and_profile_survive(tmp_path, rng, extension):
    first, second = tmp_path / f"a.{extension}", tmp_path / f"b.{extension}"
    PIL.Image.fromarray(noise(rng, (8, 9, 3), "u1")).save(
        first, dpi=(300, 150), icc_profile=PROFILE
    )
    io.write(second, io.read(first))
    with PIL.Image.open(second) as written:
        assert extension == "bmp" or written.info["icc_profile"] == PROFILE
        assert extension == "webp" or tuple(map(float, written.info["dpi"])) == pytest.approx(
            (300, 150), abs=0.02
        )


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("extension", ["jpg", "png", "webp", "tif"])
def test_an_orientation_is_honoured_exactly_once(tmp_path, photograph, orientation, extension):
    first, second, tags = tmp_path / f"a.{extension}", tmp_path / f"b.{extension}", PIL.Image.Exif()
    tags[274], tags[271] = orientation, "a camera"
    picture = PIL.Image.fromarray(photograph[:96, 160:224]).convert("RGB")
    picture.save(first, exif=tags, quality=95) if extension != "tif" else picture.save(
        first, exif=tags
    )
    io.write(second, io.read(first))
    with PIL.Image.open(first) as before, PIL.Image.open(second) as after:
        shown = np.asarray(PIL.ImageOps.exif_transpose(before))
        assert np.abs(np.asarray(PIL.ImageOps.exif_transpose(after)).astype(int) - shown).mean() < 2
        assert extension == "tif" or after.getexif()[271] == "a camera"
    assert_same(io.read(first).array, shown)


@pytest.mark.parametrize("extension", ["gif", "webp", "png", "tif"])
@pytest.mark.parametrize("loop", [0, 1, 3])
def test_animations_keep_their_frames_timing_and_holes(tmp_path, extension, loop):
    pages = np.zeros((3, 8, 9, 4), "u1")
    for index in range(3):
        pages[index, index : index + 3] = (255, 80 * index, 0, 255)
    image = through(
        tmp_path / f"a.{extension}", io.Image(pages, -1, "rgb", True, "T", (40, 120, 70), loop)
    )
    assert (image.durations, image.loop, image.page_axes) == ((40, 120, 70), loop, "T")
    assert_same(image.array * (image.array[..., 3:] > 0), pages)


def test_a_16_bit_animation(tmp_path, rng):
    pages = noise(rng, (3, 8, 9, 3), "u2")
    assert_same(through(tmp_path / "a.png", pages).array, pages)


def test_three_grey_pages_are_no_colours(tmp_path, rng):
    for pages, options in [
        (noise(rng, (3, 8, 9), "u1"), {}),
        (noise(rng, (3, 8, 3), "u1"), {"channel_axis": None}),
    ]:
        image = through(tmp_path / "a.tif", pages, **options)
        assert (image.channel_axis, image.page_axes) == (None, "I")
        assert_same(image.array, pages)
        with PIL.Image.open(tmp_path / "a.tif") as written:
            assert (written.n_frames, written.mode) == (3, "L")


def test_pages_written_one_by_one(tmp_path, rng):
    pages = noise(rng, (3, 8, 9), "u2")
    for page in pages:
        tifffile.imwrite(tmp_path / "a.tif", page, append=True)
    assert_same(io.read(tmp_path / "a.tif").array, pages)
    tifffile.imwrite(tmp_path / "a.tif", pages[0, :4], append=True)
    with pytest.raises(ValueError, match="pages differ"):
        io.read(tmp_path / "a.tif")


def test_an_imagej_hyperstack_keeps_its_axes_and_calibration(tmp_path, rng):
    stack, calibration = (
        noise(rng, (2, 4, 3, 8, 9), "u2"),
        {"spacing": 0.5, "unit": "um", "finterval": 2},
    )
    tifffile.imwrite(
        tmp_path / "a.tif",
        stack,
        imagej=True,
        resolution=(4, 4),
        metadata={"axes": "TZCYX", **calibration},
    )
    io.write(tmp_path / "b.tif", io.read(tmp_path / "a.tif"))
    with tifffile.TiffFile(tmp_path / "b.tif") as written:
        assert (written.series[0].axes, written.pages[0].resolution) == ("TZCYX", (4, 4))
        assert calibration.items() <= written.imagej_metadata.items()
        assert_same(written.asarray(), stack)


def test_12_bit_samples_are_widened_and_written_back(tmp_path, rng):
    counts = noise(rng, (8, 9), "u2") >> 4
    counts[0, 0] = 4095
    tifffile.imwrite(tmp_path / "a.tif", counts, bitspersample=12)
    (tmp_path / "a.pgm").write_bytes(
        b"P5 9 8 # twelve bits\n4095\n" + counts.astype(">u2").tobytes()
    )
    for extension in ("tif", "pgm"):
        image = io.read(tmp_path / f"a.{extension}")
        assert image.array[0, 0] == 65535
        io.write(tmp_path / f"b.{extension}", image)
    assert_same(tifffile.imread(tmp_path / "b.tif"), counts)
    assert (tmp_path / "b.pgm").read_bytes() == b"P5\n9 8\n4095\n" + counts.astype(">u2").tobytes()


def test_plain_text_pnm(tmp_path):
    for text, expected in [
        (b"P1\r\n# bits\r\n3 1\r\n010", [[True, False, True]]),
        (b"P2 2 1 15\n0 15\n", [[0, 255]]),
        (b"P3 1 1 255 1 2 3", [[[1, 2, 3]]]),
    ]:
        (tmp_path / "a.pnm").write_bytes(text)
        assert io.read(tmp_path / "a.pnm").array.tolist() == expected


def test_cmyk_jpeg(tmp_path):
    inks = io.Image(np.full((16, 16, 4), (200, 30, 90, 10), "u1"), -1, "cmyk")
    image = through(tmp_path / "a.jpg", inks)
    assert (image.color, image.alpha) == ("cmyk", False)
    assert np.abs(image.array.astype(int) - inks.array).max() <= 1


def test_what_a_format_cannot_hold_is_refused_or_converted_as_asked(tmp_path):
    deep, signed = np.array([[0, 257, 65535]], "u2"), np.array([[-4.0, 0, 2, 300]])
    for name, array in [
        ("a.webp", deep),
        ("a.png", signed),
        ("a.jpg", np.zeros((2, 2, 4), "u1")),
        ("a.bmp", np.zeros((2, 5, 6), "u1")),
    ]:
        with pytest.raises(ValueError, match="cannot hold"):
            io.write(tmp_path / name, array)
    assert not list(tmp_path.iterdir())
    assert through(tmp_path / "a.bmp", deep, convert="scale").array.tolist() == [[0, 1, 255]]
    assert through(tmp_path / "a.png", signed[:, :3], convert="normalize").array.tolist() == [
        [0, 170, 255]
    ]
    assert through(
        tmp_path / "a.png", signed[:, :3], convert="abs", value_range=(-5, 5)
    ).array.tolist() == [[204, 0, 102]]
    with pytest.warns(UserWarning, match="2 values were clipped"):
        assert through(tmp_path / "a.png", signed, convert="clip").array.tolist() == [
            [0, 0, 2, 255]
        ]


@pytest.mark.parametrize("extension", ["png", "jpg", "tif", "bmp", "webp", "gif", "ppm", "npy"])
@pytest.mark.parametrize("share", [0, 0.02, 0.5, 0.9])
def test_a_truncated_file_fails_by_name(tmp_path, rng, extension, share):
    path = tmp_path / f"cut.{extension}"
    io.write(
        path,
        noise(rng, (40, 50, 3) if extension in ("jpg", "bmp", "ppm") else (3, 40, 50, 3), "u1"),
    )
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match=f"cannot read .*cut.{extension}"):
        io.read(path)


def test_a_tiff_cut_between_pages_fails(tmp_path, rng):
    pages = [PIL.Image.fromarray(page) for page in noise(rng, (3, 40, 50), "u1")]
    pages[0].save(tmp_path / "a.tif", save_all=True, append_images=pages[1:])
    with tifffile.TiffFile(tmp_path / "a.tif") as whole:
        end = whole.pages[2].offset
    (tmp_path / "a.tif").write_bytes((tmp_path / "a.tif").read_bytes()[:end])
    with pytest.raises(ValueError, match="truncated"):
        io.read(tmp_path / "a.tif")


@pytest.mark.parametrize("extension", ["png", "jpg", "tif", "bmp", "webp", "gif", "pgm", "npy"])
def test_the_pixel_limit(tmp_path, extension):
    io.write(tmp_path / f"a.{extension}", np.zeros((10, 10), "u1"))
    assert io.read(tmp_path / f"a.{extension}", max_pixels=100).array.shape[:2] == (10, 10)
    with pytest.raises(ValueError, match="limit of 99"):
        io.read(tmp_path / f"a.{extension}", max_pixels=99)


def test_a_header_that_declares_too_much_is_refused_unread(tmp_path):
    data = bytearray(imagecodecs.png_encode(np.zeros((1, 1), "u1")))
    struct.pack_into(">II", data, 16, 10**6, 10**6)
    struct.pack_into(">I", data, 29, zlib.crc32(data[12:29]))
    (tmp_path / "a.png").write_bytes(data)
    with pytest.raises(
        ValueError, match="1000000 x 1000000 pixels, more than the limit of 2,000,000,000"
    ):
        io.read(tmp_path / "a.png")


def test_a_failed_write_keeps_the_old_file_and_leaves_nothing(tmp_path, monkeypatch):
    def fill_the_disk(file, image, quality):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    (tmp_path / "a.png").write_bytes(b"old")
    monkeypatch.setitem(
        formats.WRITTEN, "png", formats.WRITTEN["png"]._replace(write=fill_the_disk)
    )
    with pytest.raises(OSError, match="No space"):
        io.write(tmp_path / "a.png", np.zeros((2, 2), "u1"))
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [("a.png", b"old")]


def test_every_public_png_equals_opencvs_reading(public_images):
    paths = sorted((public_images / "pngsuite").glob("*.png"))
    assert len(paths) > 150
    for path in paths:
        image, theirs = io.read(path), cv2.imread(str(path), cv2.IMREAD_UNCHANGED)
        ours = image.array * np.uint8(255) if image.array.dtype == bool else image.array
        assert_same(np.atleast_3d(ours)[..., 0], theirs if theirs.ndim == 2 else theirs[..., 2])


def test_the_traps_in_the_public_images(public_images):
    def read(name):
        return io.read(next(public_images.rglob(name)))

    assert {read(f"basn{kind}16.png").array.dtype for kind in ("2c", "4a", "6a")} == {
        np.dtype("u2")
    }
    assert all(
        image.alpha and not image.array[..., 3].all()
        for image in map(read, ["tbbn3p08.png", "alpha_gif_a.gif"])
    )
    colors = read("flower-rgb-contig-08.tif").array
    assert_same(read("flower-rgb-planar-08.tif").array, colors)
    palette = read("flower-palette-08.tif").array
    assert np.abs(palette * (255 / np.iinfo(palette.dtype).max) - colors).mean() < 6
    assert (
        read("flower-separated-contig-08.tif").color,
        read("flower-separated-contig-08.tif").alpha,
    ) == ("cmyk", False)
    assert_same(read("miniswhite-1c-1b.tiff").array, read("miniswhite-1c-1b.pbm").array)
    assert (
        np.abs(
            read("flower-minisblack-12.tif").array.astype(int)
            - read("flower-minisblack-16.tif").array
        ).max()
        < 20
    )
    with PIL.Image.open(next(public_images.rglob("anim.webp"))) as animation:
        assert len(read("anim.webp").array) == animation.n_frames > 1
