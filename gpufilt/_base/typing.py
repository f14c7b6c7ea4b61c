"""Type aliases, and the groups of keywords that filters share."""

from collections.abc import Sequence
from typing import Any, TypeAlias, TypedDict

import numpy as np
from numpy.typing import NDArray

# The array API standard has no static types yet.
Array: TypeAlias = Any
Namespace: TypeAlias = Any
DType: TypeAlias = np.dtype[Any]
Shape: TypeAlias = tuple[int, ...]
Weights: TypeAlias = NDArray[np.float64]
Footprint: TypeAlias = NDArray[np.bool_]
Ints: TypeAlias = int | Sequence[int]
Reals: TypeAlias = float | Sequence[float]


class Placed(TypedDict, total=False):
    """Which axes to filter."""

    axes: Ints | None
    channel_axis: int | None


class Bordered(Placed, total=False):
    """For filters that look past the image's edge and may return several arrays."""

    mode: str
    cval: float
    dtype: Any


class Buffered(Bordered, total=False):
    """For filters that return one array."""

    out: Array | None


class Windowed(Buffered, total=False):
    """For filters whose window can be moved."""

    origin: Ints


class Maskable(Windowed, total=False):
    """For filters that can leave pixels out of their windows."""

    mask: Array | None


class NanAware(Maskable, total=False):
    """For filters that can leave NaN out too."""

    nan_policy: str


class Centred(Buffered, total=False):
    """For such filters whose window cannot be moved."""

    mask: Array | None
    nan_policy: str


class Anchored(Bordered, total=False):
    """For filters whose window can be moved and that return several arrays."""

    origin: Ints


class Unbordered(Placed, total=False):
    """For filters that return one array and have no choice of border."""

    dtype: Any
    out: Array | None


class Selective(Unbordered, total=False):
    """For such filters that can leave pixels out."""

    mask: Array | None


class GapAware(Selective, total=False):
    """For such filters that can leave NaN out too."""

    nan_policy: str
