"""A recipe gives what the recorded code would have given, or else nothing."""

import math
import operator

import numpy as np
import pytest

from gpufilt._base import recipes, symbols
from gpufilt._base.recording import Recording
from gpufilt._engines.cpu import extension


@pytest.fixture(params=["python", "native"])
def record(request):
    """Gives the replay of a function that is recorded on some values."""
    if request.param == "native" and extension.obstacle():
        pytest.skip("there is no cpu engine")

    def recorded(function, *values):
        with Recording(values) as source:
            result = function(*(symbols.at(source, place) for place in range(len(values))))
            recipe = source.recipe(symbols.place_of(source, [result]))
        is_native = request.param == "native"
        replay = (
            extension.kernels().Replayer(recipe, recipes.packed).replay
            if is_native
            else recipe.replay
        )
        return lambda *new: replay(new)

    return recorded


COMPARISONS = [operator.lt, operator.le, operator.gt, operator.ge, operator.eq, operator.ne]
INTEGERS = [-(2**60), -7, 0, 4, 5, 6, 9, 2**53 - 1, 2**53 + 1, 2**70]
REALS = [-math.inf, -1e300, -0.0, 0.0, math.nextafter(5, 0), 5.0, 5.5, 1e30, math.inf, math.nan]


@pytest.mark.parametrize("values", [INTEGERS, REALS], ids=["integers", "reals"])
def test_a_comparison_holds_only_where_it_comes_out_the_same(record, values):
    held = 0
    for compare in COMPARISONS:
        for constant in (0, 5, 5.5, 2**53, 2**70, 1e30, math.inf, math.nan):
            for shift in (0, 3):

                def function(x):
                    return compare(x + shift, constant)  # noqa: B023

                for first in values:
                    replay = record(function, first)
                    assert replay(first) == [function(first)]
                    for new in values:
                        assert replay(new) in (None, [function(new)])
                        held += replay(new) is not None
    assert held > 3 * 96 * len(values)


def test_arithmetic_and_arrays_are_done_again(record):
    def function(n, sigma):
        mask = np.exp(-symbols.call(np.arange, n) / sigma)
        return (
            (n + 4 - 4) * 3 // 2,
            math.floor(sigma) % n,
            mask.shape,
            float.hex(1.0),
            mask[1:].sum(),
        )

    replay = record(function, 7, 1.5)
    for values in [(9, 1.5), (9, 2.5), (7, 1.5), (300, 0.1)]:
        assert replay(*values) == [function(*values)]


@pytest.mark.parametrize(
    "read", [int, float, str, hash, math.sqrt, np.float32, lambda n: len(range(n)), "{:d}".format]
)
def test_whatever_reads_a_symbol_pins_it(record, read):
    replay = record(lambda n, m: (read(n + 2), m), 7, 8)
    assert replay(7, 9) == [(read(9), 9)]
    assert replay(8, 8) is None


def test_a_pinned_zero_keeps_its_sign(record):
    replay = record(lambda x, y: math.copysign(1, x * y), 2.0, 0.0)
    assert (replay(3.0, 0.0), replay(-3.0, 0.0)) == ([1], None)


def test_an_error_or_another_type_ends_a_recipe(record):
    replay = record(lambda x: symbols.call(lambda y: 1 / y if y < 9 else "large", x - 5), 7)
    assert (replay(9), replay(5), replay(20), replay(9.0)) == ([0.25], None, None, None)
    replay = record(lambda x: symbols.call({7: 1}.get, x) is None, 8)
    assert (replay(9), replay(7)) == ([True], None)


def test_ctrl_c_is_no_reason_to_plan_again(record):
    def step(x):
        if x > 7:
            raise KeyboardInterrupt
        return x

    with pytest.raises(KeyboardInterrupt):
        record(lambda x: symbols.call(step, x), 7)(8)


@pytest.mark.parametrize(
    "change",
    [lambda x: operator.imul(x, 2), lambda x: operator.setitem(x, 0, 1), lambda x: x.fill(0)],
)
def test_an_array_is_not_changed_in_place(record, change):
    with pytest.raises(TypeError):
        record(lambda n: change(symbols.call(np.ones, n)), 7)


def test_a_symbol_cannot_be_used_behind_the_recipes_back(record):
    kept = []
    record(kept.append, 7)
    with pytest.raises(RuntimeError, match="outlived"):
        int(kept[0])
    with pytest.raises(RuntimeError, match="outlived"):
        record(lambda x, y: symbols.call(lambda own: own + int(y), x), 7, 8)
