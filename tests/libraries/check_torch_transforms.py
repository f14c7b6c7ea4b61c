"""Under each of PyTorch's transforms and tracers, a filter is right or refuses."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import ndimage
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx

import gpufilt
from gpufilt._calls.entry import CATALOGUE
from gpufilt._calls.samples import sample_call
from gpufilt._cli.agreement import disagreement
from tests.processes import python
from tests.reference import assert_accurate, assert_same

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::torch.jit.TracerWarning"
)
ITERATING = ("canny", "thin", "reconstruct", "fill_holes")


def first(name, image):
    result = sample_call(name, image, (0, 1))
    return result[-1 if "pyramid" in name else 0] if isinstance(result, list | tuple) else result


@pytest.fixture
def images(rng):
    return torch.asarray(rng.uniform(1, 255, (2, 8, 9)).astype("f4"))


@pytest.fixture(autouse=True)
def _fresh_compiler():
    yield
    torch.compiler.reset()


@pytest.mark.parametrize("name", CATALOGUE)
def test_vmap_is_a_loop(images, name):
    expected = np.stack([first(name, image.numpy()) for image in images])
    result = torch.vmap(lambda x: first(name, x), in_dims=1)(images.transpose(0, 1))
    assert disagreement(result, expected, images) is None


def test_vmap_nests_maps_masks_and_passes_gradients(images):
    def blur(x):
        return gpufilt.gaussian(x, 1)

    assert_accurate(
        torch.vmap(torch.vmap(blur))(images).numpy(),
        ndimage.gaussian_filter1d(images.numpy(), 1),
        255,
    )
    masked = torch.vmap(lambda counted: gpufilt.mean(images[0], 3, mask=counted))(images > 99)
    assert_same(masked[1].numpy(), gpufilt.mean(images[0], 3, mask=images[1] > 99).numpy())
    # A blur with this border is its own transpose.
    expected = 2 * ndimage.gaussian_filter(ndimage.gaussian_filter(images, (0, 1, 1)), (0, 1, 1))
    per_image = torch.vmap(torch.func.grad(lambda x: blur(x).square().sum()))(images)
    together = torch.func.grad(lambda x: torch.vmap(blur)(x).square().sum())(images)
    for result in (per_image, together):
        assert_accurate(result.numpy(), expected, 512)


@pytest.mark.parametrize("name", CATALOGUE)
def test_derivatives_match_finite_differences_and_are_finite_where_flat(rng, images, name):
    image, step = images[0].double(), torch.asarray(rng.standard_normal((8, 9)))
    if not first(name, image).is_floating_point() or name == "distance":
        assert not first(name, image.clone().requires_grad_()).requires_grad
        return
    expected = (first(name, image + 1e-6 * step) - first(name, image - 1e-6 * step)) / 2e-6
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(first(name, forward_ad.make_dual(image, step))).tangent
    for found in (tangent, torch.func.jvp(lambda x: first(name, x), (image,), (step,))[1]):
        torch.testing.assert_close(
            expected * 0 if found is None else found, expected, atol=1e-4, rtol=1e-4
        )
    for flat in (image * 0, image * 0 + 7, (image > 200) * 7.0):
        result = first(name, flat.requires_grad_())
        assert (
            not result.requires_grad or torch.autograd.grad(result.sum(), flat)[0].isfinite().all()
        )


TRACERS = {
    "jit": lambda f, x: torch.jit.trace(f, x, check_trace=False),
    "make_fx": lambda f, x: make_fx(f)(x),
    "fake": lambda f, x: make_fx(f, tracing_mode="fake")(x),
    "functionalize": lambda f, x: torch.func.functionalize(f),
    "export": lambda f, x: torch.export.export(
        type("Model", (torch.nn.Module,), {"forward": staticmethod(f)})(), (x,)
    ).module(),
}


@pytest.mark.parametrize("tracer", TRACERS)
@pytest.mark.parametrize(
    "name", ["gaussian", "median", "gradient_magnitude", "normalize", "threshold", *ITERATING]
)
def test_a_trace_holds_no_constant(images, tracer, name):
    def call(x):
        return first(name, x)

    if tracer == "jit" or (name in ITERATING and tracer != "functionalize"):
        with pytest.raises(TypeError, match="cannot be traced"):
            TRACERS[tracer](call, images[0])
    else:
        assert (
            disagreement(
                TRACERS[tracer](call, images[0])(images[1]), call(images[1].numpy()), images
            )
            is None
        )


def test_compile_makes_one_graph_of_plain_calls(images):
    def model(x, sigma):
        edges = gpufilt.canny(gpufilt.median(x + 1, 3, mask=x > 9), 40, 120)
        return gpufilt.gaussian(x, (sigma, 1), mode="wrap") * edges + gpufilt.gradient(x)[1]

    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    for image, sigma in [(images[0], 1.0), (images[1], 2.0), (images[1, :7], 0.5)]:
        assert_same(compiled(image, sigma).numpy(), model(image, sigma).numpy())


def test_inductors_cache_never_gives_another_calls_code(tmp_path):
    script = """
        import sys, torch, gpufilt
        def model(x):
            return gpufilt.gaussian(x, 2.0, dtype=getattr(torch, sys.argv[1])) * 2
        x = torch.rand(64, 64)
        torch.testing.assert_close(torch.compile(model, fullgraph=True)(x), model(x))
    """
    for dtype in ("float32", "float64"):  # As if the script were edited between two runs.
        python(script, dtype, timeout=300, TORCHINDUCTOR_CACHE_DIR=str(tmp_path), CXX="g++")


def test_an_old_pytorch_is_told_what_compiling_needs():
    script = """
        import torch, gpufilt
        torch.__version__ = "2.7.1"
        torch.compile(lambda x: gpufilt.median(x, 3), backend="eager")(torch.ones(4, 4))
    """
    assert "need PyTorch 2.8 or later" in python(script, fails=True)


@pytest.mark.parametrize("shape", [(3, 16, 16), (2, 1, 16, 16), (5, 4, 16, 16)])
def test_a_tensor_that_looks_channels_first_gets_a_warning(shape):
    picture = torch.rand(shape)
    for call in (gpufilt.gaussian, gpufilt.fuse(gpufilt.gaussian)) * 2:
        with pytest.warns(UserWarning, match="channel_axis=-3"):
            call(picture, 1)
    with warnings.catch_warnings(action="error"):
        gpufilt.gaussian(picture, 1, channel_axis=-3, axes=(-2, -1))
        gpufilt.gaussian(picture, [1] * len(shape))
        gpufilt.gaussian(torch.rand(9, 16, 16), 1)


def test_compile_keeps_gradients_and_takes_any_other_call(images):
    steps, fused = gpufilt.Pipeline(["mean:3"]), gpufilt.fuse(lambda x: x - gpufilt.mean(x, 5))

    def model(x):
        x = gpufilt.gaussian(x, gpufilt.each([1, 2]), axes=(1, 2))
        x = gpufilt.correlate(fused(steps(x)), np.eye(3), axes=(1, 2))
        return gpufilt.unsharp_mask(x, torch.tensor(1.5), axes=(1, 2)) + gpufilt.sobel(x, 2)

    compiled, tensor = torch.compile(model, backend="aot_eager"), images.clone().requires_grad_()
    assert_accurate(compiled(images).numpy(), model(images).numpy(), 1e4)
    found, expected = (
        torch.autograd.grad(f(tensor).square().sum(), tensor)[0] for f in (compiled, model)
    )
    torch.testing.assert_close(found, expected, atol=0.5, rtol=1e-4)


def test_a_parameter_is_a_number_unless_it_is_traced(images):
    image, one = images[0], torch.tensor(1.0)
    assert_same(
        gpufilt.gaussian(image, one * 2, cval=one, order=one.long()).numpy(),
        gpufilt.gaussian(image, 2, order=1).numpy(),
    )
    assert_same(
        gpufilt.median(image, torch.tensor([3, 5])).numpy(), ndimage.median_filter(image, (3, 5))
    )
    for call in [
        lambda: gpufilt.gaussian(image, one.clone().requires_grad_()),
        lambda: torch.vmap(gpufilt.gaussian)(images, torch.ones(2)),
        lambda: torch.vmap(gpufilt.correlate)(images, images),
        lambda: gpufilt.each(torch.ones(2, requires_grad=True)),
        lambda: gpufilt.ndimage.sobel(image.clone().requires_grad_()),
    ]:
        with pytest.raises(TypeError, match="constant"):
            call()


def test_a_view_that_negates_keeps_its_sign(images):
    negated = torch.complex(*images).conj().imag
    assert negated.is_neg()
    expected = ndimage.minimum_filter(-images[1].numpy(), 3)
    assert_same(gpufilt.minimum(negated, 3).numpy(), expected)
    assert_same(gpufilt.ndimage.minimum_filter(negated, 3), expected)
    assert_same(gpufilt.minimum(-images[1], 3, out=negated).resolve_neg().numpy(), expected)


def test_bfloat16_is_treated_like_float16(images):
    image = images[0].bfloat16() * 1e30
    exact = image.double().numpy()
    assert torch.equal(
        gpufilt.median(image, 3), torch.asarray(ndimage.median_filter(exact, 3)).bfloat16()
    )
    out = torch.empty_like(image)
    for blurred in (
        gpufilt.mean(image, 3),
        gpufilt.mean(image.float(), 3, out=out),
        gpufilt.Pipeline(["mean:3"])(image),
        next(gpufilt.Pipeline(["mean:3"]).map([image], "cpu")),
    ):
        assert blurred.dtype == torch.bfloat16
        np.testing.assert_allclose(blurred.double(), ndimage.uniform_filter(exact, 3), rtol=2**-8)
    assert gpufilt.sobel(image, 0).dtype == torch.float32
    assert gpufilt.gaussian_pyramid(image, 2)[1].dtype == torch.bfloat16


class Threads(torch.utils.data.Dataset):
    def __len__(self):
        return 1

    def __getitem__(self, index):
        return gpufilt.get_threads()


def test_a_data_loaders_worker_uses_one_thread(monkeypatch):
    monkeypatch.setattr("gpufilt._threads._available", lambda: 8)
    loaders = (torch.utils.data.DataLoader(Threads(), num_workers=n) for n in (0, 1))
    assert [next(iter(loader)).item() for loader in loaders] == [8, 1]


def test_the_manuals_training_page(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    np.save("batch.npy", batch := rng.random((4, 3, 20, 24), np.float32))
    names, page = {}, Path(__file__).parents[2] / "docs/tasks/training.md"
    for code in re.findall(r"(?ms)^```py(?:thon)?\n(.*?)^```", page.read_text(encoding="utf-8")):
        exec(code, names)
    for image, sigma, result in zip(batch, names["sigmas"], names["blurred"], strict=True):
        expected = ndimage.gaussian_filter(image, float(sigma), axes=(1, 2))
        np.testing.assert_allclose(result.numpy(), expected, atol=1e-5)
    assert names["images"].grad.abs().sum() > 0
