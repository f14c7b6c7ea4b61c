"""Footprints as horizontal runs."""

import numpy as np
from numpy.typing import NDArray

from gpufilt._base.typing import Footprint


def runs_of(footprint: Footprint) -> NDArray[np.int32]:
    """Rows of (plane, y, x, length) that cover a footprint of shape (planes, height, width)."""
    changes = np.diff(footprint.astype(np.int8), axis=-1, prepend=0, append=0)
    starts, stops = np.argwhere(changes > 0), np.argwhere(changes < 0)
    return np.ascontiguousarray(np.column_stack([starts, stops[:, -1] - starts[:, -1]]), np.int32)
