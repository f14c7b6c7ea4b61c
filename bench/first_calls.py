"""Calls that are each made once: python -m bench.first_calls [--seed N] [--only TEXT] [--tables ...].

A data set has sides from 220 to 500, and no size or real-valued parameter twice. Every cache starts
empty, so a row includes the planning of its first call.
"""

import argparse
import functools
import re
import statistics
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import cv2
import numpy as np

import gpufilt as gf
from bench.images import Image, of_shape
from bench.rows import Rng, blur, box, reductions
from gpufilt._base import caches
from gpufilt._calls.entry import CATALOGUE
from gpufilt._calls.samples import drawn_arguments, sample_images

Call = Callable[[], Any]
SIDES = 220, 500
MIRROR: dict[str, Any] = {"mode": "mirror"}  # OpenCV's default.


class Case(NamedTuple):
    """`ours` and `peer` take an image, and a number from 0 to 1 from which they make their parameters."""

    name: str
    ours: Callable[[Image, float], Any]
    peer: Callable[[Image, float], Any]
    target: float
    channels: int = 1
    dtype: str = "uint8"
    tolerance: float = 0.01  # As a share of the largest result.
    outliers: float = 0  # The share of values that may be beyond it.


def _sigma(draw: float) -> float:
    return 0.5 + 1.5 * draw


def _local_contrast(image: Any, sigma: float) -> Any:
    detail = image - gf.gaussian(image, sigma, **MIRROR)
    return detail / (np.sqrt(gf.gaussian(detail * detail, sigma, **MIRROR)) + 0.01)


def _opencv_local_contrast(image: Image, sigma: float) -> Any:
    detail = cv2.subtract(image, blur(image, sigma))
    return cv2.divide(detail, cv2.sqrt(blur(cv2.multiply(detail, detail), sigma)) + 0.01)


def _three_steps(image: Image, draw: float) -> Any:
    steps: list[Any] = [
        functools.partial(gf.median, size=3, mode="nearest"),
        functools.partial(gf.gaussian, sigma=_sigma(draw), **MIRROR),
        functools.partial(gf.sobel, axis=1, **MIRROR),
    ]
    return gf.Pipeline(steps)(image)


def _opencv_bilateral(image: Image, draw: float) -> Any:
    return cv2.bilateralFilter(image, 5, 20 + 40 * draw, 1 + draw)


_FUSED = gf.fuse(_local_contrast)
CASES = [
    Case(
        "to_gray",
        lambda x, _: gf.to_gray(x),
        lambda x, _: cv2.cvtColor(x, cv2.COLOR_RGB2GRAY),
        0.9,
        channels=3,
    ),
    Case(
        "threshold, Otsu's",
        lambda x, _: gf.threshold(x),
        lambda x, _: cv2.threshold(x, 0, 1, cv2.THRESH_OTSU)[1],
        1,
        outliers=0.01,
    ),
    Case(
        "clahe",
        lambda x, u: gf.clahe(x, 8, 1 + 3 * u),
        lambda x, u: cv2.createCLAHE(1 + 3 * u, (8, 8)).apply(x),
        1,
        tolerance=0.1,  # OpenCV pads an image that its tiles do not divide.
        outliers=0.02,
    ),
    Case(
        "sobel",
        lambda x, _: gf.sobel(x, 1, **MIRROR),
        lambda x, _: cv2.Sobel(x, cv2.CV_32F, 1, 0),
        1,
    ),
    Case(
        "opening",
        lambda x, _: gf.opening(x, 5),
        lambda x, _: cv2.morphologyEx(x, cv2.MORPH_OPEN, box(5)),
        1,
    ),
    Case(
        "median",
        lambda x, _: gf.median(x, 3, mode="nearest", channel_axis=-1),
        lambda x, _: cv2.medianBlur(x, 3),
        1,
        channels=3,
    ),
    Case(
        "local_threshold",
        lambda x, u: gf.local_threshold(x, 15, offset=2 + 8 * u, mode="nearest"),
        lambda x, u: cv2.adaptiveThreshold(x, 1, cv2.ADAPTIVE_THRESH_MEAN_C, 0, 15, 2 + 8 * u),
        1,
        outliers=0.05,  # OpenCV rounds the mean and the offset.
    ),
    Case(
        "gaussian_pyramid",
        lambda x, _: gf.gaussian_pyramid(x, 4, channel_axis=-1, **MIRROR)[-1],
        lambda x, _: reductions(x, 4)[-1],
        1,
        channels=3,
        tolerance=0.05,
    ),
    Case(
        "ndimage.gaussian_filter",
        lambda x, u: gf.ndimage.gaussian_filter(x, _sigma(u), **MIRROR),
        lambda x, u: blur(x, _sigma(u)),
        1,
        dtype="float32",
    ),
    Case(
        "mean",
        lambda x, _: gf.mean(x, 5, channel_axis=-1, **MIRROR),
        lambda x, _: cv2.blur(x, (5, 5)),
        1,
        channels=3,
    ),
    Case(
        "canny",
        lambda x, u: gf.canny(x, 40 + 40 * u, 120 + 80 * u, mode="nearest"),
        lambda x, u: cv2.Canny(x, 40 + 40 * u, 120 + 80 * u, L2gradient=True) > 0,
        1,
        outliers=0.001,
    ),
    Case(
        "a pipeline of three",
        _three_steps,
        lambda x, u: cv2.Sobel(blur(cv2.medianBlur(x, 3), _sigma(u)), cv2.CV_32F, 1, 0),
        1.5,
        tolerance=0.05,
    ),
    Case(
        "a fused function",
        lambda x, u: _FUSED(x, _sigma(u)),
        lambda x, u: _opencv_local_contrast(x, _sigma(u)),
        1.5,
        dtype="float32",
    ),
    Case(
        "gaussian",
        lambda x, u: gf.gaussian(x, _sigma(u), channel_axis=-1, **MIRROR),
        lambda x, u: blur(x, _sigma(u)),
        1.5,
        channels=3,
    ),
    Case(
        "unsharp_mask",
        lambda x, u: gf.unsharp_mask(x, _sigma(u), 0.5 + u, channel_axis=-1, **MIRROR),
        lambda x, u: cv2.addWeighted(x, 1.5 + u, blur(x, _sigma(u)), -0.5 - u, 0),
        1.5,
        channels=3,
        tolerance=0.02,
    ),
    Case(
        "bilateral",
        lambda x, u: gf.bilateral(x, 1 + u, 20 + 40 * u, radius=2, **MIRROR),
        _opencv_bilateral,
        1.2,
    ),
]


def drawn_shapes(rng: Rng, count: int) -> list[tuple[int, int]]:
    """No two are equal."""
    side = SIDES[1] - SIDES[0] + 1
    cells = rng.choice(side * side, count, replace=False).tolist()
    return [(SIDES[0] + cell // side, SIDES[0] + cell % side) for cell in cells]


def data_set(rng: Rng, count: int, channels: int, dtype: str) -> list[Image]:
    """Crops of one photograph."""
    whole = of_shape((SIDES[1], SIDES[1], channels)[: 3 if channels > 1 else 2], dtype)
    return [whole[:height, :width].copy() for height, width in drawn_shapes(rng, count)]


def seconds_of(call: Call) -> float:
    """For one call."""
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def _check(case: Case, image: Image) -> None:
    ours, theirs = (np.asarray(side(image, 0.5), "f4") for side in (case.ours, case.peer))
    share = np.mean(np.abs(ours - theirs) > case.tolerance * np.abs(ours).max())
    if share > case.outliers:
        raise SystemExit(f"{case.name}: OpenCV differs in {share:.2%} of the values")


def _against_opencv(case: Case, images: Sequence[Image], draws: Sequence[float]) -> float:
    """The ratio of the totals. The two take turns to go first, and so to fetch the image."""
    caches.clear_all()
    totals = {case.ours: 0.0, case.peer: 0.0}
    for index, (image, draw) in enumerate(zip(images, draws, strict=True)):
        for side in (case.ours, case.peer) if index % 2 else (case.peer, case.ours):
            totals[side] += seconds_of(functools.partial(side, image, draw))
    return totals[case.peer] / totals[case.ours]


def _rng_for(options: argparse.Namespace, name: str) -> Rng:
    return np.random.default_rng([options.seed, zlib.crc32(name.encode())])


def opencv_table(options: argparse.Namespace) -> Iterator[str]:
    """Each ratio is the median of three rounds."""
    yield "| call | image | one thread | all threads | target |\n|---|---|---|---|---|"
    rows = []
    for case in (case for case in CASES if re.search(options.only, case.name)):
        rng = _rng_for(options, case.name)
        images = data_set(rng, options.count, case.channels, case.dtype)
        draws = rng.random(options.count).tolist()
        _check(case, images[0])
        ratios = []
        for threads in (1, None):
            gf.set_threads(threads)
            cv2.setNumThreads(gf.get_threads())
            ratios.append(statistics.median(_against_opencv(case, images, draws) for _ in range(3)))
        rows.append(ratios)
        shown = (f"{ratio:.2f}x{' MISSED' if ratio < case.target else ''}" for ratio in ratios)
        kind = f"{'RGB' if case.channels == 3 else 'grey'} {case.dtype}"
        yield f"| {case.name} | {kind} | {' | '.join(shown)} | {case.target}x |"
    means = (f"{statistics.geometric_mean(column):.2f}x" for column in zip(*rows, strict=True))
    yield f"| geometric mean | | {' | '.join(means)} | 1.5x |"


def _upside_down(image: Any) -> Any:
    return list(map(_upside_down, image)) if isinstance(image, list) else image[::-1].copy()


def beyond_a_repeat(calls: Sequence[functools.partial[Any]]) -> float:
    """The median microseconds by which a call's first time exceeds its next.

    The two have their own pixels, fresh in the cache. On the same ones the processor would remember
    each branch.
    """
    extras = []
    for call in calls:
        turned = list(map(_upside_down, call.args))
        first = seconds_of(functools.partial(call.func, *turned, **call.keywords))
        upright = list(map(_upside_down, turned))
        extras.append(first - seconds_of(functools.partial(call.func, *upright, **call.keywords)))
    return 1e6 * statistics.median(extras)


def catalogue_calls(
    name: str, rng: Rng, images: Sequence[Any], *, with_new_numbers: bool
) -> list[functools.partial[Any]]:
    """A call of a filter on each image."""
    function, calls = CATALOGUE[name].function, []
    arguments = drawn_arguments(name, (0, 1), rng)
    for image in images:
        if with_new_numbers:
            arguments = drawn_arguments(name, (0, 1), rng)
        given = sample_images(name, image, (0, 1))
        calls.append(functools.partial(function, *given, axes=(0, 1), **arguments))
    return calls


def catalogue_table(options: argparse.Namespace) -> Iterator[str]:
    """On thin strips, whose pixels take too little time to hide the planning."""
    yield "| filter | a new size, µs | new numbers too, µs |\n|---|---|---|"
    gf.set_threads(1)
    rows = []
    for name in (name for name in CATALOGUE if re.search(options.only, name)):
        rng, row = _rng_for(options, name), []
        for with_new_numbers in (False, True):
            caches.clear_all()
            images = data_set(rng, 60, 3 if name == "to_gray" else 1, "uint8")
            strips = [image[: len(image) // 12].copy() for image in images]
            calls = catalogue_calls(name, rng, strips, with_new_numbers=with_new_numbers)
            row.append(beyond_a_repeat(calls))
        rows.append(row)
        limits = zip(row, (10, 40), strict=True)
        shown = (f"{extra:.0f}{' MISSED' if extra > most else ''}" for extra, most in limits)
        yield f"| {name} | {' | '.join(shown)} |"
    medians = (f"{statistics.median(column):.0f}" for column in zip(*rows, strict=True))
    yield f"| median | {' | '.join(medians)} |"


def _fifteen_operations(image: Any, sigma: float) -> Any:
    detail = image - gf.gaussian(image, sigma)
    contrast = detail / (np.sqrt(gf.gaussian(detail * detail, sigma)) + 0.01)
    return np.where(abs(contrast) > 0.5, np.tanh(contrast * 2), gf.median(image, 3) * 0.5 - 1)


def _two_hundred_steps(image: Any) -> Any:
    for _ in range(200):
        image = image + 0.2 * gf.laplacian(image)
    return image


def _median_seconds(call: Call, count: int) -> float:
    return statistics.median(seconds_of(call) for _ in range(count))


def tracing_table(options: argparse.Namespace) -> Iterator[str]:
    """Fused functions and `each`."""
    yield "| call | cost | target |\n|---|---|---|"
    gf.set_threads(1)
    rng, tiny = _rng_for(options, "tracing"), of_shape((5, 5), "float32")
    seconds = _median_seconds(functools.partial(gf.fuse(_fifteen_operations), tiny, 0.5), 500)
    yield f"| a fused function on 5 x 5 pixels | {1e6 * seconds / 15:.1f} µs an operation | 5 |"
    image = data_set(rng, 1, 1, "float32")[0]
    fused, plain = (
        _median_seconds(functools.partial(function, image), 7)
        for function in (gf.fuse(_two_hundred_steps), _two_hundred_steps)
    )
    yield f"| a fused loop of 200 steps | {fused / plain:.2f} times the plain loop | under 1 |"
    batch = of_shape((256, 24, 80), "uint8")

    def with_sigmas(sigmas: Any) -> Any:
        return gf.gaussian(batch, gf.each(sigmas), axes=(1, 2))

    drawn = [functools.partial(with_sigmas, rng.uniform(0.5, 2, 256)) for _ in range(15)]
    shared = _median_seconds(lambda: gf.gaussian(batch, 1.25, axes=(1, 2)), 15)
    extra = statistics.median(map(seconds_of, drawn)) - shared
    yield f"| `each` with 256 new sigmas | {1000 * extra:.2f} ms beyond one sigma for all | 1 |"


TABLES = {"opencv": opencv_table, "catalogue": catalogue_table, "tracing": tracing_table}


def main() -> None:
    """Print the tables in Markdown."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=300, help="pictures in a data set")
    parser.add_argument("--only", default="", help="a pattern for the rows' names")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    options = parser.parse_args()
    for name in options.tables:
        for line in TABLES[name](options):
            print(line, flush=True)
        print()


if __name__ == "__main__":
    main()
