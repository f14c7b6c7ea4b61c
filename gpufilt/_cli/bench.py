"""`gpufilt bench`."""

import argparse
import functools
import importlib
import json
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

import gpufilt as gf
from gpufilt import _devices
from gpufilt._base import checks
from gpufilt._base.arrays import constant_like
from gpufilt._base.timing import Clock, interleaved_medians, wall_seconds
from gpufilt._base.typing import Array
from gpufilt._cli import info, usage
from gpufilt._cli.agreement import disagreement
from gpufilt._cli.scene import scene
from gpufilt._jobs.usage import checking

_COPY_BYTES = 256 << 20
_WEIGHTS = (np.arange(25.0).reshape(5, 5) * 7 % 11 - 5) / 64


class Case(NamedTuple):
    """A filter in gpufilt, in an ndimage module, and in cuCIM's scikit-image if it has one."""

    name: str
    ours: Callable[[Array], Array]
    ndimage: Callable[[Any, Array], Array]
    cucim: Callable[[Any, Array], Array] | None = None


def _cases() -> Iterator[Case]:
    def gaussian(sigma: float) -> Case:
        return Case(
            f"gaussian {sigma}",
            lambda x: gf.gaussian(x, sigma, dtype=np.result_type(x.dtype, "f4")),
            lambda nd, x: nd.gaussian_filter(x, sigma, output=np.result_type(x.dtype, "f4")),
            lambda sk, x: sk.gaussian(x, sigma, mode="reflect", preserve_range=True),
        )

    def median(size: int) -> Case:
        return Case(
            f"median {size}",
            lambda x: gf.median(x, size),
            lambda nd, x: nd.median_filter(x, size),
            lambda sk, x: sk.median(x, _devices.cupy().ones((size, size), bool), mode="reflect"),
        )

    yield from (gaussian(2), gaussian(8), median(3), median(5), median(11))
    yield Case(
        "mean 21",
        lambda x: gf.mean(x, 21, dtype="f4"),
        lambda nd, x: nd.uniform_filter(x, 21, np.float32),
    )
    yield Case("minimum 21", lambda x: gf.minimum(x, 21), lambda nd, x: nd.minimum_filter(x, 21))
    yield Case(
        "correlate 5x5",
        lambda x: gf.correlate(x, _WEIGHTS, dtype="f4"),
        lambda nd, x: nd.correlate(x, constant_like(_WEIGHTS, x), np.float32),
    )


def _installed(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        return None


def _event_seconds(run: Callable[[], object]) -> float:
    cuda = _devices.cupy().cuda
    start, end = cuda.Event(), cuda.Event()
    start.record()
    run()
    end.record()
    end.synchronize()
    return float(cuda.get_elapsed_time(start, end)) / 1000


def _copy_bandwidth(seconds: float) -> float:
    """The bytes read and written in a second by a copy on the current GPU, too large for its caches."""
    cupy = _devices.cupy()
    size = min(_COPY_BYTES, cupy.cuda.runtime.memGetInfo()[0] // 4)
    source, target = cupy.zeros(size, np.uint8), cupy.empty(size, np.uint8)
    copy = functools.partial(cupy.copyto, target, source)
    copy()
    return 2 * size / interleaved_medians({"copy": copy}, seconds, _event_seconds)["copy"]


def _on_cpu(case: Case, image: Array) -> dict[str, Callable[[], Array]]:
    runs = {"gpufilt": functools.partial(case.ours, image)}
    if scipy := _installed("scipy.ndimage"):
        runs["SciPy"] = functools.partial(case.ndimage, scipy, image)
    return dict(runs)


def _on_gpu(case: Case, image: Array) -> dict[str, Callable[[], Array]]:
    cupy = _devices.cupy()
    resident = cupy.asarray(image)
    runs: dict[str, Callable[[], Array]] = {
        "gpufilt": lambda: case.ours(resident),
        "gpufilt with transfers": lambda: case.ours(cupy.asarray(image)).get(),
    }
    if cupyx := _installed("cupyx.scipy.ndimage"):
        runs["cupyx"] = functools.partial(case.ndimage, cupyx, resident)
    if case.cucim and (cucim := _installed("cucim.skimage.filters")):
        runs["cuCIM"] = functools.partial(case.cucim, cucim, resident)
    return runs


def _rows(
    case: Case,
    device: str,
    runs: dict[str, Callable[[], Array]],
    clock: Clock,
    image: Array,
    expected: Array,
    seconds: float,
) -> list[dict[str, Any]]:
    faults: dict[str, str | None] = {}
    for name, run in runs.items():  # This call also compiles, so that no timed one does.
        try:
            faults[name] = disagreement(gf.to_numpy(run()).astype(expected.dtype), expected, image)
        except Exception as error:
            faults[name] = f"{type(error).__name__}: {error}"
    times = interleaved_medians(
        {name: run for name, run in runs.items() if not faults[name]}, seconds, clock
    )
    return [
        {
            "case": case.name,
            "device": device,
            "library": name,
            "seconds": times.get(name),
            "fault": faults[name],
        }
        for name in runs
    ]


def _line(row: dict[str, Any], pixels: int) -> str:
    seconds = row["seconds"]
    outcome = (
        f"NOT TIMED: {row['fault']}"
        if row["fault"]
        else f"{1000 * seconds:10.3f} {pixels / seconds / 1e6:10.0f}"
    )
    share = f" {row['share_of_copy']:10.0%}" if row.get("share_of_copy") is not None else ""
    return f"{row['case']:<15}{row['device']:<8}{row['library']:<24}{outcome}{share}"


def _draw(rows: list[dict[str, Any]], title: str, path: Path) -> None:
    """Bars on a logarithmic scale. Pillow draws them, so that no plotting library is needed."""
    rows, font = [row for row in rows if row["seconds"]], ImageFont.load_default(13)
    chart = Image.new("RGB", (900, 60 + 20 * len(rows)), "white")
    draw = ImageDraw.Draw(chart)
    draw.text((10, 10), f"{title}. Logarithmic; shorter is faster.", fill="black", font=font)
    logarithms = [math.log10(row["seconds"]) for row in rows]
    for index, (row, value) in enumerate(zip(rows, logarithms, strict=True)):
        top, end = (
            40 + 20 * index,
            330 + 470 * (value - min(logarithms) + 0.3) / (max(logarithms) - min(logarithms) + 0.3),
        )
        draw.text(
            (10, top), f"{row['case']}, {row['device']}, {row['library']}", fill="black", font=font
        )
        draw.rectangle(
            (330, top + 1, end, top + 15),
            fill=(40, 110, 200) if "gpufilt" in row["library"] else (170, 170, 170),
        )
        draw.text((end + 6, top), f"{1000 * row['seconds']:.4g} ms", fill="black", font=font)
    gf.io.write(path, np.asarray(chart))


def main(options: argparse.Namespace) -> int:
    """Check each output against the CPU's, time it, and write the table, JSON and plot."""
    with checking():
        seconds = checks.real("--seconds", options.seconds, 1e-6, 3600)
    options.output.mkdir(parents=True, exist_ok=True)
    image = np.ascontiguousarray(scene(options.size, options.size)[..., 1], options.dtype)
    title = f"{options.size} x {options.size} {options.dtype}"
    bandwidths = {}
    for gpu in _devices.gpus_for("auto"):
        with _devices.cupy().cuda.Device(gpu):
            bandwidths[gpu] = _copy_bandwidth(seconds)
    lines = [
        *info.description(),
        *(
            f"cuda:{gpu} copies {rate / 1e9:,.0f} GB/s, reads and writes together"
            for gpu, rate in bandwidths.items()
        ),
        "",
        title,
        f"{'filter':<15}{'device':<8}{'library':<24}{'ms':>10} {'Mpixel/s':>10}"
        + f" {'of a copy':>10}" * bool(bandwidths),
    ]
    print("\n".join(lines), flush=True)
    rows = []
    for case in _cases():
        with gf.use_engine("portable"):  # A corner is enough to vouch for the CPU's result.
            corner = case.ours(image[:128, :128])[:64, :64]
        expected = case.ours(image)
        new = _rows(case, "cpu", _on_cpu(case, image), wall_seconds, image, expected, seconds)
        new[0]["fault"] = disagreement(expected[:64, :64], corner, image)
        for gpu, bandwidth in bandwidths.items():
            with _devices.cupy().cuda.Device(gpu):
                runs = _on_gpu(case, image)
                timed = _rows(case, f"cuda:{gpu}", runs, _event_seconds, image, expected, seconds)
            # The image read once and the result written once, which is the least that any library moves.
            least = (image.nbytes + expected.nbytes) / bandwidth
            new += [
                row | {"share_of_copy": row["seconds"] and least / row["seconds"]} for row in timed
            ]
        rows += new
        lines += [_line(row, image.size) for row in new]
        print("\n".join(lines[-len(new) :]), flush=True)
    (options.output / "bench.txt").write_text("\n".join([*lines, ""]))
    (options.output / "bench.json").write_text(
        json.dumps({"machine": info.description(), "image": title, "rows": rows}, indent=1)
    )
    _draw(rows, title, options.output / "bench.png")
    print(f"\nbench.txt, bench.json and bench.png are in {options.output}")
    return (
        usage.SOME_FAILED
        if any(row["fault"] and "gpufilt" in row["library"] for row in rows)
        else usage.DONE
    )
