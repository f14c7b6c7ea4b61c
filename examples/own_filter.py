"""Two filters that gpufilt lacks, each written as its formula and run as one plan."""

from typing import Any

import _gallery
import numpy as np
from skimage import data

import gpufilt as gf


@gf.fuse
def local_contrast(image: Any, sigma: float) -> Any:
    """Detail over its own local strength, which evens out the lighting."""
    detail = image - gf.gaussian(image, sigma)
    return detail / (np.sqrt(gf.gaussian(detail * detail, sigma)) + 0.01)


@gf.fuse
def corners_and_edges(image: Any, sigma: float) -> tuple[Any, Any]:
    """The square roots of the structure tensor's eigenvalues. Both results share all but one step."""
    dy, dx = gf.gradient(image)
    yy, xy, xx = (gf.gaussian(product, sigma) for product in (dy * dy, dy * dx, dx * dx))
    middle, spread = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    return np.sqrt(np.maximum(middle - spread, 0)), np.sqrt(middle + spread)


page = data.page().astype(np.float32) / 255
corners, edges = corners_and_edges(data.camera()[::2, ::2], 1.5)
print(gf.explain(corners_and_edges, data.camera(), 1.5))
panels = {
    "unevenly lit": page[:, :192],
    "local contrast": local_contrast(page, 8)[:, :192].clip(-2, 1),
    "corners": corners,
    "edges": edges,
}
_gallery.save("own_filter.png", panels)
