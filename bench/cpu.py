"""The CPU table: python -m bench.cpu [--only TEXT] [--size 2048x2048] [--output FOLDER]."""

import argparse
import functools
import json
import os
import platform
import re
import statistics
from pathlib import Path
from typing import Any

if os.environ.get("GPUFILT_ISA") == "avx2":
    # OpenCV reads these as it loads, and is then limited like gpufilt.
    os.environ.update(OPENCV_CPU_DISABLE="AVX512-SKX,AVX512-ICL,AVX512F", OPENCV_IPP="avx2")

import cv2
import numpy as np

import gpufilt as gf
from bench import cases
from bench.images import Image
from gpufilt._base.timing import interleaved_medians
from gpufilt._engines.cpu import extension

MEAN_TARGET = 2.5
Row = dict[str, Any]


def check(case: cases.Case, image: Image) -> None:
    """Stop unless every peer computes what gpufilt does."""
    ours = np.asarray(case.ours(image))
    for name, peer in case.peers.items():
        theirs = np.asarray(peer(image))
        theirs = theirs > 0 if ours.dtype == bool else theirs
        error = np.abs(ours.astype("f8") - theirs).max()
        if (ours.dtype, ours.shape) != (
            theirs.dtype,
            theirs.shape,
        ) or not error <= case.tolerance * np.abs(ours).max():
            raise SystemExit(f"{case.name}: {name} gives {theirs.dtype} and differs by {error}")


def measure(case: cases.Case, image: Image, seconds: float) -> Row:
    """One row of the table."""
    check(case, image)
    (peer, run), *slower = ((name, functools.partial(f, image)) for name, f in case.peers.items())
    times = interleaved_medians(
        {"ours": lambda: case.ours(image), peer: run, "copy": image.copy}, seconds
    )
    times |= interleaved_medians(dict(slower), seconds / 4)
    return {
        "case": case.name,
        "dtype": image.dtype.name,
        "peer": peer,
        "target": case.target,
        "ratio": times[peer] / times["ours"],
        "seconds": times,
    }


def as_line(row: Row) -> str:
    """A row in Markdown."""
    times, target = row["seconds"], row["target"]
    verdict = "" if target is None else f"{target}x" + (" MISSED" if row["ratio"] < target else "")
    cells = [
        row["case"],
        row["dtype"],
        f"{1000 * times['ours']:.3g}",
        f"{times['ours'] / times['copy']:.1f}",
        row["peer"],
        f"{row['ratio']:.1f}x",
        verdict,
        f"{times['SciPy'] / times['ours']:.0f}x" if "SciPy" in times else "",
    ]
    return f"| {' | '.join(cells)} |"


def draw(rows: list[Row], title: str, path: Path) -> None:
    """Each row with a target, as a dot for each type and a tick at the target."""
    from matplotlib.figure import Figure

    rows = [row for row in rows if row["target"]]
    labels = list(dict.fromkeys(f"{row['case']} ({row['peer']})" for row in rows))
    figure = Figure(figsize=(8, 1.4 + 0.26 * len(labels)), layout="constrained")
    plot = figure.subplots()
    for dtype, marker in zip(cases.ALL, "osD", strict=True):
        own = [row for row in rows if row["dtype"] == dtype]
        places = [labels.index(f"{row['case']} ({row['peer']})") for row in own]
        plot.plot([row["ratio"] for row in own], places, marker, label=dtype, alpha=0.8, ms=5)
        plot.plot(
            [row["target"] for row in own],
            places,
            "k|",
            ms=10,
            label="target" if marker == "D" else None,
        )
    plot.axvline(1, color="grey", linewidth=1)
    plot.set(xscale="log", xlabel="times as fast as the peer", ylim=(len(labels) - 0.5, -0.5))
    ticks = [1, 2, 5, 10, 20, 50, 100, 200]
    plot.set_xticks(ticks, list(map(str, ticks)))
    plot.set_yticks(range(len(labels)), labels)
    plot.grid(alpha=0.25)
    plot.legend(loc="upper right")
    figure.suptitle(title, fontsize=10)
    figure.savefig(path, dpi=100)


def main() -> None:
    """Measure, print, and write cpu.json and cpu.png."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a regular expression for the rows' names")
    parser.add_argument("--size", default="2048x2048", help="height x width")
    parser.add_argument(
        "--seconds", type=float, default=0.5, help="for each contestant in each row"
    )
    parser.add_argument(
        "--without-scipy", action="store_true", help="skip SciPy where it is not the peer"
    )
    parser.add_argument("--output", type=Path, default=Path("build/bench"))
    options = parser.parse_args()
    height, width = map(int, options.size.split("x"))
    machine = f"{platform.machine()} {extension.level()}, {gf.get_threads()} threads"
    title = f"{options.size}, {machine}, OpenCV {cv2.__version__}"
    print(
        f"{title}\n\n| case | type | ms | copies | peer | ratio | target | SciPy |\n{'|---' * 8}|"
    )
    rows = []
    for case in (*cases.targets(), *cases.drop_in(), *cases.others()):
        if options.without_scipy:
            case = case._replace(peers=dict([next(iter(case.peers.items()))]))
        for dtype in case.dtypes if re.search(options.only, case.name) else ():
            rows.append(measure(case, case.image(height, width, dtype), options.seconds))
            print(as_line(rows[-1]), flush=True)
    summary: Row = {"title": title, "rows": rows}
    if ratios := [row["ratio"] for row in rows if row["peer"] == "OpenCV" and row["target"]]:
        summary["geometric_mean"] = mean = statistics.geometric_mean(ratios)
        print(
            f"\nGeometric mean over {len(ratios)} OpenCV rows with a target: {mean:.2f}x (target {MEAN_TARGET}x)"
        )
    options.output.mkdir(parents=True, exist_ok=True)
    (options.output / "cpu.json").write_text(json.dumps(summary, indent=1))
    if any(row["target"] for row in rows):
        draw(rows, title, options.output / "cpu.png")


if __name__ == "__main__":
    main()
