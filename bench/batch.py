"""Whole jobs on files: python -m bench.batch [jpeg] [video] [stack] [map] [zarr].

It needs Linux, and 10 GB of temporary space.
"""

import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any

import av
import cv2
import numpy as np
import tifffile
import zarr

import gpufilt as gf
from bench.images import photograph

_PEERS = Path(__file__).with_name("batch_peers.py")
_ROUNDS = 5


def measured(*arguments: object) -> tuple[float, float]:
    """A Python process's seconds and peak megabytes."""
    start, peak = time.perf_counter(), 0
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL
    ) as process:
        status = Path(f"/proc/{process.pid}/status")
        while process.poll() is None:
            lines = [line for line in status.read_text().splitlines() if line.startswith("VmHWM")]
            peak = int(lines[0].split()[1]) if lines else peak
            time.sleep(0.02)
    if process.returncode:
        raise SystemExit(f"{arguments} failed")
    return time.perf_counter() - start, peak * 1024 / 1e6


def run(source: Path, target: Path, steps: str, *flags: str) -> tuple[float, float]:
    """`gpufilt run` on the CPU."""
    filters = (f"--filter={step}" for step in steps.split())
    options = "--device", "cpu", "--overwrite", *filters, *flags
    return measured("-m", "gpufilt", "run", source, "-o", target, *options)


def medians(*contestants: Callable[[], tuple[float, float]]) -> list[float]:
    """The seconds of each, from runs that take turns."""
    rounds = [[contestant()[0] for contestant in contestants] for _ in range(_ROUNDS)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def check(name: str, ours: Any, theirs: Any, limit: float) -> None:
    """Stop unless two results differ by no more than the limit, on average."""
    if np.abs(np.asarray(ours, float) - theirs).mean() > limit:
        raise SystemExit(f"{name} differs from its peer's")


def jpegs(folder: Path) -> None:
    """Folders of JPEGs through a Gaussian. With a median too, pyvips would take ten times as long."""
    jobs = [
        ("pyvips", "long", "", 4),
        ("pyvips", "short", "", 1.5),
        ("opencv", "loop", "median:3:mode=nearest ", 4),
    ]
    for count, height, width in ((200, 1080, 1920), (40, 3000, 4000), (1000, 375, 500)):
        scene, source = photograph(height + count, width, "uint8", color=True), folder / "in"
        source.mkdir()
        for index in range(count):
            cv2.imwrite(str(source / f"{index}.jpg"), scene[index : index + height])
            if index + 1 in (count // 10, count):
                _, peak = run(source, folder / "ours", "median:3 gaussian:2")
                print(f"{index + 1} JPEGs of {width} x {height}: {peak:.0f} MB")
        for peer, work, steps, truncate in jobs:
            ours, theirs = medians(
                partial(run, source, folder / "ours", f"{steps}gaussian:2:mode=nearest"),
                partial(measured, _PEERS, peer, work, source, folder / peer),
            )
            # Ours is timed with its full mask, and compared with one as short as the peer's.
            alike = f"{steps}gaussian:2:mode=nearest:truncate={truncate}"
            run(source / "9.jpg", folder / "ours/9.jpg", alike)
            one, other = (gf.io.read(folder / name / "9.jpg").array for name in ("ours", peer))
            if work == "long":  # Its rounded weights brighten a picture by a level.
                other = other * (one.mean() / other.mean())
            check(peer, one, other, 1)
            print(
                f"  {steps}gaussian:2: {ours:.1f} s, {peer} {work} {theirs:.1f} s: {theirs / ours:.2f}x"
            )
        shutil.rmtree(source)


def _write_video(path: Path, count: int, height: int, width: int) -> None:
    """A slow pan over a photograph."""
    scene = photograph(height + 300, width, "uint8", color=True)
    with av.open(path, "w") as container:
        stream: Any = container.add_stream("libx264", 30, {"preset": "veryfast", "crf": "20"})
        stream.width, stream.height = width, height
        for index in range(count):
            frame = av.VideoFrame.from_ndarray(scene[abs(index % 600 - 300) :][:height], "rgb24")
            frame.pts, frame.time_base = index, Fraction(1, 30)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())


def video(folder: Path) -> None:
    """H.264 through `deinterlace` and a median, and along time."""
    source, steps = folder / "in.mp4", "deinterlace median:3:mode=nearest"
    for count, height, width in ((300, 1080, 1920), (600, 720, 1280), (3000, 360, 640)):
        _write_video(source, count, height, width)
        ours, plain, tuned = medians(
            lambda: run(source, folder / "ours.mp4", steps),
            lambda: measured(_PEERS, "pyav", "plain", source, folder / "theirs.mp4"),
            lambda: measured(_PEERS, "pyav", "threads", source, folder / "theirs.mp4"),
        )
        one, other = (next(gf.io.frames(folder / f"{name}.mp4")) for name in ("ours", "theirs"))
        check("video", one, other, 3)
        print(
            f"{count} frames of {height}p: {ours:.1f} s; plain loop {plain / ours:.2f}x, "
            f"with the codecs' frame threads {tuned / ours:.2f}x"
        )
    for count in (300, 3000):
        _write_video(source, count, 720, 1280)
        _, alone = run(source, folder / "ours.mp4", steps)
        _, in_time = run(source, folder / "ours.mp4", "median:5", "--pages", "time")
        print(f"{count} frames of 720p: {alone:.0f} MB frame by frame, {in_time:.0f} MB along time")


def _pages(count: int, side: int) -> Iterator[Any]:
    scene = photograph(side + count, side, "uint16") >> 4
    return (scene[index : index + side] for index in range(count))


def stack(folder: Path) -> None:
    """Stacks of 1.4 GB."""
    for name, count, side in (("a.tif", 170, 2048), ("zstd.tif", 680, 1024), ("a.npy", 2700, 512)):
        source, shape = folder / name, (count, side, side)
        if source.suffix == ".npy":
            np.save(source, np.stack(list(_pages(count, side))))
        else:
            packed = "zstd" if "zstd" in name else None
            tifffile.imwrite(
                source, _pages(count, side), shape=shape, dtype="u2", compression=packed
            )
        for pages, axes in (("batch", (1, 2)), ("time", 0), ("volume", (0, 1, 2))):
            target = folder / f"out{source.suffix}"
            seconds, peak = run(source, target, "median:3 gaussian:2", "--pages", pages)
            corner = np.stack([page[:64, :64] for page in _pages(count, side)])
            expected = gf.gaussian(gf.median(corner, 3, axes=axes), 2, axes=axes)[:, :50, :50]
            check(
                name,
                [frame.array[:50, :50].copy() for frame in gf.io.frames(target)],
                expected,
                0.01,
            )
            print(
                f"{name}, {count} pages of {side}², --pages {pages}: {seconds:.0f} s, {peak:.0f} MB"
            )
        source.unlink()


def large_map(folder: Path) -> None:
    """One tiled TIFF of 30,000² pixels."""
    side, tile, source = 30_000, 512, folder / "in.tif"
    for dtype, color, nodata in (("uint8", True, None), ("float32", False, "-9999")):
        scene = photograph(tile, tile, dtype, color=color)
        scene[:9, :9] = float(nodata or 0)
        tifffile.imwrite(
            source,
            (scene for _ in range((-(-side // tile)) ** 2)),
            shape=(side, side, *scene.shape[2:]),
            dtype=dtype,
            tile=(tile, tile),
            compression="zstd",
            bigtiff=True,
            extratags=[(42113, "s", 0, nodata, True)] if nodata else [],
        )
        seconds, peak = run(source, folder / "out.tif", "median:3 gaussian:2")
        kind = f"{dtype}{' RGB' * color}{' with nodata' * bool(nodata)}"
        print(f"30,000² {kind}: {seconds:.0f} s, {peak:.0f} MB")


def volume(folder: Path) -> None:
    """A Zarr volume of 4 GiB."""
    store = zarr.create_array(
        folder / "in.zarr", shape=(2048, 1024, 1024), dtype="u2", chunks=(128, 128, 128)
    )
    slab = photograph(1152, 1024, "uint16") >> 8
    for z in range(0, store.shape[0], 128):
        store[z : z + 128] = np.stack([slab[i : i + 1024] + z for i in range(128)])
    seconds, peak = run(folder / "in.zarr", folder / "out.zarr", "median:3 gaussian:2")
    expected = gf.gaussian(gf.median(store[-160:, :160, :160], 3), 2)[-140:, :140, :140]
    check("the volume", zarr.open_array(folder / "out.zarr")[-140:, :140, :140], expected, 0.01)
    print(f"4 GiB Zarr volume: {seconds:.0f} s, {peak:.0f} MB")


if __name__ == "__main__":
    parts = {"jpeg": jpegs, "video": video, "stack": stack, "map": large_map, "zarr": volume}
    for part in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[part](Path(scratch))
