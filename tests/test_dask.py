import inspect

import dask
import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import gpufilt
from gpufilt._calls import execution
from gpufilt._calls.entry import CATALOGUE
from gpufilt._calls.samples import sample_call
from gpufilt._cli.agreement import disagreement
from tests.reference import MODES, assert_accurate, assert_same, noise

WHOLE_AXES = ("canny", "thin", "distance", "reconstruct", "fill_holes")


def never(*args, **kwargs):
    raise AssertionError("the graph was computed too early")


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.mark.parametrize("name", [name for name in CATALOGUE if name not in WHOLE_AXES])
def test_every_filter_stays_lazy_and_matches_in_every_mode(rng, name):
    image = rng.integers(0, 256, (14, 17)).astype("u1")
    lazy = da.from_array(image, chunks=((6, 1, 7), (2, 15)))
    has_mode = "mode" in inspect.signature(CATALOGUE[name].function).parameters
    for options in [{"mode": mode, "cval": 1} for mode in MODES] if has_mode else [{}]:
        try:
            expected = sample_call(name, image, (0, 1), **options)
        except ValueError:
            continue
        with dask.config.set(scheduler=never):
            result = sample_call(name, lazy, (0, 1), **options)
        parts = result if isinstance(result, list | tuple) else [result]
        assert all(isinstance(part, da.Array) for part in parts)
        assert disagreement(result, expected, image) is None, options


@pytest.mark.parametrize("mode", ["wrap", "reflect", "mirror"])
def test_chunks_thinner_than_the_halo(rng, mode):
    image = noise(rng, (9, 30, 7), "f4")
    lazy = da.from_array(image, chunks=(2, 3, 4))
    result = gpufilt.gaussian(lazy, (1, 2, 3), mode=mode)
    assert result.chunks == lazy.chunks
    assert_accurate(
        result.compute(),
        ndimage.gaussian_filter(image.astype(float), (1, 2, 3), mode=mode),
        np.abs(image).max(),
    )
    options = {"size": (4, 6, 2), "origin": (1, -3, 0), "mode": mode}
    assert_same(gpufilt.median(lazy, **options).compute(), ndimage.median_filter(image, **options))


def test_options_that_compose_primitives(rng):
    image = noise(rng, (14, 17, 3), "f4")
    image[:6, :6] = np.nan
    lazy = da.from_array(image, chunks=(5, 6, 2))
    for call in [
        lambda x: gpufilt.mean(x, 3, nan_policy="omit", channel_axis=-1),
        lambda x: gpufilt.maximum(x, 3, keep_color=True, mode="wrap", channel_axis=-1),
        lambda x: gpufilt.Pipeline(
            ["median:3:mode=wrap", "gradient_magnitude:combine=mean", "opening:3"]
        )(x, channel_axis=-1),
    ]:
        assert disagreement(call(lazy), call(image), image) is None


@pytest.mark.parametrize("name", WHOLE_AXES)
def test_filters_that_are_not_local_are_exact_or_say_why_not(rng, name):
    images = noise(rng, (3, 14, 17), "u1") // 64 * 64
    assert_same(
        sample_call(name, da.from_array(images, (1, -1, -1)), (1, 2)).compute(),
        sample_call(name, images, (1, 2)),
    )
    with pytest.raises(ValueError, match=r"cannot be chunked.*Rechunk"):
        sample_call(name, da.from_array(images, 7), (1, 2))


def test_a_statistic_of_each_whole_image_is_found_across_chunks(rng):
    images = (ndimage.gaussian_filter(rng.random((2, 40, 50)), 1.5) * [[[900]], [[4000]]]).astype(
        "u2"
    )
    lazy, counted = da.from_array(images, (1, 13, 21)), rng.random((40, 50)) < 0.9
    for call in [
        lambda x: gpufilt.threshold(x, axes=(1, 2), mask=counted),
        lambda x: gpufilt.clahe(x, (3, 2), axes=(1, 2)),
        lambda x: gpufilt.clahe(x, 2),
        lambda x: gpufilt.wiener(x, 5, axes=(1, 2)),
        lambda x: gpufilt.frangi(x, (1, 2), axes=(1, 2)),
    ]:
        assert disagreement(call(lazy), call(images), np.ones(1)) is None
    with pytest.raises(ValueError, match=r"paraboloid.*cannot be chunked"):
        gpufilt.rolling_ball(lazy, 5, shape="paraboloid")


def test_chunks_are_checked_like_any_image(rng):
    image = noise(rng, (9, 11), "u2")
    expected = ndimage.median_filter(image, 3)
    assert_same(gpufilt.median(da.from_array(image.astype(">u2"), 4), 3).compute(), expected)
    lazy = da.from_array(image, 4)
    assert_same(
        gpufilt.median(lazy.map_blocks(np.copy, dtype="f4"), 3).compute(), expected.astype("f4")
    )
    with pytest.raises(TypeError, match="holds uint16"):
        gpufilt.median(lazy.map_blocks(np.copy, dtype="u1"), 3).compute()
    with pytest.raises(TypeError, match="masked"):
        gpufilt.median(da.ma.masked_equal(lazy, 0), 3).compute()


def test_cupy_chunks(simulator, rng):
    cp, image = simulator(), noise(rng, (14, 17), "u1")
    lazy = gpufilt.to_device(da.from_array(image, 8), "cuda")
    assert gpufilt.engine_for(lazy) == "cuda"
    result = gpufilt.white_tophat(gpufilt.median(lazy, 3, mode="wrap"), 3, mode="frame").compute()
    assert isinstance(result, cp.ndarray)
    assert_same(
        result.get(),
        np.pad(
            ndimage.white_tophat(ndimage.median_filter(image, 3, mode="wrap"), 3)[2:-2, 2:-2], 2
        ),
    )


def test_chunks_share_the_threads_and_keep_the_forced_engine(monkeypatch):
    seen, real = set(), execution.run

    def spy(plan, chunks, out):
        seen.add((gpufilt.get_threads(), gpufilt.engine_for(chunks[0])))
        return real(plan, chunks, out)

    monkeypatch.setattr(execution, "run", spy)
    gpufilt.set_threads(8)
    with gpufilt.use_engine("portable"):
        lazy = gpufilt.median(da.ones((8, 8), chunks=4), 3)
    lazy.compute(scheduler="threads")
    assert seen == {(2, "portable")}


def test_an_empty_result_of_many_axes():
    volume = da.ones((6, 3, 56, 14, 7), chunks=(5, 1, 39, 11, 3))
    result = gpufilt.mean(volume, 7, mode="valid", axes=(0, 1, 2, 3))
    assert result.compute().shape == (0, 0, 50, 8, 7)
