"""Gaps, transparency and units, wherever a filter is called: as a step, in a fused one, or directly."""

import functools
import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import gpufilt as gf
from gpufilt._calls.entry import CATALOGUE
from gpufilt._calls.samples import sample_arguments
from gpufilt.io import Image
from tests.reference import assert_accurate, assert_same, noise

ONE_IMAGE = [name for name, entry in CATALOGUE.items() if entry.images == 1]
NODATA = -9999


def step_of(name):
    return functools.partial(CATALOGUE[name].function, **sample_arguments(name, (0, 1)))


def listed(result):
    return list(result) if isinstance(result, list | tuple) else [result]


def fused_step(name):
    return gf.fuse(lambda x, channel_axis=None: step_of(name)(x, channel_axis=channel_axis))


@pytest.fixture
def heights(rng):
    values = rng.integers(50, 200, (40, 44)).astype("i2")
    values[18:22, 18:21] = values[0, 9] = NODATA
    return Image(values, None, "gray", nodata=NODATA)


@pytest.fixture
def cutout(rng):
    """Noise that is transparent in a corner and in a small hole, and half so along a line."""
    pixels = noise(rng, (40, 44, 4), "u1")
    pixels[..., 3] = 255
    pixels[:16, :20, 3] = pixels[30, 30, 3] = 0
    pixels[16, :20, 3] = 128
    return Image(pixels, -1, "rgb", alpha=True)


@pytest.mark.parametrize("name", ONE_IMAGE)
def test_a_filter_in_a_fused_step_is_that_step(heights, cutout, name):
    both = cutout.replace(mask=np.roll(heights.array != NODATA, 5, 0))
    for image in (heights, cutout, both):
        steps, fused = (listed(gf.Pipeline([f(name)])(image)) for f in (step_of, fused_step))
        for own, other in zip(steps, fused, strict=True):
            assert_same(other.array, own.array)
            assert (repr(other.nodata), other.alpha) == (repr(own.nodata), own.alpha)
            assert np.array_equal(other.mask, own.mask)


@pytest.mark.parametrize("name", [*ONE_IMAGE, "hybrid_image", "reconstruct", "blur_transition"])
def test_no_visible_result_depends_on_an_invisible_colour(cutout, rng, name):
    other = cutout.replace(array=cutout.array.copy())
    is_hidden = cutout.array[..., 3] == 0
    other.array[is_hidden, :3] = noise(rng, (is_hidden.sum(), 3), "u1")
    second = {}
    if CATALOGUE[name].images == 2:
        key = list(CATALOGUE[name].function.__signature__.parameters)[1]
        second = {key: np.full_like(cutout.array, 255)}
    pipeline = gf.Pipeline([functools.partial(step_of(name), **second)])
    for a, b in zip(listed(pipeline(cutout)), listed(pipeline(other)), strict=True):
        assert_same(a.array[..., -1], b.array[..., -1])
        is_visible = a.array[..., -1] > 0
        assert is_visible.any()
        assert_same(a.array[is_visible], b.array[is_visible])


@pytest.mark.parametrize(
    "name",
    [n for n in ONE_IMAGE if CATALOGUE[n].values in ("rank", "selection", "average", "intensity")],
)
def test_one_colour_keeps_itself_up_to_its_outline(cutout, name):
    if name in ("to_gray", "thin"):
        return
    cutout.array[..., :3] = np.where(cutout.array[..., 3:] > 0, (200, 100, 50), (0, 255, 255))
    for result in listed(gf.Pipeline([step_of(name)])(cutout)):
        # The small hole that fill_holes closes has no colour to give.
        is_shown = result.array[..., 3] > 0
        is_shown[30:31, 30:31] &= name != "fill_holes"
        assert np.abs(result.array[is_shown][:, :3] - np.array([200, 100, 50])).max() <= 1


def test_ranks_and_levels_count_the_visible_pixels_alone(cutout):
    is_visible = cutout.array[..., 3] > 0
    result = gf.Pipeline(["median:3"])(cutout).array
    assert_same(result[..., 3], ndimage.median_filter(cutout.array[..., 3], 3))

    def upper_median(window):
        counted = np.sort(window[window >= 0])
        return counted[len(counted) // 2] if len(counted) else 0

    expected = ndimage.generic_filter(
        np.where(is_visible, cutout.array[..., 0].astype(int), -1), upper_median, 3
    )
    assert np.array_equal(result[is_visible, 0], expected[is_visible])

    grey = np.dstack([np.where(is_visible, 150, 0), cutout.array[..., 3]]).astype("u1")
    grey[20:25, 20:25, 0] = 200
    image = Image(grey, -1, "gray", alpha=True)
    for step in ("threshold", "normalize"):
        assert_same(gf.Pipeline([step])(image).array[is_visible, 0] > 0, grey[is_visible, 0] == 200)


def test_arithmetic_on_a_gap_is_a_gap(heights):
    present = heights.array != NODATA
    formulas = [
        lambda z: z * 0.5 + 1,
        lambda z: np.where(z > 100, z, 0),
        lambda z: np.clip(z, 60, 70).astype("f4"),
        lambda z: z - gf.mean(z, 5),
        lambda z: 2 ** (z // 100),  # A gap would be a negative power.
    ]
    for formula in formulas:
        result = gf.Pipeline([gf.fuse(formula)])(heights)
        assert_same(result.array != NODATA, present)
    known = gf.Pipeline([gf.fuse(lambda z: z < 10**6)])(heights)
    assert_same(known.mask, present)


def test_gaps_grow_through_a_formula_and_through_the_drop_in(heights):
    def formula(z):
        smooth = gf.ndimage.uniform_filter(z.astype("f4"), (1, 5))
        return np.hypot(gf.sobel(z, 0), smooth)

    result, values = gf.Pipeline([gf.fuse(formula)])(heights), heights.array.astype(float)
    reach = np.ones((3, 5), bool)
    reach[::2, ::4] = False
    present = ndimage.binary_erosion(values != NODATA, reach, border_value=1)
    assert_same(result.array != NODATA, present)
    expected = np.hypot(ndimage.sobel(values, 0), ndimage.uniform_filter(values, (1, 5)))
    assert_accurate(result.array[present], expected[present], 1000)


def test_arithmetic_is_for_the_colours_unless_it_has_a_value_for_alpha(cutout):
    pixels = cutout.array
    result = gf.Pipeline([gf.fuse(lambda x: 255 - x)])(cutout).array
    assert_same(result, np.dstack([255 - pixels[..., :3], pixels[..., 3]]))

    def detail(x):
        return x.astype("f4") - gf.gaussian(x, 2, channel_axis=-1)

    alpha = gf.Pipeline([gf.fuse(detail)])(cutout).array[..., 3]
    assert_same(alpha > 0, pixels[..., 3] > 0)
    assert (alpha[pixels[..., 3] == 255] == 1).all()
    halves = np.array([1, 1, 1, 2], "u1")
    assert_same(gf.Pipeline([gf.fuse(lambda x: x // halves)])(cutout).array, pixels // halves)


def test_a_filter_that_is_given_an_image_honours_it(heights, cutout):
    present = heights.array != NODATA
    for step in (step_of("gaussian"), step_of("sobel"), fused_step("median")):
        assert_same(step(heights), gf.Pipeline([step])(heights).array)
    out = np.empty(present.shape, "f4")
    assert gf.mean(heights, 3, out=out) is out
    assert_same(out != NODATA, present)
    assert_same(gf.gaussian(cutout, 2), gf.Pipeline(["gaussian:2"])(cutout).array)

    masked = Image(np.where(present, 100, 7).astype("u1"), mask=present)
    assert_same(gf.median(masked, 5), masked.array)
    assert_same(np.isnan(gf.sobel(masked, 0)), ndimage.binary_dilation(~present, np.ones((3, 3))))
    with pytest.raises(TypeError, match="cannot mark"):
        gf.sharpen(masked)
    for refusing in (
        lambda: gf.ndimage.median_filter(heights, 3),
        lambda: gf.correlate([[1]], heights),
    ):
        with pytest.raises(TypeError, match="Image with missing pixels"):
            refusing()


@pytest.mark.parametrize("before", [[], ["median:1:dtype=float32"], [gf.fuse(lambda x: x * 1.0)]])
def test_sauvolas_range_is_the_files(run, before):
    page = np.tile(np.linspace(0, 250, 15).round(), (30, 4)) / 255
    mean = ndimage.uniform_filter(page, 15)
    spread = np.sqrt(ndimage.uniform_filter(page**2, 15) - mean**2)
    expected = page > mean * (1 + 0.5 * (spread / 0.5 - 1))
    for white, kind in (255, "u1"), (4095, ">u2"), (65535, ">u2"):
        with open("in.pgm", "wb") as file:
            file.write(b"P5 60 30 %d\n" % white + (page * white).round().astype(kind).tobytes())
        steps = [*before, "local_threshold:15:method=sauvola:k=0.5"]
        gf.run("in.pgm", "out.npy", steps, overwrite=True)
        assert_same(np.load("out.npy"), expected)


@pytest.mark.parametrize(
    ("step", "gain"),
    [
        ("gaussian:1:dtype=float32", 1),
        ("correlate:0,-1,0;-1,5,-1;0,-1,0", 1),
        (functools.partial(gf.richardson_lucy, psf=np.ones((3, 3))), 1),
        (gf.fuse(lambda x: x + 2 * (x - gf.gaussian(x, 2, dtype="f4"))), 1),
        (gf.fuse(lambda x: x / 255), 1),
        (gf.fuse(lambda x: x * 0.5), 0.5),
        (gf.fuse(lambda x: np.clip(x * 10.0, 0, 255)), 2.55),
        (lambda x: x / 255, 1),
        (lambda x: x.astype("f4"), 1),
    ],
)
def test_a_result_in_the_inputs_units_is_written_in_them(run, step, gain):
    gf.io.write("in.png", np.full((20, 20), 100, "u1"))
    gf.run("in.png", "out.png", [step])
    assert_same(gf.io.read("out.png").array, np.full((20, 20), round(100 * gain), "u1"))


def stated_range(steps):
    gf.io.write("in.png", np.zeros((3, 3), "u1"))
    (outcome,) = gf.run("in.png", "out.png", steps, overwrite=True)
    low, _, high = outcome.notes[0].rpartition(": ")[2].split()[:3]
    return float(low), float(high)


@pytest.mark.parametrize(
    "step",
    [
        *["sobel:1", "laplacian", "gradient_magnitude", "scharr:0", "gradient_direction", "std:2"],
        *["white_tophat:dtype=float32", "morphological_gradient:dtype=float32"],
    ],
)
def test_a_stated_range_is_that_of_all_black_and_white_pictures(run, step):
    patterns = np.reshape(list(itertools.product([0, 255], repeat=9)), (-1, 3, 3)).astype("u1")
    pipeline = gf.Pipeline([step])
    values = np.array([pipeline(pattern)[1, 1] for pattern in patterns])
    low, high = stated_range([step])
    assert high == pytest.approx(np.abs(values).max(), rel=1e-3)
    assert low == (-high if values.min() < 0 else 0)


def test_a_chain_of_linear_steps_has_the_range_of_its_one_mask(run):
    impulse = np.pad([[255.0]], 20)
    mask = ndimage.sobel(
        ndimage.gaussian_filter(impulse, 1) - ndimage.gaussian_filter(impulse, 2), 0
    )
    high = stated_range(["difference_of_gaussians:1:2", "sobel:0"])[1]
    assert high == pytest.approx(mask.clip(0).sum(), rel=1e-3)


FORMULAS = {
    "sobel": lambda x: gf.sobel(x, 0),
    "blur": lambda x: gf.gaussian(x, 1),
    "detail": lambda x: x - gf.mean(x, 3),
    "spread": lambda x: gf.std(x, 3),
    "median": lambda x: gf.median(x, 3, mode="constant", cval=-50),
    "square": lambda x: x * x / 100,
    "root": lambda x: np.sqrt(abs(x)),
    "shift": lambda x: 7 - 2 * x,
    "choice": lambda x: np.where(x > 9, x, -x),
    "edges": lambda x: gf.gradient_magnitude(x),
}


@given(st.lists(st.sampled_from(sorted(FORMULAS)), min_size=1, max_size=4), st.integers(0, 99))
def test_no_result_leaves_its_estimated_range(names, seed):
    estimates = []

    @gf.fuse
    def formula(x):
        x = functools.reduce(lambda value, name: FORMULAS[name](value), names, x.astype("f8"))
        estimates.append(x.facts.units.estimate)
        return x

    picture = np.random.default_rng(seed).choice(np.array([0, 255], "u1"), (30, 30))
    values, (low, high) = formula(Image(picture)), estimates[0].bounds()
    slack = 1e-9 * max(high, -low)
    assert math.isfinite(slack)
    assert low - slack <= values.min() <= values.max() <= high + slack


@pytest.mark.parametrize("shape", [(1, 21, 21), (1, 1, 21, 21), (21, 1, 21)])
def test_an_axis_of_length_1_makes_no_volume(run, shape):
    ring = np.zeros((21, 21), "u1")
    ring[4:17, 4:17], ring[6:15, 6:15] = 255, 0
    np.save("in.npy", ring.reshape(shape))
    run("in.npy -o filled.npy -f fill_holes")
    assert_same(np.load("filled.npy") > 0, ndimage.binary_fill_holes(ring).reshape(shape))
    run("in.npy -o slope.npy -f sobel:-1")
    assert_accurate(np.load("slope.npy"), ndimage.sobel(ring.astype(float), 1).reshape(shape), 255)
    run(f"in.npy -o each.npy -f maximum:{','.join('3' * len(shape))}")
    assert_same(np.load("each.npy"), ndimage.maximum_filter(ring.reshape(shape), 3))
