"""What an engine must do."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from gpufilt._base import recording
from gpufilt._base.typing import Array
from gpufilt._graph.graph import Graph
from gpufilt._graph.nodes import Node

Description = Callable[[], list[str]]


class Plan(ABC):
    """A graph, made ready to run on any arrays of its inputs' shapes, types and layout."""

    __slots__ = ()

    procedure: Any = None  # The extension's `Procedure`, if that is all of a run.

    @abstractmethod
    def run(self, arrays: Sequence[Array], out: Array = None) -> list[Array]:
        """A new array for each output. The plan may use `out` for the first.

        `out` is C-contiguous and shares no memory with `arrays`.
        """

    @abstractmethod
    def describe(self) -> list[str]:
        """The passes, for people. Only a plan that was made without symbols knows them."""


def unless_recording(description: Description) -> Description:
    """A recipe must not hold on to a graph, whose symbols it outlives."""
    return list if recording.current() else description


class Lowering(NamedTuple):
    """A named pass, which replaces each node by an equivalent."""

    name: str
    rewrite: Callable[[Node], Node]


class Engine(ABC):
    """Makes plans for arrays in memory.

    One that `takes_symbols` builds its plan with `symbols.call`, so that a recipe can do it again.
    """

    takes_symbols = False

    def layout_of(self, arrays: Sequence[Array]) -> Hashable:
        """What a plan must know of its arrays, besides their shapes and types."""
        return None

    def plain_layout(self, count: int) -> Hashable:
        """That of so many contiguous arrays."""
        return None

    def has_kernel_for(self, node: Node) -> bool:
        """For the nodes that `lowering.py` can spell out, such as a `BoxVariance`."""
        return False

    def truncates(self, node: Node) -> bool:
        """Whether it has a kernel for this primitive, which is `truncated`."""
        return False

    @abstractmethod
    def lowerings(self, layout: Any) -> list[Lowering]:
        """Its own passes, which follow those in `lowering.py`."""

    @abstractmethod
    def plan(self, graph: Graph, layout: Any) -> Plan:
        """For a lowered graph, which has no empty output."""
