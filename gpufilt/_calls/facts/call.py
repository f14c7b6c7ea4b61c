"""A filter with all of its arguments, which may be traced more than once."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from gpufilt._base.typing import DType, Shape
from gpufilt._calls.entry import Entry
from gpufilt._graph import footprints, nodes
from gpufilt._graph.graph import Graph
from gpufilt._graph.nodes import Node
from gpufilt._graph.values import Trace, Value, current_trace


class Call:
    """`names` has the parameter of each traced input; a pyramid's levels all have the same.

    The first `pictures` inputs are images, and the others masks and guides. After a run,
    `container` is the type that held the results, if there were several.
    """

    def __init__(
        self,
        entry: Entry,
        function: Callable[..., Any],
        names: Sequence[str],
        pictures: int,
        options: Mapping[str, Any],
    ) -> None:
        self.entry, self._function, self.options = entry, function, dict(options)
        self.names, self.pictures = list(names), pictures
        self.values = entry.values_with(options)
        self.container: type | None = None

    def __call__(self, inputs: Sequence[Value], **changes: Any) -> list[Value]:
        """The formula's results. It knows nothing of the inputs' facts."""
        plain = [Value(value.node) for value in inputs]
        arguments: dict[str, Any] = dict(zip(self.names, plain, strict=True))
        if not self.entry.images:
            arguments[self.names[0]] = plain[: self.pictures]
        result = self._function(**(self.options | arguments | changes))
        self.container = None if isinstance(result, Value) else type(result)
        return [result] if isinstance(result, Value) else list(result)


class Outline:
    """A call's plain graph on stand-ins for its inputs, to be studied and never computed."""

    def __init__(
        self, call: Call, inputs: Sequence[Value], dtype: DType | None = None, /, **changes: Any
    ) -> None:
        """With a `dtype`, the images have that type."""
        self._call, self._changes, self.leaves = call, changes, list[Node]()
        self._bands = current_trace().bands
        for index, value in enumerate(inputs):
            own = dtype if dtype is not None and index < call.pictures else value.dtype
            # A copy, since a formula would ask the trace for the array behind a bare input.
            stand_in = nodes.node(nodes.Input(-1 - index), (), value.shape, own)
            self.leaves.append(nodes.copy_of(stand_in))

    @functools.cached_property
    def graph(self) -> Graph:
        """It is traced when it is first needed."""
        with Trace() as trace:
            trace.bands = self._bands
            results = self._call(list(map(Value, self.leaves)), **self._changes)
        return Graph([result.node for result in results])

    def result(self, index: int) -> Node:
        """One of the graph's outputs."""
        return self.graph.outputs[index]

    @property
    def reach(self) -> Shape:
        """How far the windows reach along each axis of the first image."""
        return footprints.near(self.graph.nodes, self.graph.outputs, self.leaves[0])

    @property
    def mixes_pixels(self) -> bool:
        """Whether a result depends on more than one pixel of an image."""
        windows = (node.op.window for node in self.graph.nodes if nodes.is_stencil(node))  # type: ignore[union-attr]
        return not self.graph.is_local or any(window.axes for window in windows)
