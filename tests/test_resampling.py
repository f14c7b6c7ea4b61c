"""The polyphase primitive at any ratio, against its definition as a matrix."""

import dask
import dask.array as da
import numpy as np
import pytest

import gpufilt
from gpufilt._graph import resampling
from gpufilt._graph.primitives import Phases, Polyphase
from tests.reference import noise

_NUMPY_MODES = {"reflect": "symmetric", "mirror": "reflect", "nearest": "edge", "wrap": "wrap"}
MODES = [*_NUMPY_MODES, "constant", "shrink"]


def random_phases(rng, length):
    """For a length that grows or shrinks up to threefold, and the new length."""
    period, step = (int(n) for n in rng.integers(1, 4, 2))
    outputs = max(length * period // step, 1)
    if rng.random() < 0.3:
        outputs = int(rng.integers(length // 2 + 1, 2 * length + 1))
        period, step = outputs, length
    weights = rng.uniform(-0.1, 1, (period, int(rng.integers(1, 6))))
    weights[rng.random(weights.shape) < 0.2] = 0
    middle = (weights.shape[1] - 1) // 2
    weights[:, middle] = 1
    return Phases(-middle * period, step, weights / weights.sum(1, keepdims=True)), outputs


def by_definition(image, axis, phases, outputs, mode, cval):
    lines, margin = np.moveaxis(image, axis, -1), 20
    positions = np.arange(lines.shape[-1])
    sources = np.pad(positions, margin, _NUMPY_MODES[mode]) if mode in _NUMPY_MODES else None
    result = np.zeros((*lines.shape[:-1], outputs))
    for output in range(outputs):
        first, share = (phases.start + output * phases.step) // phases.period, 0
        for at, weight in enumerate(phases.weights[output % phases.period], first):
            if weight and sources is not None:
                result[..., output] += weight * lines[..., sources[at + margin]]
            elif weight and at in positions:
                result[..., output] += weight * lines[..., at]
                share += weight
        if sources is None:
            inside = result[..., output]
            result[..., output] = (
                inside / share if mode == "shrink" else inside + (1 - share) * cval
            )
    return np.moveaxis(result, -1, axis)


def random_case(seed, dtype):
    """An image, a function that resamples it between two steps or alone, and the result."""
    rng = np.random.default_rng(seed)
    ranges = [
        [(1, 200)],
        [(1, 40), (60, 140)],
        [(17, 30), (30, 70), (3, 5)],
        [(2, 6), (3, 9), (5, 80)],
    ]
    image = noise(rng, tuple(int(rng.integers(*r)) for r in ranges[seed % 4]), dtype)
    if image.dtype.kind == "f":
        image.flat[rng.integers(image.size)] = np.nan
    mode, axes, expected = MODES[seed % 6], [None] * image.ndim, image.astype("f8")
    for axis in rng.permutation(image.ndim)[: rng.integers(1, 4)].tolist():
        axes[axis], outputs = random_phases(rng, image.shape[axis])
        expected = by_definition(expected, axis, axes[axis], outputs, mode, 7)
    op, is_alone = Polyphase(tuple(axes), mode, 7), rng.random() < 0.5

    def function(x):
        result = resampling.resampled(op, x if is_alone else x * 1, expected.shape, np.dtype("f4"))
        return result if is_alone else result * 1

    return image, gpufilt.fuse(function), expected


def assert_near(result, expected, image):
    np.testing.assert_allclose(
        result, expected, rtol=0, atol=2e-5 * np.nanmax(abs(image), initial=7)
    )


@pytest.mark.parametrize("dtype", ["u1", "i2", "f4", "f8"])
def test_any_ratio(gf, narrow_strips, dtype):
    for seed in range(4 if "cuda" in gf.name else 36):
        image, function, expected = random_case(seed + 100 * np.dtype(dtype).num, dtype)
        moved = gf.move(image)
        assert_near(gf.back(function(moved), moved), expected, image)


def test_in_chunks(rng):
    with dask.config.set(scheduler="synchronous"):
        for seed in range(24):
            image, function, expected = random_case(seed, "f4")
            chunks = [int(rng.integers(n // 3 + 1, n + 1)) for n in image.shape]
            assert_near(function(da.from_array(image, chunks)).compute(), expected, image)
