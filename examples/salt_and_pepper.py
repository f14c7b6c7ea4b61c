"""A median removes salt-and-pepper noise, which a Gaussian only smears."""

import _gallery
import numpy as np
from skimage import data

import gpufilt as gf

noisy = data.astronaut()[:256, 96:352].copy()
chance = np.random.default_rng(0).random(noisy.shape[:2])
noisy[chance < 0.05], noisy[chance > 0.95] = 0, 255
panels = {
    "10% noise": noisy,
    "gaussian 1.5": gf.gaussian(noisy, 1.5, channel_axis=-1),
    "median 3": gf.median(noisy, 3, channel_axis=-1),
}
_gallery.save("salt_and_pepper.png", panels)
