"""Gaussian and Laplacian pyramids, and the way back."""

import _gallery
import numpy as np
from skimage import data

import gpufilt as gf

photo = data.astronaut()
bands = gf.laplacian_pyramid(photo, 5, channel_axis=-1)
rebuilt = gf.collapse_pyramid(bands, dtype=np.uint8)
panels = {
    "gaussian": gf.mosaic(gf.gaussian_pyramid(photo, 5, channel_axis=-1)),
    "laplacian": gf.mosaic([gf.normalize(band, signed=True) for band in bands]),
    f"rebuilt, {np.count_nonzero(rebuilt != photo)} values differ": rebuilt,
}
_gallery.save("pyramids.png", panels)
