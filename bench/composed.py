"""Composed filters against OpenCV: python -m bench.composed [--seed N] [--draws N] [--only TEXT].

Sizes, channels, types and parameters are drawn from the seed.
"""

import argparse
import math
import re
import statistics
from typing import Any

import cv2
import numpy as np

import gpufilt as gf
from bench.composed_cases import CASES, Case
from bench.images import Image, photograph
from gpufilt._base.timing import interleaved_medians
from gpufilt._engines.cpu import extension

MEAN_TARGET = 2.5
NEAR_A_COPY = 1.25  # A row this close to a plain copy of its input and output has met any target.


def drawn_image(case: Case, rng: np.random.Generator, draw: int, draws: int) -> Image:
    """From 224 x 224 to 12 megapixels. Each draw has its own part of that range."""
    pixels = 224**2 * (12e6 / 224**2) ** ((draw + rng.random()) / draws)
    height = int(math.sqrt(pixels * rng.uniform(0.55, 1)))
    channels, dtype = int(rng.choice([1, 3, 4])), str(rng.choice(case.dtypes))
    image = photograph(height, int(pixels / height), dtype, color=channels > 1)
    image = np.concatenate([image, image[::-1, :, :1]], axis=2) if channels == 4 else image
    if "omit" in case.name:
        image[rng.random(image.shape, np.float32) < 0.02] = np.nan
    return np.maximum(image, 1) if case.name == "geometric_mean" else image  # OpenCV has no log 0.


def _listed(result: Any) -> list[Image]:
    return list(result) if isinstance(result, list | tuple) else [result]


def check(case: Case, ours: list[Image], theirs: list[Image]) -> None:
    """Stop unless the peer computes what gpufilt does."""
    inside = (slice(case.margin, -case.margin or None),) * 2
    for a, b in zip(ours, theirs, strict=True):
        if (a.dtype, a.shape) != (b.dtype, b.shape):
            raise SystemExit(
                f"{case.name}: OpenCV gives {b.shape} {b.dtype}, not {a.shape} {a.dtype}"
            )
        errors = np.abs(a.astype("f4") - b.astype("f4"))[inside]
        errors = np.minimum(errors, abs(errors - 2 * np.pi)) if "direction" in case.name else errors
        if (share := np.mean(errors > case.tolerance * np.nanmax(np.abs(a)))) > case.outliers:
            raise SystemExit(f"{case.name}: OpenCV differs in {share:.2%} of the values")


def measure(
    case: Case, image: Image, rng: np.random.Generator, seconds: float
) -> tuple[str, list[float], bool]:
    """A row, its ratios on one thread and on all, and whether it has met its target."""
    pair, channel = case.draw(rng), {"channel_axis": -1} if image.ndim == 3 else {}
    results = _listed(pair.ours(image, **channel))
    check(case, results, _listed(pair.peer(image)))
    traffic = np.ones((image.nbytes + sum(result.nbytes for result in results)) // 2, np.uint8)
    del results
    cells, ratios, has_met = [], [], True
    for threads in (1, None):
        gf.set_threads(threads)
        cv2.setNumThreads(gf.get_threads())
        runs = {
            "ours": lambda: pair.ours(image, **channel),
            "peer": lambda: pair.peer(image),
            "copy": traffic.copy,
        }
        times = interleaved_medians(runs, seconds)
        ratios.append(times["peer"] / times["ours"])
        is_met = ratios[-1] >= case.target or times["ours"] <= NEAR_A_COPY * times["copy"]
        cells += [f"{1000 * times['ours']:.3g}", f"{ratios[-1]:.1f}x{'' if is_met else ' MISSED'}"]
        has_met &= is_met
    described = f"{'x'.join(map(str, image.shape))} {image.dtype}"
    return (
        f"| {case.name} {pair.parameters} | {described} | {' | '.join(cells)} | {case.target}x |",
        ratios,
        has_met,
    )


def main() -> None:
    """Measure and print."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--draws", type=int, default=4, help="for each filter")
    parser.add_argument("--only", default="", help="a regular expression for the filters' names")
    parser.add_argument(
        "--seconds", type=float, default=0.15, help="for each contestant in each row"
    )
    options = parser.parse_args()
    print(
        f"seed {options.seed}, {extension.level()}, {gf.get_threads()} threads, OpenCV {cv2.__version__}\n"
    )
    print(f"| call | image | ms, one thread | ratio | ms, all | ratio | target |\n{'|---' * 7}|")
    found: dict[str, list[list[float]]] = {}
    missed = 0
    for number, case in enumerate(CASES):
        for draw in range(options.draws) if re.search(options.only, case.name) else ():
            rng = np.random.default_rng([options.seed, number, draw])
            line, ratios, has_met = measure(
                case, drawn_image(case, rng, draw, options.draws), rng, options.seconds
            )
            print(line, flush=True)
            found.setdefault(case.name, []).append(ratios)
            missed += not has_met
    found["all"] = [ratios for rows in found.values() for ratios in rows]
    print("\n| geometric means | one thread | all threads | least |\n|---|---|---|---|")
    for name, rows in found.items():
        means = " | ".join(
            f"{statistics.geometric_mean(column):.1f}x" for column in zip(*rows, strict=True)
        )
        print(f"| {name} | {means} | {min(map(min, rows)):.1f}x |")
    print(
        f"\n{missed} of {len(found['all'])} rows missed their target. That of all is {MEAN_TARGET}x."
    )


if __name__ == "__main__":
    main()
