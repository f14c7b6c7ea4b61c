"""From a derivative to thin, connected edges."""

import _gallery
from skimage import data

import gpufilt as gf

photo = data.camera()[::2, ::2]
panels = {
    "photo": photo,
    "sobel": gf.normalize(gf.sobel(photo, axis=1), signed=True),
    "gradient magnitude": gf.gradient_magnitude(photo),
    "canny": gf.canny(photo, 40, 120, sigma=1),
}
_gallery.save("edges.png", panels)
