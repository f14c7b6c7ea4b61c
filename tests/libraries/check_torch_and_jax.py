"""With the real PyTorch and JAX. `make test-libraries` runs these; plain `make test` does not."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from scipy import ndimage

import gpufilt
from gpufilt._calls.entry import CATALOGUE
from gpufilt._calls.samples import sample_call
from gpufilt._cli.agreement import disagreement
from gpufilt._engines.cpu.engine import _CpuPlan
from tests.reference import assert_same, noise

LIBRARIES = {"torch": (torch.asarray, torch.Tensor), "jax": (jnp.asarray, jax.Array)}
LINEAR = [
    "gaussian",
    "mean",
    "binomial",
    "correlate",
    "convolve_separable",
    "sobel",
    "laplacian",
    "unsharp_mask",
    "difference_of_gaussians",
    "pad",
]


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("engine", ["cpu", "portable"])
@pytest.mark.parametrize("name", CATALOGUE)
def test_results_come_back_as_the_librarys_own(rng, library, engine, name):
    (convert, kind), image = LIBRARIES[library], rng.integers(0, 256, (9, 11)).astype("f4")
    with gpufilt.use_engine(engine):
        result = sample_call(name, convert(image), (0, 1))
    assert all(
        isinstance(part, kind)
        for part in (result if isinstance(result, list | tuple) else [result])
    )
    assert disagreement(result, sample_call(name, image, (0, 1)), image) is None


@pytest.mark.parametrize("library", LIBRARIES)
def test_the_input_reaches_the_cpu_engine_without_a_copy(rng, library):
    array = LIBRARIES[library][0](noise(rng, (9, 11), "u1"))
    with mock.patch.object(_CpuPlan, "run", autospec=True, side_effect=_CpuPlan.run) as run:
        gpufilt.median(array, 3)
    assert gpufilt.engine_for(array) == "cpu"
    assert run.call_args.args[1][0].ctypes.data == (
        array.data_ptr() if library == "torch" else array.unsafe_buffer_pointer()
    )


def test_torch_types_and_buffers(rng):
    image = noise(rng, (9, 11), "u1")
    tensor = torch.asarray(image.copy())
    assert gpufilt.gaussian(tensor.T, 1, dtype=torch.float64).dtype == torch.float64
    assert gpufilt.median(tensor, 3, out=tensor) is tensor
    assert_same(tensor.numpy(), ndimage.median_filter(image, 3))
    with pytest.raises(TypeError, match="weights must be a constant"):
        gpufilt.correlate(tensor, torch.ones(3, 3, requires_grad=True))
    with pytest.raises(ValueError, match="read-only"):
        gpufilt.median(jnp.asarray(image), 3, out=jnp.asarray(image))


@pytest.mark.parametrize("name", LINEAR)
def test_linear_filters_are_differentiable_and_compile(rng, name):
    image = rng.standard_normal((6, 7)).astype("f4")
    # The filter's matrix, a column for each input pixel.
    matrix = np.stack(
        [sample_call(name, unit.reshape(6, 7), (0, 1)).ravel() for unit in np.eye(42)], axis=1
    )
    gradient = (2 * matrix.T @ matrix @ image.ravel()).reshape(6, 7)

    def energy(x):
        assert gpufilt.engine_for(x) == "portable"
        return (sample_call(name, x, (0, 1)) ** 2).sum()

    tensor = torch.tensor(image, requires_grad=True)
    energy(tensor).backward()
    for result in (tensor.grad, jax.jit(jax.grad(energy))(jnp.asarray(image))):
        np.testing.assert_allclose(np.asarray(result), gradient, atol=1e-5 * np.abs(gradient).max())


def test_ranks_work_under_jit_and_vmap(rng):
    images = noise(rng, (2, 9, 11), "u1")
    result = jax.jit(jax.vmap(lambda x: gpufilt.opening(gpufilt.median(x, 3), 3)))(
        jnp.asarray(images)
    )
    assert_same(
        np.asarray(result),
        ndimage.grey_opening(ndimage.median_filter(images, (1, 3, 3)), (1, 3, 3)),
    )


def test_a_variance_needs_no_float64(rng):
    steps = rng.integers(-1, 2, (9, 11)).astype("f4")
    result = jax.jit(lambda x: gpufilt.variance(x, 5))(jnp.asarray(steps + 30000))
    np.testing.assert_allclose(result, ndimage.generic_filter(steps, np.var, 5), atol=5e-3)
