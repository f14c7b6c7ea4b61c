"""Weights and footprints, as NumPy arrays."""

from gpufilt._filters.masks import (
    ball,
    binomial,
    compose,
    cross,
    derivative,
    disk,
    ellipse,
    gaussian,
    laplacian_of_gaussian,
    line,
    separate,
)

__all__ = [
    "ball",
    "binomial",
    "compose",
    "cross",
    "derivative",
    "disk",
    "ellipse",
    "gaussian",
    "laplacian_of_gaussian",
    "line",
    "separate",
]
