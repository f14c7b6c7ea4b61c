"""EXIF, XMP, IPTC and text, checked with Pillow and tifffile."""

import struct
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import PIL.Image
import pytest
import tifffile
from PIL import IptcImagePlugin, PngImagePlugin

from gpufilt import io
from tests.reference import assert_same, noise

XMP = '<x:xmpmeta xmlns:x="adobe:ns:meta/"><dc:rights>© someone</dc:rights></x:xmpmeta>'.encode()
IPTC = b"\x1c\x02\x74\x00\x08a notice"
EXIF_IFD, GPS_IFD, MAKER_NOTE = 34665, 34853, 37500


def segment(marker, body):
    return struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body


def insert(path, *segments):
    data = Path(path).read_bytes()
    Path(path).write_bytes(data[:20] + b"".join(segments) + data[20:])


@pytest.fixture
def photo(run, rng):
    tags = PIL.Image.Exif()
    tags[271], tags[33432] = "a camera", "a holder"
    tags[EXIF_IFD] = {
        36867: "2020:01:02 03:04:05",
        33437: 2.5,
        40962: 24,
        40963: 16,
        MAKER_NOTE: b"secret" * 9,
    }
    tags[GPS_IFD] = {1: "N", 2: (50.0, 7.0, 1.5)}
    picture = PIL.Image.fromarray(noise(rng, (16, 24, 3), "u1"))
    picture.save("a.jpg", exif=tags, xmp=XMP, comment="grün".encode(), dpi=(300, 200))
    resources = [(0x0404, IPTC + b"\0"), (0x040C, b"a thumbnail."), (0x040B, b"an address")]
    block = b"".join(struct.pack(">4sH2xI", b"8BIM", n, len(data)) + data for n, data in resources)
    insert("a.jpg", segment(0xED, b"Photoshop 3.0\0" + block))


@pytest.mark.parametrize("route", ["jpg", "png", "tif", "webp", "tif png jpg", "png tif webp"])
def test_a_photographs_metadata_survives_any_route(run, photo, route):
    name = "a.jpg"
    for index, extension in enumerate(route.split()):
        run(f"{name} -o {(name := f'{index}.{extension}')} -f gaussian:1")
    with PIL.Image.open(name) as picture:
        tags = picture.getexif()
        assert (tags[271], tags[33432], picture.info["xmp"]) == ("a camera", "a holder", XMP)
        camera = tags.get_ifd(EXIF_IFD)
        assert (camera[36867], camera[33437], camera[MAKER_NOTE]) == (
            "2020:01:02 03:04:05",
            2.5,
            b"secret" * 9,
        )
        assert tags.get_ifd(GPS_IFD)[2] == (50, 7, 1.5)
        if name.endswith(("jpg", "tif")):
            assert IptcImagePlugin.getiptcinfo(picture)[2, 116] == b"a notice"
        assert route != "jpg" or picture.info["comment"] == "grün".encode()
        assert not name.endswith("jpg") or picture.info["photoshop"].keys() == {0x0404, 0x040B}


def test_what_a_format_drops_is_said_once_with_a_count(run, photo):
    Path("b.jpg").write_bytes(Path("a.jpg").read_bytes())
    said = run("a.jpg b.jpg -o out -f median:3 --format bmp")
    assert [
        said.count(f"BMP is written without {x} (2 files)")
        for x in ("EXIF", "XMP", "IPTC", "comments")
    ] == [1] * 4
    assert "gpufilt:" not in run("a.jpg b.jpg -o same -f median:3")
    with pytest.warns(UserWarning, match="without EXIF"):
        io.write("c.bmp", io.read("a.jpg"))


def test_sizes_and_resolution_follow(run, photo):
    run("a.jpg -o b.jpg -f gaussian_pyramid:2")
    with PIL.Image.open("b_1.jpg") as picture:
        camera = picture.getexif().get_ifd(EXIF_IFD)
        assert (camera[40962], camera[40963], picture.info["dpi"]) == (12, 8, (150, 100))


def test_a_maker_note_stays_at_its_offset_and_the_thumbnail_goes(run, rng):
    """Turned by 180 degrees, with the note at 100 and a thumbnail at 120."""
    main = struct.pack(">HHHIH2xHHIII", 2, 274, 3, 1, 3, EXIF_IFD, 4, 1, 38, 56)
    camera = struct.pack(">HHHIII", 1, MAKER_NOTE, 7, 20, 100, 0)
    thumbnail = struct.pack(">HHHIIHHIII", 2, 513, 4, 1, 120, 514, 4, 1, 9, 0)
    block = (
        (b"MM\0*\0\0\0\x08" + main + camera + thumbnail).ljust(100, b"\0")
        + b"n" * 20
        + b"thumbnail"
    )
    PIL.Image.fromarray(noise(rng, (8, 8), "u1")).save("a.jpg", exif=b"Exif\0\0" + block)
    run("a.jpg -o b.jpg -f gaussian:5")
    with PIL.Image.open("b.jpg") as picture:
        assert picture.info["exif"][6:].index(b"n" * 20) == 100
        assert picture.getexif().get_ifd(EXIF_IFD)[MAKER_NOTE] == b"n" * 20
        assert (274 in picture.getexif(), b"thumbnail" in picture.info["exif"]) == (False, False)


@pytest.mark.parametrize("extension", ["jpg", "png", "webp", "tif"])
@pytest.mark.parametrize(
    "packet",
    [
        b'<r tiff:Orientation="6"/>',
        b"<r><tiff:Orientation>6</tiff:Orientation></r>",
        b"<r xmlns:t='http://ns.adobe.com/tiff/1.0/' t:Orientation = '6'/>",
    ],
)
def test_an_orientation_in_xmp_is_honoured_exactly_once(run, extension, packet):
    pixels = np.kron(np.arange(0, 240, 40).reshape(2, 3), np.ones((8, 8))).astype("u1")
    texts = PngImagePlugin.PngInfo()
    texts.add_itxt("XML:com.adobe.xmp", packet.decode())
    options = {"png": {"pnginfo": texts}, "tif": {"tiffinfo": {700: packet}}}.get(
        extension, {"xmp": packet, "quality": 100, "lossless": True}
    )
    PIL.Image.fromarray(pixels).save(f"a.{extension}", **options)
    run(f"a.{extension} -o b.{extension} -f median:1")
    for name in "ab":
        image = io.read(f"{name}.{extension}")
        assert (
            np.abs(np.atleast_3d(image.array)[..., 0] - np.rot90(pixels, -1).astype(int)).max() <= 1
        )
        assert image.xmp == packet.replace(b"6", b"1")


def chunk(kind, body):
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))


def png_with(pixels, *chunks):
    data = bytes(imagecodecs.png_encode(pixels))
    Path("a.png").write_bytes(data[:-12] + b"".join(chunks) + data[-12:])


@pytest.mark.parametrize("place", ["orNT", "exif", "APP1"])
def test_an_orientation_where_imagemagick_puts_it(run, rng, place):
    pixels, tags = noise(rng, (4, 6), "u1"), PIL.Image.Exif()
    tags[274] = 8
    text = f"Raw profile type {place}\0\n{place}\n{len(tags.tobytes())}\n{tags.tobytes().hex()}\n".encode()
    png_with(pixels, chunk(b"orNT", b"\x08") if place == "orNT" else chunk(b"tEXt", text))
    run("a.png -o b.png -f median:1")
    for name in ("a.png", "b.png"):
        assert_same(io.read(name).array, np.rot90(pixels))


def test_png_chunks(run, rng):
    texts = [
        chunk(b"tEXt", b"Author\0M\xfcller"),
        chunk(b"zTXt", b"Notes\0\0" + zlib.compress(b"long " * 999)),
        chunk(b"iTXt", b"Title\0\1\0ja\0\0" + zlib.compress("深い".encode())),
    ]
    png_with(
        noise(rng, (8, 9), "u1"),
        *texts,
        chunk(b"prVt", b"safe"),
        chunk(b"prVT", b"unsafe"),
        chunk(b"sCAL", b"\x010.5\x000.25"),
    )
    assert "prVT chunk is left out" in run("a.png -o b.png -f gaussian_pyramid:2")
    with PIL.Image.open("b_1.png") as picture:
        assert picture.text == {"Author": "Müller", "Notes": "long " * 999, "Title": "深い"}
        assert (picture.text["Title"].lang, [kind for kind, *_ in picture.private_chunks]) == (
            "ja",
            [b"prVt"],
        )
    assert chunk(b"sCAL", b"\x011.0\x000.5") in Path("b_1.png").read_bytes()
    assert "without PNG's text chunks" in run("a.png -o b.jpg -f median:3")


def test_what_a_jpeg_cannot_carry_is_said(run, photo):
    more = segment(0xE1, b"http://ns.adobe.com/xmp/extension/\0the rest")
    insert("a.jpg", more, segment(0xEB, b"JP a manifest"))
    assert "APP11 segments" in run("a.jpg -o b.jpg -f median:3")
    assert more in Path("b.jpg").read_bytes()
    with pytest.warns(UserWarning, match="without XMP of more than 64 KiB"):
        io.write("c.jpg", io.read("a.jpg").replace(xmp=XMP * 999))


def test_damaged_exif_costs_only_itself(run, rng):
    PIL.Image.fromarray(noise(rng, (8, 8), "u1")).save("a.png", exif=b"II*\0\xff\xff\0\0")
    assert "damaged EXIF" in run("a.png -o b.png -f median:3")


def test_exif_in_a_big_endian_bigtiff(run, photo):
    tifffile.imwrite(
        "a.tif",
        np.zeros((8, 9), "u1"),
        bigtiff=True,
        byteorder=">",
        extratags=[(271, "s", 0, "a scanner")],
    )
    io.write("b.tif", io.read("a.tif").replace(exif=io.read("a.jpg").exif))
    run("b.tif -o c.tif -f median:3")
    with tifffile.TiffFile("c.tif") as file:
        assert (file.is_bigtiff, file.pages[0].tags[EXIF_IFD].value["FNumber"]) == (True, 2.5)


@pytest.mark.parametrize("ending", [b"\xff\xd9", bytes(5000)], ids=["marker", "zeros"])
@pytest.mark.parametrize("mode", ["L", "RGB", "CMYK"])
@pytest.mark.parametrize("progressive", [False, True])
def test_a_cut_jpeg_fails_whatever_follows(tmp_path, photograph, ending, mode, progressive):
    path = tmp_path / "a.jpg"
    PIL.Image.fromarray(photograph[:128, 128:256]).convert(mode).save(path, progressive=progressive)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2] + ending)
    with pytest.raises(ValueError, match="truncated"):
        io.read(path)
    PIL.Image.new(mode, (40, 40), (128,) * len(mode)).save(path, progressive=progressive)
    assert (io.read(path).array == 128).all()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_plain_pnm_from_an_editor(tmp_path, encoding):
    text = "\ufeff" * (encoding == "utf-16-be") + "P2\r\n# für\r\n2 1\r\n255\r\n0 15\r\n"
    (tmp_path / "a.pgm").write_bytes(text.encode(encoding))
    assert io.read(tmp_path / "a.pgm").array.tolist() == [[0, 15]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("P2 1 1 9 1 P2 1 1 9 2", "several images"),
        ("P2 1 1 9 1 2", "more samples"),
        ("P2 2 1 9 1 2.5", "no whole number"),
    ],
)
def test_plain_pnm_that_is_not_what_it_declares(tmp_path, text, message):
    (tmp_path / "a.pgm").write_text(text)
    with pytest.raises(ValueError, match=message):
        io.read(tmp_path / "a.pgm")
