"""gpufilt.ndimage beside scipy.ndimage, on random arguments. SciPy's own tests run in scipy_suite.py."""

import inspect
import pickle
import re
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage

import gpufilt
from gpufilt._ndimage import handed_on
from tests.processes import python
from tests.reference import assert_same, noise

OWN = [name for name in gpufilt.ndimage.__all__ if name not in handed_on.NAMES]
FILTERS = [name for name in OWN if not name.endswith("_structure") and "generic" not in name]
MODES = [
    "reflect",
    "mirror",
    "nearest",
    "wrap",
    "constant",
    "grid-wrap",
    "grid-mirror",
    "grid-constant",
]


@pytest.mark.parametrize("name", gpufilt.ndimage.__all__)
def test_signatures_are_scipys(name):
    def outline(module):
        parameters = inspect.signature(getattr(module, name)).parameters.values()
        return [(p.name, p.kind, p.default) for p in parameters]

    assert outline(gpufilt.ndimage) == outline(ndimage)


def random_arguments(name, rng):
    parameters = inspect.signature(getattr(ndimage, name)).parameters
    axes = [None, (2, 0), (1,), (0, 2, 1)][rng.integers(4)]
    if "structure" in parameters:  # SciPy's morphology mixes up its origins on unsorted axes.
        axes = axes and tuple(sorted(axes))
    count = 1 if "1d" in name else 3 if axes is None or "axes" not in parameters else len(axes)
    shape = tuple(rng.integers(2, 5, count).tolist())
    footprint = rng.random(shape) < 0.7
    footprint.flat[[0, 1]] = True
    values = {
        "axes": axes,
        "axis": int(rng.integers(-3, 3)),
        "weights": rng.standard_normal(shape),
        "sigma": float(rng.uniform(0.5, 2)),
        "order": int(rng.integers(3)),
        "rank": 1,
        "percentile": -35,
        "mode": str(rng.choice(MODES)),
        "cval": float(rng.choice([0, 7, 2.5])),
        "origin": int(rng.integers(-1, 1)),
        "iterations": int(rng.integers(1, 4)),
        "border_value": int(rng.integers(2)),
        "mask": rng.random((7, 8, 9)) < 0.8,
    }
    if name.startswith("binary"):
        values["structure"] = values["structure1"] = footprint
        # Without its centre, a structure may never come to rest.
        footprint[tuple(n // 2 + values["origin"] for n in shape)] |= "iterations" not in parameters
    elif "footprint" in parameters and rng.random() < 0.6:
        values["footprint"] = footprint
        if rng.random() < 0.5:
            values["structure"] = rng.integers(0, 4, shape)
    else:
        values["size"] = shape[0] if "1d" in name else shape
    return {key: value for key, value in values.items() if key in parameters}


def assert_like_scipy(result, expected, image):
    if expected.dtype.kind in "fc":
        assert result.dtype == expected.dtype
        np.testing.assert_allclose(result, expected, rtol=0, atol=1e-4 * np.abs(image).max())
    else:
        assert_same(result, expected)


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("dtype", ["u1", "i2", "f4"])
def test_random_arguments(rng, name, dtype):
    for _ in range(12):
        image, arguments = noise(rng, (7, 8, 9), dtype), random_arguments(name, rng)
        if "structure" in arguments and not name.startswith("binary"):
            # Past a type's range SciPy's result depends on which element comes first.
            image, arguments["cval"] = image // 2 + 8, 50
        if name == "gaussian_gradient_magnitude" and dtype == "i2":
            image //= 256  # The squares must fit.
        image = image > image.mean() / 2 if name.startswith("binary") else image
        expected = getattr(ndimage, name)(image, **arguments)
        assert_like_scipy(getattr(gpufilt.ndimage, name)(image, **arguments), expected, image)


def test_a_flat_region_stays_flat():
    for value in range(0, 256, 5):
        assert (gpufilt.ndimage.gaussian_filter(np.full((9, 9), value, "u1"), 1.3) == value).all()


@pytest.mark.parametrize("name", FILTERS)
def test_cupy_arrays_stay_on_the_device(cuda, rng, name):
    image, arguments = noise(rng, (7, 8, 9), "f4"), random_arguments(name, np.random.default_rng(1))
    image = image > -50 if name.startswith("binary") else image
    on_device = cuda.move(image)
    result = cuda.back(getattr(gpufilt.ndimage, name)(on_device, **arguments), on_device)
    assert_like_scipy(result, getattr(ndimage, name)(image, **arguments), image)


def test_complex_and_integer_cupy_arrays(cuda, rng):
    for image in [
        noise(rng, (8, 9), "f4") + 1j * noise(rng, (8, 9), "f4"),
        noise(rng, (8, 9), "u1"),
    ]:
        on_device = cuda.move(image)
        for name, argument in [
            ("gaussian_filter", 1.2),
            ("correlate", rng.standard_normal((3, 3))),
        ]:
            output = cuda.move(np.zeros_like(image))
            assert getattr(gpufilt.ndimage, name)(on_device, argument, output=output) is output
            assert_like_scipy(
                gpufilt.to_numpy(output), getattr(ndimage, name)(image, argument), image
            )


@pytest.mark.parametrize("dtype", ["u1", "i2", "u2"])
def test_integers_are_truncated_as_scipy_does_on_a_gpu(cuda, rng, dtype):
    image = noise(rng, (45, 140), dtype)
    for name, arguments in [
        ("gaussian_filter", (1.7,)),
        ("gaussian_filter1d", (9.3, 0, 1)),
        ("uniform_filter", ((18, 7),)),
        ("correlate", (rng.standard_normal((3, 4)),)),
        ("sobel", (0,)),
    ]:
        result = getattr(gpufilt.ndimage, name)(cuda.move(image), *arguments)
        assert_same(gpufilt.to_numpy(result), getattr(ndimage, name)(image, *arguments))
    for value in (np.iinfo(dtype).min, 77, np.iinfo(dtype).max):
        flat = cuda.move(np.full((45, 140), value, dtype))
        for result in (
            gpufilt.ndimage.gaussian_filter(flat, 1.7),
            gpufilt.ndimage.correlate(flat, np.ones((3, 4)) / 12),
        ):
            assert (gpufilt.to_numpy(result) == value).all()


@pytest.mark.parametrize("share", [0.02, 0.5, 0.8])
def test_whole_regions_on_each_engine(gf, rng, share):
    image, mask = rng.random((2, 23, 45)) < [[[share]], [[0.6]]]
    pattern = {"structure1": [[0, 1], [0, 0]], "structure2": [[1, 0, 0]], "origin2": (0, 1)}
    for name, options in [
        ("binary_fill_holes", {}),
        ("binary_fill_holes", {"structure": np.ones(3), "axes": 0}),
        ("binary_propagation", {"mask": mask, "border_value": 1}),
        ("binary_propagation", {"mask": mask, "structure": np.tri(3, 4)[::-1]}),
        ("binary_erosion", {"mask": mask, "iterations": 0}),
        ("binary_hit_or_miss", pattern),
        ("distance_transform_edt", {"sampling": (0.5, 3)}),
    ]:
        result = getattr(gpufilt.ndimage, name)(gf.move(image), **options)
        assert_same(gpufilt.to_numpy(result), getattr(ndimage, name)(image, **options))


def test_distances_without_a_zero_into_a_buffer_and_with_indices():
    ones, buffer, edt = (
        np.ones((3, 4, 2)),
        np.empty((3, 4, 2)),
        gpufilt.ndimage.distance_transform_edt,
    )
    assert edt(ones, (2, 1, 3), distances=buffer) is None
    assert_same(buffer, ndimage.distance_transform_edt(ones, (2, 1, 3)))
    assert edt([1, 0, 1, 1], None, False, True).tolist() == [[1, 1, 1, 1]]


@pytest.mark.parametrize("name", ["generic_laplace", "generic_gradient_magnitude"])
@pytest.mark.parametrize("dtype", ["i4", "f8"])
def test_sums_of_the_callers_derivative(rng, name, dtype):
    def derivative(input, axis, output, mode, cval, size, *, origin):
        return gpufilt.ndimage.correlate1d(input, np.arange(size), axis, output, mode, cval, origin)

    image, modes = rng.integers(0, 99, (5, 6, 7)).astype(dtype), ["wrap", "constant"]
    arguments = modes, 3, (4,), {"origin": 1}
    expected = getattr(ndimage, name)(image, derivative, None, *arguments, axes=(2, 0))
    assert (
        getattr(gpufilt.ndimage, name)(image, derivative, image, *arguments, axes=(2, 0)) is image
    )
    assert_same(image, expected)


def test_every_other_name_is_handed_on_by_the_arrays_type(simulator, monkeypatch):
    assert sorted(gpufilt.ndimage.__all__) == sorted(ndimage.__all__)
    assert gpufilt.ndimage.label([1, 0, 1])[1] == 2
    assert pickle.loads(pickle.dumps(gpufilt.ndimage.zoom)) is gpufilt.ndimage.zoom
    resident = simulator().ones(3)
    monkeypatch.setitem(
        sys.modules, "cupyx.scipy.ndimage", SimpleNamespace(zoom=lambda input, by: by)
    )
    assert gpufilt.ndimage.zoom(by=2, input=resident) == 2
    with pytest.raises(NotImplementedError, match=r"cupyx.*watershed_ift.*to_numpy"):
        gpufilt.ndimage.watershed_ift(resident, resident)


def test_scipy_is_needed_only_when_a_call_is_handed_on():
    script = """
    import sys
    sys.modules["scipy"] = None
    from gpufilt.ndimage import *
    print(binary_fill_holes([1, 0, 1]).all(), distance_transform_edt([0, 1, 1])[2])
    try:
        label([1])
    except ImportError as error:
        print(error)
    """
    assert re.fullmatch(r"True 2.0\n.*label on to scipy.ndimage.*Install SciPy\s*", python(script))
