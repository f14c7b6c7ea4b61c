"""TIFF's pages, colour spaces, depths and codings."""

import struct
from pathlib import Path

import cv2
import imagecodecs
import numpy as np
import PIL.Image
import PIL.ImageCms
import pytest
import tifffile
import zarr
from scipy import ndimage

from gpufilt import io
from tests.reference import assert_same, noise


def write_pages(path, *pages):
    with tifffile.TiffWriter(path) as writer:
        for data, options in pages:
            writer.write(data, metadata=None, **options)


def in_rgb(path, page=0):
    with PIL.Image.open(path) as picture:
        picture.seek(page)
        return np.asarray(picture.convert("RGB"))


@pytest.mark.parametrize("second", [(32, 32), (16, 16), (5, 70, 3)])
def test_pages_of_mixed_sizes(cli, run, rng, second):
    pages = [noise(rng, shape, "u1") for shape in [(64, 64), second, (64, 64), (64, 64)]]
    write_pages("a.tif", *((page, {}) for page in pages))
    with pytest.raises(ValueError, match=r"pages differ.*read_all"):
        io.read("a.tif")
    run("a.tif -o b.tif -f median:3")
    run("a.tif -o b.bmp -f median:3")
    with tifffile.TiffFile("b.tif") as file:
        for index, (found, page) in enumerate(zip(file.pages, pages, strict=True)):
            assert_same(found.asarray(), ndimage.median_filter(page, 3, axes=(0, 1)))
            assert_same(io.read(f"b_{index}.bmp").array, found.asarray())
    io.write("c.tif", io.read_all("a.tif"))
    assert [image.array.shape for image in io.read_all("c.tif")] == [(64, 64), second, (2, 64, 64)]
    status, said = cli("run a.tif -o d.tif -f median:3 --pages volume")
    assert (status, "pages differ" in said) == (1, True)


def test_each_page_is_read_by_its_own_tags(run, rng):
    grey, indices = noise(rng, (8, 8), "u1"), noise(rng, (8, 8), "u1")
    palettes = noise(rng, (2, 3, 256), "u1")
    write_pages(
        "a.tif",
        *[(grey, {})] * 9,
        (grey, {"photometric": "miniswhite"}),
        (grey, {"extratags": [(274, "H", 1, 3)]}),
        *[(grey, {})] * 2,
        *((indices, {"colormap": palette.astype("u2") * 257}) for palette in palettes),
    )
    expected = [*[grey] * 9, 255 - grey, grey[::-1, ::-1], grey, grey]
    run("a.tif -o b.tif -f median:1")
    for name in ("a.tif", "b.tif"):
        greys, colors = io.read_all(name)
        assert_same(greys.array, np.stack(expected))
        assert_same(colors.array, np.stack([palette.T[indices] for palette in palettes]))


def test_each_page_keeps_its_own_metadata(run, rng):
    pages = noise(rng, (4, 8, 9), "u2")
    write_pages(
        "a.tif",
        *(
            (page, {"resolution": (100 + i, 50), "description": f"page {i}"})
            for i, page in enumerate(pages)
        ),
    )
    run("a.tif -o b.tif -f median:3:mode=valid --pages volume")
    with tifffile.TiffFile("b.tif") as file:
        assert [(p.resolution, p.description) for p in file.pages] == [
            ((101, 50), "page 1"),
            ((102, 50), "page 2"),
        ]
        assert_same(file.asarray(), ndimage.median_filter(pages, 3)[1:-1, 1:-1, 1:-1])
    run("a.tif -o b.jpg -f median:3")
    assert io.read("b_3.jpg").resolution == (103, 50)
    assert "one set of metadata" in run("a.tif -o b.png -f median:3")


def test_each_page_keeps_its_own_mask(run, rng):
    masks = rng.random((2, 8, 9)) > 0.2
    as_mask = {"photometric": "mask", "subfiletype": 4}
    write_pages(
        "a.tif",
        *(
            x
            for mask in masks
            for x in [(np.where(mask, 9, 200).astype("u1"), {}), (mask, as_mask)]
        ),
    )
    run("a.tif -o b.tif -f gaussian:2")
    with tifffile.TiffFile("b.tif") as file:
        for index, mask in enumerate(masks):
            assert_same(file.pages[2 * index + 1].asarray(), mask)
            assert (file.pages[2 * index].asarray()[mask] == 9).all()


def test_a_palette_with_alpha(run, rng):
    picture = PIL.Image.fromarray(noise(rng, (20, 30, 3), "u1")).quantize(16).convert("PA")
    picture.putalpha(PIL.Image.fromarray(noise(rng, (20, 30), "u1")))
    picture.save("a.tif")
    assert_same(io.read("a.tif").array, np.asarray(picture.convert("RGBA")))
    run("a.tif -o b.tif -f median:1 --raw")
    with PIL.Image.open("b.tif") as written:
        assert written.mode == "PA"
        assert_same(np.asarray(written.convert("RGBA")), np.asarray(picture.convert("RGBA")))


@pytest.mark.parametrize("source", ["png", "gif", "bmp", "tif"])
@pytest.mark.parametrize("target", ["png", "gif", "bmp", "tif"])
def test_raw_indices_keep_their_palette_while_they_are_indices(run, rng, source, target):
    indices, colors = rng.integers(0, 5, (9, 11)).astype("u1"), noise(rng, (5, 3), "u1")
    picture = PIL.Image.fromarray(indices)
    picture.putpalette(colors.tobytes())
    picture.save(f"a.{source}")
    image = io.read(f"a.{source}", raw=True)
    assert_same(image.array, indices)
    assert_same(image.palette[:5], colors)
    run(f"a.{source} -o b.{target} -f median:3 --raw")
    with PIL.Image.open(f"b.{target}") as written:
        assert_same(np.asarray(written), ndimage.median_filter(indices, 3))
    assert_same(in_rgb(f"b.{target}"), colors[ndimage.median_filter(indices, 3)])
    assert "no longer indices" in run(f"a.{source} -o c.{target} -f mean:3 --raw")
    assert in_rgb(f"c.{target}").max() < 5


def test_raw_and_shown_agree_on_the_public_images(public_images, tmp_path):
    paths = [
        path
        for path in public_images.rglob("*")
        if path.suffix in (".png", ".gif", ".tif", ".tiff")
    ]
    indexed = 0
    for path in paths:
        raw, shown, copy = io.read(path, raw=True), io.read(path), tmp_path / path.name
        if raw.palette is not None:
            indexed += 1
            colors = raw.palette[raw.array]
            assert_same(colors, shown.array if shown.channel_axis else np.dstack([shown.array] * 3))
            io.write(copy, raw)
            assert_same(io.read(copy).array, shown.array)
    assert indexed > 60


@pytest.mark.parametrize("bits", [2, 4, 7, 9, 11, 12, 14, 15])
@pytest.mark.parametrize("extension", ["tif", "pgm"])
def test_counts_keep_their_values_through_the_command(run, rng, bits, extension):
    top = 2**bits - 1
    counts = rng.integers(0, top + 1, (9, 11)).astype(np.min_scalar_type(top))
    tifffile.imwrite("a.tif", counts, bitspersample=bits)
    Path("a.pgm").write_bytes(
        b"P5 11 9 %d\n" % top + counts.astype(counts.dtype.newbyteorder(">")).tobytes()
    )
    name, median = f"a.{extension}", ndimage.median_filter(counts, 3)
    assert_same(io.read(name, raw=True).array, counts)
    assert np.abs(io.read(name).array - counts * (np.iinfo(counts.dtype).max / top)).max() <= 0.5
    for target in ("b.tif", "b.pgm", "b.npy", "b.zarr"):
        run(f"{name} -o {target} -f median:3")
    for found in (tifffile.imread("b.tif"), np.load("b.npy"), zarr.open("b.zarr")[...]):
        assert_same(found, median)
    with tifffile.TiffFile("b.tif") as file:
        assert file.pages[0].bitspersample == bits
    expected = b"P5\n11 9\n%d\n" % top + median.astype(counts.dtype.newbyteorder(">")).tobytes()
    assert Path("b.pgm").read_bytes() == expected
    run(f"{name} -o c.tif -f median:3:dtype=float32")
    run(f"{name} -o c.pgm -f median:3:dtype=float32")
    assert_same(tifffile.imread("c.tif"), median.astype("f4"))
    assert Path("c.pgm").read_bytes() == expected
    assert "stretched" in run(f"{name} -o d.png -f median:3")
    assert_same(io.read("d.png").array, io.read("b.tif").array)
    run(f"{name} -o e.png -f median:3 --raw")
    assert_same(io.read("e.png").array, median)


def test_counts_saturate_at_their_depth_and_tones_fill_it(run):
    tifffile.imwrite("a.tif", np.array([[1000, 1000, 4000, 4000]], "u2"), bitspersample=12)
    assert "1 value clipped" in run("a.tif -o b.tif -f sharpen:0.1")
    assert tifffile.imread("b.tif").tolist() == [[1000, 700, 4095, 4000]]
    run("a.tif -o c.tif -f emboss:0")
    assert (tifffile.imread("c.tif") == 2048).all()
    run("a.tif -o d.tif -f hybrid_image:@a.tif:0:0:gain=2")
    assert tifffile.imread("d.tif").tolist() == [[1000, 1000, 4000, 4000]]


def test_12_bit_colour_with_alpha(run, rng):
    counts = noise(rng, (8, 9, 4), "u2") >> 4
    tifffile.imwrite("a.tif", counts, bitspersample=12, photometric="rgb", extrasamples=[2])
    run("a.tif -o b.tif -f median:1 --compression lzw")
    with tifffile.TiffFile("b.tif") as file:
        assert (file.pages[0].extrasamples, file.pages[0].compression) == ((2,), 5)
        assert_same(file.asarray(), counts)


@pytest.mark.parametrize("dtype", ["i4", "u4", "i8", "u8"])
@pytest.mark.parametrize("extension", ["png", "pgm"])
def test_wide_integers_are_not_rescaled(run, dtype, extension):
    np.save("labels.npy", np.array([[0, 3, 65535, 70000]], dtype))
    assert "1 value clipped" in run(f"labels.npy -o a.{extension} -f median:1")
    assert io.read(f"a.{extension}").array.tolist() == [[0, 3, 65535, 65535]]
    assert "2 values clipped" in run("labels.npy -o a.bmp -f median:1")
    assert io.read("a.bmp").array.tolist() == [[0, 3, 255, 255]]
    run(f"labels.npy -o b.{extension} -f median:1 --range 0 131070")
    assert io.read(f"b.{extension}").array[0, 3] == 35000


def test_a_conversion_that_blanks_the_picture_says_so(run):
    np.save("labels.npy", np.array([[0, 0, 3, 3]], "u4"))
    assert "flat grey" in run("labels.npy -o a.png -f gradient_magnitude")


@pytest.mark.parametrize("compression", ["zlib", "lzw", "zstd", "packbits", "lzma", None])
@pytest.mark.parametrize("step", ["median:3", "sobel:0", "local_threshold:3"])
def test_the_coding_is_kept(run, compression, step):
    options = {"tile": (32, 48), "planarconfig": "separate", "photometric": "rgb", "bigtiff": True}
    tifffile.imwrite("a.tif", np.zeros((3, 200, 200), "u1"), compression=compression, **options)
    run(f"a.tif -o b.tif -f {step}")
    with tifffile.TiffFile("a.tif") as before, tifffile.TiffFile("b.tif") as after:
        for name in ("compression", "planarconfig", "chunks", "shape"):
            assert getattr(after.pages[0], name) == getattr(before.pages[0], name)
        assert after.is_bigtiff
        assert not after.asarray().any()


@pytest.mark.parametrize(
    ("name", "code"), [("none", 1), ("deflate", 8), ("lzw", 5), ("zstd", 50000)]
)
def test_choosing_the_compression(run, rng, name, code):
    values = noise(rng, (9, 11), "f4")
    tifffile.imwrite("a.tif", values, compression="lzma", predictor=True)
    run(f"a.tif -o b.tif -f median:1 --compression {name}")
    io.write("c.tif", values, compression=name)
    for path in ("b.tif", "c.tif"):
        with tifffile.TiffFile(path) as file:
            assert file.pages[0].compression == code
            assert_same(file.asarray(), values)
    with pytest.raises(ValueError, match="for TIFF and Zarr"):
        io.write("d.png", values > 0, compression=name)


def test_lossy_compression_is_not_applied_twice(run, photograph):
    tifffile.imwrite("a.tif", np.dstack([photograph[:64, :64]] * 3), compression="jpeg")
    assert "deflate in place of JPEG" in run("a.tif -o b.tif -f median:1")
    assert_same(tifffile.imread("b.tif"), tifffile.imread("a.tif"))


@pytest.mark.parametrize("compression", ["group3", "group4", "tiff_ccitt"])
def test_a_fax_stays_a_fax(run, rng, compression):
    pages = rng.random((2, 20, 27)) > 0.5
    first, second = map(PIL.Image.fromarray, pages)
    first.save("a.tif", compression=compression, save_all=True, append_images=[second])
    run("a.tif -o b.tif -f median:3")
    for index, page in enumerate(pages):
        assert_same(in_rgb("b.tif", index)[..., 0] > 0, ndimage.median_filter(page, 3))
    with PIL.Image.open("b.tif") as written:
        assert written.info["compression"] == compression


@pytest.mark.parametrize("options", [{}, {"bitspersample": 12}])
def test_white_is_zero_keeps_its_counts_and_its_look(run, rng, options):
    counts = noise(rng, (9, 11), "u2") >> 4
    tifffile.imwrite("a.tif", counts, photometric="miniswhite", **options)
    run("a.tif -o shown.tif -f maximum:3")
    run("a.tif -o raw.tif -f minimum:3 --raw")
    for name in ("shown.tif", "raw.tif"):
        with tifffile.TiffFile(name) as file:
            assert file.pages[0].photometric == 0
            assert_same(file.asarray(), ndimage.minimum_filter(counts, 3))


def littlecms(samples):
    """Pillow holds a and b with an offset of 128, and its arrays show them as TIFF stores them."""
    lab = PIL.Image.frombytes("LAB", samples.shape[1::-1], samples.tobytes())
    profiles = map(PIL.ImageCms.createProfile, ("LAB", "sRGB"))
    transform = PIL.ImageCms.buildTransform(
        *profiles, "LAB", "RGB", flags=PIL.ImageCms.Flags.NOOPTIMIZE
    )
    return np.asarray(PIL.ImageCms.applyTransform(lab, transform))


@pytest.mark.parametrize("photometric", ["cielab", "icclab"])
@pytest.mark.parametrize("bits", [8, 16])
def test_lab(run, rng, photometric, bits):
    lab = np.dstack([rng.integers(90, 200, (9, 11)), rng.integers(-25, 25, (9, 11, 2))])
    scales = [1, 1, 1] if bits == 8 else [257 if photometric == "cielab" else 256, 256, 256]
    offset = np.array([0, 128, 128]) * (photometric == "icclab")
    stored = ((lab + offset) * scales).astype(f"u{bits // 8}")
    tifffile.imwrite("a.tif", stored, photometric=photometric)
    image = io.read("a.tif")
    assert image.color == "rgb"
    assert (
        np.abs(image.array / (257 if bits == 16 else 1) - littlecms(lab.astype("u1"))).max() <= 1.5
    )
    assert "Lab is written as sRGB" in run("a.tif -o b.tif -f median:3")
    run("a.tif -o c.tif -f median:3 --raw")
    with tifffile.TiffFile("c.tif") as file:
        assert file.pages[0].photometric.name == photometric.upper()
        assert_same(
            file.asarray(),
            ((ndimage.median_filter(lab, (3, 3, 1)) + offset) * scales).astype(stored.dtype),
        )


@pytest.mark.parametrize(
    "options", [{}, {"compression": "lzw"}, {"planarconfig": "separate"}], ids=str
)
def test_ycbcr(run, rng, options):
    colors = noise(rng, (9, 11, 3), "u1")
    stored = cv2.cvtColor(colors, cv2.COLOR_RGB2YCrCb)[..., [0, 2, 1]]
    stored = np.moveaxis(stored, -1, 0) if "planarconfig" in options else stored
    tifffile.imwrite("a.tif", stored, photometric="ycbcr", **options)
    assert np.abs(io.read("a.tif").array.astype(int) - colors).max() <= 2
    run("a.tif -o b.tif -f median:1 --raw")
    assert_same(tifffile.imread("b.tif"), stored)
    assert_same(io.read("b.tif").array, io.read("a.tif").array)


@pytest.mark.parametrize(("across", "down"), [(2, 2), (2, 1), (4, 2)])
def test_subsampled_ycbcr_in_studio_range_is_what_libtiff_shows(run, rng, across, down):
    height, width, rows = 10, 15, 4
    row_bytes = -(-width // across) * (across * down + 2)
    strips = [rng.integers(70, 180, -(-n // down) * row_bytes, "u1").tobytes() for n in (4, 4, 2)]
    reference = (532, 5, 6, (16, 1, 235, 1, 128, 1, 240, 1, 128, 1, 240, 1))
    options = {
        "shape": (height, width, 3),
        "dtype": "u1",
        "rowsperstrip": rows,
        "extratags": [reference],
    }
    tifffile.imwrite(
        "a.tif",
        map(imagecodecs.zlib_encode, strips),
        photometric="ycbcr",
        compression="zlib",
        **options,
    )
    with tifffile.TiffFile("a.tif", mode="r+") as file:
        file.pages[0].tags[530].overwrite((across, down))
    shown = imagecodecs.tiff_decode(Path("a.tif").read_bytes(), asrgb=True)[..., :3]
    assert np.abs(io.read("a.tif").array.astype(int) - shown).max() <= 3


def test_other_tags(run, rng):
    extratags = [
        (315, "s", 0, "a maker"),
        (285, "s", 0, "front"),
        (65000, "s", 0, "a setting"),
        (65001, "B", 9, bytes(9)),
    ]
    tifffile.imwrite(
        "a.tif",
        noise(rng, (2, 8, 9), "u1"),
        extratags=extratags,
        metadata={"axes": "ZYX", "gain": 3},
        description="a scan",
        software="a scanner",
        resolution=(40, 20),
        resolutionunit="centimeter",
    )
    assert "private TIFF tag 65001" in run("a.tif -o b.tif -f median:3")
    with tifffile.TiffFile("b.tif") as file:
        page = file.pages[0]
        assert [page.tags[code].value for code in (315, 285, 65000, 305)] == [
            "a maker",
            "front",
            "a setting",
            "a scanner",
        ]
        assert (page.description, page.resolution, page.resolutionunit) == ("a scan", (40, 20), 3)
        assert (file.shaped_metadata[0]["gain"], file.series[0].axes) == (3, "ZYX")


STACKS = {
    "ImageJ with one directory": {"imagej": True, "truncate": True},
    "ImageJ": {"imagej": True},
    "ImageJ compressed": {"imagej": True, "compression": "zlib"},
    "OME": {"ome": True},
    "shaped": {},
    "shaped with one directory": {"truncate": True},
    "shaped and tiled": {"tile": (16, 16), "compression": "lzw"},
    "plain strips": {"metadata": None, "rowsperstrip": 3, "compression": "packbits"},
    "plain BigTIFF": {"metadata": None, "bigtiff": True, "byteorder": ">"},
}


@pytest.mark.parametrize("kind", STACKS)
def test_a_stack_cut_anywhere_fails_or_is_whole(tmp_path, rng, kind):
    stack, path = noise(rng, (5, 18, 20), "u1"), tmp_path / "a.tif"
    tifffile.imwrite(path, stack, photometric="minisblack", **STACKS[kind])
    data = path.read_bytes()
    assert_same(io.read(path).array, stack)
    for length in range(len(data) - 1, 8, -23):
        path.write_bytes(data[:length])
        try:
            image = io.read(path)
        except ValueError:
            continue
        assert_same(image.array, stack)
        assert len(data) - length < 64  # Only padding is gone.


@pytest.mark.parametrize(
    "kind", [kind for kind in STACKS if "directory" not in kind and "plain" not in kind]
)
def test_a_stack_whose_list_of_pages_ends_early_fails(tmp_path, rng, kind):
    options = STACKS[kind] | {"compression": "zlib", "photometric": "minisblack"}
    tifffile.imwrite(tmp_path / "a.tif", noise(rng, (5, 18, 20), "u1"), **options)
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        page = file.pages[2].aspage()
        link = page.offset + 2 + 12 * len(page.tags)
    data = bytearray((tmp_path / "a.tif").read_bytes())
    struct.pack_into("<I", data, link, 0)
    (tmp_path / "a.tif").write_bytes(data)
    with pytest.raises(ValueError, match=r"truncated|incomplete"):
        io.read(tmp_path / "a.tif")


@pytest.mark.parametrize("change", [lambda counts: (*counts[:-1], 0), lambda counts: counts[:-1]])
@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_strip_that_was_never_written_fails(tmp_path, rng, change, compression):
    tifffile.imwrite(
        tmp_path / "a.tif", noise(rng, (12, 9), "u1"), rowsperstrip=4, compression=compression
    )
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as file:
        file.pages[0].tags[279].overwrite(change(file.pages[0].databytecounts))
    with pytest.raises(ValueError, match="incomplete"):
        io.read(tmp_path / "a.tif")
