"""The steps of a pipeline at work on operands, for `Pipeline` and the command line alike."""

import functools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from gpufilt._calls.request import may_hold_colors
from gpufilt._devices import on_device_of
from gpufilt._pipeline import streaming
from gpufilt._pipeline.operand import Operand
from gpufilt._pipeline.steps import Filter, step_from
from gpufilt._pipeline.streaming import Outcome, Tag


class Chain:
    """Parsed steps. Files that they name are read only once all of them have parsed."""

    def __init__(self, given: Iterable[Any]) -> None:
        self._steps = [step_from(step) for step in given]
        self.filters = [step for step in self._steps if isinstance(step, Filter)]
        for step in self.filters:
            step.read_files()

    @property
    def gives_several(self) -> bool:
        """Whether the result is a list of images."""
        several = False
        for step in self.filters:
            several = step.entry.leaves_several(several)
        return several

    def apply(self, shared: Mapping[str, Any], operand: Operand) -> list[Operand]:
        """Every step in turn. The operand, and not `shared`, says what the axes are."""
        borders = {k: v for k, v in shared.items() if k not in ("axes", "channel_axis")}
        with on_device_of(operand.array):
            return functools.reduce(
                lambda operands, step: step(operands, borders), self._steps, [operand]
            )

    def stream(
        self,
        items: Iterable[tuple[Tag, Operand | Exception]],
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
            return batch_size if is_clear and len(self.filters) == len(self._steps) else 1

        return streaming.on_gpus(apply, items, gpus, stack_limit)
