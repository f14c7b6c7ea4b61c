"""A Gaussian removes noise and edges alike. The bilateral and guided filters keep the edges."""

import _gallery
import numpy as np
from skimage import data

import gpufilt as gf

clean = data.astronaut()[30:230, 130:330]
noisy = np.random.default_rng(0).normal(clean, 18).round().clip(0, 255).astype(np.uint8)
results = {
    "noisy": noisy,
    "gaussian": gf.gaussian(noisy, 1.5, channel_axis=-1),
    "bilateral": gf.bilateral(noisy, 1.5, 55, channel_axis=-1),
    "guided": gf.guided(noisy, 5, 1200, guide=noisy, channel_axis=-1),
}
errors = {name: np.mean((image - clean.astype(float)) ** 2) for name, image in results.items()}
panels = {
    f"{name}, {10 * np.log10(255**2 / errors[name]):.1f} dB": results[name] for name in results
}
_gallery.save("denoising.png", panels)
