"""Fused calls beside Halide, on one thread: python -m bench.fused [--seed N] [--only TEXT].

Halide compiles each pipeline for this machine. Its stages are line-buffered by hand, and the best of
several schedules counts. Its input is padded beforehand, so it has no borders to mind.
So it shows about what the executor could reach.
"""

import argparse
import functools
import math
import re
import statistics
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import halide as hl
import numpy as np

import gpufilt as gf
from bench.images import Image, of_shape
from gpufilt._base.timing import interleaved_medians, wall_seconds

# A strip's width, and the rows that share their loads.
_SCHEDULES = (256, 1), (1024, 1), (4096, 1), (512, 4), (4096, 4)
_EDGE = 40  # Is not compared, since each of our stages has its own border.
_PADDING = 160
_TARGET, _LEAST = 0.85, 0.6
X, Y = hl.Var("x"), hl.Var("y")
Pixels = Callable[[Any, Any], Any]  # From x and y to an expression.


class Stages:
    """Writes a Halide pipeline. What is `kept` gets a buffer of lines, and the rest is inlined."""

    def __init__(self) -> None:
        self.buffered: list[Any] = []

    def kept(self, value: Any) -> Pixels:
        """An expression of X and Y."""
        stage = hl.Func()
        stage[X, Y] = value
        self.buffered.append(stage)
        return lambda x, y: stage[x, y]

    def separable(self, image: Pixels, reach: int, join: Callable[[list[Any]], Any]) -> Any:
        """Down, and then across."""
        offsets = range(-reach, reach + 1)
        down = self.kept(join([image(X, Y + i) for i in offsets]))
        return join([down(X + i, Y) for i in offsets])

    def gaussian(self, image: Pixels, sigma: float) -> Any:
        """With the taps on either side added first."""
        reach = int(4 * sigma + 0.5)
        bell = np.exp(-0.5 * (np.arange(reach + 1) / sigma) ** 2)
        weights = [hl.f32(w) for w in (bell / (2 * bell.sum() - 1)).tolist()]

        def join(taps: list[Any]) -> Any:
            pairs = (weights[i] * (taps[reach - i] + taps[reach + i]) for i in range(1, reach + 1))
            return sum(pairs, weights[0] * taps[reach])

        return self.separable(image, reach, join)

    def mean(self, image: Pixels, size: int) -> Any:
        """Of a box."""
        return self.separable(image, size // 2, _total) * hl.f32(1 / size**2)

    def extreme(self, image: Pixels, size: int, choose: Any) -> Any:
        """Of a box, by `hl.min` or `hl.max`."""
        return self.separable(image, size // 2, functools.partial(functools.reduce, choose))


def _total(terms: Sequence[Any]) -> Any:
    return sum(terms[1:], terms[0])


def _sobels(image: Pixels) -> tuple[Any, Any]:
    across = [image(X + 1, Y + i) - image(X - 1, Y + i) for i in (-1, 0, 1)]
    down = [image(X + i, Y + 1) - image(X + i, Y - 1) for i in (-1, 0, 1)]
    return across[0] + 2 * across[1] + across[2], down[0] + 2 * down[1] + down[2]


@gf.fuse
def _harris(image: Any) -> Any:
    dx, dy = gf.sobel(image, 1), gf.sobel(image, 0)
    xx, xy, yy = gf.mean(dx * dx, 3), gf.mean(dx * dy, 3), gf.mean(dy * dy, 3)
    return xx * yy - xy * xy - 0.04 * (xx + yy) ** 2


def _halide_harris(stages: Stages, image: Pixels) -> Any:
    dx, dy = map(stages.kept, _sobels(image))

    def mean(a: Pixels, b: Pixels) -> Any:
        places = [(X + i, Y + j) for j in (-1, 0, 1) for i in (-1, 0, 1)]
        return _total([a(*at) * b(*at) for at in places]) * hl.f32(1 / 9)

    xx, xy, yy = mean(dx, dx), mean(dx, dy), mean(dy, dy)
    return xx * yy - xy * xy - hl.f32(0.04) * (xx + yy) * (xx + yy)


def _halide_guided(stages: Stages, image: Pixels) -> Any:
    mean = stages.kept(stages.mean(image, 9))
    squares = stages.mean(lambda x, y: image(x, y) * image(x, y), 9)
    variance = squares - mean(X, Y) * mean(X, Y)
    slope = stages.kept(variance / (variance + hl.f32(0.01)))
    offset = stages.kept(mean(X, Y) - slope(X, Y) * mean(X, Y))
    return stages.mean(slope, 9) * image(X, Y) + stages.mean(offset, 9)


def _halide_magnitude(stages: Stages, image: Pixels) -> Any:
    dx, dy = _sobels(image)
    return hl.sqrt(dx * dx + dy * dy)


@gf.fuse
def _local_contrast(image: Any) -> Any:
    detail = image - gf.gaussian(image, 2)
    return detail / (np.sqrt(gf.gaussian(detail * detail, 2)) + 0.01)


def _halide_contrast(stages: Stages, image: Pixels) -> Any:
    detail = stages.kept(image(X, Y) - stages.gaussian(image, 2))
    squares = stages.kept(detail(X, Y) * detail(X, Y))
    return detail(X, Y) / (hl.sqrt(stages.gaussian(squares, 2)) + hl.f32(0.01))


@gf.fuse
def _diffusion(image: Any) -> Any:
    for _ in range(4):
        image = image + 0.2 * gf.laplacian(image)
    return image


def _halide_diffusion(stages: Stages, image: Pixels) -> Any:
    for step in range(4):
        around = image(X - 1, Y) + image(X + 1, Y) + image(X, Y - 1) + image(X, Y + 1)
        value = image(X, Y) + hl.f32(0.2) * (around - 4 * image(X, Y))
        if step < 3:
            image = stages.kept(value)
    return value


@gf.fuse
def _edges(image: Any) -> Any:
    return gf.gradient_magnitude(gf.gaussian(image, 1)) > 0.1


def _halide_edges(stages: Stages, image: Pixels) -> Any:
    return _halide_magnitude(stages, stages.kept(stages.gaussian(image, 1))) > hl.f32(0.1)


@gf.fuse
def _coring(image: Any) -> Any:
    detail = image - gf.gaussian(image, 1)
    return np.where(abs(detail) > 0.02, image + 1.5 * detail, image)


def _halide_coring(stages: Stages, image: Pixels) -> Any:
    detail = image(X, Y) - stages.gaussian(image, 1)
    return hl.select(hl.abs(detail) > hl.f32(0.02), image(X, Y) + 1.5 * detail, image(X, Y))


def _halide_tophat(stages: Stages, image: Pixels) -> Any:
    eroded = stages.kept(stages.extreme(image, 5, hl.min))
    return image(X, Y) - stages.extreme(eroded, 5, hl.max)


class Case(NamedTuple):
    """`peer` gives the result at X and Y."""

    name: str
    dtype: str
    ours: Callable[[Image], Any]
    peer: Callable[[Stages, Pixels], Any]


CASES = [
    Case("Harris corners", "float32", _harris, _halide_harris),
    Case(
        "morphological gradient 3",
        "uint8",
        lambda x: gf.morphological_gradient(x, 3),
        lambda stages, x: stages.extreme(x, 3, hl.max) - stages.extreme(x, 3, hl.min),
    ),
    Case("guided 9", "float32", lambda x: gf.guided(x, 9, 0.01), _halide_guided),
    Case(
        "Sobel to int16",
        "uint8",
        lambda x: gf.sobel(x, 1, dtype="int16"),
        lambda _, image: _sobels(lambda x, y: hl.i16(image(x, y)))[0],
    ),
    Case("gradient magnitude", "float32", gf.gradient_magnitude, _halide_magnitude),
    Case("local contrast", "float32", _local_contrast, _halide_contrast),
    Case("four steps of diffusion", "float32", _diffusion, _halide_diffusion),
    Case("thresholded edges", "float32", _edges, _halide_edges),
    Case("sharpening above the noise", "float32", _coring, _halide_coring),
    Case("top-hat 5", "uint8", lambda x: gf.white_tophat(x, 5), _halide_tophat),
]


def _compiled(
    case: Case, padded: Image, result: Image, strip: int, rows: int
) -> Callable[[], Image]:
    given, stages = hl.ImageParam(hl.Buffer(padded).type(), 2), Stages()
    output = hl.Func()
    output[X, Y] = case.peer(stages, lambda x, y: given[x + _PADDING, y + _PADDING])
    target = hl.get_jit_target_from_environment()
    lanes = target.natural_vector_size(given.type())
    strips, row, lane = hl.Var("strips"), hl.Var("row"), hl.Var("lane")
    output.split(X, strips, X, min(strip, result.shape[1] // lanes * lanes))
    output.reorder(X, Y, strips)
    for stage in (output, *stages.buffered):
        stage.split(X, X, lane, lanes).split(Y, Y, row, rows)
        stage.reorder(lane, row, X, Y).vectorize(lane).unroll(row)
    for stage in stages.buffered:
        stage.store_at(output, strips).compute_at(output, Y)
    compiled = output.compile_to_callable([given], target)

    def run() -> Image:
        out = np.empty_like(result)
        compiled(padded, out)
        return out

    return run


def _ratio(case: Case, image: Image, seconds: float) -> tuple[float, float]:
    """Our milliseconds, and Halide's time over ours."""
    ours = case.ours(image)
    padded = np.pad(image, _PADDING, "edge")
    peers = {str(each): _compiled(case, padded, ours, *each) for each in _SCHEDULES}
    for peer in peers.values():
        errors = np.abs(ours.astype("f4") - peer().astype("f4"))[_EDGE:-_EDGE, _EDGE:-_EDGE]
        if np.mean(errors > 0.002 * np.abs(ours).max()) > 0.001:
            raise SystemExit(f"{case.name}: Halide differs")
    trial = interleaved_medians(peers, seconds / 4, wall_seconds)
    runs = {"ours": lambda: case.ours(image), "peer": peers[min(trial, key=trial.__getitem__)]}
    times = interleaved_medians(runs, seconds, wall_seconds)
    return 1000 * times["ours"], times["peer"] / times["ours"]


def table(options: argparse.Namespace) -> Iterator[str]:
    """A row for each pipeline, on an image of 1 to 4 megapixels."""
    yield "| call | image | ms | Halide's time over ours |\n|---|---|---|---|"
    ratios = []
    for case in (case for case in CASES if re.search(options.only, case.name)):
        rng = np.random.default_rng([options.seed, zlib.crc32(case.name.encode())])
        pixels = rng.uniform(1e6, 4e6)
        height = int(math.sqrt(pixels * rng.uniform(0.55, 1)))
        image = of_shape((height, int(pixels / height)), case.dtype)
        milliseconds, ratio = _ratio(case, image, options.seconds)
        ratios.append(ratio)
        kind = f"{'x'.join(map(str, image.shape))} {case.dtype}"
        verdict = " MISSED" if ratio < _LEAST else ""
        yield f"| {case.name} | {kind} | {milliseconds:.3g} | {ratio:.2f}x{verdict} |"
    mean = statistics.geometric_mean(ratios)
    yield f"| geometric mean | | | {mean:.2f}x{' MISSED' if mean < _TARGET else ''} |"


def main() -> None:
    """Print the table in Markdown."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="a pattern for the rows' names")
    parser.add_argument("--seconds", type=float, default=0.1, help="for each contestant")
    gf.set_threads(1)
    for line in table(parser.parse_args()):
        print(line, flush=True)


if __name__ == "__main__":
    main()
