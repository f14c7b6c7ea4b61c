import numpy as np
import pytest
from scipy import ndimage

from gpufilt import masks
from tests import reference
from tests.reference import MODES, PADDING, TYPES, assert_same, noise

LOPSIDED = np.array([[1, 1, 0, 0], [0, 1, 0, 1], [0, 0, 0, 1]], bool)


def wild(rng, shape, dtype):
    """Random bit patterns: the type's extremes, subnormals and all, but no NaN."""
    image = rng.integers(0, 256, (*shape, dtype.itemsize), "u1").view(dtype)[..., 0]
    if dtype.kind == "b":
        return noise(rng, shape, dtype)
    if dtype.kind == "f":
        tiny = np.finfo(dtype).smallest_subnormal
        special = rng.choice(
            np.array([0, -0.0, tiny, 2 * tiny, -tiny, np.inf, -np.inf], dtype), shape
        )
        return np.where(np.isnan(image) | (rng.random(shape) < 0.5), special, image)
    # Neighbours that float64 cannot tell apart.
    return np.where(
        rng.random(shape) < 0.5, image, np.iinfo(dtype).max - rng.integers(0, 9, shape, dtype)
    )


@pytest.mark.parametrize("dtype", TYPES, ids=str)
def test_results_are_exact_in_every_type(gf, rng, dtype):
    image = wild(rng, (12, 21), dtype)
    for size in (3, 9):
        assert_same(
            gf.median(image, size),
            reference.ranked(lambda n: n // 2, image, np.ones((size, size), bool)),
        )
    assert_same(gf.minimum(image, 3), reference.ranked(lambda n: 0, image, np.ones((3, 3), bool)))
    assert_same(
        gf.maximum(image, footprint=LOPSIDED), reference.ranked(lambda n: -1, image, LOPSIDED)
    )


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4", "f8"])
@pytest.mark.parametrize("size", [2, 3, 5, 7, (3, 8), 11, (1, 5), (25, 1), 21], ids=str)
def test_median_matches_scipy(gf, rng, dtype, size):
    image = noise(rng, (35, 70) if gf.name.startswith(("cuda", "portable")) else (90, 301), dtype)
    assert_same(gf.median(image, size), ndimage.median_filter(image, size))


@pytest.mark.parametrize("mode", PADDING)
@pytest.mark.parametrize("shape", [(1, 1), (1, 70), (33, 1), (4, 5), (33, 65)], ids=str)
def test_borders_at_awkward_sizes(gf, rng, shape, mode):
    image, options = noise(rng, shape, "u1"), {"mode": mode, "cval": 77}
    for size in (3, 13):
        expected = reference.ranked(
            lambda n: n // 2, image, np.ones((size, size), bool), origin=(1, -1), **options
        )
        assert_same(gf.median(image, size, origin=(1, -1), **options), expected)
    for size in [(3, 4), (20, 17), (150, 90)]:
        expected = image
        for line in [(size[0], 1), (1, size[1])]:
            expected = reference.ranked(lambda n: 0, expected, np.ones(line, bool), **options)
        assert_same(gf.minimum(image, size, **options), expected)


@pytest.mark.parametrize(
    "footprint",
    [LOPSIDED, masks.disk(2), masks.disk(7), np.eye(40, 45, dtype=bool)],
    ids=["lopsided", "small", "large", "line"],
)
def test_footprints(gf, rng, footprint):
    image = noise(rng, (48, 70, 3), "u2")
    for name, arguments in [
        ("median", ()),
        ("rank", (-3,)),
        ("percentile", (30,)),
        ("minimum", ()),
        ("maximum", ()),
    ]:
        expected = getattr(ndimage, f"{name}_filter")(
            image, *arguments, footprint=footprint[..., None], mode="wrap"
        )
        assert_same(
            getattr(gf, name)(image, *arguments, footprint=footprint, mode="wrap", channel_axis=-1),
            expected,
        )


@pytest.mark.parametrize(
    ("shape", "size"),
    [
        ((400,), 7),
        ((400,), 60),
        ((6, 9, 20), 3),
        ((6, 9, 20), 5),
        ((7, 5, 80), (3, 1, 1)),
        ((4, 5, 6, 7), (2, 3, 1, 2)),
        ((3, 9, 9, 2), (1, 3, 3, 1)),
    ],
    ids=str,
)
def test_n_dimensions(gf, rng, shape, size):
    image = noise(rng, shape, "f4")
    assert_same(gf.median(image, size), ndimage.median_filter(image, size))
    assert_same(gf.maximum(image, size), ndimage.maximum_filter(image, size))


def test_a_ball(gf, rng):
    image, ball = noise(rng, (8, 9, 10), "f4"), masks.ball(2)
    assert_same(gf.median(image, footprint=ball), ndimage.median_filter(image, footprint=ball))
    assert_same(gf.minimum(image, footprint=ball), ndimage.minimum_filter(image, footprint=ball))


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("omit", [False, True])
def test_modes_with_nan(gf, rng, mode, omit):
    image = noise(rng, (17, 21), "f4")
    image[2:7, 3:8], image[15, 20], image[11, 0] = np.nan, -np.nan, np.inf
    options = {"mode": mode, "cval": 11}
    ours = {"nan_policy": "omit" if omit else "propagate", **options}
    for footprint in [np.ones((3, 3), bool), LOPSIDED, np.ones((9, 8), bool)]:
        for result, choose, empty in [
            (gf.median(image, footprint=footprint, **ours), lambda n: n // 2, 0),
            (gf.percentile(image, 80, footprint=footprint, **ours), lambda n: int(n * 80 / 100), 0),
            (gf.rank(image, -4, footprint=footprint, **ours), lambda n: max(n - 4, 0), 0),
            (gf.minimum(image, footprint=footprint, **ours), lambda n: 0, np.inf),
            (gf.maximum(image, footprint=footprint, **ours), lambda n: -1, -np.inf),
        ]:
            assert_same(
                result,
                reference.ranked(choose, image, footprint, empty=empty, omit=omit, **options),
            )


def test_dtype_saturates(gf):
    image = np.array([-300, -300, 5, 5, 300, 300], "i2")
    assert_same(gf.median(image, 3, dtype="u1"), np.array([0, 0, 5, 5, 255, 255], "u1"))
    assert_same(gf.maximum(image, 1, dtype="f8"), image.astype(float))


@pytest.mark.parametrize("mode", ["reflect", "wrap", "constant", "shrink", "valid"])
@pytest.mark.parametrize("dtype", ["u1", "f4"])
def test_keep_color_takes_whole_pixels(gf, rng, mode, dtype):
    image = rng.integers(0, 6, (3, 9, 11)).astype(dtype)
    values, inside = reference.windows(image, (1, *LOPSIDED.shape), mode, 2)
    values, inside = values[..., 0, :, :][..., LOPSIDED], inside[0, ..., 0, :, :][..., LOPSIDED]
    for name, sign in [("minimum", 1), ("maximum", -1)]:
        sums = np.where(inside | (mode != "shrink"), sign * values.sum(0, float), np.inf)
        expected = np.take_along_axis(values, sums.argmin(-1)[None, ..., None], -1)[..., 0]
        expected = expected[:, 1:-1, 2:-1] if mode == "valid" else expected
        result = getattr(gf, name)(
            image, footprint=LOPSIDED, keep_color=True, channel_axis=0, mode=mode, cval=2
        )
        assert_same(result, expected)
