"""Morphology turns a rough threshold into clean regions."""

import _gallery
from skimage import data

import gpufilt as gf

coins = data.coins()
rough = gf.local_threshold(coins, 101, offset=-5)
# The closing seals the coins, and the opening then removes whatever is smaller than they are.
sealed = gf.closing(rough, footprint=gf.masks.disk(2))
clean = gf.opening(sealed, footprint=gf.masks.disk(8), mode="constant")
_gallery.save(
    "mask_cleanup.png", {"photo": coins, "threshold": rough, "closed": sealed, "opened": clean}
)
