"""The host's time for a call on a GPU, beside CuPy's and cupyx's: python -m bench.gpu_host [--seed N].

The real CuPy runs on tests/hostgpu with nothing executed, so these are timings of Python and of the
driver's interface. They say nothing of a kernel's own time.
"""

import argparse
import functools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

import gpufilt as gf
from bench.first_calls import drawn_shapes, seconds_of
from bench.rows import Rng
from gpufilt._calls.entry import CATALOGUE
from gpufilt._calls.samples import drawn_arguments
from tests import hostgpu

cupy = hostgpu.install()
from cupyx.scipy import ndimage  # noqa: E402 - CuPy must first be given its driver.

Filter = Callable[[Any, float], Any]  # Of an image, and a number from 0 to 1.
_LUMA, _WEIGHTS = cupy.asarray([0.299, 0.587, 0.114], "f4"), cupy.ones((5, 5), "f4")


def _local_contrast(blur: Callable[..., Any], image: Any, draw: float) -> Any:
    detail = image - blur(image, 0.5 + 1.5 * draw)
    return detail / (np.sqrt(blur(detail * detail, 0.5 + 1.5 * draw)) + 0.01)


PAIRS: dict[str, tuple[Filter, Filter]] = {
    "gaussian, one sigma": (
        lambda x, _: gf.gaussian(x, 2),
        lambda x, _: ndimage.gaussian_filter(x, 2),
    ),
    "gaussian, new sigmas": (
        lambda x, u: gf.gaussian(x, 0.5 + 1.5 * u),
        lambda x, u: ndimage.gaussian_filter(x, 0.5 + 1.5 * u),
    ),
    "median": (lambda x, _: gf.median(x, 3), lambda x, _: ndimage.median_filter(x, 3)),
    "mean": (lambda x, _: gf.mean(x, 5), lambda x, _: ndimage.uniform_filter(x, 5)),
    "opening": (lambda x, _: gf.opening(x, 5), lambda x, _: ndimage.grey_opening(x, 5)),
    "ndimage.sobel": (lambda x, _: gf.ndimage.sobel(x), lambda x, _: ndimage.sobel(x)),
    "ndimage.correlate": (
        lambda x, _: gf.ndimage.correlate(x, _WEIGHTS),
        lambda x, _: ndimage.correlate(x, _WEIGHTS),
    ),
    "to_gray": (lambda x, _: gf.to_gray(x), lambda x, _: (x * _LUMA).sum(-1)),
    "a fused function": (
        gf.fuse(functools.partial(_local_contrast, gf.gaussian)),
        functools.partial(_local_contrast, ndimage.gaussian_filter),
    ),
}


def _images(rng: Rng, name: str) -> list[Any]:
    channels = (3,) if name == "to_gray" else ()
    return [cupy.empty((*shape, *channels), "f4") for shape in drawn_shapes(rng, 100)]


def _first_and_next(*sides: Sequence[Callable[[], Any]]) -> list[list[float]]:
    """Median microseconds, which leaves out the few calls that compile. The sides take turns."""
    times = [
        [(seconds_of(call), seconds_of(call)) for call in turn] for turn in zip(*sides, strict=True)
    ]
    return (1e6 * np.median(times, 0)).tolist()  # type: ignore[no-any-return]


def beside_cupy(rng: Rng, only: str) -> Iterator[str]:
    """Each time, and its share of the peer's."""
    yield "| call | a new size, µs | of the peer's | repeated, µs | of the peer's |\n|---|---|---|---|---|"
    for name in (name for name in PAIRS if re.search(only, name)):
        given = list(zip(_images(rng, name), rng.random(100).tolist(), strict=True))
        calls = ([functools.partial(side, *each) for each in given] for side in PAIRS[name])
        ours, theirs = _first_and_next(*calls)
        cells = (
            f"{a:.0f} | {a / b:.2f}{' MISSED' if a > b else ''}"
            for a, b in zip(ours, theirs, strict=True)
        )
        yield f"| {name} | {' | '.join(cells)} |"


def catalogue(rng: Rng, only: str) -> Iterator[str]:
    """The filters that take one image, with new sizes and numbers."""
    yield "| filter | new, µs | repeated, µs |\n|---|---|---|"
    for name, entry in CATALOGUE.items():
        if entry.images == 1 and re.search(only, name):
            calls = [
                functools.partial(
                    entry.function, x, axes=(0, 1), **drawn_arguments(name, (0, 1), rng)
                )
                for x in _images(rng, name)[:30]
            ]
            ((first, repeated),) = _first_and_next(calls)
            yield f"| {name} | {first:.0f} | {repeated:.0f} |"


def main() -> None:
    """Print the tables in Markdown."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="a pattern for the rows' names")
    parser.add_argument("--catalogue", action="store_true", help="compiles every filter's kernels")
    options = parser.parse_args()
    table = catalogue if options.catalogue else beside_cupy
    with hostgpu.dry():
        for line in table(np.random.default_rng(options.seed), options.only):
            print(line, flush=True)


if __name__ == "__main__":
    main()
