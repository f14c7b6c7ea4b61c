"""Every engine against the brute-force definitions, over shapes, types, layouts, windows and borders."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpufilt
from gpufilt._calls.entry import CATALOGUE
from gpufilt._calls.samples import sample_call
from gpufilt._cli.agreement import disagreement
from tests import reference
from tests.reference import assert_accurate, assert_same, peak


def laid_out(values, layout):
    if layout == "fortran":
        return np.array(values, order="F")
    if layout == "reversed":
        return np.flip(np.flip(values).copy()) if values.ndim else values
    if layout == "swapped":
        return values.astype(values.dtype.newbyteorder())
    if layout == "unaligned":
        shifted = np.empty(values.nbytes + 1, "u1")[1:].view(values.dtype).reshape(values.shape)
        shifted[...] = values
        return shifted
    return (
        np.broadcast_to(values[:1], values.shape)
        if layout == "broadcast" and values.ndim
        else values
    )


@st.composite
def images(draw, types, min_dims=0):
    ndim = draw(st.sampled_from([n for n in (2, 1, 3, 2, 4, 5, 0) if n >= min_dims]))
    longest = [1, 70, 14, 6, 4, 3][ndim]
    shape = [draw(st.integers(1, longest)) for _ in range(ndim)]
    if ndim in (2, 3) and draw(st.booleans()):  # Rows of several vectors, and a part of one.
        shape[draw(st.integers(1, ndim - 1))] = draw(st.integers(60, 150))
    if ndim and draw(st.integers(0, 15)) == 15:
        shape[draw(st.integers(0, ndim - 1))] = 0
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    values = (
        reference.noise(rng, shape, draw(st.sampled_from(types)))
        if ndim
        else np.ones((), draw(st.sampled_from(types)))
    )
    layouts = ["plain", "fortran", "reversed", "swapped", "unaligned", "broadcast"]
    return laid_out(values, draw(st.sampled_from(layouts)))


@st.composite
def problems(draw, types):
    """(image, weights over all axes, the same over `axes`, options for the reference, and for gpufilt)."""
    image = draw(images(types))
    axes = tuple(
        draw(st.permutations(range(image.ndim)))[
            : draw(st.integers(min(image.ndim, 1), image.ndim))
        ]
    )
    sizes = [draw(st.integers(1, [1, 20, 9, 4, 3, 2][len(axes)])) for _ in axes]
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    own = np.array(rng.uniform(0.1, 1, sizes))
    if draw(st.booleans()):
        own *= rng.random(sizes) < 0.6
        own.flat[rng.integers(own.size)] = 1
    origins = [draw(st.integers(-(n // 2), (n - 1) // 2)) for n in sizes]
    spread = dict(zip(axes, zip(sizes, origins, strict=True), strict=True))
    shape, everywhere = (
        [spread.get(axis, (1, 0))[i] for axis in range(max(image.ndim, 1))] for i in (0, 1)
    )
    border = {"mode": draw(st.sampled_from(reference.MODES)), "cval": draw(st.integers(0, 1))}
    whole = own.transpose(np.argsort(axes)).reshape(shape) if axes else own.reshape(shape)
    return (
        image,
        whole,
        own,
        border | {"origin": everywhere},
        border | {"origin": origins, "axes": axes},
    )


def types_for(gf):
    # Each new type costs the simulator a compilation, and the array API has no float16.
    if gf.name == "cuda-simulated":
        return [np.dtype(code) for code in ("u1", "f4", "i8")]
    return [dtype for dtype in reference.TYPES if dtype != "f2" or gf.name != "portable-strict"]


def expected_from(define, image, weights, **options):
    clean = np.array(image, image.dtype.newbyteorder("="), ndmin=1)
    if not clean.size:
        lengths = zip(clean.shape, weights.shape, strict=True)
        return np.zeros(
            [max(n - k + 1, 0) if options["mode"] == "valid" else n for n, k in lengths],
            clean.dtype,
        )
    result = define(clean, weights, **options)
    return result if image.ndim else result.reshape(())


def in_place_if_drawn(data, gf, function, image, *args, **options):
    if (
        gf.name.startswith("cpu")
        and options["mode"] != "valid"
        and image.flags.writeable
        and data.draw(st.booleans())
    ):
        return function(image, *args, out=image, **options).astype(image.dtype.newbyteorder("="))
    return function(image, *args, **options)


@given(st.data())
def test_correlation(gf, data):
    image, whole, own, theirs, ours = data.draw(problems(types_for(gf)))
    expected = expected_from(reference.correlate, image, whole, **theirs)
    if own.ndim:
        assert_accurate(
            gf.correlate(image, own, **ours), expected.astype(float), peak(image, 1) * own.sum()
        )


@given(st.data())
def test_mean(gf, data):
    image, whole, own, theirs, ours = data.draw(
        problems([t for t in types_for(gf) if t.kind != "b"])
    )
    scale = peak(image, 1)
    expected = expected_from(
        reference.correlate, image, (whole > 0) / np.count_nonzero(whole), **theirs
    )
    assert_accurate(
        in_place_if_drawn(data, gf, gf.mean, image, footprint=own > 0, **ours),
        expected.astype(float),
        scale,
    )


@given(st.data(), st.sampled_from([0, 13, 50, 100]))
def test_percentile(gf, data, share):
    image, whole, own, theirs, ours = data.draw(problems(types_for(gf)))

    def define(*args, **options):
        return reference.ranked(lambda n: min(int(n * share / 100), n - 1), *args, **options)

    expected = expected_from(define, image, whole > 0, **theirs)
    assert_same(
        in_place_if_drawn(data, gf, gf.percentile, image, share, footprint=own > 0, **ours),
        expected,
    )


@given(st.data())
def test_erosion(gf, data):
    image, whole, own, theirs, ours = data.draw(problems(types_for(gf)))
    top = {"f": math.inf, "b": True}.get(image.dtype.kind) or np.iinfo(image.dtype).max
    expected = expected_from(
        lambda *a, **k: reference.ranked(lambda n: 0, *a, empty=top, **k),
        image,
        whole > 0,
        **theirs,
    )
    assert_same(in_place_if_drawn(data, gf, gf.erode, image, footprint=own > 0, **ours), expected)


@given(st.data())
def test_equalisation(gf, data):
    image, whole, own, theirs, ours = data.draw(problems(types_for(gf)))
    expected = expected_from(reference.share_up_to_pixel, image, whole > 0, **theirs)
    assert_accurate(
        gf.local_equalize(image, footprint=own > 0, dtype="f4", **ours), expected.astype(float), 1
    )


@pytest.mark.parametrize("name", CATALOGUE)
@settings(max_examples=settings().max_examples // 5)
@given(st.data())
def test_the_whole_catalogue_against_the_portable_definitions(cpu, name, data):
    image = data.draw(images([np.dtype(code) for code in ("u1", "i1", "?")], min_dims=2))
    axes = tuple(data.draw(st.permutations(range(image.ndim)))[:2])
    if not image.size:
        image = np.ones([n or 1 for n in image.shape], image.dtype)
    if name == "geometric_mean" and image.dtype.kind == "i":
        image = image & 127
    if name == "to_gray":
        image = np.stack([image, np.flip(image), np.roll(image, 1)], -1)
    with gpufilt.use_engine("portable"):
        expected = sample_call(name, image, axes)
    for _ in range(2):  # The second takes the shortcut.
        assert disagreement(sample_call(name, image, axes), expected, image) is None
