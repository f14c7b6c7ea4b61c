"""Follows the tutorial and each task page as a reader would, and draws what comes of it.

`make pictures` puts the results into docs/images.
"""

import contextlib
import re
import shlex
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

import gpufilt as gf
from docs._tools import samples
from gpufilt._cli.main import main

DOCS = Path(__file__).parents[1]
Names = dict[str, Any]


class Page(NamedTuple):
    """`panels` is given the names that the page's Python has defined."""

    make_inputs: Callable[[], None]
    panels: Callable[[Names], dict[str, Any]]


def _read(path: str) -> Any:
    return gf.io.read(path).array


def _map(values: Any, low: float, high: float, colors: str = "terrain") -> Any:
    shades = (np.ma.masked_equal(values, -9999) - low) / (high - low)
    return colormaps[colors].with_extremes(bad="white", under="black")(shades)


def _heights(_: Names) -> dict[str, Any]:
    given = _read("heights.tif")
    low, high = given[given != -9999].min() - 60, given.max()
    return {
        "heights.tif": _map(given, low, high),
        "a blur that knows no gaps": _map(gf.gaussian(given, 2), low, high),
        "smooth.tif": _map(_read("smooth.tif"), low, high),
        "slope.tif": _map(_read("slope.tif"), 0, 0.2, "magma"),
    }


def _files(*names: str, index: Any = ...) -> Callable[[Names], dict[str, Any]]:
    return lambda _: {name: _read(name)[index] for name in names}


PAGES = {
    "index": Page(samples.photo, _files("photo.png", "clean.png", "edges.png")),
    "tasks/photos": Page(samples.photos, _files("photos/cat.jpg", "clean/cat.jpg")),
    "tasks/microscopy": Page(
        samples.cells, _files("cells.tif", "smooth.tif", "flat.tif", "nuclei.tif", index=12)
    ),
    "tasks/geotiff": Page(samples.heights, _heights),
    "tasks/training": Page(
        samples.batch,
        lambda names: {
            f"sigma {sigma:.1f}": image.transpose(1, 2, 0)
            for sigma, image in zip(names["sigmas"], gf.to_numpy(names["blurred"]), strict=True)
        },
    ),
    "tasks/video": Page(samples.clip, _files("clip.mp4", "soft.mp4", "steady.mp4", index=12)),
    "tasks/own-filter": Page(samples.page, _files("page.png", "even.png")),
}


def _follow(text: str) -> Names:
    names: Names = {"__name__": "manual"}
    for language, code in re.findall(r"(?ms)^```(python|sh)\n(.*?)^```", text):
        if language == "python":
            exec(code, names)
        for line in code.splitlines() if language == "sh" else ():
            if line.startswith("gpufilt ") and main(shlex.split(line, comments=True)[1:]):
                raise RuntimeError(f"{line} failed")
    return names


def draw(name: str, folder: Path) -> Path:
    """Write a page's picture into a folder."""
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        PAGES[name].make_inputs()
        panels = PAGES[name].panels(_follow((DOCS / f"{name}.md").read_text(encoding="utf-8")))
    height, width = next(iter(panels.values())).shape[:2]
    figure = Figure((10, 10 / len(panels) * height / width + 0.3), layout="constrained")
    for plot, (title, image) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        plot.imshow(image, cmap="gray")
        plot.set_title(title, size=11)
        plot.set_axis_off()
    target = folder / f"{Path(name).name.replace('index', 'tutorial')}.jpg"
    figure.savefig(target, pil_kwargs={"quality": 88})
    return target


if __name__ == "__main__":
    for name in PAGES:
        draw(name, DOCS / "images")
