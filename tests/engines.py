"""The engines under test, each behind the same NumPy-in, NumPy-out face."""

import contextlib
import functools
import importlib.util
import os
import re
from unittest import mock

import array_api_strict
import numpy as np
import pytest

import gpufilt
from gpufilt._base import caches
from gpufilt._calls.entry import CATALOGUE
from gpufilt._engines.cpu import extension


def _available():
    if os.environ.get("GPUFILT_TEST_ENGINES") == "cuda-interpreted":
        from tests import hostgpu

        hostgpu.install(devices=2)
        return ["cuda-interpreted"]
    levels = [] if extension.obstacle() else extension.supported_levels()
    if "avx2" in levels and importlib.util.find_spec("gpufilt._engines.cpu._wide"):
        levels.append("wide")
    names = [f"cpu-{level}" for level in levels] + ["portable-strict"]
    if importlib.util.find_spec("cupy"):
        names += ["cuda-simulated"] + ["cuda-real"] * gpufilt.cuda_available()
    return [name for name in names if re.match(os.environ.get("GPUFILT_TEST_ENGINES", ""), name)]


ENGINES = _available()


def same_layout(array, convert):
    """A device array with the host array's order of axes, and its reversals and gaps."""
    if array.flags.c_contiguous or not array.dtype.isnative or not array.flags.aligned:
        return convert(np.array(array, array.dtype.newbyteorder("="), order="C"))
    order = np.argsort([-abs(stride) for stride in array.strides], kind="stable")
    steps = tuple(slice(None, None, -1 if stride < 0 else 1) for stride in array.strides)
    spread = np.repeat(array[steps].transpose(order), 2, axis=-1)
    return convert(spread)[..., ::2].transpose(tuple(np.argsort(order).tolist()))[steps]


class Library:
    """Looks like the gpufilt module, and carries images to one engine and results back."""

    def __init__(self, name, move, module=gpufilt):
        self.name, self.move, self._module = name, move, module

    def __getattr__(self, attribute):
        value = getattr(self._module, attribute)
        if attribute == "effects":
            return Library(self.name, self.move, value)
        return (
            functools.partial(self._call, CATALOGUE[attribute]) if attribute in CATALOGUE else value
        )

    def _call(self, entry, *args, **kwargs):
        images = [self.move(image) for image in args[: entry.images]]
        images = images or [[self.move(level) for level in args[0]]]
        if (
            self.name == "portable-strict"
            and str(np.dtype(kwargs.get("dtype") or float)) == "float16"
        ):
            pytest.skip("the array API has no float16")
        return self.back(entry.function(*images, *args[len(images) :], **kwargs), images[0])

    def back(self, result, like):
        if isinstance(result, list | tuple):
            return type(result)(self.back(item, like) for item in result)
        like = like[0] if isinstance(like, list) else like
        if not isinstance(like, np.ndarray):
            assert type(result) is type(like)
            assert result.device == like.device
        return gpufilt.to_numpy(result)


def _strict(array):
    array = np.asarray(array)
    if array.dtype == np.float16:
        pytest.skip("the array API has no float16")
    return array_api_strict.asarray(array.astype(array.dtype.newbyteorder("="), copy=False))


@contextlib.contextmanager
def running_on(name):
    engine, _, detail = name.partition("-")
    with contextlib.ExitStack() as stack:
        move = _strict if engine == "portable" else np.asarray
        if engine == "cpu":
            module = importlib.import_module(f"gpufilt._engines.cpu._{detail}")
            stack.enter_context(mock.patch.object(extension, "kernels", return_value=module))
        elif engine == "cuda":
            if detail == "simulated":
                from tests.cudasim import simulated_cupy

                stack.enter_context(simulated_cupy())
            cupy = importlib.import_module("cupy")
            move = lambda array: same_layout(np.asarray(array), cupy.asarray)  # noqa: E731
        stack.enter_context(gpufilt.use_engine(engine))
        caches.clear_all()  # A plan holds the kernels of one instruction set.
        stack.callback(caches.clear_all)
        yield Library(name, move)
