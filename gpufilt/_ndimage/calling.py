"""From SciPy's `input` and `output` to a graph, and back."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpufilt._base import arrays, dtypes, host, warning
from gpufilt._base.typing import Array, DType
from gpufilt._calls import plans, wrappers
from gpufilt._calls.entry import Entry
from gpufilt._calls.facts import filtering
from gpufilt._calls.formula import Formula
from gpufilt._devices import on_device_of
from gpufilt._graph import ops
from gpufilt._graph.values import Value, as_value, current_trace
from gpufilt._ndimage.complex import Complex

Function = TypeVar("Function", bound=Callable[..., Array])


class Buffer(NamedTuple):
    """What a function is told of an array that was given as its `output`."""

    dtype: DType


def warn(message: str) -> None:
    """Warn on this call, and on every like one."""
    current_trace().note_side_effect()
    warning.warn(message)


def c_cast(values: Any, dtype: DType) -> Any:
    """C's conversion, as SciPy has it: toward zero, and wrapping round."""
    if dtype.kind == "c":
        part = dtypes.checked("the output's type", np.finfo(dtype).dtype)
        if isinstance(values, Complex):
            return Complex(values.real.astype(part), values.imag.astype(part))
        return Complex(values.astype(part), ops.full(values.shape, 0, part))
    if values.dtype.kind == "f" and dtype.kind in "biu":
        return ops.truncated(values, dtype)
    return values.astype(dtype)


def output_type(output: Any, input: Value | Complex, *, is_complex: bool = False) -> DType:
    """The type that SciPy's `output` asks for: it is nothing, a type or a `Buffer`."""
    if isinstance(output, Buffer):
        if is_complex and output.dtype.kind != "c":
            raise RuntimeError("output must have complex dtype")
        output = output.dtype
    wanted = input.dtype if output is None else np.dtype(output)
    if is_complex and wanted.kind != "c":
        if output is not None:
            warn("promoting specified output dtype to complex")
        wanted = np.promote_types(wanted, np.complex64)
    return wanted.newbyteorder("=")


def _assembled(real: Array, imag: Array, output: Array) -> Array:
    if isinstance(real, Value):
        raise TypeError("complex results cannot be traced")
    with on_device_of(real):
        if output is None:
            output = arrays.namespace(real).empty(
                real.shape, dtype=np.promote_types(real.dtype, np.complex64)
            )
        output.real[...], output.imag[...] = real, imag
    return output


def is_array(output: Any) -> bool:
    """Whether an `output` is an array, and not a type."""
    return isinstance(output, np.ndarray | Value) or arrays.is_cupy(output)


def as_array(input: Any) -> Array:
    """On its GPU or on the host. SciPy would drop a mask without a word."""
    if type(input) is np.ndarray or isinstance(input, Value) or arrays.is_cupy(input):
        return input
    return host.unmasked("input", input)


def entry_point(function: Function) -> Function:
    """Gives a function its `input` as a `Value` or a `Complex`, and computes what it returns."""
    signature = inspect.signature(function)
    parameters = [*signature.parameters]
    position = parameters.index("output") - 1

    def build(input: Any, *args: Any, **kwargs: Any) -> Any:
        is_complex = input.dtype.kind == "c"
        parts = [
            as_value("input", part)
            for part in ((input.real, input.imag) if is_complex else [input])
        ]
        result = function(Complex(*parts) if is_complex else parts[0], *args, **kwargs)
        return (result.real, result.imag) if isinstance(result, Complex) else result

    formula = Formula(build, ["input"], {}, planes=["mask"], takes_weights="weights" in parameters)

    @functools.wraps(function)
    def on_array(input: Any, *args: Any, **kwargs: Any) -> Array:
        if wrappers.is_compiling():
            return wrappers.compiler().outside_the_compiler(on_array, (input, *args), kwargs)
        if filtering.has_facts((input, *args), kwargs):
            bound = signature.bind(input, *args, **kwargs)
            bound.apply_defaults()
            # These have no word for channels or for masks, so they are taken as any formula is.
            return filtering.filtered(Entry(on_array, "kept", "sum"), on_array, bound.arguments)
        output: Any = args[position] if position < len(args) else kwargs.get("output")
        call = formula, (input, *args), kwargs, output
        if (result := plans.take(*call)) is not None:
            return _assembled(result[0], result[1], None) if type(result) is tuple else result
        array = as_array(input)
        if array.dtype.kind not in "biufc":
            raise RuntimeError(f"array type {array.dtype} not supported")
        if not is_array(output):
            result, output = formula((array, *args), kwargs, None, call), None
        elif arrays.is_cupy(array) != arrays.is_cupy(output):
            raise TypeError("output must be in the same array library as input")
        else:
            if output.shape != array.shape:
                raise RuntimeError(
                    f"output shape not correct: {output.shape}, for an input of {array.shape}"
                )
            buffer = Buffer(output.dtype)
            if position < len(args):
                args = (*args[:position], buffer, *args[position + 1 :])
            else:
                kwargs = kwargs | {"output": buffer}
            result = formula(
                (array, *args), kwargs, None if output.dtype.kind == "c" else output, call
            )
        return _assembled(result[0], result[1], output) if type(result) is tuple else result

    on_array.__module__ = "gpufilt.ndimage"
    return on_array  # type: ignore[return-value]
