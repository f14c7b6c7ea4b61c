"""CLAHE and Otsu's level, against OpenCV, scikit-image and their definitions."""

import tracemalloc

import cv2
import numpy as np
import pytest
from scipy import ndimage
from skimage import filters

import gpufilt
from gpufilt._engines import batching
from tests.reference import assert_accurate, assert_same, noise


@pytest.mark.parametrize(
    ("tiles", "limit"),
    [((8, 8), 2), ((3, 5), 4.5), ((1, 1), 0), ((12, 2), 0.01), ((2, 4), 40)],
    ids=str,
)
def test_clahe_is_within_1_of_opencv(gf, photograph, tiles, limit):
    image = photograph[100:196, 150:310]
    errors = gf.clahe(image, tiles, limit).astype(int) - cv2.createCLAHE(limit, tiles[::-1]).apply(
        image
    )
    assert abs(errors).max() <= 1
    assert abs(errors.mean()) < 0.1


def test_clahe_of_a_whole_photograph_and_of_its_channels(cpu, photograph):
    planes = [photograph, photograph.T, photograph // 3]
    result = cpu.clahe(np.dstack(planes), channel_axis=-1).astype(int)
    assert abs(result - np.dstack([cv2.createCLAHE(2).apply(plane) for plane in planes])).max() <= 1


def equalised(codes, tiles, bins, counted=True):
    """Without a limit: each tile's share of codes up to the pixel's, interpolated by SciPy."""
    index, counted = np.indices(codes.shape), np.broadcast_to(counted, codes.shape)
    sides = list(zip(index, tiles, codes.shape, strict=True))
    counts = np.zeros((*tiles, bins))
    np.add.at(counts, (*(i * t // n for i, t, n in sides), codes), counted)
    curves = counts.cumsum(-1) / counts.sum(-1, keepdims=True)
    return ndimage.map_coordinates(
        curves, [*(i * t / n - 0.5 for i, t, n in sides), codes], order=1, mode="nearest"
    )


@pytest.mark.parametrize(
    ("shape", "tiles"), [((200,), (7,)), ((31, 47), (3, 4)), ((9, 14, 50), (2, 3, 2))], ids=str
)
@pytest.mark.parametrize("dtype", ["i2", "f4"])
def test_clahe_spans_each_images_range_in_any_dimension(gf, rng, shape, tiles, dtype):
    codes = rng.integers(0, 20, shape)
    image = (codes * 50 - 275).astype(dtype)
    image.flat[:2], codes.flat[:2] = (-300, 700), (0, 19)
    assert_accurate(
        gf.clahe(image, tiles, 0, bins=20), equalised(codes, tiles, 20) * 1000 - 300, 700
    )
    result = gf.clahe(image, tiles, 0, bins=10, value_range=(0, 500))
    assert_accurate(result, equalised((codes - 6).clip(0, 9), tiles, 10) * 500, 500)


def test_clahe_leaves_out_what_is_hidden_or_not_finite(gf, rng):
    codes, counted = rng.integers(0, 16, (20, 30)), rng.random((20, 30)) < 0.8
    image = np.where(counted, codes + 0.5, rng.choice([np.nan, np.inf], codes.shape)).astype("f4")
    expected = np.where(counted, equalised(codes, (2, 2), 16, counted) * 16, image)
    assert_accurate(gf.clahe(image, 2, 0, bins=16, value_range=(0, 16)), expected, 16)
    expected = np.where(counted, equalised(codes, (2, 2), 256, counted) * 255, codes)
    assert_accurate(gf.clahe(codes.astype("u1"), 2, 0, mask=gf.move(counted)), expected, 255)


def test_a_flat_image_stays_flat(gf):
    image = np.full((9, 9), -2.5, "f4")
    assert_same(gf.clahe(image), image)
    assert not gf.threshold(image).any()
    assert not gf.threshold(np.ones((9, 9), "u1")).any()


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "i4", "f4", "f8"])
def test_otsus_level_is_scikit_images_for_each_image(gf, rng, photograph, dtype):
    images = np.stack([photograph[:60, :70], photograph[200:260, 200:270]]).astype(float)
    images = images * (1 if dtype[1] == "1" else 50) - (0 if dtype[0] == "u" else 128)
    images = (images + rng.random(images.shape) * (dtype[0] == "f")).astype(dtype)
    levels = [filters.threshold_otsu(image) for image in images]
    if dtype[0] == "f":  # Its level is the middle of the darker class's last bin, and ours the end.
        levels = np.add(levels, np.ptp(images, (1, 2)) / 512)
    expected = images > np.reshape(levels, (2, 1, 1))
    assert_same(gf.threshold(images, axes=(1, 2)), expected)


def test_otsu_leaves_out_hidden_pixels_and_nan(gf):
    image = np.float32([1, 2, 8, 9, 1000, np.nan])
    assert gf.threshold(image).tolist() == [0, 0, 0, 0, 1, 0]
    assert gf.threshold(image, mask=gf.move(image != 1000)).tolist() == [0, 0, 1, 1, 0, 0]


@pytest.mark.parametrize("dtype", ["?", "u1", "i8", "f4"])
def test_a_given_level_need_not_fit_the_type(cpu, rng, dtype):
    image = noise(rng, (9, 9), dtype)
    for level in (-1e30, -1, 0, 0.5, 100, 255.5, 1e30):
        assert_same(cpu.threshold(image, level), image.astype(float) > level)
    assert cpu.threshold(np.int64([2**60, 2**60 + 1]), 2**60).tolist() == [False, True]


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
def test_grey(gf, rng, dtype):
    photo = noise(rng, (9, 40, 3), dtype)
    expected, scale = photo @ [0.299, 0.587, 0.114], float(photo.max())
    assert_accurate(gf.to_gray(photo), expected, scale)
    assert_accurate(gf.to_gray(np.moveaxis(photo, 2, 0), channel_axis=0), expected, scale)
    assert_same(gf.to_gray(photo[..., [0, 0, 0]]), photo[..., 0])


@pytest.mark.parametrize("shape", [(110, 110), (37, 90), (13, 17, 19)], ids=str)
def test_clahe_draws_no_grid_where_its_tiles_differ(gf, rng, shape):
    image, counted = np.full(shape, 100, "u1"), rng.random(shape) < 0.7
    result = gf.clahe(image)
    assert np.ptp(result) == 0
    assert np.ptp(gf.clahe(image, 3, mask=gf.move(counted))[counted]) == 0
    if len(shape) == 2:
        assert_same(result, cv2.createCLAHE(2).apply(image))


def test_otsu_of_floats_cuts_no_class(gf, rng):
    image = rng.uniform(0, 3, (50, 50)).astype("f4")
    image[:10] = 1000
    assert_same(gf.threshold(image), image == 1000)


@pytest.mark.parametrize("axes", [(1, 2), (0, 1)])
def test_a_batch_of_small_images_is_taken_in_parts(gf, rng, monkeypatch, axes):
    monkeypatch.setattr(batching, "_MOST_BINS", 3 * 4 * 256)
    images = noise(rng, (8, 8, 8), "u1")
    batch = 3 - sum(axes)
    assert "images at a time" in gpufilt.explain(gpufilt.clahe, images, 2, axes=axes)
    expected = np.stack(
        [cv2.createCLAHE(2, (2, 2)).apply(x.copy()) for x in np.moveaxis(images, batch, 0)], batch
    )
    assert np.abs(gf.clahe(images, 2, axes=axes) - expected.astype(int)).max() <= 1


def test_the_memory_of_a_batch_follows_its_pixels(rng):
    images = noise(rng, (1000, 28, 28), "u1")
    tracemalloc.start()
    try:
        gpufilt.clahe(images, axes=(1, 2))
        gpufilt.threshold(images[:200].astype("u2"), axes=(1, 2))
        assert tracemalloc.get_traced_memory()[1] < 150 << 20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("shape", [(313, 317), (701, 603), (1, 300_001)], ids=str)
@pytest.mark.parametrize("flat_share", [0, 0.9])
def test_otsu_of_many_bytes_is_opencvs(cpu, rng, shape, flat_share):
    image = rng.integers(0, 256, shape, "u1")
    image[rng.random(shape) < flat_share] = 40
    for view in (image, image[:, 1:-1]):
        level, _ = cv2.threshold(view.copy(), 0, 1, cv2.THRESH_OTSU)
        assert_same(cpu.threshold(view), view > level)


def test_every_byte_of_a_large_tile_is_counted(cpu, rng):
    image = rng.integers(0, 256, (601, 603), "u1")
    image[:300] = 200  # More equal pairs than 16 bits can count.
    ranks = np.cumsum(np.bincount(image.ravel()))[image]
    expected = np.rint(ranks * 255 / image.size)
    assert_same(cpu.clahe(image, tiles=1, clip_limit=0), expected.astype("u1"))


@pytest.mark.parametrize("shape", [(1, 1), (3, 15), (2, 64), (5, 67), (2, 300, 259)], ids=str)
def test_grey_of_bytes_in_fixed_point(cpu, rng, shape):
    pixels = noise(rng, (*shape, 4), "u1")
    for photo in (pixels[..., :3].copy(), pixels[..., :3], pixels[..., 2::-1]):
        assert np.abs(cpu.to_gray(photo) - photo @ [0.299, 0.587, 0.114]).max() <= 0.51
    assert_same(cpu.to_gray(pixels[..., [1, 1, 1]].copy()), pixels[..., 1])


@pytest.mark.parametrize("dtype", ["i2", "u2", "f4", "f8"])
@pytest.mark.parametrize("shape", [(1, 1), (3, 15), (2, 16), (5, 67), (2, 3, 259)], ids=str)
def test_grey_at_any_width_and_in_any_layout(cpu, rng, dtype, shape):
    pixels = noise(rng, (*shape, 4), dtype)
    scale = float(np.abs(pixels.astype(float)).max())
    for photo in (pixels[..., :3].copy(), pixels[..., :3], pixels[..., 2::-1]):
        assert_accurate(cpu.to_gray(photo), photo @ [0.299, 0.587, 0.114], scale)
    assert_same(cpu.to_gray(pixels[..., [1, 1, 1]].copy()), pixels[..., 1])


def test_grey_of_extreme_floats(gf):
    top = np.finfo("f4").max
    colours = [[np.inf, 0, 0], [np.inf] * 3, [0, np.nan, 0], [np.inf, -np.inf, 0], [top, -top, top]]
    expected = [np.inf, np.inf, np.nan, np.nan, top * (0.299 - 0.587 + 0.114)]
    result = gf.to_gray(np.tile(np.float32(colours), (2, 9, 1)))
    np.testing.assert_allclose(result, np.tile(expected, (2, 9)), rtol=1e-5)
