import functools
import itertools
import pickle

import numpy as np
import pytest
from scipy import ndimage

import gpufilt
from gpufilt import Pipeline
from gpufilt._pipeline import streaming
from gpufilt.io import Image
from tests.reference import assert_accurate, assert_same, noise

STEPS = ["median:3", "maximum:size=2,3:mode=wrap"]


def by_scipy(image):
    return ndimage.maximum_filter(
        ndimage.median_filter(image, 3, axes=(0, 1)), (2, 3), mode="wrap", axes=(0, 1)
    )


def test_texts_and_callables_get_the_shared_keywords(gf, rng):
    image = noise(rng, (9, 11, 3), "u1")

    def widen(x, channel_axis):
        return gpufilt.maximum(x, (2, 3), mode="wrap", channel_axis=channel_axis)

    for steps in (STEPS, [functools.partial(gpufilt.median, size=3), lambda x: x, widen]):
        moved = gf.move(image)
        assert_same(gf.back(Pipeline(steps)(moved, channel_axis=-1), moved), by_scipy(image))


def test_pipelines_pickle_by_public_names(rng):
    pickled = pickle.dumps(Pipeline([functools.partial(gpufilt.median, size=3), STEPS[1]]))
    assert b"gpufilt._" not in pickled
    image = noise(rng, (9, 11), "u1")
    assert_same(pickle.loads(pickled)(image), by_scipy(image))


def test_several_results_and_merged_channels(rng):
    image = noise(rng, (12, 14, 3), "u1")
    assert_same(
        Pipeline(["laplacian_pyramid:3", "collapse_pyramid:dtype=uint8"])(image, channel_axis=-1),
        image,
    )
    assert [
        x.shape for x in Pipeline(["gaussian_pyramid:2", "median:3"])(image, channel_axis=2)
    ] == [(12, 14, 3), (6, 7, 3)]
    merged = gpufilt.gradient_magnitude(image, combine="max", channel_axis=-1)
    assert_same(
        Pipeline(["gradient_magnitude:combine=max", "median:3"])(image, channel_axis=-1),
        ndimage.median_filter(merged, 3),
    )


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="Did you mean 'gaussian'"):
        Pipeline(["gausian:2"])
    with pytest.raises(ValueError, match="Did you mean 'sigma'"):
        Pipeline(["gaussian:sigam=2"])
    with pytest.raises(TypeError, match="Did you mean 'channel_axis'"):
        Pipeline(STEPS)(np.ones(3), channel_axes=0)
    with pytest.raises(TypeError, match="a step must be"):
        Pipeline([3])


@pytest.fixture(params=["cpu", "cuda"])
def device(request):
    if request.param == "cuda":
        request.getfixturevalue("simulator")(devices=2)
    return request.param


def test_map_keeps_order_over_mixed_shapes(device, rng):
    images = [
        noise(rng, shape, "u1")
        for shape in [(9, 11, 3)] * 7 + [(5, 6, 3), (0, 4, 3)] + [(9, 11, 3)] * 2
    ]
    results = list(Pipeline(STEPS).map(images, device, channel_axis=-1, batch_size=2))
    assert [type(result) for result in results] == [np.ndarray] * len(images)
    for result, image in zip(results, images, strict=True):
        assert_same(result, by_scipy(image))


def test_map_is_lazy_and_copes_with_a_reused_buffer(device):
    pulled = []

    def frames():
        buffer = np.zeros((4, 5), "u1")
        for index in itertools.count():
            pulled.append(index)
            buffer[:] = index
            yield buffer

    results = Pipeline(STEPS).map(frames(), device, batch_size=2)
    assert [int(frame[0, 0]) for frame in itertools.islice(results, 30)] == list(range(30))
    assert len(pulled) <= 30 + 16


def test_map_raises_in_turn(device):
    results = Pipeline(["gaussian:1"]).map([np.ones((4, 5))] * 2 + [np.ones((4, 5, 3))] * 2, device)
    assert [next(results).shape for _ in range(2)] == [(4, 5)] * 2
    with pytest.raises(ValueError, match="channel_axis"):
        next(results)


def test_axes_mean_the_same_in_a_stack(device, rng):
    images = list(noise(rng, (4, 9, 11), "u1"))
    for (result, _), image in zip(
        Pipeline(["sobel:0", "normalize", "gaussian_pyramid:2"]).map(images, device),
        images,
        strict=True,
    ):
        slope = ndimage.sobel(image.astype(float), 0)
        assert_accurate(result, 255 * (slope - slope.min()) / np.ptp(slope), 255)


def test_gpus_get_stacks_through_pinned_buffers_on_several_streams(simulator, rng):
    cp, images = simulator(devices=2), noise(rng, (32, 9, 11), "u1")
    assert len(list(Pipeline(STEPS).map(images, batch_size=4))) == 32
    for direction in ("upload", "download"):
        transfers = [entry[1:] for entry in cp.transfer_log if entry[0] == direction]
        assert transfers == [(4 * 99, gpu, True) for gpu in (0, 1) * 4]
    assert len(cp.launch_log) == 8 * len(STEPS)
    assert len({entry.stream for entry in cp.launch_log} - {0}) == 6
    assert set(cp.sync_log) == {"event"}


def test_a_download_that_forgets_to_wait_is_caught(simulator, monkeypatch, rng):
    simulator()
    monkeypatch.setattr(streaming._InFlightBatch, "wait", lambda self: None)
    image = noise(rng, (9, 11), "u1")
    (result,) = Pipeline(STEPS).map([image])
    assert not np.array_equal(result, by_scipy(image))


def test_a_stack_that_does_not_fit_is_done_image_by_image(simulator, rng):
    simulator(memory=6000)
    images = noise(rng, (8, 20, 25), "u1")
    assert_same(np.stack(list(Pipeline(STEPS).map(images))), np.stack(list(map(by_scipy, images))))


@pytest.fixture
def disc():
    inside = np.pad(gpufilt.masks.disk(5), 6)[..., None]
    return Image(
        np.where(inside, [255, 0, 0, 255], [0, 255, 0, 0]).astype("u1"), -1, "rgb", alpha=True
    )


@pytest.mark.parametrize(
    "step", ["gaussian:2", "mean:5", "motion_blur:7:30", "fog:2", "tilt_shift:2"]
)
def test_a_red_disc_on_transparent_green_stays_red(device, disc, step):
    (result,) = Pipeline([step]).map([disc], device)
    visible = result.array[..., 3] > 0
    assert (result.array[visible][:, :3] == (255, 0, 0)).all()
    assert_accurate(result.array[..., 3], Pipeline([step])(disc.array[..., 3].astype(float)), 255)


@pytest.mark.parametrize(
    "step",
    [
        "sobel:1",
        "canny:50:150",
        "gaussian:1:order=0,1",
        "laplacian:combine=max",
        "morphological_gradient",
        "emboss",
    ],
)
def test_edge_filters_leave_alpha_alone(disc, step):
    disc.array[:, 12:, 0] //= 4
    result = Pipeline([step])(disc).array
    assert_same(
        result[..., -1] == (1 if result.dtype.kind == "f" else 255), disc.array[..., 3] == 255
    )
    assert result[..., :-1].any()


@pytest.mark.usefixtures("_without_fixed_point")
def test_the_fourth_ink_is_no_alpha(disc):
    inks = disc.replace(color="cmyk", alpha=False)
    assert_accurate(
        Pipeline(["gaussian:2"])(inks).array,
        ndimage.gaussian_filter(inks.array.astype(float), (2, 2, 0)),
        255,
    )


@pytest.mark.parametrize(
    ("pages", "size"), [(None, (1, 1, 3, 3)), ("volume", (1, 3, 3, 3)), ("time", (3, 1, 1, 1))]
)
def test_pages(rng, pages, size):
    image = Image(noise(rng, (4, 5, 6, 3), "u1"), None, "gray", page_axes="TZ")
    assert_same(
        Pipeline(["median:3"])(image, pages=pages).array, ndimage.median_filter(image.array, size)
    )
