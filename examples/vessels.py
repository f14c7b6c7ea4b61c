"""Frangi's filter finds tubes of several widths in a volume, and passes over a sheet and a glow."""

import _gallery
import numpy as np

import gpufilt as gf

rng, shape = np.random.default_rng(3), (48, 160, 160)
volume, along = np.zeros(shape, np.float32), np.linspace(0, 1, 2000)
for radius in (1.2, 1.2, 1.8, 2.5, 3.5):
    start, end, bend = rng.random((3, 3, 1))
    start[2], end[2] = 0, 1
    path = (start + (end - start) * along + 0.1 * np.sin(9 * bend * along)).clip(0, 1)
    is_off_the_path = np.ones(shape, bool)
    is_off_the_path[tuple((path * (np.array(shape)[:, None] - 1)).round().astype(int))] = False
    volume = np.maximum(volume, np.exp(-((gf.distance(is_off_the_path) / radius) ** 2) / 2))
volume += np.linspace(0, 1, shape[1])[:, None]
volume[:, :, 118:122] += 0.7
volume += rng.normal(0, 0.15, shape)

vessels = gf.frangi(volume, [1.5, 2.5, 4], beta=0.35, gamma=0.15)
panels = {
    "projection of the volume": volume.max(axis=0),
    "frangi": vessels.max(axis=0),
    "threshold": gf.threshold(vessels).max(axis=0),
}
_gallery.save("vessels.png", panels)
