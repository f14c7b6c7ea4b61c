"""The bilateral and guided filters, against their definitions in float64 and against OpenCV."""

import cv2
import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from tests import reference
from tests.reference import MODES, assert_accurate, assert_same, noise, peak


def direct_sum(image, near, like, radius, guide=None, mode="reflect", cval=0, counted=None):
    """Channels are last, in the image and in the guide."""
    guide, count = image if guide is None else guide, image.ndim - 1
    box, axes = (2 * radius + 1,) * count + (1,), tuple(range(image.ndim, 2 * image.ndim))
    squares = ((np.indices(box)[:count] - radius) ** 2).sum(axis=0)
    (values, inside), (guides, _) = (
        reference.windows(x.astype(float), box, mode, cval) for x in (image, guide)
    )
    steps = ((guides - np.expand_dims(guide, axes)) ** 2).sum(axis=count, keepdims=True)
    weights = np.exp(-squares / 2 / near**2 - steps / 2 / like**2) * (squares <= radius**2)
    weights = weights * inside if mode == "shrink" else weights
    if counted is not None:
        weights = weights * reference.windows(counted[..., None], box, mode, True)[0]
    result, inner = (
        (weights * values).sum(axes) / weights.sum(axes),
        (slice(radius, -radius),) * count,
    )
    if mode == "frame":
        return np.pad(result[inner], [(radius, radius)] * count + [(0, 0)], constant_values=cval)
    return result[inner] if mode == "valid" else result


@pytest.mark.parametrize("mode", MODES)
def test_bilateral_at_each_border(gf, rng, mode):
    image = noise(rng, (11, 13, 3), "u1")
    result = gf.bilateral(image, 1.2, 90, channel_axis=-1, mode=mode, cval=9)
    assert_accurate(result, direct_sum(image, 1.2, 90, 2, mode=mode, cval=9), 255)


@pytest.mark.parametrize("dtype", ["u1", "i2", "f4", "f8"])
@pytest.mark.parametrize(
    "shape", [(90, 1), (12, 75, 1), (12, 45, 2), (12, 45, 4), (5, 6, 19, 1)], ids=str
)
def test_bilateral_in_each_type_and_dimension(cpu, rng, dtype, shape):
    image = noise(rng, shape, dtype)
    for like in (peak(image) / 50, peak(image) / 3, peak(image) * 100):
        result = cpu.bilateral(image, 2, like, radius=3, channel_axis=-1)
        assert_accurate(result, direct_sum(image, 2, like, 3), peak(image))


@pytest.mark.parametrize(
    ("shape", "radius"), [((70, 600, 3), 2), ((9, 300, 1), 9), ((4, 40, 3), 14)], ids=str
)
def test_bilateral_across_tiles_and_with_a_wide_ball(cpu, rng, shape, radius):
    image = noise(rng, shape, "f4")
    cpu.set_threads(4)
    result = cpu.bilateral(image, radius / 2, 80, channel_axis=-1, mode="wrap")
    assert_accurate(result, direct_sum(image, radius / 2, 80, radius, mode="wrap"), peak(image))


def test_bilateral_with_a_guide_a_mask_or_channels_first(gf, rng):
    image, guide = noise(rng, (9, 10, 2), "f4"), noise(rng, (9, 10, 3), "u1")
    scale, counted = peak(image), rng.random((9, 10)) < 0.7
    result = gf.bilateral(image, 1, 70, guide=gf.move(guide), channel_axis=-1)
    assert_accurate(result, direct_sum(image, 1, 70, 2, guide), scale)
    result = gf.bilateral(image[..., 0], 1, 70, guide=gf.move(guide[..., 0].copy()))
    assert_accurate(result, direct_sum(image[..., :1], 1, 70, 2, guide[..., :1])[..., 0], scale)
    result = gf.bilateral(np.moveaxis(image, 2, 0), 1, 70, channel_axis=0, mask=gf.move(counted))
    expected = np.where(counted[..., None], direct_sum(image, 1, 70, 2, counted=counted), image)
    assert_accurate(np.moveaxis(result, 0, 2), expected, scale)


def test_bilateral_keeps_a_step_and_a_nan_to_its_ball(gf):
    step = np.repeat(np.float32([[0.1, 1e6]] * 9), 9, axis=1)
    assert_same(gf.bilateral(step, 2, 10), step)
    step[4, 4] = np.nan
    reached = ndimage.binary_dilation(np.isnan(step), gf.masks.disk(2))
    assert_same(np.isnan(gf.bilateral(step, 1, 10)), reached)
    assert_same(gf.bilateral(step, 1, 10, nan_policy="omit"), step)
    guide = np.repeat(np.uint8([[200, 0]] * 9), 9, axis=1)
    mended = gf.bilateral(step, 1, 10, guide=gf.move(guide), nan_policy="omit")
    np.testing.assert_allclose(mended, np.where(guide, 0.1, 1e6), rtol=1e-6)


def test_a_grey_bilateral_is_opencvs(gf, photograph):
    image = photograph[100:140, 200:250]
    result = gf.bilateral(image, 2, 25, mode="mirror")
    assert np.abs(result.astype(int) - cv2.bilateralFilter(image, 9, 25, 2)).max() <= 1


def regression(image, guide, size, eps):
    """Algorithm 2 of He, Sun and Tang, with the guide's channels last."""

    def mean(values):
        return ndimage.uniform_filter(values, size, axes=range(image.ndim))

    image, guide = image.astype(float), guide.astype(float)
    centre = mean(guide)
    scatter = (
        mean(guide[..., None] * guide[..., None, :]) - centre[..., None] * centre[..., None, :]
    )
    joint = mean(guide * image[..., None]) - centre * mean(image)[..., None]
    slopes = np.linalg.solve(scatter + eps * np.eye(guide.shape[-1]), joint[..., None])[..., 0]
    return (mean(slopes) * guide).sum(-1) + mean(mean(image) - (slopes * centre).sum(-1))


@pytest.mark.parametrize("dtype", ["u1", "f4"])
def test_guided_is_the_papers(gf, rng, dtype):
    image, guide = noise(rng, (14, 17), dtype), noise(rng, (14, 17, 3), dtype)
    for given, planes in [
        (None, image[..., None]),
        (guide[..., 0].copy(), guide[..., :1]),
        (guide, guide),
    ]:
        result = gf.guided(image, (5, 3), 900, guide=None if given is None else gf.move(given))
        assert_accurate(result, regression(image, planes, (5, 3), 900), peak(image))


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4", "f8"])
def test_guided_in_a_volume_and_on_a_large_offset(cpu, rng, dtype):
    volume, offset = rng.integers(0, 9, (8, 9, 40)), 240 if dtype == "u1" else 30000
    expected = regression(volume, volume[..., None], 5, 2) + offset
    raised = (volume + offset).astype(dtype)
    for guide in (None, raised):
        result = cpu.guided(raised, 5, 2, guide=guide, dtype=reference.signed_type(dtype))
        np.testing.assert_allclose(result, expected, rtol=1e-6)


def test_guided_is_opencvs(gf):
    photo = data.astronaut()[100:140, 200:250].astype("f4")
    expected = cv2.ximgproc.guidedFilter(photo, photo, 3, 400)
    result = gf.guided(photo, 7, 400, guide=gf.move(photo), channel_axis=-1)
    np.testing.assert_allclose(result, expected, atol=0.05)
