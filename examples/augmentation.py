"""Each image of a training batch gets its own blur or sharpening, in one pass.

The batch may as well be a PyTorch tensor, on the CPU or a GPU, and the parameters tensors too.
"""

import _gallery
import numpy as np
from skimage import data

import gpufilt as gf

rng, photo = np.random.default_rng(5), data.astronaut().transpose(2, 0, 1) / np.float32(255)
batch = np.stack([photo[:, 40:200, 150:310]] * 5)  # Images, channels, rows and columns.

sigmas, amounts = rng.uniform(1, 4, len(batch)), rng.permutation([-1, -0.7, 0, 1, 2])
# An amount of -1 is the blur itself.
varied = gf.unsharp_mask(batch, gf.each(sigmas), gf.each(amounts), axes=(2, 3)).clip(0, 1)

panels = {
    f"sigma {sigma:.1f}, amount {amount:g}": image.transpose(1, 2, 0)
    for sigma, amount, image in zip(sigmas, amounts, varied, strict=True)
}
_gallery.save("augmentation.png", panels)
