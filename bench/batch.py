"""Whole jobs on files: python -m bench.batch [jpeg] [zarr]. Needs 10 GB of temporary space."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import cv2
import numpy as np
import zarr

import gpufilt as gf
from bench.images import photograph

_OPENCV_LOOP = """
import sys, cv2, pathlib
source, target = map(pathlib.Path, sys.argv[1:])
target.mkdir()
for path in sorted(source.iterdir()):
    image = cv2.GaussianBlur(cv2.medianBlur(cv2.imread(str(path)), 3), (17, 17), 2)
    cv2.imwrite(str(target / path.name), image, [cv2.IMWRITE_JPEG_QUALITY, 95])
"""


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
            time.sleep(0.05)
    if process.returncode:
        raise SystemExit(f"{arguments} failed")
    return time.perf_counter() - start, peak * 1024 / 1e6


def run(source: Path, target: Path, *steps: str) -> tuple[float, float]:
    """`gpufilt run` on the CPU."""
    return measured(
        "-m",
        "gpufilt",
        "run",
        source,
        "-o",
        target,
        "--device",
        "cpu",
        *(f"--filter={step}" for step in steps),
    )


def jpegs(folder: Path) -> None:
    """500 frames of 1080p through a median and a Gaussian."""
    scene = photograph(1580, 1920, "uint8", color=True)
    for count in (50, 500):
        (folder / str(count)).mkdir()
        for index in range(count):
            cv2.imwrite(str(folder / f"{count}/{index}.jpg"), scene[index : index + 1080])
    steps = "median:3:mode=nearest", "gaussian:2:mode=mirror"
    _, few = run(folder / "50", folder / "few", *steps)
    ours, many = run(folder / "500", folder / "ours", *steps)
    theirs, _ = measured("-c", _OPENCV_LOOP, folder / "500", folder / "theirs")
    for name in ("0.jpg", "499.jpg"):
        a, b = (gf.io.read(folder / side / name).array.astype(int) for side in ("ours", "theirs"))
        if np.abs(a - b).mean() > 1:
            raise SystemExit(f"{name} differs from OpenCV's")
    print(
        f"500 JPEGs: {ours:.1f} s, OpenCV loop {theirs:.1f} s: {theirs / ours:.2f}x (target 1.5x)"
    )
    print(
        f"peak memory: {few:.0f} MB for 50 files, {many:.0f} MB for 500: {many / few - 1:+.0%} (limit 20%)"
    )


def volume(folder: Path) -> None:
    """A Zarr volume of 4 GiB."""
    store = zarr.create_array(
        folder / "in.zarr", shape=(2048, 1024, 1024), dtype="u2", chunks=(128, 128, 128)
    )
    slab = photograph(1152, 1024, "uint16") >> 8
    for z in range(0, store.shape[0], 128):
        store[z : z + 128] = np.stack([slab[i : i + 1024] + z for i in range(128)])
    seconds, peak = run(folder / "in.zarr", folder / "out.zarr", "median:3", "gaussian:2")
    expected = gf.gaussian(gf.median(store[-160:, :160, :160], 3), 2)[-140:, :140, :140]
    if (
        np.abs(zarr.open_array(folder / "out.zarr")[-140:, :140, :140] - expected.astype(int)).max()
        > 1
    ):
        raise SystemExit("the volume differs from the result in memory")
    print(f"4 GiB Zarr volume: {seconds:.0f} s, peak memory {peak:.0f} MB (limit 1000 MB)")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["jpeg", "zarr"]:
        with tempfile.TemporaryDirectory() as scratch:
            {"jpeg": jpegs, "zarr": volume}[part](Path(scratch))
