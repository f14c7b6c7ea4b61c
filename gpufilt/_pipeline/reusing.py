"""Filters on an image from a file, without tracing them again for each frame or picture.

What is known of the image is part of the call's template, and what the steps make of that is part
of the recipe's result.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

from gpufilt._base import dtypes, symbols
from gpufilt._base.typing import Array, DType, Shape
from gpufilt._calls import execution, inputs
from gpufilt._calls.request import may_hold_colors_first
from gpufilt._calls.signatures import Filler, NoTemplateError, Signature, Template
from gpufilt._files import gaps as file_gaps
from gpufilt._graph import nodes, ops
from gpufilt._graph.ranges import Estimate
from gpufilt._graph.values import ReusedTrace, Trace, Value
from gpufilt._pipeline.operand import Operand
from gpufilt._pipeline.steps import Filter, through

_HELD = "an array"  # Stands where an operand had one.


def _through(spellings: Any, shared: Any, operand: Operand) -> list[Operand]:
    steps = [Filter(name, dict(arguments)) for name, arguments in spellings]
    return through(steps, dict(shared), [operand])


def _with_arrays(outlines: Sequence[Operand], arrays: Sequence[Array]) -> list[Operand]:
    remaining = iter(arrays)
    return [outline.on(lambda _: next(remaining)) for outline in outlines]


def _from_template(trace: ReusedTrace, filler: Filler, template: Template) -> execution.Wrapped:
    (spellings, shared, operand), (image, *present) = filler.filled(template), trace.inputs
    if operand.gaps is not None:
        mask = present[0] if present else ops.full(operand.gaps.present, True, dtypes.BOOL)
        operand = operand._replace(gaps=operand.gaps._replace(present=mask))
    values: list[Value] = []
    outlines = []
    for result in _through(spellings, shared, operand._replace(array=image)):
        result.on(values.append)
        # An estimate is worked out later, from a graph, so it cannot be part of a recipe.
        units = result.units and result.units._replace(estimate=None)  # type: ignore[arg-type]
        outlines.append(result.on(lambda _: _HELD)._replace(units=units))
    return execution.Wrapped(values, symbols.call(functools.partial, _with_arrays, outlines))


def _estimate(call: tuple[Any, Any, Operand], shape: Shape, dtype: DType, index: int) -> Estimate:
    spellings, shared, operand = call
    with Trace():
        stand_in = Value(nodes.copy_of(nodes.node(nodes.Input(0), (), shape, dtype)))
        results = _through(spellings, shared, operand._replace(array=stand_in, gaps=None))
    units = results[index].units
    assert units is not None
    return units.estimate


def applied(
    filters: Sequence[Filter], shared: Mapping[str, Any], operand: Operand
) -> list[Operand] | None:
    """The results, or None if the steps have to be traced."""
    image, gaps = operand.array, operand.gaps
    if operand.units is not None or any(step.reads_files for step in filters):
        return None
    arrays = [image] if gaps is None else [image, gaps.present]
    if not all(map(inputs.is_in_memory, arrays)) or may_hold_colors_first(image):
        return None
    if gaps is not None:  # Without a gap, the mask's shape is all there is to it.
        is_complete = file_gaps.is_complete(gaps.present)
        arrays = arrays[:1] if is_complete else arrays
        gaps = gaps._replace(present=tuple(gaps.present.shape) if is_complete else None)
    spellings, signature = tuple(step.spelling for step in filters), Signature()
    call = spellings, tuple(shared.items()), operand._replace(array=None, gaps=gaps)
    try:
        template = signature.of(call)
    except (NoTemplateError, RecursionError):
        return None
    shapes = tuple(signature.shape(tuple(array.shape)) for array in arrays)
    work = execution.Work(_from_template, template, tuple(signature.variables), arrays, shapes)
    results: list[Operand] | None = execution.perform(work, ["image", "the gaps"])
    for index, result in enumerate(results or ()):
        if results and result.units is not None:
            later = functools.partial(_estimate, call, tuple(image.shape), dtypes.of(image), index)
            units = result.units._replace(estimate=Estimate.given_by(later))
            results[index] = result._replace(units=units)
    return results
