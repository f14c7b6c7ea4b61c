"""What an engine must do."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from gpufilt._base.typing import Array
from gpufilt._graph.graph import Graph
from gpufilt._graph.nodes import Node


class Plan(ABC):
    """A graph, made ready to run on any arrays of its inputs' shapes and types."""

    @abstractmethod
    def run(self, arrays: Sequence[Array], out: Array = None) -> list[Array]:
        """A new array for each output. The plan may use `out` for the first.

        `out` is C-contiguous and shares no memory with `arrays`.
        """

    def native(self) -> Any:
        """The extension's `Procedure` that is all of a run on one contiguous array, or None."""
        return None

    @abstractmethod
    def describe(self) -> list[str]:
        """The passes, for people."""


class Engine(ABC):
    """Makes plans for arrays in memory."""

    def has_kernel_for(self, node: Node) -> bool:
        """For a `PerImage`, a `BoxVariance` or an `Extreme` of whole pixels, which can be spelt out."""
        return False

    def truncates(self, node: Node) -> bool:
        """Whether it has a kernel for this primitive, which is `truncated`."""
        return False

    @abstractmethod
    def plan(self, graph: Graph) -> Plan:
        """For a graph that `lowering.simplified` gave, which has no empty output."""
