"""AVIF, HEIC, JPEG XL and JPEG 2000, beside Pillow, pillow-heif, imagecodecs and GDAL."""

import sys
from pathlib import Path

import imagecodecs
import numpy as np
import PIL.Image
import pillow_heif
import pytest
import rasterio
import tifffile
from PIL import ImageCms, ImageOps, ImageSequence
from scipy import ndimage

from gpufilt import io
from tests.files import test_geotiff
from tests.reference import assert_same, noise

EXTENSIONS = ["avif", "heic", "jxl", "jp2"]
SAMPLES = Path(__file__).with_name("jpeg_xl")
XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><dc:rights>someone</dc:rights></x:xmpmeta>'
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
MAKE, ORIENTATION = 271, 274


def smooth(rng, shape):
    values = ndimage.gaussian_filter(rng.normal(size=shape), 4, axes=(0, 1))
    return (128 + 100 * values / np.abs(values).max()).astype("u1")


def opened(path):
    if path.endswith("heic"):
        return pillow_heif.open_heif(path).to_pillow()
    return PIL.Image.open(path)


def decoded(path):
    if path.endswith("heic"):
        return np.array(pillow_heif.open_heif(path, convert_hdr_to_8bit=False, hdr_to_16bit=False))
    return imagecodecs.imread(path)


def encode(path, pixels, bits):
    if path.endswith("heic"):
        mode = {1: "L", 3: "RGB", 4: "RGBA"}[pixels[0, 0].size] + f";{bits}" * (bits > 8)
        size, exact = pixels.shape[1::-1], {"chroma": 444, "matrix_coefficients": 0}
        options = exact if pixels.ndim > 2 else {}
        pillow_heif.encode(mode, size, pixels.tobytes(), path, quality=-1, **options)
    else:
        options = {"avif": {"level": 100}, "jxl": {"lossless": True}}.get(path.split(".")[1], {})
        imagecodecs.imwrite(path, pixels, bitspersample=bits, **options)


@pytest.mark.parametrize("bits", [8, 10, 12])
@pytest.mark.parametrize("channels", [(), (3,), (4,)])
@pytest.mark.parametrize("extension", EXTENSIONS)
def test_samples_are_filtered_at_their_own_depth(run, rng, extension, channels, bits):
    pixels = rng.integers(0, 2**bits, (37, 51, *channels)).astype("u1" if bits == 8 else "u2")
    if channels == (4,):  # A transparent pixel would not be counted.
        pixels[..., 3] |= 1
    encode(source := f"in.{extension}", pixels, bits)
    colors = np.s_[..., :3] if channels else ...
    assert_same(io.read(source, raw=True).array[colors], pixels[colors])
    spread = io.read(source).array
    assert np.abs(spread - pixels / (2**bits - 1) * np.iinfo(pixels.dtype).max).max() <= 0.51
    assert io.read(source).alpha == (channels == (4,))
    assert "gpufilt:" not in run(f"{source} -o out.{extension} -f median:3 --quality 100")
    assert_same(decoded(f"out.{extension}"), ndimage.median_filter(pixels, 3, axes=(0, 1)))


@pytest.mark.parametrize("shape", [(1, 1), (3, 2, 3), (2, 3, 4), (9, 4), (4, 9, 2), (70, 3, 3)])
@pytest.mark.parametrize("extension", [*EXTENSIONS, "j2k"])
def test_any_small_shape_comes_back(run, rng, extension, shape):
    io.write(name := f"a.{extension}", pixels := noise(rng, shape, "u1"), quality=100)
    is_widened = extension == "heic" and shape[2:] == (2,)  # libheif has no grey with alpha.
    assert_same(io.read(name).array, pixels[..., [0, 0, 0, 1]] if is_widened else pixels)


@pytest.mark.parametrize("extension", EXTENSIONS)
def test_quality_trades_size_for_error(run, rng, extension):
    pixels, sizes, errors = smooth(rng, (96, 96, 3)), [], []
    for quality in (30, 90):
        io.write(name := f"{quality}.{extension}", pixels, quality=quality)
        sizes.append(Path(name).stat().st_size)
        errors.append(np.abs(decoded(name) - pixels.astype(int)).mean())
    assert sizes[0] < sizes[1]
    assert errors[1] < min(errors[0], 2)


@pytest.mark.parametrize("extension", ["avif", "heic"])
def test_sixteen_bits_are_narrowed_with_a_word(run, rng, extension):
    io.write("in.png", pixels := noise(rng, (20, 30, 3), "u2"))
    assert "as 12 bits" in run(f"in.png -o out.{extension} -f median:1 --quality 100")
    assert np.abs(decoded(f"out.{extension}") - pixels / 65535 * 4095).max() <= 0.51


@pytest.mark.parametrize(("extension", "dtype"), [("jxl", "f4"), ("jxl", "f2"), ("jp2", "i2")])
def test_floats_and_signed_integers_are_kept(run, rng, extension, dtype):
    np.save("in.npy", pixels := (100 * rng.normal(size=(20, 30))).astype(dtype))
    run(f"in.npy -o out.{extension} -f median:1")
    assert_same(decoded(f"out.{extension}"), pixels)
    assert_same(io.read(f"out.{extension}").array, pixels)


@pytest.mark.parametrize("channels", [3, 4])
@pytest.mark.parametrize("extension", EXTENSIONS)
def test_metadata_survives(run, rng, extension, channels):
    tags = PIL.Image.Exif()
    tags[MAKE] = "a camera"
    picture = PIL.Image.fromarray(pixels := smooth(rng, (32, 48, channels)))
    picture.save("in.webp", exif=tags, xmp=XMP, icc_profile=PROFILE, lossless=True)
    said = run(f"in.webp -o out.{extension} -f median:1")
    run(f"out.{extension} -o back.webp -f median:1")
    assert ("without the ICC profile" in said) == (extension == "jxl")
    for name in ["back.webp", *[f"out.{extension}"] * (extension in ("avif", "heic"))]:
        found = opened(name)
        assert (found.getexif()[MAKE], found.info["xmp"]) == ("a camera", XMP)
        assert found.info.get("icc_profile") == (None if extension == "jxl" else PROFILE)
        assert np.abs(np.array(found) - pixels.astype(int)).mean() < 3


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("extension", ["avif", "heic"])
def test_an_orientation_is_applied_once(run, rng, extension, orientation):
    picture, tags = PIL.Image.fromarray(smooth(rng, (32, 48, 3))), PIL.Image.Exif()
    tags[ORIENTATION] = orientation
    picture.info["exif"] = tags.tobytes()
    expected = np.array(ImageOps.exif_transpose(picture)).astype(int)
    if extension == "heic":
        heif = {"exif": tags.tobytes(), "quality": 95}
        pillow_heif.encode("RGB", picture.size, picture.tobytes(), "in.heic", **heif)
    else:
        picture.save("in.avif", exif=tags, quality=95)
    run(f"in.{extension} -o out.{extension} -f median:1")
    assert np.abs(io.read(f"in.{extension}").array - expected).mean() < 3
    shown = ImageOps.exif_transpose(opened(f"out.{extension}"))
    assert np.abs(np.array(shown) - expected).mean() < 3


@pytest.mark.parametrize("name", sorted(path.name for path in SAMPLES.glob("*.jxl")))
def test_what_only_libjxls_own_tool_writes(name):
    rows, columns = np.mgrid[:16, :24]
    expected = np.stack([8 * rows, 5 * columns, 2 * (rows + columns)], -1)
    expected = np.rot90(expected, -1) if "turned" in name else expected
    image = io.read(SAMPLES / name)
    assert np.abs(image.array - expected).mean() < (0.01 if "lossless" in name else 2)
    assert bool(image.icc_profile) == ("jpeg" in name)


@pytest.mark.parametrize("quality", [100, 90])
@pytest.mark.parametrize("shape", [(40, 56), (40, 56, 3), (40, 56, 4), (2, 40, 56, 3)])
@pytest.mark.parametrize("dtype", ["u2", "f4"])
def test_a_deep_jpeg_xl_is_srgb_and_not_linear(run, rng, dtype, shape, quality):
    white = 65535 if dtype == "u2" else 1
    pixels = (smooth(rng, shape) / 255 * white).astype(dtype)
    io.write("a.jxl", pixels, quality=quality)
    assert np.abs(decoded("a.jxl") / white - pixels / white).mean() <= 0.02 * (quality < 100)
    assert "gamut" not in run("a.jxl -o a.tif -f median:1")


def test_an_animated_avif_keeps_its_timing(run, rng):
    first, *rest = frames = [PIL.Image.fromarray(smooth(rng, (32, 48, 3))) for _ in range(3)]
    first.save("in.avif", save_all=True, append_images=rest, duration=[30, 200, 70], quality=95)
    run("in.avif -o out.avif -f median:1")
    found = [(np.array(f), f.info["duration"]) for f in ImageSequence.Iterator(opened("out.avif"))]
    assert [duration for _, duration in found] == [30, 200, 70]
    assert np.abs(np.array([f for f, _ in found], int) - np.array(frames)).mean() < 3


def test_a_stack_keeps_its_frames_in_jpeg_xl(run, rng):
    tifffile.imwrite("in.tif", stack := noise(rng, (5, 20, 30), "u1"))
    run("in.tif -o out.jxl -f median:1")
    assert_same(decoded("out.jxl"), stack)
    assert_same(io.read("out.jxl").array, stack)


def test_every_picture_of_a_heic_is_filtered(run, rng):
    heif, pictures = pillow_heif.HeifFile(), [smooth(rng, (n, 48, 3)) for n in (32, 40)]
    for pixels in pictures:
        heif.add_from_pillow(PIL.Image.fromarray(pixels))
    heif.save("in.heic", quality=95)
    run("in.heic -o out.heic -f median:1")
    for index, pixels in enumerate(pictures):
        assert np.abs(decoded(f"out_{index}.heic") - pixels.astype(int)).mean() < 3


def test_a_wide_gamut_is_kept_or_its_loss_is_said(run, rng):
    imagecodecs.imwrite("in.avif", smooth(rng, (32, 48, 3)), primaries=9, transfer=16)
    run("in.avif -o out.jxl -f median:1")
    run("out.jxl -o out.heic -f median:1")
    colors = pillow_heif.open_heif("out.heic").info["nclx_profile"]
    assert (colors["color_primaries"], colors["transfer_characteristics"]) == (9, 16)
    assert "wide gamut or HDR" in run("in.avif -o out.jpg -f median:1")


@pytest.mark.parametrize("bands", [1, 2, 3, 4, 6])
def test_a_map_in_jpeg_2000_keeps_its_place_and_bands(run, rng, bands):
    values = noise(rng, (bands, 40, 50), "u2")
    options = {"reversible": "YES", "quality": 100, "ycbcr420": "NO", "gmljp2": "NO"}
    test_geotiff.save("in.jp2", values, driver="JP2OpenJPEG", **options)
    for name in ("out.jp2", "out.tif"):
        run(f"in.jp2 -o {name} -f mean:3:mode=valid:dtype=uint16")
        with rasterio.open(name) as file:
            expected = ndimage.uniform_filter(values.astype(float), (1, 3, 3))[:, 1:-1, 1:-1]
            assert np.abs(file.read() - expected).max() <= 0.51
            assert (file.crs, file.xy(0, 0)) == ("EPSG:32633", (5e5 + 45, 4e6 - 30))


def test_jpeg_2000_keeps_a_resolution(run, rng):
    PIL.Image.fromarray(smooth(rng, (32, 48))).save("in.png", dpi=(300, 300))
    run("in.png -o out.jp2 -f median:1")
    assert opened("out.jp2").info["dpi"] == pytest.approx((300, 300), abs=0.01)
    assert io.read("out.jp2").resolution == pytest.approx((300, 300), abs=0.01)


@pytest.mark.parametrize("share", [0.1, 0.5, 0.98])
@pytest.mark.parametrize("extension", [*EXTENSIONS, "j2k"])
def test_a_file_that_is_cut_short_is_refused(run, rng, extension, share):
    io.write(path := Path(f"a.{extension}"), noise(rng, (64, 64, 3), "u1"))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match=f"cannot read {path}: it is truncated"):
        io.read(path)


@pytest.mark.parametrize("extension", [*EXTENSIONS, "j2k"])
def test_the_pixel_limit_holds(run, rng, extension):
    io.write(name := f"a.{extension}", noise(rng, (64, 64, 3), "u1"))
    with pytest.raises(ValueError, match="max_pixels"):
        io.read(name, max_pixels=64 * 64 - 1)


def test_heic_without_its_extra_says_what_to_install(cli, rng, monkeypatch):
    io.write("a.heic", smooth(rng, (32, 48, 3)))
    io.write("b.png", smooth(rng, (32, 48, 3)))
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    for line, status in {"a.heic -o c.png": 1, "b.png -o c.heic": 2, ". -o out": 0}.items():
        found, said = cli(f"run {line} -f median:3")
        assert (found, "gpufilt[heic]" in said) == (status, True)


@pytest.mark.parametrize("extension", ["btf", "tf8", "lsm", "svs", "TIFF"])
def test_tiff_under_its_other_names(run, rng, extension):
    Path("in").mkdir()
    pixels = noise(rng, (20, 30), "u2")
    tifffile.imwrite(f"in/a.{extension}", pixels, bigtiff=extension in ("btf", "tf8"))
    assert "1 file done" in run("in -o out -f median:3")
    with tifffile.TiffFile(f"out/a.{extension}") as file:
        assert_same(file.asarray(), ndimage.median_filter(pixels, 3))
        assert file.is_bigtiff == (extension in ("btf", "tf8"))


UNREADABLE = {
    "scan.dcm": (b"", "DICOM"),
    "IM0001": (bytes(128) + b"DICM", "DICOM"),
    "1.2.840.113619": (bytes(128) + b"DICM", "DICOM"),
    "sky.fits": (b"SIMPLE  =                    T", "FITS"),
    "head.nii.gz": (b"\x1f\x8b", "NIfTI"),
    "DSC_1.NEF": (b"MM\0*", "camera raw"),
    "IMG_1.cr3": (b"\0\0\0\x18ftypcrx ", "camera raw"),
}


def test_pictures_that_are_not_read_are_named_with_the_reason(cli):
    Path("in").mkdir()
    io.write("in/a.png", np.ones((8, 8), "u1"))
    Path("in/notes.txt").write_text("no picture")
    for name, (start, _) in UNREADABLE.items():
        Path("in", name).write_bytes(start + bytes(500))
    status, said = cli("run in -o out -f median:3")
    assert status == 0
    assert "1 file done, 0 failed, 7 other pictures skipped, 1 non-image file skipped" in said
    for name, (_, kind) in UNREADABLE.items():
        assert f"skipped in/{name}: it is {kind}" in said
        status, alone = cli(f"run in/{name} -o b.png -f median:3")
        assert (status, f"it is {kind}" in alone) == (1, True)


def test_help_lists_the_formats(cli):
    said = cli("run --help")[1]
    assert [x for x in (*EXTENSIONS, "btf", "lsm", "svs", "mp4", "zarr") if x not in said] == []
