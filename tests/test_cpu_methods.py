"""The cpu engine's methods for bytes, long masks, large ranks and views, on seeded random calls."""

import itertools
from unittest import mock

import numpy as np
import pytest
from scipy import ndimage, signal

import gpufilt
from gpufilt import masks
from gpufilt._engines.cpu import extension, methods
from gpufilt._engines.cpu.blocked_masks import blocked
from tests import reference
from tests.reference import PADDING, assert_accurate, assert_same, noise, peak

pytestmark = pytest.mark.skipif(bool(extension.obstacle()), reason="there is no cpu engine")


def test_bytes_are_smoothed_within_the_stated_accuracy(cpu, rng):
    for shape in [(9, 17001, 1), (5, 6000, 3), *rng.integers(1, [40, 300, 6], (60, 3))]:
        image = rng.choice([noise(rng, shape, "u1"), 255 * (rng.random(shape) < 0.3).astype("u1")])
        options = {"mode": str(rng.choice(PADDING)), "axes": (0, 1)}
        sigma = rng.choice([0, *rng.uniform(0.3, 4, 5)], 2)
        expected = ndimage.gaussian_filter(image.astype(float), sigma, **options)
        result = cpu.gaussian(image, sigma, **options)
        assert np.abs(result - expected).max() < 0.65
        assert image.size < 2000 or abs(np.mean(result - expected.round())) < 0.05
    assert "fixed point" in gpufilt.explain(gpufilt.gaussian, image, 4, axes=(0, 1))


def test_fixed_point_keeps_every_constant_and_rounds_ties_to_even(cpu, rng):
    levels = np.broadcast_to(np.arange(256, dtype="u1")[:, None, None], (256, 2, 2))
    for sigma in np.arange(0.15, 4.5, 0.02):
        assert_same(cpu.gaussian(levels, sigma, axes=(1, 2)), levels)
    image = noise(rng, (9, 200), "u1")
    for size, mask in [((1, 3), [[0.25, 0.5, 0.25]]), (3, np.outer(*[[0.25, 0.5, 0.25]] * 2))]:
        expected = np.round(ndimage.correlate(image.astype(float), mask)).astype("u1")
        assert_same(cpu.binomial(image, size), expected)


@pytest.mark.parametrize("dtype", ["u1", "i1", "?"])
def test_whole_weights_on_bytes_are_exact_up_to_and_beyond_16_bits(cpu, rng, dtype):
    image = rng.choice(np.array([0, 255, 128, 127], "u1"), (9, 150)).astype(dtype)
    for gain, result in itertools.product(
        (1, 127, 128, 129, 300), ("i2", "u1", "i1", "u2", "f4", "i8")
    ):
        options = {"mode": "constant", "cval": int(rng.choice([0, -3, 255])), "dtype": result}
        for weights in (
            [[0, gain - 1, 1]],
            [[-1, 0], [gain - 2, -1]],
            [[1, 1], [1 - gain // 2] * 2],
        ):
            exact = (
                ndimage.correlate(
                    image.astype(float), weights, mode="constant", cval=options["cval"]
                )
                + 7
            )
            limits = (np.finfo if result == "f4" else np.iinfo)(result)
            expected = exact.clip(limits.min, limits.max).astype(result)
            assert_same(cpu.correlate(image, weights, offset=7, **options), expected)
    assert "int16" in gpufilt.explain(gpufilt.sobel, image, 0)


@pytest.mark.parametrize(
    ("shape", "mask", "axes"),
    [
        ((30_000,), (2001,), (0,)),
        ((3, 5000, 2), (700,), (1,)),
        ((1500, 70), (600,), (0,)),
        ((90, 130, 3), (31, 40), (0, 1)),
        ((30, 50, 60), (11, 12, 13), (0, 1, 2)),
        ((2, 20, 2, 40, 50), (9, 15, 15), (1, 3, 4)),
    ],
)
@pytest.mark.parametrize("dtype", ["u2", "f8"])
def test_transforms_in_any_dimension(cpu, rng, shape, mask, axes, dtype):
    image, weights = noise(rng, shape, dtype), rng.standard_normal(mask)
    placed = np.expand_dims(weights, [a for a in range(len(shape)) if a not in axes])
    padded = np.pad(
        image.astype(float), [(n // 2, (n - 1) // 2) for n in placed.shape], "symmetric"
    )
    expected = signal.fftconvolve(padded, np.flip(placed), "valid", axes)
    assert_accurate(
        cpu.correlate(image, weights, axes=axes), expected, peak(image) * abs(weights).sum()
    )
    assert "Fourier" in gpufilt.explain(gpufilt.correlate, image, weights, axes=axes)


@pytest.mark.parametrize(("shape", "mask"), [((9000,), (900,)), ((24, 30, 40), (9, 9, 9))])
def test_a_transform_keeps_nan_local(cpu, rng, shape, mask):
    image, weights = noise(rng, shape, "f4"), rng.standard_normal(mask)
    image[tuple(n // 3 for n in shape)] = np.nan
    expected = ndimage.correlate(image.astype(float), weights)
    assert_accurate(cpu.correlate(image, weights), expected, peak(image) * abs(weights).sum())


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4", "f8"])
def test_wide_gaussians(cpu, rng, dtype):
    for shape, sigma, mode in [
        ((150, 131), (23, 47.3), "mirror"),
        ((70, 333, 3), (25, 80), "nearest"),
        ((333, 70, 3), (80, 25), "constant"),
    ]:
        image, options = noise(rng, shape, dtype), {"mode": mode, "cval": 7, "axes": (0, 1)}
        expected = ndimage.gaussian_filter(image.astype(float), sigma, **options)
        assert_accurate(cpu.gaussian(image, sigma, **options), expected, peak(image, 7))
    assert "by blocks" in gpufilt.explain(gpufilt.gaussian, image, sigma, **options)
    slope = ndimage.gaussian_filter(image.astype(float), (40, 0, 0), order=(1, 0, 0))
    assert_accurate(cpu.gaussian(image, (40, 0, 0), order=(1, 0, 0)), slope, peak(image) / 50)


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4", "f8"])
def test_wide_gaussians_of_long_signals(cpu, rng, dtype):
    for shape, axis, sigma in [((9001,), 0, 53), ((70_000, 2), 0, 60), ((3, 5000), 1, 150)]:
        signals, options = noise(rng, shape, dtype), {"mode": str(rng.choice(PADDING)), "cval": 7}
        expected = ndimage.gaussian_filter1d(signals.astype(float), sigma, axis, **options)
        result = cpu.gaussian(signals, sigma, axes=axis, **options)
        assert_accurate(result, expected, peak(signals, 7))
        assert "by blocks" in gpufilt.explain(gpufilt.gaussian, signals, sigma, axes=axis)


def test_a_gaussian_of_fifty_thousand_taps(cpu, rng):
    values, mask = noise(rng, (60_000,), "f4"), masks.gaussian(6250)
    expected = signal.fftconvolve(values.astype(float), mask, "same")
    assert_accurate(cpu.gaussian(values, 6250, mode="constant"), expected, peak(values))
    assert "by blocks" in gpufilt.explain(gpufilt.gaussian, values, 6250)


def test_a_long_mask_with_one_odd_weight_is_not_taken_for_smooth():
    for place in range(70, 730, 7):
        mask = masks.gaussian(100).copy()
        mask[place] *= 1.001
        found = blocked(mask, precise=False)
        assert not found or min(place, 800 - place) < 2 * found.block


@pytest.mark.parametrize("value", [1e30, np.inf, np.nan])
def test_a_spike_in_a_long_signal_stays_within_its_windows(cpu, value):
    spike = np.zeros(20_000, "f4")
    spike[12_345] = value
    expected = ndimage.gaussian_filter(spike.astype(float), 60)
    np.testing.assert_allclose(cpu.gaussian(spike, 60), expected, rtol=1e-5)


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4", "f8"])
def test_wide_gaussians_shrink(cpu, rng, dtype):
    for shape, sigma in [((150, 400, 2), (50, 23, 0)), ((300, 90), (60, 1)), ((6000,), 70)]:
        image = noise(rng, shape, dtype)
        total, share = (
            ndimage.gaussian_filter(x, sigma, output=float, mode="constant")
            for x in (image, np.ones(shape))
        )
        assert_accurate(cpu.gaussian(image, sigma, mode="shrink"), total / share, peak(image))
        assert "by blocks" in gpufilt.explain(gpufilt.gaussian, image, sigma, mode="shrink")


@pytest.mark.parametrize("dtype", ["u1", "f4", "f8"])
def test_halving_any_pixels_keeps_nan_local(cpu, rng, dtype):
    for channels, sigma in itertools.product((1, 2, 3, 4, 5, 8, 9), (0.3, 1, 2.2)):
        image, mode = (
            noise(rng, (9, rng.integers(1, 300), channels), dtype),
            str(rng.choice(PADDING)),
        )
        image.flat[rng.integers(image.size)] = 0 if dtype == "u1" else np.nan
        expected = ndimage.gaussian_filter(image.astype(float), sigma, mode=mode, axes=(0, 1))
        result = cpu.gaussian_pyramid(image, 2, sigma=sigma, mode=mode, axes=(0, 1))[1]
        assert_accurate(result, expected[::2, ::2], peak(image))


def test_slopes_of_bytes_are_exact(cpu, rng):
    for shape in [
        (40, 1100, 1),
        (19, 400, 3),
        (6, 17001, 1),
        *rng.integers(1, [30, 700, 5], (20, 3)),
    ]:
        image, mode = noise(rng, shape, "u1"), str(rng.choice(PADDING))
        for mask, turn in itertools.product(([1, 2, 1], [-3, -10, -3]), (np.array, np.transpose)):
            weights = turn(np.outer(mask, [-1, 0, 1]))
            options = {"mode": mode, "cval": int(rng.choice([0, 9])), "axes": (0, 1)}
            expected = ndimage.correlate(image, weights, "i2", **options)
            assert_same(cpu.correlate(image, weights, dtype="i2", **options), expected)


@pytest.mark.parametrize("value", [1e30, np.inf, np.nan])
def test_a_wide_gaussian_is_right_to_the_end_of_its_tail_and_zero_beyond(cpu, value):
    image = np.zeros((300, 310), "f4")
    image[140, 150] = value
    expected = ndimage.gaussian_filter(image.astype(float), 30)
    np.testing.assert_allclose(cpu.gaussian(image, 30), expected, rtol=1e-5)
    flat = np.full((200, 90), 65535, "u2")
    assert_same(cpu.gaussian(flat, 45), flat)


@pytest.mark.parametrize("dtype", ["u1", "i2", "f4", "f8"])
def test_pivots_over_any_outline(cpu, rng, dtype):
    triangle, ring = np.tri(19, 23, dtype=bool), masks.disk(6) & ~np.pad(masks.disk(3), 3)
    triangle[4] = False
    with mock.patch.object(methods, "_LARGEST_NETWORK", 0):
        for footprint, shape in [
            (masks.disk(9), (70, 90)),
            (triangle, (50, 45)),
            (ring, (20, 30)),
            (np.ones((1, 300), bool), (2, 400)),
            (np.ones((5, 6, 7), bool), (13, 19, 37)),
        ]:
            image, options = (
                noise(rng, shape, dtype),
                {"footprint": footprint, "mode": str(rng.choice(PADDING))},
            )
            image[: len(image) // 3] = image.flat[0]
            share = float(rng.uniform(1, 99))
            expected = ndimage.percentile_filter(image, share, **options)
            assert_same(cpu.percentile(image, share, **options), expected)


@pytest.mark.parametrize(
    "size", [(3, 3), (5, 5), (7, 7), (9, 9), (4, 3), (13, 15), (3, 3, 3), (5, 5, 5)]
)
@pytest.mark.parametrize("dtype", ["f2", "f4", "f8"])
def test_scattered_nan_is_omitted(cpu, rng, size, dtype):
    image = rng.standard_normal((5, 20, 50)[-len(size) :]).astype(dtype)
    image[rng.random(image.shape) < np.linspace(-0.3, 1.3, 50)] = np.nan
    image.flat[:2] = np.inf, -np.inf
    windows = np.sort(reference.windows(image, size, "reflect")[0].reshape(*image.shape, -1))
    counts = (~np.isnan(windows)).sum(-1, keepdims=True)
    for share in (50, 20):
        expected = np.take_along_axis(windows, counts * share // 100, -1)[..., 0].astype(dtype)
        assert_same(cpu.percentile(image, share, size, nan_policy="omit"), expected)
    kept = np.where(counts == windows.shape[-1], windows[..., 2:3], np.nan)[..., 0].astype(dtype)
    assert_same(cpu.rank(image, 2, size), kept)


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4", "f8"])
def test_views_in_any_order_and_direction(cpu, rng, dtype):
    for _ in range(60):
        shape = [(70, 150), (5, 66, 130), *((67, 90, channels) for channels in range(2, 6))][
            rng.integers(6)
        ]
        steps, order = rng.choice([1, 1, 1, 1, -1, -1, 2], len(shape)), rng.permutation(len(shape))
        stored = noise(rng, np.multiply(shape, abs(steps))[order], dtype)
        view = stored.transpose(np.argsort(order))[tuple(slice(None, None, step) for step in steps)]
        assert_same(cpu.maximum(view, 1, axes=0), view.copy())
    assert_same(cpu.maximum(view, 3, axes=(0, 1)), ndimage.maximum_filter(view, 3, axes=(0, 1)))


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4", "f8"])
def test_whole_pixels_over_a_box(cpu, rng, dtype):
    for size, mode in zip(
        [(3, 3), (2, 9), (13, 6), (7, 7), (40, 3), (5, 4)], [*PADDING, "shrink"], strict=True
    ):
        # Few values make many ties.
        image = rng.choice([0, 1, 255], (30, 200, rng.integers(2, 5))).astype(dtype) * (
            257 if dtype == "u2" else 1
        )
        planes = [
            reference.windows(plane, size, mode, cval=1) for plane in np.moveaxis(image, 2, 0)
        ]
        pixels = np.stack([values.reshape(30, 200, -1) for values, _ in planes], -1)
        counts = planes[0][1].reshape(30, 200, -1) | (mode != "shrink")
        for function, sign in [(cpu.minimum, 1), (cpu.maximum, -1)]:
            keys = np.where(counts, sign * pixels.sum(-1, dtype=float), np.inf)
            expected = np.take_along_axis(pixels, keys.argmin(-1)[..., None, None], 2)[:, :, 0]
            result = function(image, size, keep_color=True, channel_axis=-1, mode=mode, cval=1)
            assert_same(result, expected.astype(dtype))
    assert "whole pixels" in gpufilt.explain(
        gpufilt.minimum, image, 3, keep_color=True, channel_axis=-1
    )


@pytest.mark.parametrize("dtype", ["u1", "f4"])
def test_whole_pixels_over_a_footprint_with_the_channels_anywhere(cpu, rng, dtype):
    for channel_axis, footprint in enumerate(
        [masks.disk(5), rng.random((4, 21)) < 0.8, np.eye(3, dtype=bool)]
    ):
        planes = rng.choice([0, 1, 255], (3, 40, 150)).astype(dtype)
        pixels = np.stack(
            [reference.windows(plane, footprint.shape, "mirror")[0] for plane in planes]
        ).reshape(3, 40, 150, -1)[..., footprint.ravel()]
        best = pixels.sum(0, dtype=float).argmax(-1)[None, ..., None]
        expected = np.take_along_axis(pixels, best, 3)[..., 0].astype(dtype)
        image = np.moveaxis(planes, 0, channel_axis).copy()
        options = {"footprint": footprint, "keep_color": True, "channel_axis": channel_axis}
        result = cpu.maximum(image, mode="mirror", **options)
        assert_same(np.moveaxis(result, channel_axis, 0), expected)
        assert "whole pixels" in gpufilt.explain(gpufilt.maximum, image, **options)


@pytest.mark.parametrize(("policy", "first"), [("propagate", [np.nan, 0]), ("omit", [1, 2])])
def test_whole_pixels_with_nan(cpu, policy, first):
    image = np.array([[[5, 5], [np.nan, 0]], [[1, 2], [3, 0]]], "f4")
    result = cpu.minimum(
        image, 3, keep_color=True, channel_axis=-1, nan_policy=policy, mode="shrink"
    )
    assert_same(result, np.full((2, 2, 2), first, "f4"))
