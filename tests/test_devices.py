import importlib.util

import array_api_strict
import numpy as np
import pytest
from scipy import ndimage

import gpufilt
from tests.processes import python
from tests.reference import assert_same, noise

WITHOUT_A_GPU = """
    import numpy as np, gpufilt
    print(gpufilt.cuda_available(), gpufilt.median([1, 9, 2], 3), type(gpufilt.to_device([1], "auto")).__name__)
    for attempt in (lambda: gpufilt.to_device([1], "cuda"), gpufilt.use_engine("cuda").__enter__):
        try:
            attempt()
        except RuntimeError as error:
            print(error)
"""


def test_without_cupy():
    first, *errors = python(
        "\n    import sys; sys.modules['cupy'] = None" + WITHOUT_A_GPU
    ).splitlines()
    assert first == "False [1 2 2] ndarray"
    assert ["CuPy is not installed" in error and "cuda12" in error for error in errors] == [
        True,
        True,
    ]


@pytest.mark.skipif(not importlib.util.find_spec("cupy"), reason="CuPy is not installed")
def test_with_the_real_cupy_but_no_gpu():
    first, *errors = python(
        "\n    import cupy" + WITHOUT_A_GPU, CUDA_VISIBLE_DEVICES=""
    ).splitlines()
    assert first == "False [1 2 2] ndarray"
    assert ["CuPy is installed" in error for error in errors] == [True, True]


def test_importing_and_filtering_load_nothing_heavy():
    script = """
        import sys, gpufilt
        gpufilt.gaussian([1.0, 2], 1), gpufilt.ndimage.median_filter([1, 2], 3), gpufilt.Pipeline(["mean:3"])([1])
        print({"cupy", "imageio", "dask", "scipy", "PIL", "cv2"} & set(sys.modules))
    """
    assert python(script) == "set()"


def test_without_the_kernels_it_says_so_once_and_works():
    script = """
        import sys, warnings
        sys.modules["gpufilt._engines.cpu._baseline"] = None
        import gpufilt
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            print(gpufilt.engine_for([1]), gpufilt.median([1, 9, 2], 3), gpufilt.mean([3, 3], 3))
        print(*(warning.message for warning in said), sep="\\n")
    """
    result, warning = python(script, GPUFILT_ENGINE="").splitlines()
    assert result == "portable [1 2 2] [3 3]"
    assert "slower, because" in warning


def test_the_environment_can_force_an_engine(monkeypatch):
    monkeypatch.setenv("GPUFILT_ENGINE", "portable")
    assert gpufilt.engine_for(np.zeros(2)) == "portable"
    monkeypatch.setenv("GPUFILT_ENGINE", "cpuu")
    with pytest.raises(ValueError, match=r"GPUFILT_ENGINE.*Did you mean 'cpu'"):
        gpufilt.median([1], 3)


@pytest.mark.parametrize("device", ["gpu", "cuda:", "cuda:-1", 0, None])
def test_bad_device_names(device):
    with pytest.raises(ValueError, match="device must be"):
        gpufilt.to_device([1], device)


@pytest.mark.parametrize("engine", ["cpu", "portable"])
def test_another_librarys_array_keeps_its_type_and_device(rng, engine):
    image, device = noise(rng, (5, 6), "i2"), array_api_strict.Device("device1")
    with gpufilt.use_engine(engine):
        result = gpufilt.median(array_api_strict.asarray(image, device=device), 3)
    assert result.device == device
    assert_same(gpufilt.to_numpy(result), ndimage.median_filter(image, 3))


def test_moving_between_devices(simulator, rng):
    cp, image = simulator(devices=2), noise(rng, (5, 6), "u2")
    first = gpufilt.to_device(image.astype(">u2"), "auto")
    second = gpufilt.to_device(first, "cuda:1")
    assert (gpufilt.engine_for(first), first.device.id, second.device.id) == ("cuda", 0, 1)
    assert gpufilt.to_device(second, "cuda") is second
    assert_same(gpufilt.to_device(second, "cpu"), image)
    with pytest.raises(RuntimeError, match="2 GPUs are visible"):
        gpufilt.to_device(image, "cuda:2")
    with gpufilt.use_engine("cuda"):
        assert_same(gpufilt.median(image, 3), ndimage.median_filter(image, 3))
    with gpufilt.use_engine("cpu"):
        assert gpufilt.median(second, 3).device.id == 1
    assert [launch.name for launch in cp.launch_log] == ["network"]
