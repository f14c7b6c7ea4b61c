"""The scripts that a user of another library would write: batch_peers.py PEER WORK SOURCE TARGET.

Each imports only its own libraries, since starting counts towards its time.
"""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any


def opencv(work: str, source: Path, target: Path) -> None:
    """A plain loop of a median and a Gaussian."""
    import cv2

    target.mkdir(exist_ok=True)
    for path in sorted(source.iterdir()):
        image: Any = cv2.imread(str(path))
        image = cv2.medianBlur(image, 3)
        image = cv2.GaussianBlur(image, (17, 17), 2, borderType=cv2.BORDER_REPLICATE)
        cv2.imwrite(str(target / path.name), image, [cv2.IMWRITE_JPEG_QUALITY, 95])


def pyvips(work: str, source: Path, target: Path) -> None:
    """A file for each core, with the same quality and subsampling. 'short' is its default mask."""
    import pyvips

    def filter_one(path: Path) -> None:
        image = pyvips.Image.new_from_file(str(path), access="sequential")
        image = image.gaussblur(2, min_ampl=0.2 if work == "short" else 0.001)
        image.jpegsave(str(target / path.name), Q=95, subsample_mode="on")

    target.mkdir(exist_ok=True)
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        list(pool.map(filter_one, sorted(source.iterdir())))


def pyav(work: str, source: Path, target: Path) -> None:
    """A plain loop with gpufilt's encoder settings, and with 'threads' its kind of threads too."""
    import av
    import cv2

    with av.open(source) as reader, av.open(target, "w") as writer:
        old = reader.streams.video[0]
        new: Any = writer.add_stream(
            "libx264", old.average_rate, {"crf": "18", "preset": "veryfast"}
        )
        new.width, new.height = old.width, old.height
        if work == "threads":
            old.thread_type = new.thread_type = "AUTO"
        for frame in reader.decode(old):
            image: Any = frame.to_ndarray(format="bgr24")
            image[1:-1:2] = cv2.addWeighted(image[:-2:2], 0.5, image[2::2], 0.5, 0)
            result = av.VideoFrame.from_ndarray(cv2.medianBlur(image, 3), "bgr24")
            result.pts, result.time_base = frame.pts, frame.time_base
            writer.mux(new.encode(result))
        writer.mux(new.encode())


if __name__ == "__main__":
    peer, work, *paths = sys.argv[1:]
    {"opencv": opencv, "pyvips": pyvips, "pyav": pyav}[peer](work, *map(Path, paths))
