"""Brute-force definitions, one window at a time, and the stated accuracy. Shares no code with gpufilt."""

import numpy as np

PADDING = ["reflect", "mirror", "nearest", "wrap", "constant"]
MODES = [*PADDING, "shrink", "valid", "frame"]
TYPES = [
    np.dtype(code)
    for code in ["?", "u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f2", "f4", "f8"]
]
_NUMPY_MODES = {"reflect": "symmetric", "mirror": "reflect", "nearest": "edge", "wrap": "wrap"}


def noise(rng, shape, dtype):
    """Values over all of a short type's range, or a moderate range of a long one."""
    dtype = np.dtype(dtype)
    if dtype.kind == "f":
        return (rng.standard_normal(shape) * 100).astype(dtype)
    if dtype.kind == "b":
        return np.asarray(rng.random(shape) < 0.5)
    info = np.iinfo(dtype)
    return np.asarray(
        rng.integers(max(info.min, -(2**31)), min(info.max, 2**31), shape, dtype, endpoint=True)
    )


def signed_type(dtype):
    return np.dtype(
        "f8" if np.dtype(dtype).name in ("int32", "uint32", "int64", "uint64", "float64") else "f4"
    )


def windows(image, shape, mode, cval=0, origin=0):
    """(values, inside): arrays of the image's shape plus the window's, with the border applied."""
    before = [n // 2 + o for n, o in zip(shape, np.broadcast_to(origin, len(shape)), strict=True)]
    margins = [(b, n - 1 - b) for n, b in zip(shape, before, strict=True)]
    inside = np.pad(np.ones(image.shape, bool), margins)
    padded = np.pad(image, margins, _NUMPY_MODES.get(mode, "edge"))
    if mode == "constant":
        padded = np.where(inside, padded, np.array(cval, image.dtype))
    view = np.lib.stride_tricks.sliding_window_view
    return view(padded, shape), view(inside, shape)


def by_window(reduce, image, footprint, mode="reflect", cval=0, origin=0, dtype=None, omit=False):
    """reduce(values, which of the footprint's elements they are, pixel) for each window."""
    values, inside = windows(image, footprint.shape, mode, cval, origin)
    result, fits = np.zeros(image.shape, dtype or image.dtype), np.zeros(image.shape, bool)
    for index in np.ndindex(image.shape):
        used = footprint & inside[index] if mode == "shrink" else footprint
        if omit:
            used = used & ~np.isnan(values[index])
        result[index] = (
            np.nan if omit and not used.any() else reduce(values[index][used], used, image[index])
        )
        fits[index] = inside[index].all()
    if mode == "valid":
        return result[fits].reshape(
            [max(n - k + 1, 0) for n, k in zip(image.shape, footprint.shape, strict=True)]
        )
    return np.where(fits, result, np.array(cval, result.dtype)) if mode == "frame" else result


def correlate(image, weights, mode="reflect", cval=0, origin=0, omit=False):
    def reduce(values, used, pixel):
        total = np.sum(values * weights[used])
        if mode != "shrink" and not omit:
            return total
        return total * weights.sum() / weights[used].sum() if used.any() else 0

    with np.errstate(invalid="ignore"):
        return by_window(reduce, image.astype(float), weights != 0, mode, cval, origin, omit=omit)


def ranked(choose, image, footprint, *, empty=0, **options):
    """choose(count) gives the rank."""

    def reduce(values, used, pixel):
        if not len(values):
            return empty
        return np.nan if (values != values).any() else np.sort(values)[choose(len(values))]

    return by_window(reduce, image, footprint, **options)


def share_up_to_pixel(image, footprint, **options):
    def reduce(values, used, pixel):
        if (values != values).any() or pixel != pixel:
            return np.nan
        return np.mean(values <= pixel) if len(values) else 0

    return by_window(reduce, image, footprint, dtype=float, **options)


def laplacian_of_gaussian(image, sigma, mode="reflect"):
    """SciPy's, less what that makes of a constant."""
    from scipy import ndimage  # The packaging check uses the rest of this file without SciPy.

    leak = ndimage.gaussian_laplace(np.ones((1,) * image.ndim), sigma).item()
    blurred = ndimage.gaussian_filter(image, sigma, mode=mode)
    return ndimage.gaussian_laplace(image, sigma, mode=mode) - leak * blurred


def assert_accurate(result, expected, scale):
    """The stated accuracy, against a float64 result. `scale` is max|input| x sum|weights|."""
    assert result.shape == expected.shape
    if result.dtype.kind == "f":
        tolerance = {2: 1e-3, 4: 1e-5, 8: 1e-12}[result.itemsize] * float(scale)
        np.testing.assert_allclose(result.astype(float), expected, rtol=0, atol=tolerance)
        return
    info = np.iinfo(result.dtype)
    error = result.astype(float) - np.clip(np.nan_to_num(expected), info.min, info.max)
    # Tighter than "within 1": rounded to nearest, up to the arithmetic's own error.
    slack = (1e-5 if result.itemsize <= 2 else 1e-12) * float(scale)
    assert np.abs(error).max(initial=0) <= min(0.5 + slack, 1)
    assert error.size < 2000 or abs(error.mean()) < 0.05


def assert_same(result, expected):
    assert (result.dtype, result.shape) == (expected.dtype, expected.shape)
    np.testing.assert_array_equal(result, expected)


def peak(image, cval=0):
    values = np.abs(np.append(np.asarray(image, float), cval))
    return values[np.isfinite(values)].max(initial=0)
