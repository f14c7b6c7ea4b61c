"""Every filter of the catalogue on an image with missing pixels."""

import functools

import numpy as np
import pytest
from scipy import ndimage

import gpufilt
from gpufilt._calls.entry import CATALOGUE
from gpufilt._calls.samples import sample_arguments
from gpufilt.io import Image

GLOBAL = ("canny", "normalize", "thin", "drop_shadow", "frangi")
NOT_SHIFTED = ("geometric_mean", "richardson_lucy")


def results(name, image, **more):
    entry = CATALOGUE[name]
    arguments = sample_arguments(name, (0, 1)) | more
    if "sigma" in entry.function.__signature__.parameters and name != "canny":
        arguments["sigma"] = 1
    if entry.images == 2:
        arguments[list(entry.function.__signature__.parameters)[1]] = np.ones(image.array.shape)
    steps = ["laplacian_pyramid:2"] * (not entry.images) + [
        functools.partial(entry.function, **arguments)
    ]
    found = gpufilt.Pipeline(steps)(image)
    return found if isinstance(found, list) else [found]


@pytest.fixture
def scene(rng):
    values = rng.integers(50, 200, (90, 96, 3)).astype("u1")
    present = np.ones(values.shape[:2], bool)
    present[40:44, 40:43] = present[0, 9] = False
    return Image(values, -1, "rgb"), present


@pytest.mark.parametrize("name", CATALOGUE)
@pytest.mark.parametrize("alpha", [False, True])
def test_no_valid_result_depends_on_a_gap(scene, name, alpha):
    image, present = scene
    if alpha:
        image = image.replace(array=np.dstack([image.array, image.array[..., 0]]), alpha=True)
    other = image.replace(array=image.array.copy())
    other.array[~present, :3] = 255
    for a, b, whole in zip(
        *(
            results(name, x)
            for x in (image.replace(mask=present), other.replace(mask=present), image)
        ),
        strict=True,
    ):
        assert (a.array.shape, a.array.dtype) == (whole.array.shape, whole.array.dtype)
        assert np.array_equal(a.mask, b.mask)
        assert np.array_equal(a.array[a.mask], b.array[a.mask])
        assert 0.3 < a.mask.mean() < 1
        if a.mask.shape == present.shape:
            assert not (a.mask & ~present).any()
        if not (
            CATALOGUE[name].takes_mask or CATALOGUE[name].values == "average" or name in GLOBAL
        ):
            assert np.allclose(a.array[a.mask], whole.array[a.mask], atol=1e-3)


@pytest.mark.parametrize(
    "name",
    [n for n, entry in CATALOGUE.items() if entry.values in ("rank", "average")]
    + ["geometric_mean"],
)
def test_a_plain_stays_level_up_to_its_gaps(scene, name):
    present = scene[1]
    for result in results(
        name, Image(np.where(present, 100, -9999).astype("i2"), None, "gray", nodata=-9999)
    ):
        step = round(96 / result.array.shape[1])
        assert np.array_equal(result.array, np.where(present, 100, -9999)[::step, ::step])


@pytest.mark.parametrize("mode", ["mirror", "wrap", "constant", "shrink", "valid", "frame"])
def test_a_weighted_mean_at_each_kind_of_border(rng, mode):
    values, present = rng.random((12, 14)), rng.random((12, 14)) > 0.2
    weights = np.outer([1, 2, 1], [1, 2, 1])
    border = {"mode": mode if mode in ("mirror", "wrap") else "constant"}
    inside = mode == "constant"
    expected = ndimage.correlate(values * present, weights, cval=5 * inside, **border)
    expected /= ndimage.correlate(present * 1.0, weights, cval=inside, **border)
    kept = np.s_[1:-1, 1:-1] if mode == "valid" else np.s_[:, :]
    if mode == "frame":
        expected = np.pad(expected[1:-1, 1:-1], 1, constant_values=5)
    result = gpufilt.Pipeline(["binomial:3"])(Image(values, mask=present), mode=mode, cval=5)
    assert np.array_equal(result.mask, present[kept])
    assert np.allclose(result.array[result.mask], expected[kept][result.mask])


def test_weights_reach_only_as_far_as_their_shape(scene):
    image, present = scene
    weights = gpufilt.masks.disk(4) * np.where(np.eye(9), -1, 1)
    step = functools.partial(gpufilt.correlate, weights=weights)
    result = gpufilt.Pipeline([step])(image.replace(mask=present))
    assert np.array_equal(result.mask, ndimage.binary_erosion(present, weights, border_value=1))


def test_morphology_leaves_gaps_out(scene):
    (image, present), disk = scene, gpufilt.masks.disk(4)
    result = gpufilt.Pipeline(["erode:footprint=disk(4)"])(image.replace(mask=present))
    raised = np.where(present[..., None], image.array, 255)
    expected = ndimage.minimum_filter(
        raised, footprint=disk, mode="constant", cval=255, axes=(0, 1)
    )
    assert np.array_equal(result.mask, present)
    assert np.array_equal(result.array[present], expected[present])


def test_a_gap_has_no_edge_and_does_not_set_the_range():
    values = np.full((20, 20), 100, "i2")
    values[5:9, 5:9], values[15:] = -9999, 110
    image = Image(values, nodata=-9999)
    edges = gpufilt.Pipeline(["canny:30:200"])(image)
    assert (edges.array.any(), edges.nodata) == (False, None)
    assert np.array_equal(
        edges.mask, ndimage.binary_erosion(values > 0, np.ones((5, 5)), border_value=1)
    )
    tones = gpufilt.Pipeline(["normalize:dtype=float32"])(image)
    assert np.array_equal(tones.array, np.where(values < 0, -9999, values == 110))


def test_ranks_never_round_long_integers():
    image = Image(np.array([[2**60 + 1, -1, 5]]), nodata=-1)
    with pytest.raises(ValueError, match=r"2\^53"):
        gpufilt.Pipeline(["median:3"])(image)


@pytest.mark.parametrize("name", [n for n, entry in CATALOGUE.items() if entry.images == 1])
def test_each_filter_says_truly_what_its_values_are(rng, name):
    """The response to an added constant tells the kinds apart, and is what a file's offset needs."""
    entry, values = CATALOGUE[name], rng.integers(1, 9, (24, 26)).astype(float) * 10
    low, high = (results(name, Image(values + offset))[0].array for offset in (0, 1000))
    if entry.values in ("rank", "selection"):
        assert np.isin(low, [0, *values.ravel()]).all()
    if entry.values in ("rank", "average", "intensity") and name not in NOT_SHIFTED:
        assert np.allclose(high - low, 1000)
    elif entry.values == "difference":
        assert np.allclose(high, low, atol=0.5)
    assert (low.dtype == bool) <= (entry.values == "unitless")


def test_alpha_is_cropped_where_the_colours_are(rng):
    pixels = rng.integers(1, 256, (9, 11, 2)).astype("u1")
    step = "correlate:0,0,0,0;0,0,0,1:origin=0,1:mode=valid:dtype=uint8"
    result = gpufilt.Pipeline([step])(Image(pixels, -1, "gray", alpha=True))
    assert np.array_equal(result.array, pixels[1:, 3:])
