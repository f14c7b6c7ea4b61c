"""Calls that cost far more than their neighbours: python -m bench.cliffs [--seed N] [--only TEXT].

The first table has the known cliffs. Then a finder walks sizes, layouts, types and borders for each
filter, and lists the neighbours whose costs differ more than twice. All is on one thread.
"""

import argparse
import functools
import itertools
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import signal

import gpufilt as gf
from bench.cpu import use_threads
from bench.images import Image, of_shape, with_nan
from bench.released import dip_gaussian
from bench.rows import ALL, Rng, odd
from gpufilt._base.timing import interleaved_medians
from gpufilt._calls.entry import CATALOGUE
from gpufilt._calls.samples import sample_arguments, sample_call

Run = Callable[[], Any]
call = functools.partial
STEEP = 2


class Cliff(NamedTuple):
    """The first call may take at most `limit` times as long as the second."""

    name: str
    first: Run
    second: Run
    limit: float


def layouts(image: Image) -> dict[str, Image]:
    """The same pixels, laid out in other ways."""
    views = {
        "Fortran order": np.asfortranarray(image),
        "transposed": np.ascontiguousarray(image.swapaxes(0, 1)).swapaxes(0, 1),
        "mirrored": image[:, ::-1].copy()[:, ::-1],
    }
    if image.ndim == 2:
        return {name: view for name, view in views.items() if name != "transposed"}
    planes = np.moveaxis(np.ascontiguousarray(np.moveaxis(image, 2, 0)), 0, 2)
    return views | {"planes as channels": planes, "BGR": image[..., ::-1].copy()[..., ::-1]}


def _against(name: str, ours: Run, peer: Run, speedup: float, tolerance: float = 1e-4) -> Cliff:
    if np.abs((result := ours()) - peer()).max() > tolerance * np.abs(result).max():
        raise SystemExit(f"{name}: the results differ")
    return Cliff(name, ours, peer, round(1 / speedup, 2))


def _linear(rng: Rng, shape: tuple[int, int]) -> Iterator[Cliff]:
    image = of_shape((2 * shape[0], 2 * shape[1]), "float32")
    blur = call(gf.gaussian, image, mode="nearest")
    # DIPlib's default for such a sigma is a recursive filter, which is far less accurate.
    yield _against(
        "Gaussian 80, against DIPlib",
        call(blur, 80),
        call(dip_gaussian, image, 80, "best"),
        2,
        0.02,
    )
    yield Cliff("Gaussian 160, against 40", call(blur, 160), call(blur, 40), STEEP)
    for name, data, mask, speedup in [
        ("10,000 taps", (int(rng.integers(200, 3000)) * 1000,), (10_001,), 1.2),
        ("21 x 21 x 21", tuple(rng.integers(90, 200, 3).tolist()), (21, 21, 21), 1.5),
    ]:
        values, weights = of_shape(data, "float32"), rng.random(mask, np.float32)
        ours = call(gf.convolve, values, weights, mode="constant")
        yield _against(
            f"{name} on {data}, against SciPy's FFT",
            ours,
            call(signal.fftconvolve, values, weights, "same"),
            speedup,
        )


def _views(shape: tuple[int, int]) -> Iterator[Cliff]:
    for dtype, channels in itertools.product(("uint8", "float32"), ((), (3,))):
        image = of_shape(shape + channels, dtype)
        for (layout, view), (function, size) in itertools.product(
            layouts(image).items(), [(gf.gaussian, 1.5), (gf.erode, 3)]
        ):
            first, second = (call(function, x, size, axes=(0, 1)) for x in (view, image))
            yield Cliff(
                f"{function.__name__} {size}, {dtype}{', RGB' * len(channels)}: {layout}",
                first,
                second,
                2,
            )


def _ranks(rng: Rng, shape: tuple[int, int]) -> Iterator[Cliff]:
    images = {dtype: of_shape(shape, dtype) for dtype in ALL}
    small, gappy = images["uint8"], with_nan(images["float32"], rng)
    for size in (3, 5, 7, odd(rng, 31, 9)):
        omitting, plain = (
            call(gf.median, gappy, size, nan_policy="omit"),
            call(gf.median, images["float32"], size),
        )
        yield Cliff(f"median {size}, omitting NaN", omitting, plain, 3)
    for radius in (2, int(rng.integers(3, 8)), int(rng.integers(8, 25))):
        disk, square = (
            call(gf.median, small, footprint=gf.masks.disk(radius)),
            call(gf.median, small, 2 * radius + 1),
        )
        yield Cliff(f"median over a disk of {radius}, against its box", disk, square, 2.5)
    for (dtype, image), size in itertools.product(images.items(), range(3, 17, 2)):
        median = call(gf.median, image, size)
        yield Cliff(
            f"median {size + 2} against {size}, {dtype}",
            call(gf.median, image, size + 2),
            median,
            2,
        )
        yield Cliff(
            f"percentile against median {size}, {dtype}",
            call(gf.percentile, image, 30, size),
            median,
            2,
        )
    for size in (15, odd(rng, 49, 17), 51):
        yield Cliff(
            f"median {size}, uint16 against uint8",
            call(gf.median, images["uint16"], size),
            call(gf.median, small, size),
            2,
        )
    for dtype in ALL:
        size, volume = odd(rng, 15), of_shape((40, 128, 160), dtype)
        least = call(gf.minimum, of_shape((*shape, 3), dtype), size, channel_axis=-1)
        yield Cliff(f"minimum {size}, {dtype}: keep_color", call(least, keep_color=True), least, 5)
        yield Cliff(
            f"median 5 against 3, {dtype} volume",
            call(gf.median, volume, 5),
            call(gf.median, volume, 3),
            10,
        )


def _walks(name: str, shape: tuple[int, int]) -> Iterator[dict[str, Run]]:
    """Calls in an order in which each should cost about what the one before it does."""
    image, axes = of_shape(shape, "uint8"), (0, 1)
    arguments, plain = sample_arguments(name, axes), call(sample_call, name, image, axes)
    for key, values in [
        ("size", (3, 5, 7, 9, 11, 13, 17, 23, 31, 41)),
        ("sigma", tuple(0.5 * 1.4**n for n in range(15))),
    ]:
        if key in arguments:
            yield {f"{key} {value:.3g}": call(plain, **{key: value}) for value in values}
    yield {
        dtype: call(sample_call, name, of_shape(shape, dtype), axes) for dtype in (*ALL, "float64")
    }
    for layout, view in layouts(image).items():
        yield {"C order": plain, layout: call(sample_call, name, view, axes)}
    for mode in ("constant", "wrap", "shrink", "valid", "frame"):
        try:
            plain(mode=mode)
        except (TypeError, ValueError):  # It has no such border.
            continue
        yield {"the default border": plain, mode: call(plain, mode=mode)}


def main() -> None:
    """Measure and print."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="a regular expression for the names")
    parser.add_argument("--seconds", type=float, default=0.04, help="for each call")
    parser.add_argument("--no-finder", action="store_true")
    options = parser.parse_args()
    rng = np.random.default_rng(options.seed)
    shape = int(rng.integers(600, 1100)), int(rng.integers(800, 1400))
    use_threads(1, "DIPlib")
    print(
        f"seed {options.seed}, {shape[0]} x {shape[1]}\n\n| call | ms | times the other | limit |\n|---|---|---|---|"
    )
    for cliff in itertools.chain(_linear(rng, shape), _views(shape), _ranks(rng, shape)):
        if re.search(options.only, cliff.name):
            cliff.first(), cliff.second()
            times = interleaved_medians(
                {"first": cliff.first, "second": cliff.second}, options.seconds
            )
            ratio = times["first"] / times["second"]
            verdict = f"{cliff.limit}{' MISSED' * (ratio > cliff.limit)}"
            print(
                f"| {cliff.name} | {1000 * times['first']:.3g} | {ratio:.2f} | {verdict} |",
                flush=True,
            )
    if options.no_finder:
        return
    print("\n| filter | from | to | times as long |\n|---|---|---|---|")
    for name in filter(re.compile(options.only).search, CATALOGUE):
        for runs in _walks(name, (shape[0] // 2, shape[1] // 2)):
            for run in runs.values():
                run()
            times = interleaved_medians(runs, options.seconds / 8)
            for a, b in itertools.pairwise(runs):
                if not 1 / STEEP <= times[b] / times[a] <= STEEP:
                    print(f"| {name} | {a} | {b} | {times[b] / times[a]:.1f} |", flush=True)


if __name__ == "__main__":
    main()
