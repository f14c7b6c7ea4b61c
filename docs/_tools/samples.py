"""The files that the tutorial and the task pages start from. Each is made in the current folder."""

from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import tifffile
from rasterio.transform import Affine
from skimage import data

import gpufilt as gf


def _noisy(picture: Any, sigma: float, specks: float = 0, seed: int = 0) -> Any:
    rng = np.random.default_rng(seed)
    noisy = (picture + rng.normal(0, sigma, picture.shape)).clip(0, 255).astype(np.uint8)
    noisy[rng.random(picture.shape[:2]) < specks] = 255
    return noisy


def photo() -> None:
    gf.io.write("photo.png", _noisy(data.coffee()[40:360, 130:450], 5, 0.03))


def photos() -> None:
    Path("photos").mkdir()
    gf.io.write("photos/cat.jpg", _noisy(data.chelsea()[40:240, 110:370], 14))
    gf.io.write("photos/rocket.jpg", _noisy(data.rocket(), 14))


def cells() -> None:
    """Nuclei in a stack whose slices are twice as far apart as its pixels, under uneven light."""
    rng, (z, y, x) = np.random.default_rng(3), np.ogrid[:24, :256, :256]
    light = 150 + 260 * np.exp(-((x - 190) ** 2 + (y - 70) ** 2) / 2e4) + 0 * z
    for centre in rng.uniform((7, 12, 12), (17, 244, 244), (34, 3)):
        distance = np.sqrt((2 * (z - centre[0])) ** 2 + (y - centre[1]) ** 2 + (x - centre[2]) ** 2)
        light += 110 / (1 + np.exp(np.minimum(distance - rng.uniform(8, 12), 50)))
    stack = (12 * rng.poisson(light / 12)).astype(np.uint16)
    tags = {"axes": "ZYX", "spacing": 0.5, "unit": "um"}
    tifffile.imwrite("cells.tif", stack, imagej=True, resolution=(4, 4), metadata=tags)


def heights() -> None:
    """Hills, with a lake and a lost strip as nodata."""
    rng, (y, x) = np.random.default_rng(1), np.ogrid[:256, :256]
    hills = [s * s * 4 * gf.gaussian(rng.normal(size=(256, 256)), s) for s in (4, 9, 22)]
    ground = 900 + np.sum(hills, 0)
    gaps = (ground < np.quantile(ground, 0.08)) | (np.abs(x + y // 3 - 190) < 3)
    ground = np.where(gaps, -9999, ground + rng.normal(0, 6, ground.shape))
    place = {"crs": "EPSG:32633", "transform": Affine(30, 0, 5e5, 0, -30, 5e6), "nodata": -9999}
    with rasterio.open("heights.tif", "w", "GTiff", 256, 256, 1, dtype="float32", **place) as file:
        file.write(ground.astype(np.float32), 1)


def clip() -> None:
    """A still camera in poor light, and something that flies past it."""
    frames = [_noisy(data.rocket()[120:400, 160:480], 16, seed=time) for time in range(25)]
    for time, frame in enumerate(frames):
        frame[40:52, 12 * time : 12 * time + 24] = 255
    gf.io.write("clip.mp4", np.stack(frames), quality=97)


def batch() -> None:
    pictures = data.astronaut()[30:254, 110:334], data.chelsea()[40:264, 130:354]
    np.save("batch.npy", np.stack(pictures * 2).transpose(0, 3, 1, 2) / np.float32(255))


def page() -> None:
    gf.io.write("page.png", data.page())
