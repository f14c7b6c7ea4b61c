"""One picture from close by, another from afar."""

import _gallery
from skimage import data

import gpufilt as gf

far, near = data.astronaut()[..., 1], data.camera()
hybrid = gf.normalize(gf.hybrid_image(far, near, 9, 3, weight=0.4))
from_afar = gf.pad(gf.gaussian_pyramid(hybrid, 4)[-1], 96, mode="constant", cval=255)
_gallery.save(
    "hybrid_images.png", {"far": far, "near": near, "hybrid": hybrid, "from afar": from_afar}
)
