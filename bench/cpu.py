"""Every filter beside a peer: python -m bench.cpu [--seed N] [--only TEXT] [--tables ...].

Sizes, channels, types and parameters are drawn from the seed.
"""

import argparse
import json
import math
import os
import re
import statistics
import time
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

if os.environ.get("GPUFILT_ISA") == "avx2":
    # OpenCV reads these as it loads, and is then limited like gpufilt.
    os.environ.update(OPENCV_CPU_DISABLE="AVX512-SKX,AVX512-ICL,AVX512F", OPENCV_IPP="avx2")

import cv2
import numpy as np

import gpufilt as gf
from bench import analysis, composed, effects, everyday, released
from bench.images import Image, of_shape
from bench.rows import Case, Pair, Rng
from gpufilt._base.timing import interleaved_medians, wall_seconds
from gpufilt._calls.entry import CATALOGUE
from gpufilt._engines.cpu import extension

Row = dict[str, Any]
# Each table's kinds of call, and the target for its geometric mean.
TABLES: dict[str, tuple[dict[str, list[Case]], float]] = {
    "everyday": (everyday.KINDS | {"effects": effects.CASES}, 2),
    "composed": ({"composed": composed.CASES}, 2.5),
    "analysis": ({"analysis": analysis.CASES}, 1.5),
    "released": ({"released": released.CASES}, 3),
}
DRAWN = ("everyday", "composed", "analysis")
SMALLEST = 224
NEAR_A_COPY = 1.25  # A row this close to a plain copy of its input and output has met any target.


def filters_without_a_row() -> list[str]:
    """The catalogue's filters that no drawn case is named after."""
    kinds = [cases for table in DRAWN for cases in TABLES[table][0].values()]
    return sorted(CATALOGUE.keys() - {case.name.split(",")[0] for cases in kinds for case in cases})


def drawn_image(case: Case, rng: Rng, draw: int, draws: int) -> Image:
    """Each draw has its own part of the range of sizes."""
    pixels = SMALLEST**2 * (case.most_pixels / SMALLEST**2) ** ((draw + rng.random()) / draws)
    height, channels = int(math.sqrt(pixels * rng.uniform(0.55, 1))), int(rng.choice(case.channels))
    shape = case.shape or (height, int(pixels / height), *[channels] * (channels > 1))
    image = of_shape(shape, str(rng.choice(case.dtypes)))
    return case.prepare(image, rng) if case.prepare else image


def _listed(result: Any) -> list[Image]:
    return list(result) if isinstance(result, list | tuple) else [result]


def check(case: Case, ours: list[Image], theirs: list[Image]) -> None:
    """Stop unless the peer computes what gpufilt does."""
    inside = (slice(case.margin, -case.margin or None),) * 2
    for a, given in zip(ours, theirs, strict=True):
        b = given > 0 if a.dtype == bool else given
        if (a.dtype, a.shape) != (b.dtype, b.shape):
            raise SystemExit(
                f"{case.name}: {case.peer} gives {b.shape} {b.dtype}, not {a.shape} {a.dtype}"
            )
        errors = np.abs(a.astype("f4") - b.astype("f4"))[inside]
        errors = np.minimum(errors, abs(errors - 2 * np.pi)) if "direction" in case.name else errors
        errors = np.where(np.isnan(a[inside]) & np.isnan(b[inside]), 0, errors)
        limit = case.tolerance * np.nanmax(np.abs(a.astype("f4")))
        if (share := np.mean(~(errors <= limit))) > case.outliers:
            raise SystemExit(f"{case.name}: {case.peer} differs in {share:.2%} of the values")


def use_threads(count: int | None, peer: str = "OpenCV") -> None:
    """On both sides. None is all."""
    gf.set_threads(count)
    cv2.setNumThreads(gf.get_threads())
    if peer == "DIPlib":
        import diplib

        diplib.SetNumberOfThreads(gf.get_threads())


def measure(case: Case, pair: Pair, image: Image, seconds: float) -> Row:
    """A row, with its times and ratios on one thread and on all."""
    channel = {"channel_axis": -1} if image.ndim == 3 and image.shape[2] <= 4 else {}
    results = _listed(pair.ours(image, **channel))
    check(case, results, _listed(pair.peer(image)))
    traffic = np.ones((image.nbytes + sum(result.nbytes for result in results)) // 2, np.uint8)
    del results
    runs = {
        "ours": lambda: pair.ours(image, **channel),
        "peer": lambda: pair.peer(image),
        "copy": traffic.copy,
    }

    def after_a_pause(run: Callable[[], object]) -> float:
        time.sleep(case.pause)
        return wall_seconds(run)

    timings = []
    for threads in (1, None):
        use_threads(threads, case.peer)
        # A pause counts towards the time that a row may take.
        spent, clock = (seconds / 8, after_a_pause) if case.pause else (seconds, wall_seconds)
        timings.append(interleaved_medians(runs, spent, clock))
    target = case.target or (1.2 if math.prod(image.shape[:2]) >= 640 * 480 else 1)
    return {
        "call": f"{case.name} {pair.parameters}".strip(),
        "image": f"{'x'.join(map(str, image.shape))} {image.dtype}",
        "peer": case.peer,
        "target": target,
        "ms": [1000 * times["ours"] for times in timings],
        "ratios": [times["peer"] / times["ours"] for times in timings],
        "met": [t["ours"] <= max(t["peer"] / target, NEAR_A_COPY * t["copy"]) for t in timings],
    }


def as_line(row: Row) -> str:
    """A row in Markdown."""
    timed = (
        f"{ms:.3g} | {ratio:.1f}x{'' if is_met else ' MISSED'}"
        for ms, ratio, is_met in zip(row["ms"], row["ratios"], row["met"], strict=True)
    )
    return f"| {row['call']} | {row['image']} | {row['peer']} | {' | '.join(timed)} | {row['target']}x |"


def rows_of(options: argparse.Namespace) -> Iterator[Row]:
    """Measure what was asked for. A row's draws depend on the seed and its name alone."""
    for table in options.tables:
        for kind, cases in TABLES[table][0].items():
            for case in (case for case in cases if re.search(options.only, case.name)):
                for draw in range(1 if case.shape else options.draws):
                    rng = np.random.default_rng(
                        [options.seed, zlib.crc32(case.name.encode()), draw]
                    )
                    image = drawn_image(case, rng, draw, options.draws)
                    row = measure(case, case.draw(rng), image, options.seconds)
                    yield row | {"table": table, "kind": kind}


def summary(name: str, rows: list[Row], target: str = "") -> str:
    """A line with geometric means and the worst row."""
    means = (
        f"{statistics.geometric_mean(r):.1f}x"
        for r in zip(*(row["ratios"] for row in rows), strict=True)
    )
    worst, missed = (
        min(rows, key=lambda row: min(row["ratios"])),
        sum(not all(row["met"]) for row in rows),
    )
    least = f"{min(worst['ratios']):.1f}x: {worst['call']}, {worst['image']}"
    return f"| {name} | {' | '.join(means)} | {least} | {missed} of {len(rows)} | {target} |"


def main() -> None:
    """Measure, print, and write cpu.json and cpu.png."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--draws", type=int, default=3, help="for each case")
    parser.add_argument("--only", default="", help="a regular expression for the cases' names")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=DRAWN)
    parser.add_argument(
        "--seconds", type=float, default=0.1, help="for each contestant in each row"
    )
    parser.add_argument("--output", type=Path, default=Path("build/bench"))
    options = parser.parse_args()
    if missing := filters_without_a_row():
        raise SystemExit(f"these filters have no row: {', '.join(missing)}")
    title = f"seed {options.seed}, {extension.level()}, {gf.get_threads()} cores, OpenCV {cv2.__version__}"
    print(
        f"{title}\n\n| call | image | peer | ms, one thread | ratio | ms, all | ratio | target |\n{'|---' * 8}|"
    )
    rows = []
    for row in rows_of(options):
        print(as_line(row), flush=True)
        rows.append(row)
    options.output.mkdir(parents=True, exist_ok=True)
    (options.output / "cpu.json").write_text(json.dumps({"title": title, "rows": rows}, indent=1))

    print(f"\n| against OpenCV | one thread | all | worst row | missed | target |\n{'|---' * 6}|")
    rows = [row for row in rows if row["peer"] == "OpenCV"]
    drawn = [row for row in rows if row["table"] in DRAWN]
    kinds = {row["kind"]: [own for own in drawn if own["kind"] == row["kind"]] for row in drawn}
    for kind, own in kinds.items():
        print(summary(kind, own))
    for table, (_, target) in TABLES.items():
        if own := [row for row in rows if row["table"] == table]:
            print(summary(f"table: {table}", own, f"{target}x"))
    if drawn:
        from bench import chart

        print(summary("all drawn rows", drawn))
        chart.draw(kinds, title, options.output / "cpu.png")


if __name__ == "__main__":
    main()
