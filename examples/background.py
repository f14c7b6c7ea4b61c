"""One threshold cannot serve an unevenly lit page, until its background is taken away."""

import _gallery
from skimage import data

import gpufilt as gf

page = data.page()[:, :191]
ink = 255 - page  # The ball rolls under bright details.
background = gf.rolling_ball(ink, 15)
panels = {
    "page": page,
    "threshold": gf.threshold(page),
    "rolling_ball 15": 255 - background,
    "threshold without it": ~gf.threshold(ink - background),
}
_gallery.save("background.png", panels)
