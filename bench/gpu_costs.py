"""Counted work of the CUDA engine beside cupyx's and cuCIM's. These are not timings.

The real CuPy runs on tests/hostgpu. docs/gpu.md gives the method.
"""

import argparse
import importlib.util
import re
import statistics
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

import gpufilt as gf
from bench.gpu_cases import Call, Case, cases
from bench.images import of_shape, photograph
from tests import hostgpu

# Peak bytes, instructions and float64 instructions in a second.
CARDS = {"A100": (1555e9, 19.5e12, 4.87e12), "RTX 4090": (1008e9, 41.3e12, 0.645e12)}
_NEAR_THE_MEMORY_BOUND, _LEAST_RATIO = 1.25, 1.2
_PEER_INSTRUCTIONS = 4e8  # About what a peer's crop may take.


class Cost(NamedTuple):
    """A repeated call's work."""

    work: Any
    elements: int
    image_bytes: int
    result_bytes: int

    def each(self, field: str) -> float:
        """For one element of the image."""
        return float(sum(getattr(launch, field) for launch in self.work.launches)) / self.elements

    def bounds(self) -> list[float]:
        """On each card, in seconds for one element."""
        return [
            sum(bound(each, card) for each in self.work.launches) / self.elements for card in CARDS
        ]


def bound(launch: Any, card: str) -> float:
    """The least seconds that a launch could take."""
    amounts = launch.bytes, launch.instructions, launch.float64_instructions
    return float(max(amount / rate for amount, rate in zip(amounts, CARDS[card], strict=True)))


def cost(call: Call, image: Any) -> Cost:
    """Of one call."""
    resident = hostgpu.install().asarray(image)
    with hostgpu.counting() as work, warnings.catch_warnings(action="ignore"):
        result = call(resident)
    parts = result if isinstance(result, list) else [result]
    return Cost(work, image.size, image.nbytes, sum(part.nbytes for part in parts))


def peer_cost(call: Call, image: Any) -> Cost:
    """On a crop that grows while the count is affordable. The peers' work is the same for each pixel."""
    side = 16
    while True:
        found = cost(call, np.ascontiguousarray(image[tuple(slice(side) for _ in image.shape)]))
        if (
            found.elements == image.size
            or found.each("instructions") * found.elements * 4 > _PEER_INSTRUCTIONS
        ):
            return found
        side *= 2


def _main_blocks(case: Case, dtype: str, shape: Sequence[int]) -> int:
    """Of the largest launch, or of all its parts."""
    image = hostgpu.install().zeros((*shape, *[case.channels] * (case.channels > 1)), dtype)
    with hostgpu.dry(), hostgpu.counting() as work:
        case.ours(image)
    return int(max(launch.blocks for launch in work.launches))


def row(
    case: Case, dtype: str, shape: Sequence[int], peers: Sequence[str]
) -> tuple[str, list[float]]:
    """A line of the table, and the ratios to the better peer on each card."""
    image = of_shape((*(case.shape or shape), *[case.channels] * (case.channels > 1)), dtype)
    with hostgpu.dry():  # The first call uploads tables.
        cost(case.ours, image)
    ours = cost(case.ours, image)
    counters = {"cupyx": peer_cost, "cucim": cost if case.is_cucim_uneven else peer_cost}
    ratios = {
        name: np.divide(counters[name](call, image).bounds(), ours.bounds())
        for name in peers
        if (call := getattr(case, name))
    }
    least = np.min([*ratios.values()], axis=0).tolist() if ratios else []
    copies = [
        (ours.image_bytes + ours.result_bytes) / image.size / rates[0] for rates in CARDS.values()
    ]
    is_at_memory = [
        b <= _NEAR_THE_MEMORY_BOUND * c for b, c in zip(ours.bounds(), copies, strict=True)
    ]
    is_missed = any(r < _LEAST_RATIO and not m for r, m in zip(least, is_at_memory, strict=False))
    is_planar = len(case.shape or shape) == 2
    cells = [
        f"{case.name}, {np.dtype(dtype)}{f' x {case.channels}' * (case.channels > 1)}{', 3-D' * (not is_planar)}",
        len(ours.work.launches),
        "; ".join(str(_main_blocks(case, dtype, s)) for s in (shape, (512, 512)) if is_planar),
        *(f"{ours.each(field):.4g}" for field in ("instructions", "float64_instructions", "bytes")),
        f"{(ours.work.peak_bytes - ours.result_bytes) / (4 * image.size):.1f}",
        ours.work.waits,
        *("; ".join(f"{r:.1f}" for r in ratios.get(name, ())) for name in peers),
        "MISSED" if is_missed else "at the memory bound" * all(is_at_memory),
    ]
    return f"| {' | '.join(map(str, cells))} |", least


def longest_launch(dtype: str) -> str:
    """For a median of 301 at 8192 x 8192: the most blocks in a launch, at the cost of a few of them."""
    cupy, size = hostgpu.install(), 301
    (small,) = cost(lambda x: gf.median(x, size), photograph(128, 128, dtype)).work.launches
    with hostgpu.dry(), hostgpu.counting() as work:
        gf.median(cupy.empty((8192, 8192), dtype), size)
    share = max(launch.blocks for launch in work.launches) / small.blocks
    seconds = max(bound(small, card) for card in CARDS) * share
    return (
        f"median {size}, {dtype}: {len(work.launches)} launches, bound {1000 * seconds:.1f} ms each"
    )


def main() -> None:
    """Count and print."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a regular expression for 'name, dtype'")
    parser.add_argument("--shape", type=int, nargs=2, default=(1080, 1920))
    parser.add_argument("--no-peers", action="store_true")
    options = parser.parse_args()
    hostgpu.install()
    peers = [n for n in ("cupyx", "cucim") if importlib.util.find_spec(n) and not options.no_peers]
    columns = ["call", "launches", "blocks; at 512²", "instructions", "float64", "bytes"]
    columns += ["float32 images", "waits", *(f"{n}: {'; '.join(CARDS)}" for n in peers), ""]
    print(f"| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    ratios = []
    for case in cases():
        for dtype in case.dtypes.split():
            if re.search(options.only, f"{case.name}, {np.dtype(dtype)}"):
                line, least = row(case, dtype, options.shape, peers)
                print(line, flush=True)
                ratios += [least] * bool(least)
    for card, own in zip(CARDS, zip(*ratios, strict=True), strict=False):
        print(
            f"\n{card}: {statistics.geometric_mean(own):.1f}x the better peer, least {min(own):.1f}x"
        )
    if not options.only:
        print("", *map(longest_launch, ("uint8", "float32")), sep="\n")


if __name__ == "__main__":
    main()
