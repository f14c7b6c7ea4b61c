"""Pointwise stages against NumPy, on the values where definitions differ."""

import itertools

import numpy as np
import pytest

import gpufilt
from gpufilt._graph.ufuncs import SUPPORTED
from tests.reference import assert_same, noise

TYPES = ["?", "u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f2", "f4", "f8"]
UFUNCS = [getattr(np, name) for name in sorted(SUPPORTED)]


def awkward(dtype):
    dtype = np.dtype(dtype)
    if dtype.kind == "b":
        return np.array([False, True])
    if dtype.kind == "f":
        most = np.finfo(dtype).max
        positive = np.array([0, 1e-3, 0.5, 1, 1.5, 2.5, 3, 7.25, 100, 1000, most, np.inf], dtype)
        return np.concatenate([positive, -positive, [dtype.type("nan")]])
    least, most = np.iinfo(dtype).min, np.iinfo(dtype).max
    listed = [least, least + 1, -7, -2, -1, 0, 1, 2, 3, 7, 8, 31, 64, 100, most - 1, most]
    return np.array([value for value in listed if value >= least], dtype)


def compare(gf, calls, *arrays):
    """All of the calls that NumPy takes, in one plan."""
    move = np.asarray if gf.name.startswith("portable") else gf.move  # Which has no float16.
    expected = {}
    for name, call in calls.items():
        try:
            with np.errstate(all="ignore"):
                expected[name] = call(*arrays)
        except (TypeError, ValueError):
            continue
    fused = gpufilt.fuse(lambda *values: [calls[name](*values) for name in expected])
    with np.errstate(over="ignore"):  # Of a constant, which NumPy converts.
        results = fused(*map(move, arrays))
    for (name, wanted), result in zip(expected.items(), results, strict=True):
        result, case = gpufilt.to_numpy(result), f"{name} of {[a.dtype.name for a in arrays]}"
        assert result.dtype == wanted.dtype, case
        if wanted.dtype.kind != "f":
            np.testing.assert_array_equal(result, wanted, case)
            continue
        info = np.finfo(wanted.dtype)
        # A cube root is a power, whose error grows with the logarithm.
        tolerance = info.eps * (300 if name == "cbrt" else 4)
        np.testing.assert_allclose(result, wanted, float(tolerance), float(info.tiny), err_msg=case)


@pytest.mark.parametrize("dtype", TYPES)
def test_every_ufunc(gf, dtype):
    values = awkward(dtype)
    a, b = (np.ascontiguousarray(side) for side in np.meshgrid(values, values))
    calls = {f.__name__: lambda *operands, f=f: f(*operands[: f.nin]) for f in UFUNCS}
    if a.dtype.kind != "f":
        del calls["reciprocal"]  # Of an integer 0 it is undefined.
        calls["power"] = lambda a, b: a ** (b & 7)
    compare(gf, calls, a, b)


@pytest.mark.parametrize("first", TYPES)
def test_promotion_and_casts(cpu, first):
    calls = {
        "add": np.add,
        "less": np.less,
        "equal": np.equal,
        "where": lambda a, b: np.where(a, a, b),
    }
    for second in TYPES:
        compare(cpu, calls, awkward(first)[:, None], awkward(second))
    with_numbers = {
        f"{f.__name__} {number}": lambda a, f=f, number=number: f(number, a)
        for f, number in itertools.product((np.subtract, np.greater), (3, 2.5, np.int16(3), True))
    }
    compare(cpu, with_numbers | {"beyond": lambda a: a < 2**40}, awkward(first))


@pytest.mark.parametrize("source", TYPES)
def test_astype(gf, source):
    values = awkward(source)
    if values.dtype.kind == "f":  # NumPy leaves the rest undefined.
        compare(gf, {t: lambda a, t=t: a.astype(t) for t in ("?", "f2", "f4", "f8")}, values)
        values = values[(values > -1) & (values < 128)]
    compare(gf, {target: lambda a, t=target: a.astype(t) for target in TYPES}, values)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_exp_log_and_arctan2_over_their_whole_range(cpu, rng, dtype):
    info, count = np.finfo(dtype), 100_000
    powers = rng.uniform(np.log(info.smallest_subnormal), np.log(info.max), count)
    anywhere = np.exp(powers).astype(dtype)
    y, x = rng.standard_normal((2, count)).astype(dtype)
    for function, operands in [
        (np.exp, [powers.astype(dtype)]),
        (np.exp, [y]),
        (np.log, [anywhere]),
        (np.log, [1 + y / 16]),
        (np.arctan2, [y, x]),
        (np.arctan2, [np.copysign(anywhere, y), np.copysign(anywhere[::-1], x)]),
        (np.hypot, [anywhere / 2, anywhere[::-1] / 2]),
    ]:
        expected = function(*(operand.astype(np.longdouble) for operand in operands))
        error = np.abs(gpufilt.fuse(function)(*operands) - expected)
        assert (
            error <= 4 * np.maximum(info.eps * np.abs(expected), info.smallest_subnormal)
        ).all(), function


@pytest.mark.parametrize("dtype", ["u1", "f8"])
@pytest.mark.parametrize("mask_shape", [(3, 1, 1, 1), (70, 1, 1), (3, 70, 1, 1), (1, 1, 1, 1)])
@pytest.mark.parametrize("other_shape", [(3, 70, 90, 3), (90, 3), (70, 1, 1)])
def test_a_condition_that_holds_for_whole_rows(gf, rng, dtype, mask_shape, other_shape):
    mask = rng.random(mask_shape) < 0.5
    image, other = (noise(rng, shape, dtype) for shape in ((3, 70, 90, 3), other_shape))
    chosen = gpufilt.fuse(lambda *arrays: np.where(*arrays))(*map(gf.move, (mask, image, other)))
    assert_same(gpufilt.to_numpy(chosen), np.where(mask, image, other))


def test_float32_powers_over_their_whole_range(cpu, rng):
    info, count = np.finfo("f4"), 100_000
    bases = np.exp(rng.uniform(np.log(info.smallest_subnormal), np.log(info.max), count))
    bases[::2] = 1 + rng.standard_normal(count // 2) / 50
    bases = bases.astype("f4")
    bases[bases == 1] = 2
    exponents = (rng.uniform(-103, 88, count) / np.log(bases.astype("f8"))).astype("f4")
    expected = bases.astype("f8") ** exponents
    error = np.abs(gpufilt.fuse(np.power)(bases, exponents) - expected)
    assert (error <= 4 * np.maximum(info.eps * expected, info.smallest_subnormal)).all()


def test_float32_powers_of_special_values(cpu):
    sizes = np.float32([0, 1e-45, 0.5, 1, 2, 3, 2.5, 2**24 - 1, 2**24, 3e38, np.inf, np.nan])
    bases, exponents = np.meshgrid(*[np.concatenate([sizes, -sizes])] * 2)
    with np.errstate(all="ignore"):
        expected = (bases.astype("f8") ** exponents).astype("f4")
    result = gpufilt.fuse(np.power)(bases, exponents)
    np.testing.assert_allclose(result, expected, rtol=5e-7, atol=2e-45)
    numbers = ~np.isnan(expected)
    assert (np.signbit(result) == np.signbit(expected))[numbers].all()
