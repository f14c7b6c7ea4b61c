"""The rules that every filter follows, checked for each filter of the catalogue."""

import inspect
import pickle

import numpy as np
import PIL.Image
import pytest

import gpufilt
from gpufilt._calls.entry import CATALOGUE
from gpufilt._calls.request import Request
from gpufilt._calls.samples import sample_arguments, sample_call
from gpufilt._cli.agreement import disagreement
from tests.reference import TYPES, assert_same, noise


def parameters(name):
    return inspect.signature(CATALOGUE[name].function).parameters


every_filter = pytest.mark.parametrize("name", CATALOGUE)
with_out = pytest.mark.parametrize(
    "name", [name for name in CATALOGUE if "out" in parameters(name)]
)


def run(gf, name, image, axes=(0, 1), **options):
    moved = gf.move(image)
    return gf.back(sample_call(name, moved, axes, **options), moved)


def portable(name, image, axes=(0, 1), **options):
    with gpufilt.use_engine("portable"):
        return sample_call(name, image, axes, **options)


def as_list(result):
    return list(result) if isinstance(result, list | tuple) else [result]


@every_filter
def test_engines_agree_in_every_mode(gf, rng, name):
    image = rng.integers(0, 256, (13, 15)).astype("f4")
    modes = ["reflect", "mirror", "nearest", "wrap", "constant", "shrink", "valid", "frame"]
    for options in (
        [{"mode": mode, "cval": 1} for mode in modes] if "mode" in parameters(name) else [{}]
    ):
        try:
            expected = portable(name, image, **options)
        except ValueError:
            assert options["mode"] in ("shrink", "valid", "frame")
            with pytest.raises(ValueError, match="mode"):
                run(gf, name, image, **options)
        else:
            assert disagreement(run(gf, name, image, **options), expected, image) is None


@every_filter
def test_every_type_agrees_with_the_portable_engine(cpu, rng, name):
    for dtype in TYPES:
        image = rng.integers(0, 2 if dtype.kind == "b" else 128, (9, 11)).astype(dtype)
        assert disagreement(run(cpu, name, image), portable(name, image), image) is None


@every_filter
def test_a_batch_equals_its_images_one_by_one(gf, rng, name):
    images = rng.integers(0, 256, (9, 2, 10)).astype("u1")
    together = as_list(run(gf, name, images, (0, 2)))
    for index in range(2):
        alone = as_list(portable(name, images[:, index]))
        assert disagreement([part[..., index, :] for part in together], alone, images) is None


@every_filter
def test_a_repeated_call_answers_for_its_own_image(gf, rng, name):
    volume = (
        {"axes": (0, 1, 2)}
        if name in ("gaussian", "unsharp_mask", "gradient_magnitude", "mean")
        else {}
    )
    variants = [
        {},
        *([{"mode": "shrink"}] if name in ("median", "mean") else []),
        *(
            [{"nan_policy": "omit"}]
            * ({"nan_policy", "weights"} & {*parameters(name)} == {"nan_policy"})
        ),
    ]
    for options in variants:
        for repeat in range(2):
            image = rng.integers(0, 256, (7, 8, 2)).astype("f4")
            image[3, 3] = np.nan if repeat and options else 0
            assert (
                disagreement(
                    run(gf, name, image, **volume, **options),
                    portable(name, image, **volume, **options),
                    image,
                )
                is None
            )


def test_a_repeated_call_is_not_planned_again_but_is_told_from_a_like_one(cpu, monkeypatch):
    image, weights = np.arange(12.0).reshape(3, 4), np.ones((2, 2))
    first = cpu.median(image, 3), cpu.correlate(image, weights)
    weights[:] = 2
    assert_same(cpu.correlate(image, weights), 2 * first[1])
    with pytest.raises(TypeError, match="size"):
        cpu.median(image, 3.0)
    monkeypatch.delattr(Request, "run")
    assert_same(cpu.median(image + 1, 3), first[0] + 1)


def awkward_copies(image, folder):
    """The same values, in every layout that memory can have."""
    unaligned = np.empty(image.nbytes + 1, "u1")[1:].view(image.dtype).reshape(image.shape)
    unaligned[...] = image
    padded_rows = np.zeros(len(image), [("row", image.dtype, image.shape[1:]), ("gap", "u1")])
    padded_rows["row"] = image
    np.save(folder / "image.npy", image)
    yield from (unaligned, padded_rows["row"], np.load(folder / "image.npy", mmap_mode="r"))
    yield from (
        np.asfortranarray(image),
        image[::-1, ::-1].copy()[::-1, ::-1],
        image[::-1].copy()[::-1],
    )
    yield from (np.repeat(image, 2, axis=1)[:, ::2], np.pad(image, 3)[3:-3, 3:-3])
    yield image.astype(image.dtype.newbyteorder())


@every_filter
def test_any_layout_gives_the_result_of_a_clean_copy_and_is_left_alone(gf, rng, tmp_path, name):
    image = rng.integers(0, 256, (9, 11)).astype("f4")
    expected = as_list(run(gf, name, image))
    for view in awkward_copies(image, tmp_path) if gf.name != "portable-strict" else [image.copy()]:
        view.flags.writeable = False
        for result, wanted in zip(as_list(run(gf, name, view)), expected, strict=True):
            assert_same(result, wanted)
            assert not np.shares_memory(result, view)
        np.testing.assert_array_equal(view, image)
    stripes = np.broadcast_to(image[0], image.shape)
    assert (
        disagreement(run(gf, name, stripes), run(gf, name, stripes.copy()), image, exact=True)
        is None
    )


@every_filter
def test_empty_and_single_pixel_images(gf, name):
    for shape in [(0, 4, 5), (2, 0, 0)] + [(2, 0, 5)] * (name != "pad"):
        options = {"width": 0} if name == "pad" else {}
        assert all(
            part.size == 0
            for part in as_list(run(gf, name, np.ones(shape, "u1"), (1, 2), **options))
        )
    pixel = np.full((1, 1), 7, "u1")
    assert disagreement(run(gf, name, pixel), portable(name, pixel), pixel) is None


@with_out
def test_out_may_be_anywhere(gf, rng, name):
    image = rng.integers(0, 256, (9, 11)).astype("f4")
    expected = run(gf, name, image, dtype=gf.move(image).dtype)
    shape = expected.shape
    targets = [
        gf.move(np.zeros(shape, "f4")),
        gf.move(np.zeros((*shape[:-1], 2 * shape[-1]), "f4"))[..., ::2],
    ]
    pairs = [(gf.move(image), target) for target in targets]
    if shape == image.shape:
        own, both = gf.move(image.copy()), gf.move(np.pad(image, [(0, 1), (0, 0)]))
        pairs += [(own, own), (both[:-1, :], both[1:, :])]
    for source, out in pairs:
        assert sample_call(name, source, (0, 1), out=out) is out
        assert_same(gpufilt.to_numpy(out), expected)


@with_out
def test_a_bad_out_is_refused_and_untouched(name):
    image, out = np.ones((9, 11), "f4"), np.full((3, 3), 5, "f4")
    with pytest.raises(ValueError, match="out must have the result's shape"):
        sample_call(name, image, (0, 1), out=out)
    with pytest.raises(ValueError, match="read-only"):
        sample_call(name, image, (0, 1), out=np.broadcast_to(np.float32(0), image.shape))
    with pytest.raises(ValueError, match="differs from the type of out"):
        sample_call(name, image, (0, 1), out=out, dtype="f8")
    with pytest.raises(TypeError, match="out must be"):
        sample_call(name, image, (0, 1), out=[0])
    assert (out == 5).all()


@every_filter
def test_each_bad_argument_is_named(name):
    image = np.ones((9, 11), "f4")
    for key in list(parameters(name))[CATALOGUE[name].images or 1 :]:
        base = {"size": None} if key == "footprint" and "size" in parameters(name) else {}
        base |= {"channel_axis": None}
        for value in ["nonsense", object(), 1j, [[["nonsense"]]]]:
            with pytest.raises((ValueError, TypeError), match=key):
                CATALOGUE[name].function(
                    *([image] * CATALOGUE[name].images or [[image]]),
                    **sample_arguments(name, (0, 1)) | base | {key: value},
                )
    with pytest.raises(TypeError, match="Did you mean 'channel_axis'"):
        sample_call(name, image, (0, 1), chanel_axis=0)


@pytest.mark.parametrize(
    "name",
    [
        n
        for n, e in CATALOGUE.items()
        if e.images
        and "weights" not in parameters(n)
        and n not in ("normalize", "richardson_lucy", "to_gray")
    ],
)
def test_colours_are_not_mixed_by_accident(name):
    with pytest.raises(ValueError, match=r"channel_axis=-1.*axes=\(0, 1, 2\)"):
        CATALOGUE[name].function(
            *[np.ones((5, 5, 3))] * CATALOGUE[name].images, **sample_arguments(name, (0, 1))
        )


def test_per_axis_arguments_say_enough_about_colour():
    assert gpufilt.gaussian(np.ones((5, 5, 3)), (1, 1, 0)).shape == (5, 5, 3)


@every_filter
def test_masked_arrays_are_honoured_or_refused_and_complex_ones_refused(name):
    masked = np.ma.masked_equal(np.eye(5), 1)
    if CATALOGUE[name].takes_mask:
        options = {"weights": np.ones((3, 3))[: 2 if "separable" in name else 3]}
        options = options if "weights" in parameters(name) else {}
        assert sample_call(name, masked, (0, 1), **options).mask.diagonal().all()
    else:
        with pytest.raises(TypeError, match="masked array"):
            sample_call(name, masked, (0, 1))
    with pytest.raises(TypeError, match="complex128"):
        sample_call(name, np.ones((5, 5), complex), (0, 1))


@every_filter
def test_filters_pickle_by_their_public_name(name):
    pickled = pickle.dumps(CATALOGUE[name].function)
    assert b"gpufilt._" not in pickled
    assert pickle.loads(pickled) is CATALOGUE[name].function


def test_lists_scalars_and_pillow_images_count_as_numpy(rng):
    image = noise(rng, (6, 7), "u1")
    assert_same(gpufilt.median(PIL.Image.fromarray(image), 3), gpufilt.median(image, 3))
    assert_same(gpufilt.mean(PIL.Image.new("1", (3, 2), 1), 3), np.ones((2, 3), "f4"))
    assert_same(gpufilt.gaussian(np.float32(3), 2), np.array(3, "f4"))
    assert gpufilt.median([[1, 9, 2]], 3).tolist() == [[1, 2, 2]]
    with pytest.raises(ValueError, match="palette"):
        gpufilt.median(PIL.Image.new("P", (3, 3)), 3)
    with pytest.raises(ValueError, match="regular array"):
        gpufilt.median([[1, 2], [3]], 3)
