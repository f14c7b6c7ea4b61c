"""OME-TIFF, checked with ome-types, and ImageJ's TIFF."""

import os
from pathlib import Path

import numpy as np
import ome_types
import pytest
import tifffile
from scipy import ndimage

from gpufilt import io
from gpufilt._files.tiff import writing
from tests.reference import assert_same, noise


def ome_of(path):
    return ome_types.from_xml(tifffile.tiffcomment(path))


@pytest.fixture
def cells(run, rng):
    stack = noise(rng, (5, 2, 16, 18), "u2")
    metadata = {
        "axes": "ZCYX",
        "Name": "Zellen ü",
        "PhysicalSizeX": 0.1,
        "PhysicalSizeY": 0.1,
        "PhysicalSizeZ": 2.0,
        "SignificantBits": 16,
        "Channel": {"Name": ["DAPI", "GFP"]},
        "Plane": {"ExposureTime": [float(n) for n in range(10)]},
        "MapAnnotation": {"mouse": "7"},
    }
    tifffile.imwrite("a.ome.tif", stack, metadata=metadata, compression="zlib")
    return stack


@pytest.mark.parametrize(
    ("step", "kind"),
    [
        ("median:3", "uint16"),
        ("sobel:0", "float"),
        ("local_threshold:3", "bit"),
        ("mean:3:dtype=float16", "float"),
    ],
)
def test_ome_xml_is_kept_with_the_results_type(run, cells, step, kind):
    assert "gpufilt:" not in run(f"a.ome.tif -o b.tif -f {step}")
    before, after = ome_of("a.ome.tif"), ome_of("b.tif")
    pixels = after.images[0].pixels
    assert (pixels.type.value, after.images[0].name) == (kind, "Zellen ü")
    assert after.structured_annotations == before.structured_annotations
    assert (pixels.channels, pixels.planes) == (
        before.images[0].pixels.channels,
        before.images[0].pixels.planes,
    )
    with tifffile.TiffFile("b.tif") as file:
        assert (file.series[0].kind, file.series[0].axes, file.series[0].shape) == (
            "ome",
            "ZCYX",
            cells.shape,
        )
    assert (
        step != "median:3"
        or (tifffile.imread("b.tif") == ndimage.median_filter(cells, (1, 1, 3, 3))).all()
    )


def test_ome_xml_follows_the_geometry(run, cells):
    run(
        "a.ome.tif -o b.ome.tif -f minimum:3:mode=valid -f gaussian_pyramid:2:sigma=0 --pages volume"
    )
    pixels = ome_of("b.ome_1.tif").images[0].pixels
    assert (pixels.size_z, pixels.size_c, pixels.size_y, pixels.size_x) == (2, 2, 7, 8)
    assert (pixels.physical_size_x, pixels.physical_size_z) == (0.2, 4)
    assert [(p.the_z, p.the_c, p.exposure_time) for p in pixels.planes] == [
        (0, 0, 2),
        (0, 1, 3),
        (1, 0, 6),
        (1, 1, 7),
    ]
    assert_same(
        tifffile.imread("b.ome_1.tif"),
        ndimage.minimum_filter(cells, (3, 1, 3, 3))[1:-1:2, :, 1:-1:2, 1:-1:2],
    )


def test_a_type_that_ome_lacks_is_said(run, cells):
    assert "OME-XML is left out" in run("a.ome.tif -o b.tif -f median:3:dtype=int64")
    assert io.read("b.tif").page_axes == "ZC"


@pytest.mark.parametrize("second", [(2, 8, 9), (3, 5, 6)])
def test_each_series_keeps_its_own_description(run, rng, second):
    series = [noise(rng, shape, "u1") for shape in [(2, 8, 9), second]]
    with tifffile.TiffWriter("a.ome.tif") as writer:
        for index, data in enumerate(series):
            writer.write(
                data, photometric="minisblack", metadata={"axes": "ZYX", "Name": f"well {index}"}
            )
    run("a.ome.tif -o b.ome.tif -f median:3 --pages volume")
    assert [image.name for image in ome_of("b.ome.tif").images] == ["well 0", "well 1"]
    for index, data in enumerate(series):
        assert_same(tifffile.imread("b.ome.tif", series=index), ndimage.median_filter(data, 3))


@pytest.mark.parametrize("planar", [False, True])
def test_rgb_with_a_pyramid_and_merged_colours(run, rng, planar):
    picture = noise(rng, (3, 32, 32) if planar else (32, 32, 3), "u1")
    with tifffile.TiffWriter("a.ome.tif") as writer:
        writer.write(picture, photometric="rgb", subifds=1)
        writer.write(
            picture[:, ::2, ::2] if planar else picture[::2, ::2], photometric="rgb", subfiletype=1
        )
    assert "overviews" in run("a.ome.tif -o b.ome.tif -f median:1")
    assert_same(tifffile.imread("b.ome.tif"), picture)
    run("a.ome.tif -o c.ome.tif -f gradient_magnitude:combine=max")
    pixels = ome_of("c.ome.tif").images[0].pixels
    assert (
        pixels.size_c,
        pixels.channels[0].samples_per_pixel,
        tifffile.imread("c.ome.tif").shape,
    ) == (1, 1, (32, 32))


def test_regions_of_interest_stay_unless_the_pixels_move(run, cells):
    document = ome_of("a.ome.tif")
    document.rois.append(ome_types.model.ROI(id="ROI:0", union=[ome_types.model.Point(x=3, y=4)]))
    document.images[0].roi_refs.append(ome_types.model.ROIRef(id="ROI:0"))
    tifffile.tiffcomment("a.ome.tif", document.to_xml().encode())
    run("a.ome.tif -o b.tif -f median:3")
    assert ome_of("b.tif").rois == document.rois
    assert "regions of interest" in run("a.ome.tif -o c.tif -f pad:2")
    assert not ome_of("c.tif").rois


def test_a_set_of_files(cli, rng):
    planes = noise(rng, (2, 8, 9), "u1")
    data = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1"><UUID FileName="{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
        for z in (0, 1)
    )
    sizes = 'SizeX="9" SizeY="8" SizeZ="2" SizeC="1" SizeT="1" Type="uint8" DimensionOrder="XYZCT"'
    for z, plane in enumerate(planes):
        text = f'<OME UUID="urn:uuid:{z}"><Image ID="Image:0"><Pixels {sizes}>{data}</Pixels></Image></OME>'
        tifffile.imwrite(f"{z}.ome.tif", plane, description=text, metadata=None)
    assert cli("run 1.ome.tif -o out/ -f median:1")[0] == 0
    assert_same(tifffile.imread("out/1.ome.tif"), planes)
    status, said = cli("run 0.ome.tif -o . -f median:3 --overwrite")
    assert (status, "other files of its OME-TIFF set" in said) == (1, True)
    os.remove("1.ome.tif")
    status, said = cli("run 0.ome.tif -o out/ -f median:3")
    assert (status, "0.ome.tif: it is incomplete" in said) == (1, True)


@pytest.fixture
def hyperstack(run, rng):
    stack, luts = noise(rng, (4, 2, 8, 9), "u2"), list(noise(rng, (2, 3, 256), "u1"))
    metadata = {
        "axes": "ZCYX",
        "spacing": 0.5,
        "unit": "um",
        "mode": "composite",
        "xorigin": 4,
        "cf": 0,
        "c0": 1,
        "c1": 2,
    }
    metadata |= {
        "Labels": [f"µ{n}" for n in range(8)],
        "LUTs": luts,
        "Ranges": (0, 9, 5, 99),
        "Info": "a note",
    }
    tifffile.imwrite("a.tif", stack, imagej=True, resolution=(4, 2), metadata=metadata)
    return stack, metadata


def imagej_of(path):
    with tifffile.TiffFile(path) as file:
        assert file.series[0].kind == "imagej"
        return file.imagej_metadata, file.pages[0].resolution, file.series[0].axes


@pytest.mark.parametrize(
    "step", ["median:3", "gaussian:1:dtype=float64", "sobel:0", "local_threshold:3"]
)
def test_imagejs_metadata_is_kept_for_any_type(run, hyperstack, step):
    run(f"a.tif -o b.tif -f {step}")
    (found, resolution, axes), written = imagej_of("b.tif"), hyperstack[1]
    assert (resolution, axes) == ((4, 2), "ZCYX")
    assert all(
        found[key] == written[key]
        for key in ("spacing", "unit", "mode", "Labels", "Info", "xorigin")
    )
    assert np.array_equal(found["LUTs"], written["LUTs"])
    # A display range or a calibration of values does not fit a derivative or a mask.
    assert ("Ranges" in found) == ("c1" in found) == step.startswith(("median", "gaussian"))


def test_imagejs_calibration_follows_the_geometry(run, hyperstack):
    run("a.tif -o b.tif -f mean:size=2,3,3:mode=valid -f gaussian_pyramid:2 --pages volume")
    found, resolution, _ = imagej_of("b_1.tif")
    assert (resolution, found["spacing"], found["xorigin"], found["slices"]) == ((2, 1), 1, 1.5, 2)
    assert found["Labels"] == ["µ2", "µ3", "µ6", "µ7"]


@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_a_lut_is_no_palette(run, rng, dtype):
    stack, lut = noise(rng, (3, 8, 9), dtype), noise(rng, (3, 256), "u1").astype("u2") * 256
    tifffile.imwrite("a.tif", stack, imagej=True, colormap=lut, metadata={"axes": "ZYX"})
    assert_same(io.read("a.tif").array, stack)
    run("a.tif -o b.tif -f median:3")
    with tifffile.TiffFile("a.tif") as before, tifffile.TiffFile("b.tif") as after:
        assert_same(after.asarray(), ndimage.median_filter(stack, (1, 3, 3)))
        assert_same(after.pages[0].colormap, lut)
        assert after.pages[0].photometric == before.pages[0].photometric


def test_a_unit_in_any_encoding_keeps_its_bytes(run, rng):
    description = b"ImageJ=1.54\nimages=2\nunit=\xb5m\n"
    tifffile.imwrite("a.tif", noise(rng, (2, 8, 9), "u1"), description=description, metadata=None)
    run("a.tif -o b.tif -f median:3")
    assert description in Path("b.tif").read_bytes()


def test_a_stack_too_large_for_its_directories(run, hyperstack, monkeypatch):
    monkeypatch.setattr(writing, "_CLASSIC_LIMIT", 100)
    run("a.tif -o b.tif -f median:1")
    with tifffile.TiffFile("b.tif") as file:
        assert (len(file.pages), file.is_bigtiff) == (1, False)
        assert_same(file.asarray(), hyperstack[0])
    assert_same(io.read("b.tif").array, hyperstack[0])


@pytest.mark.parametrize("axis", [0, 1, 2, -1])
@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_axis_numbers_count_within_one_volume(run, rng, kind, axis):
    stack = noise(rng, (2, 5, 3, 8, 9), "u1")
    tifffile.imwrite(
        "in.tif", stack, metadata={"axes": "TZCYX"}, photometric="minisblack", **{kind: True}
    )
    run(f"in.tif -o out.tif -f sobel:{axis} --pages volume")
    result = tifffile.imread("out.tif")
    for time, channel in np.ndindex(2, 3):
        expected = ndimage.sobel(stack[time, :, channel].astype(int), axis)
        np.testing.assert_array_equal(result[time, :, channel], expected)
