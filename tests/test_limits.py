"""Absurd parameters, in a process with 2 GB of address space and a deadline for the lot."""

import sys

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import gpufilt
from gpufilt._calls.entry import CATALOGUE
from gpufilt._jobs import checking
from gpufilt._jobs.usage import UsageError
from gpufilt._pipeline import parsing
from gpufilt._pipeline.chain import Chain
from tests.processes import python

CAPPED = """
    import resource
    resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))
    import inspect, numpy as np, gpufilt
"""
ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1", "GPUFILT_THREADS": "2"}
capped = pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")


@capped
def test_absurd_numbers_are_refused_by_name_or_answered():
    script = """
    from gpufilt._calls.entry import CATALOGUE
    from gpufilt._calls.samples import sample_call
    image, refused = np.arange(400, dtype="f4").reshape(20, 20), 0
    for name, entry in CATALOGUE.items():
        for key in list(inspect.signature(entry.function).parameters)[entry.images or 1 :]:
            for value in [-1, float("nan"), float("inf"), 1e9, 10**9, -(10**9), 10**400] if key != "axes" else []:
                try:
                    sample_call(name, image, (0, 1), **{key: value})
                except (ValueError, TypeError) as error:
                    assert key.split("_")[-1] in str(error) or key in ("feather", "low"), (name, key, error)
                    refused += 1
    for name in set(gpufilt.masks.__all__) - {"compose", "separate"}:
        for value in [-1, float("nan"), 10**9]:
            try:
                getattr(gpufilt.masks, name)(value)
            except (ValueError, TypeError):
                continue
            raise AssertionError((name, value))
    print(refused)
    """
    assert int(python(CAPPED + script, timeout=60, **ENVIRONMENT)) > 2000


@capped
def test_the_largest_windows_that_are_allowed_are_answered():
    script = """
    image = np.arange(400.0).reshape(20, 20)
    assert np.allclose(gpufilt.gaussian(image, 1e5), image.mean(), rtol=1e-3)
    assert np.allclose(gpufilt.mean(image, 10**6, mode="wrap"), image.mean())
    assert (gpufilt.dilate(image, 10**6, iterations=10**4) == 399).all()
    assert (gpufilt.median(image, 2000, mode="wrap") == 200).all()
    assert gpufilt.mean(image, 10**6, mode="valid").shape == (0, 0)
    assert gpufilt.thin(image > 0, max_iterations=10**9).any()
    """
    assert python(CAPPED + script, timeout=60, **ENVIRONMENT) == ""


@capped
def test_a_failed_allocation_is_a_memory_error():
    script = """
    def fails(call):
        try:
            call()
        except MemoryError:
            return True
    image, out = np.zeros((4000, 4000)), np.empty((4000, 4000))
    print(fails(lambda: gpufilt.gaussian(np.broadcast_to(0.0, (10**5, 10**5)), 1)))
    ballast = []
    while not fails(lambda: ballast.append(np.empty(50 << 20, "u1"))):
        pass
    ballast.pop()
    print(fails(lambda: gpufilt.median(image, 1001, out=out)))
    ballast.clear()
    print(gpufilt.median([1, 9, 2], 3))
    """
    assert python(CAPPED + script, **ENVIRONMENT).split("\n") == ["True", "True", "[1 2 2]"]


WORDS = sorted({p.name for name in CATALOGUE for p in parsing.settable(name)})
VALUES = [
    "0",
    "1",
    "3",
    "-2",
    "2.5",
    "1e9",
    "nan",
    "1,2",
    "1,2;3,4",
    "1;2,3",
    "[[1]]",
    "[{}]",
    "[",
    "disk(2)",
    "disk()",
    "line(x)",
    "wrap",
    "true",
    "none",
    "u1",
    "@",
    "",
]
fields = st.one_of(
    st.sampled_from(VALUES),
    st.builds("{}={}".format, st.sampled_from(WORDS), st.sampled_from(VALUES)),
    st.text(max_size=6),
)
steps = st.builds(
    lambda name, rest: ":".join([name, *rest]),
    st.sampled_from(sorted(CATALOGUE)),
    st.lists(fields, max_size=3),
)


@settings(max_examples=settings().max_examples * 20)
@given(st.one_of(steps, steps, st.text()))
@example("gaussian:__import__('os').getcwd()")
@example("correlate:" + "[" * 50_000)
@example("mean:" + "9" * 5000)
def test_any_text_gives_a_pipeline_or_a_usage_error(text):
    try:
        pipeline = gpufilt.Pipeline([text])
        checking.check_steps([text], Chain([text]))
    except (ValueError, OSError, UsageError) as error:
        message = str(error)
    else:
        message = repr(pipeline)
    assert 0 < len(message) < 1000


@pytest.mark.parametrize(
    ("text", "name", "arguments"),
    [
        ("gaussian:sigma=2,4:mode=wrap", "gaussian", {"sigma": (2, 4), "mode": "wrap"}),
        (" canny : 50 : 1.5e2 ", "canny", {"low": 50, "high": 150.0}),
        ("unsharp-mask:2:amount=.5", "unsharp_mask", {"sigma": 2, "amount": 0.5}),
        ("correlate:0,-1;1,0", "correlate", {"weights": [[0, -1], [1, 0]]}),
        ("correlate:[[1, 2]]", "correlate", {"weights": [[1, 2]]}),
        ("maximum:3:keep-color=True", "maximum", {"size": 3, "keep_color": True}),
        ("erode:footprint=cross(1)", "erode", {"footprint": [[0, 1, 0], [1, 1, 1], [0, 1, 0]]}),
    ],
)
def test_steps_are_read_as_written(text, name, arguments):
    np.testing.assert_equal(parsing.parse(text), (name, arguments))
