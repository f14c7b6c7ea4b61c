"""Correlation, smoothing and derivatives."""

import functools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpufilt._base import checks, dtypes, limits, symbols
from gpufilt._base.host import unmasked
from gpufilt._base.typing import Array, DType
from gpufilt._filters import taps
from gpufilt._graph import ops
from gpufilt._graph.primitives import NUDGE, BoxMean, Dense, Separable, Term, Weighted
from gpufilt._graph.values import Value, current_trace
from gpufilt._ndimage import conventions as rules
from gpufilt._ndimage.calling import c_cast, entry_point, output_type
from gpufilt._ndimage.complex import Complex

_EXACT_IN_FLOAT32 = 2**24


class _Pass(NamedTuple):
    """Correlation along one axis. An integer in place of weights is a mean of that size."""

    axis: int
    weights: Any
    mode: str
    origin: int = 0

    @property
    def size(self) -> int:
        return self.weights if isinstance(self.weights, int) else self.weights.size

    @property
    def is_average(self) -> bool:
        return isinstance(self.weights, int) or (
            self.weights.min() >= 0 and abs(self.weights.sum() - 1) < 1e-14
        )


def _by_parts(
    real: Callable[[Array, Any, float, DType], Array],
    input: Array,
    weights: Any,
    cval: Any,
    dtype: DType,
) -> Array:
    """A filter that is linear in its input and its weights, on complex ones."""
    has_complex_weights = np.iscomplexobj(weights)
    if input.dtype.kind != "c" and not has_complex_weights:
        return real(input, weights, cval, dtype)
    part = np.finfo(dtype).dtype
    inputs = [(input, np.real(cval), 0)]
    if isinstance(input, Complex):
        inputs = [(input.real, np.real(cval), 0), (input.imag, np.imag(cval), 1)]
    masks = [(weights.real, 0), (weights.imag, 1)] if has_complex_weights else [(weights, 0)]
    terms: tuple[list[Value], list[Value]] = [], []
    for values, fill, i in inputs:
        for mask, j in masks:
            term = real(values, mask, fill, part)
            terms[(i + j) % 2].append(-term if i + j == 2 else term)
    return Complex(*(sum(rest, first) for first, *rest in terms))


def _largest_whole_sum(masks: Sequence[Any], source: DType, cval: float) -> float:
    """Through these masks in turn; infinite unless every sum is a whole number."""
    if source.kind == "f" or cval % 1 != 0:
        return math.inf
    if not all(isinstance(mask, np.ndarray) and not (mask % 1).any() for mask in masks):
        return math.inf
    gain = math.prod(max(float(np.abs(mask, dtype=float).sum()), 1) for mask in masks)
    return gain * max(abs(float(value)) for value in (*dtypes.extremes(source), cval))


def _computed(op: Any, input: Value, dtype: DType, largest: float, *weights: Value) -> Array:
    """`largest` is what `_largest_whole_sum` says of the primitive."""
    if input.ndim == 0:
        single = op._replace(window=op.window.single(1))
        return ops.squeeze(_computed(single, ops.insert_axes(input, (0,)), dtype, largest), 0)
    if dtype.kind == "f":
        return ops.apply(op, input, dtypes.checked("output", dtype), *weights)
    if largest < 2**15:
        return ops.apply(op, input, dtypes.INT16).astype(dtype)
    if largest < _EXACT_IN_FLOAT32:
        return ops.apply(op, input, dtypes.FLOAT32).astype(dtypes.INT32).astype(dtype)
    if dtype.kind in "iu":
        return ops.apply(op._replace(truncated=True), input, dtype, *weights)
    return c_cast(ops.apply(op, input, dtypes.FLOAT64, *weights), dtype)


def _together(input: Array, passes: Sequence[_Pass], cval: float, dtype: DType) -> Array:
    axes, sizes, origins = (
        [getattr(each, name) for each in passes] for name in ("axis", "size", "origin")
    )
    window = rules.window_of(input.ndim, axes, sizes, origins, passes[0].mode, cval)
    if all(isinstance(each.weights, int) for each in passes):
        op: BoxMean | Separable = BoxMean(window)
    else:
        masks = {each.axis: each.weights.astype(np.float64) for each in passes}
        scale = math.prod(mask.item() for mask in masks.values() if mask.size == 1)
        op = Separable(
            window,
            (Term(tuple(masks[a] if n > 1 else None for a, n in enumerate(window.size)), scale),),
        )
    largest = _largest_whole_sum([each.weights for each in passes], input.dtype, window.cval)
    stays_in_range = (
        input.dtype == dtype and dtype.kind == "u" and 0 <= window.cval <= dtypes.white(dtype)
    )
    if not (stays_in_range and dtype.itemsize <= 2 and all(each.is_average for each in passes)):
        return _computed(op, input, dtype, largest)
    # Rounding from half a unit lower truncates, and needs no float image in between.
    if isinstance(op, BoxMean) and window.cval % 1 == 0 and sizes[0] * dtypes.white(dtype) < 2**20:
        return ops.apply(op._replace(offset=0.5 / sizes[0] - 0.5), input, dtype)
    if isinstance(op, BoxMean):
        return _computed(op, input, dtype, largest)
    return ops.apply(op._replace(offset=NUDGE - 0.5, precise=True), input, dtype)


def _in_passes(input: Array, passes: Sequence[_Pass], cval: Any, dtype: DType) -> Array:
    """SciPy rounds to the output type and applies cval after each axis; one pass is used where that cannot show."""

    def real(values: Array, _: None, fill: float, part: DType) -> Array:
        modes = {each.mode for each in passes}
        fill_is_kept = (
            "constant" not in modes or fill == 0 or all(each.is_average for each in passes)
        )
        # Whole sums wrap round to the same result whether that happens once or after each axis.
        largest = _largest_whole_sum([each.weights for each in passes], values.dtype, 0)
        is_whole = part.kind in "iu" and largest < _EXACT_IN_FLOAT32
        if (part.kind == "f" or is_whole) and len(modes) == 1 and fill_is_kept:
            return _together(values, passes, fill, part)
        return functools.reduce(lambda x, each: _together(x, [each], fill, part), passes, values)

    if not passes:
        return c_cast(input, dtype)
    return _by_parts(
        real,
        input,
        None,
        cval,
        dtype if input.dtype.kind == "c" or dtype.kind != "c" else np.finfo(dtype).dtype,
    )


def _filtered(input: Array, passes: Sequence[_Pass], output: Any, cval: Any) -> Array:
    target = output_type(output, input, is_complex=input.dtype.kind == "c")
    return c_cast(_in_passes(input, passes, cval, target), target)


def _weighted(
    input: Array, weights: Any, output: Any, cval: Any, real: Callable[..., Array]
) -> Array:
    if input.dtype.kind != "c" and np.iscomplexobj(cval):
        raise ValueError(f"cval={cval} is complex, but the input is real")
    is_complex = "c" in (input.dtype.kind, weights.dtype.kind)
    target = output_type(output, input, is_complex=is_complex)
    dtype = np.finfo(target).dtype if target.kind == "c" and not is_complex else target
    return c_cast(_by_parts(real, input, weights, cval, dtype), target)


def _resident(input: Array, weights: Any) -> Value | None:
    is_real = isinstance(input, Value) and input.ndim and not np.iscomplexobj(weights)
    return current_trace().resident("weights", weights) if is_real else None


def _dense(
    input: Array,
    weights: Any,
    output: Any,
    mode: Any,
    cval: Any,
    origin: Any,
    axes: Any,
    flip: bool,
) -> Array:
    window, placed = rules.masked_window(
        input, "weights", unmasked("weights", weights), axes, origin, rules.checked_mode(mode), 0
    )
    window, placed = (window.mirrored(), np.flip(placed)) if flip else (window, placed.conj())

    def real(values: Array, mask: Array, fill: float, dtype: DType) -> Array:
        filled = window._replace(
            cval=checks.number("cval", fill) if window.mode == "constant" else 0
        )
        # Truncation would turn a transform's rounding into whole units.
        is_local = dtype.kind != "f"
        if (kept := _resident(input, weights)) is not None:
            others = set(range(input.ndim)) - set(rules.checked_axes(axes, input.ndim))
            kept = ops.insert_axes(ops.flipped(kept) if flip else kept, tuple(others))
            return _computed(Weighted(filled, local_error=is_local), values, dtype, math.inf, kept)
        op = Dense(filled, np.atleast_1d(mask.astype(np.float64, order="C")), local_error=is_local)
        return _computed(
            op, values, dtype, _largest_whole_sum([op.weights], values.dtype, filled.cval)
        )

    return _weighted(input, placed, output, cval, real)


def _line(
    input: Array,
    weights: Any,
    axis: int,
    output: Any,
    mode: str,
    cval: Any,
    origin: int,
    flip: bool,
) -> Array:
    def real(values: Array, mask: Array, fill: float, dtype: DType) -> Array:
        if mask.ndim != 1 or not mask.size:
            raise RuntimeError(
                f"no filter weights given: they must be 1-D and not empty, not of shape {mask.shape}"
            )
        shift = -origin - (len(mask) % 2 == 0) if flip else origin
        each = _Pass(rules.checked_axis(axis, input.ndim), mask, rules.checked_mode(mode), shift)
        if (kept := _resident(input, weights)) is None:
            return _together(values, [each], fill, dtype)
        window = rules.window_of(input.ndim, [each.axis], [len(mask)], [shift], each.mode, fill)
        others = tuple(a for a in range(input.ndim) if a != each.axis)
        kept = ops.insert_axes(ops.flipped(kept) if flip else kept, others)
        op = Weighted(window, local_error=True, skip_zeros=False)
        return _computed(op, values, dtype, math.inf, kept)

    given = unmasked("weights", weights)
    return _weighted(input, np.flip(given) if flip else given.conj(), output, cval, real)


@entry_point
def correlate(
    input: Array,
    weights: Any,
    output: Any = None,
    mode: str = "reflect",
    cval: Any = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """Correlate with N-D weights.

    >>> gf.ndimage.correlate([1, 2, 3], [1, 0, -1])
    array([-1, -2, -1])
    """
    return _dense(input, weights, output, mode, cval, origin, axes, flip=False)


@entry_point
def convolve(
    input: Array,
    weights: Any,
    output: Any = None,
    mode: str = "reflect",
    cval: Any = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """Convolve with N-D weights."""
    return _dense(input, weights, output, mode, cval, origin, axes, flip=True)


@entry_point
def correlate1d(
    input: Array,
    weights: Any,
    axis: int = -1,
    output: Any = None,
    mode: str = "reflect",
    cval: Any = 0.0,
    origin: int = 0,
) -> Array:
    """Correlate along one axis."""
    return _line(input, weights, axis, output, mode, cval, origin, flip=False)


@entry_point
def convolve1d(
    input: Array,
    weights: Any,
    axis: int = -1,
    output: Any = None,
    mode: str = "reflect",
    cval: Any = 0.0,
    origin: int = 0,
) -> Array:
    """Convolve along one axis."""
    return _line(input, weights, axis, output, mode, cval, origin, flip=True)


def _gaussian_pass(
    axis: int, sigma: Any, order: Any, mode: str, truncate: float, radius: Any
) -> _Pass:
    sigma = checks.real("sigma", symbols.call(float, sigma), 0)
    if radius is not None and not (isinstance(radius, numbers.Integral) and int(radius) >= 0):
        raise ValueError(f"Radius must be a nonnegative integer, not {checks.shown(radius)}")
    size = (
        taps.gaussian_size(sigma, checks.real("truncate", truncate, 0))
        if radius is None
        else 2 * int(radius) + 1
    )
    order = checks.integer("order", order, 0, limits.GAUSSIAN_ORDER)
    mask = taps.gaussian(sigma, checks.length("the mask's size", size, limits.WINDOW_SIDE), order)
    return _Pass(axis, mask[::-1], rules.checked_mode(mode))


def _gaussian_passes(
    ndim: int,
    sigma: Any,
    order: Any,
    mode: Any,
    truncate: float = 4.0,
    radius: Any = None,
    axes: Any = None,
) -> list[_Pass]:
    chosen = rules.checked_axes(axes, ndim)
    columns = zip(
        chosen, *(rules.per_axis(v, len(chosen)) for v in (sigma, order, mode, radius)), strict=True
    )
    return [
        _gaussian_pass(axis, s, o, m, truncate, r) for axis, s, o, m, r in columns if not s <= 1e-15
    ]


@entry_point
def gaussian_filter(
    input: Array,
    sigma: Any,
    order: Any = 0,
    output: Any = None,
    mode: Any = "reflect",
    cval: Any = 0.0,
    truncate: float = 4.0,
    *,
    radius: Any = None,
    axes: Any = None,
) -> Array:
    """A Gaussian blur or its derivative."""
    return _filtered(
        input,
        _gaussian_passes(input.ndim, sigma, order, mode, truncate, radius, axes),
        output,
        cval,
    )


@entry_point
def gaussian_filter1d(
    input: Array,
    sigma: float,
    axis: int = -1,
    order: int = 0,
    output: Any = None,
    mode: str = "reflect",
    cval: Any = 0.0,
    truncate: float = 4.0,
    *,
    radius: Any = None,
) -> Array:
    """A Gaussian blur or its derivative along one axis."""
    each = _gaussian_pass(
        rules.checked_axis(axis, input.ndim), sigma, order, mode, truncate, radius
    )
    return _filtered(input, [each], output, cval)


@entry_point
def uniform_filter(
    input: Array,
    size: Any = 3,
    output: Any = None,
    mode: Any = "reflect",
    cval: Any = 0.0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Array:
    """The mean over a box."""
    chosen = rules.checked_axes(axes, input.ndim)
    columns = zip(
        chosen, *(rules.per_axis(v, len(chosen)) for v in (size, mode, origin)), strict=True
    )
    return _filtered(
        input,
        [_Pass(a, int(n), rules.checked_mode(m), o) for a, n, m, o in columns if n > 1],
        output,
        cval,
    )


@entry_point
def uniform_filter1d(
    input: Array,
    size: int,
    axis: int = -1,
    output: Any = None,
    mode: str = "reflect",
    cval: Any = 0.0,
    origin: int = 0,
) -> Array:
    """The mean along one axis."""
    each = _Pass(
        rules.checked_axis(axis, input.ndim),
        rules.checked_size(size),
        rules.checked_mode(mode),
        origin,
    )
    return _filtered(input, [each], output, cval)


def _edge_filter(
    input: Array, axis: int, output: Any, mode: Any, cval: Any, operator: str
) -> Array:
    axis, modes = rules.checked_axis(axis, input.ndim), rules.per_axis(mode, input.ndim)
    order = [axis, *(other for other in range(input.ndim) if other != axis)]
    passes = [
        _Pass(a, taps.derivative(int(a == axis), 3, operator), rules.checked_mode(modes[a]))
        for a in order
    ]
    return _filtered(input, passes, output, cval)


@entry_point
def sobel(
    input: Array, axis: int = -1, output: Any = None, mode: Any = "reflect", cval: Any = 0.0
) -> Array:
    """Sobel's derivative along one axis."""
    return _edge_filter(input, axis, output, mode, cval, "sobel")


@entry_point
def prewitt(
    input: Array, axis: int = -1, output: Any = None, mode: Any = "reflect", cval: Any = 0.0
) -> Array:
    """Prewitt's derivative along one axis."""
    return _edge_filter(input, axis, output, mode, cval, "prewitt")


def _over_axes(
    input: Array,
    passes: Callable[[int, str], list[_Pass]],
    output: Any,
    mode: Any,
    cval: Any,
    axes: Any,
    *,
    squared: bool = False,
) -> Array:
    """The sum, or the Euclidean length, of one derivative per axis, in the output's arithmetic."""
    chosen = rules.checked_axes(axes, input.ndim)
    target = output_type(output, input, is_complex=input.dtype.kind == "c")
    parts = (
        _in_passes(input, passes(*each), cval, target)
        for each in zip(chosen, rules.per_axis(mode, len(chosen)), strict=True)
    )
    if not chosen:
        return c_cast(input, target)
    total = functools.reduce(
        lambda a, b: a + b, (part * part if squared else part for part in parts)
    )
    if squared:
        total = total.sqrt() if isinstance(total, Complex) else ops.sqrt(total)
    return c_cast(total, target)


@entry_point
def laplace(
    input: Array, output: Any = None, mode: Any = "reflect", cval: Any = 0.0, *, axes: Any = None
) -> Array:
    """The sum of the second differences."""
    curve = taps.derivative(2, 3, "sobel")
    return _over_axes(
        input, lambda axis, m: [_Pass(axis, curve, rules.checked_mode(m))], output, mode, cval, axes
    )


def _gaussian_derivative(
    ndim: int, sigma: Any, order: int, options: dict[str, Any]
) -> Callable[[int, str], list[_Pass]]:
    return lambda axis, mode: _gaussian_passes(
        ndim, sigma, [order * (a == axis) for a in range(ndim)], mode, **options
    )


@entry_point
def gaussian_laplace(
    input: Array,
    sigma: Any,
    output: Any = None,
    mode: Any = "reflect",
    cval: Any = 0.0,
    *,
    axes: Any = None,
    **kwargs: Any,
) -> Array:
    """The Laplacian of a Gaussian blur. `kwargs` are `truncate` and `radius`."""
    chosen = rules.checked_axes(axes, input.ndim)
    sigmas = dict(
        zip(
            chosen if len(chosen) < input.ndim else sorted(chosen),
            rules.per_axis(sigma, len(chosen)),
            strict=True,
        )
    )
    passes = _gaussian_derivative(
        input.ndim, [sigmas.get(axis, 0) for axis in range(input.ndim)], 2, kwargs
    )
    return _over_axes(input, passes, output, mode, cval, axes)


@entry_point
def gaussian_gradient_magnitude(
    input: Array,
    sigma: Any,
    output: Any = None,
    mode: Any = "reflect",
    cval: Any = 0.0,
    *,
    axes: Any = None,
    **kwargs: Any,
) -> Array:
    """The length of the gradient of a Gaussian blur. `kwargs` are `truncate` and `radius`."""
    return _over_axes(
        input,
        _gaussian_derivative(input.ndim, sigma, 1, kwargs),
        output,
        mode,
        cval,
        axes,
        squared=True,
    )
