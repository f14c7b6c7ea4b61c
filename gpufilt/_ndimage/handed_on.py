"""The rest of scipy.ndimage, which goes to SciPy or to cupyx."""

import importlib
import inspect
from typing import Any

from gpufilt._base import arrays

NAMES = """
    affine_transform center_of_mass distance_transform_bf distance_transform_cdt extrema find_objects
    fourier_ellipsoid fourier_gaussian fourier_shift fourier_uniform generic_filter generic_filter1d
    geometric_transform histogram label labeled_comprehension map_coordinates maximum maximum_position
    mean median minimum minimum_position rotate shift spline_filter spline_filter1d standard_deviation
    sum sum_labels value_indices variance vectorized_filter watershed_ift zoom
""".split()  # noqa: SIM905


class HandedOn:
    """Calls the function of this name in `cupyx.scipy.ndimage` for CuPy arrays, and else in `scipy.ndimage`."""

    def __init__(self, name: str) -> None:
        self.__name__ = self.__qualname__ = name
        self.__module__ = "gpufilt.ndimage"

    def _function(self, *, on_gpu: bool) -> Any:
        library = "cupyx.scipy.ndimage" if on_gpu else "scipy.ndimage"
        try:
            module = importlib.import_module(library)
        except ImportError as error:
            raise ImportError(
                f"gpufilt.ndimage hands this call of {self.__name__} on to {library}, "
                f"which cannot be imported ({error}). Install {'CuPy' if on_gpu else 'SciPy'}"
            ) from error
        if not hasattr(module, self.__name__):
            raise NotImplementedError(
                f"neither gpufilt nor the installed {library} has {self.__name__}"
                + "; move the array with gpufilt.to_numpy" * on_gpu
            )
        return getattr(module, self.__name__)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        on_gpu = any(map(arrays.is_cupy, (*args, *kwargs.values())))
        return self._function(on_gpu=on_gpu)(*args, **kwargs)

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self._function(on_gpu=False))

    def __reduce__(self) -> str:
        return self.__name__

    def __repr__(self) -> str:
        return f"<gpufilt.ndimage.{self.__name__}, which is SciPy's or cupyx's>"
