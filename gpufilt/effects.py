"""Short recipes made of the filters."""

from gpufilt._filters.effects import (
    blur_region,
    blur_transition,
    deinterlace,
    drop_shadow,
    emboss,
    fog,
    tilt_shift,
)

__all__ = [
    "blur_region",
    "blur_transition",
    "deinterlace",
    "drop_shadow",
    "emboss",
    "fog",
    "tilt_shift",
]
