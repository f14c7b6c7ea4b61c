"""Whole numbers, rounded up."""


def ceil_div(count: int, size: int) -> int:
    """How many parts of a size hold so many things."""
    return (count + (size - 1)) // size


def round_up(count: int, unit: int) -> int:
    """The least multiple of the unit that is no smaller."""
    return ceil_div(count, unit) * unit
