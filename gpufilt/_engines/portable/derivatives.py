"""Functions whose derivative is infinite or undefined at zero, with 0 for it there.

Flat regions would otherwise fill a gradient with NaN, even through a branch that `where` does not take.
"""

import functools
import math
import operator

from gpufilt._base.arrays import is_traced, namespace
from gpufilt._base.typing import Array

_AT_ZERO = {"sqrt": 0.0, "hypot": 0.0, "atan2": 0.0, "log": -math.inf}


def evaluated(name: str, *operands: Array) -> Array:
    """One of the array API's functions."""
    xp = namespace(operands[0])
    function = getattr(xp, name)
    if name not in _AT_ZERO or not any(map(is_traced, operands)):
        return function(*operands)
    is_zero = functools.reduce(operator.and_, (operand == 0 for operand in operands))
    result = function(*(xp.where(is_zero, xp.ones_like(operand), operand) for operand in operands))
    if name == "atan2":  # The signs of two zeros still make an angle.
        signs = (xp.where(xp.signbit(x), xp.full_like(x, -0.0), xp.zeros_like(x)) for x in operands)
        return xp.where(is_zero, function(*signs), result)
    return xp.where(is_zero, xp.full_like(result, _AT_ZERO[name]), result)
