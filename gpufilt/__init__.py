"""Fast image filters with one API for NumPy, CuPy, Dask and other array libraries."""

import importlib as _importlib
import typing as _typing

from gpufilt import effects, masks
from gpufilt._base.version import VERSION as _VERSION
from gpufilt._calls.each import each
from gpufilt._calls.fusing import fuse
from gpufilt._devices import cuda_available, to_device, to_numpy
from gpufilt._engines.selection import engine_for, use_engine
from gpufilt._filters.background import rolling_ball
from gpufilt._filters.contrast import local_equalize, local_stretch, local_threshold
from gpufilt._filters.deconvolution import richardson_lucy
from gpufilt._filters.derivatives import (
    derivative,
    difference_of_gaussians,
    laplacian,
    laplacian_of_gaussian,
    prewitt,
    scharr,
    sobel,
)
from gpufilt._filters.display import mosaic, normalize, pad, to_gray
from gpufilt._filters.edge_preserving import bilateral, guided
from gpufilt._filters.edges import canny, compass, gradient, gradient_direction, gradient_magnitude
from gpufilt._filters.histograms import clahe, threshold
from gpufilt._filters.linear import convolve, convolve_separable, correlate, correlate_separable
from gpufilt._filters.morphology import (
    black_tophat,
    closing,
    dilate,
    erode,
    morphological_gradient,
    opening,
    thin,
    white_tophat,
)
from gpufilt._filters.order import maximum, median, minimum, percentile, rank
from gpufilt._filters.regions import distance, fill_holes, reconstruct
from gpufilt._filters.scale_space import (
    collapse_pyramid,
    gaussian_pyramid,
    hybrid_image,
    laplacian_pyramid,
)
from gpufilt._filters.sharpening import sharpen, unsharp_mask
from gpufilt._filters.smoothing import binomial, gaussian, geometric_mean, mean, motion_blur
from gpufilt._filters.statistics import remove_outliers, std, variance, wiener
from gpufilt._filters.structure import frangi, hessian_eigenvalues, structure_tensor_eigenvalues
from gpufilt._threads import get_threads, set_threads

if _typing.TYPE_CHECKING:
    from gpufilt import io, ndimage
    from gpufilt._jobs.running import run
    from gpufilt._pipeline.explaining import explain
    from gpufilt._pipeline.pipeline import Pipeline

__version__ = _VERSION
__all__ = [
    "Pipeline",
    "bilateral",
    "binomial",
    "black_tophat",
    "canny",
    "clahe",
    "closing",
    "collapse_pyramid",
    "compass",
    "convolve",
    "convolve_separable",
    "correlate",
    "correlate_separable",
    "cuda_available",
    "derivative",
    "difference_of_gaussians",
    "dilate",
    "distance",
    "each",
    "effects",
    "engine_for",
    "erode",
    "explain",
    "fill_holes",
    "frangi",
    "fuse",
    "gaussian",
    "gaussian_pyramid",
    "geometric_mean",
    "get_threads",
    "gradient",
    "gradient_direction",
    "gradient_magnitude",
    "guided",
    "hessian_eigenvalues",
    "hybrid_image",
    "io",
    "laplacian",
    "laplacian_of_gaussian",
    "laplacian_pyramid",
    "local_equalize",
    "local_stretch",
    "local_threshold",
    "masks",
    "maximum",
    "mean",
    "median",
    "minimum",
    "morphological_gradient",
    "mosaic",
    "motion_blur",
    "ndimage",
    "normalize",
    "opening",
    "pad",
    "percentile",
    "prewitt",
    "rank",
    "reconstruct",
    "remove_outliers",
    "richardson_lucy",
    "rolling_ball",
    "run",
    "scharr",
    "set_threads",
    "sharpen",
    "sobel",
    "std",
    "structure_tensor_eigenvalues",
    "thin",
    "threshold",
    "to_device",
    "to_gray",
    "to_numpy",
    "unsharp_mask",
    "use_engine",
    "variance",
    "white_tophat",
    "wiener",
]
_HOMES = {
    "Pipeline": "_pipeline.pipeline",
    "explain": "_pipeline.explaining",
    "run": "_jobs.running",
}


def __getattr__(name: str) -> object:
    # These load on first use, to keep `import gpufilt` quick.
    if name in ("io", "ndimage"):
        return _importlib.import_module(f"gpufilt.{name}")
    if name in _HOMES:
        return getattr(_importlib.import_module(f"gpufilt.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'gpufilt' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
