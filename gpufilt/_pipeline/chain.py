"""The steps of a pipeline at work on operands, for `Pipeline` and the command line alike."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from gpufilt._base import arrays, dtypes
from gpufilt._base.typing import Array
from gpufilt._calls import execution
from gpufilt._calls.request import may_hold_colors
from gpufilt._devices import on_device_of
from gpufilt._files import gaps as file_gaps
from gpufilt._graph import ops
from gpufilt._graph.values import Trace, Value, as_value
from gpufilt._pipeline import reusing, streaming
from gpufilt._pipeline.operand import Operand
from gpufilt._pipeline.steps import Filter, step_from, through
from gpufilt._pipeline.streaming import Outcome, Tag

Evaluate = Callable[[Trace, list[Value]], list[Array]]


def traced(operand: Operand) -> Operand:
    """The operand with its arrays as inputs of the current trace."""
    array, gaps = as_value("image", operand.array), operand.gaps
    if gaps is not None:
        is_complete = not arrays.is_dask(gaps.present) and file_gaps.is_complete(gaps.present)
        present = (
            ops.full(tuple(gaps.present.shape), True, dtypes.BOOL) if is_complete else gaps.present
        )
        gaps = gaps._replace(present=as_value("the gaps", present))
    return operand._replace(array=array, gaps=gaps)


def _computed(
    operands: list[Operand], evaluate: Callable[[list[Value]], list[Array]]
) -> list[Operand]:
    values: list[Value] = []
    for operand in operands:
        operand.on(values.append)
    computed = iter(evaluate(values))
    return [operand.on(lambda _: next(computed)) for operand in operands]


class Chain:
    """Parsed steps. Files that they name are read only once all of them have parsed."""

    def __init__(self, given: Iterable[Any]) -> None:
        self.steps = [step_from(step) for step in given]
        self.filters = [step for step in self.steps if isinstance(step, Filter)]
        for step in self.filters:
            step.read_files()

    @property
    def gives_several(self) -> bool:
        """Whether the result is a list of images."""
        several = False
        for step in self.filters:
            several = step.entry.leaves_several(several)
        return several

    @property
    def has_functions(self) -> bool:
        """Whether a step is none of gpufilt's filters."""
        return len(self.filters) < len(self.steps)

    @property
    def is_traceable(self) -> bool:
        """Whether all of it is one graph."""
        return all(step.is_traceable for step in self.steps)

    def apply(
        self, shared: Mapping[str, Any], operand: Operand, evaluate: Evaluate = execution.evaluate
    ) -> list[Operand]:
        """Every step in turn. The operand, and not `shared`, says what the axes are.

        Neighbouring steps that can be traced are one plan. A traced operand gives traced results.
        """
        operands = [operand]
        if isinstance(operand.array, Value):
            return through(self.steps, shared, operands)
        may_reuse = self.filters and not self.has_functions and evaluate is execution.evaluate
        if may_reuse and (found := reusing.applied(self.filters, shared, operand)) is not None:
            return found
        with on_device_of(operand.array):
            for is_traceable, steps in itertools.groupby(
                self.steps, lambda step: step.is_traceable
            ):
                if not is_traceable:
                    operands = through(steps, shared, operands)
                    continue
                with Trace() as trace:
                    operands = through(steps, shared, list(map(traced, operands)))
                operands = _computed(operands, functools.partial(evaluate, trace))
        return operands

    def stream(
        self,
        items: Iterable[tuple[Tag, Operand | Outcome]],
        gpus: list[int],
        batch_size: int,
        shared: Mapping[str, Any],
    ) -> Iterator[tuple[Tag, Outcome]]:
        """Each item's outcome, in order; on the GPUs, if any are given."""
        apply = functools.partial(self.apply, shared)
        if not gpus:
            return ((tag, streaming.attempted(apply, operand)) for tag, operand in items)

        def stack_limit(operand: Operand) -> int:
            # Stacking names the axes, which would hide a colour image from the filters' check.
            has_meaning = operand.channel_axis is not None or operand.axes is not None
            is_clear = has_meaning or not may_hold_colors(operand.array.shape[operand.batch :])
            return batch_size if is_clear and not self.has_functions else 1

        return streaming.on_gpus(apply, items, gpus, stack_limit)
