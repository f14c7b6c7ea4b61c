"""What `explain` calls nodes and sizes."""

import re
from collections.abc import Iterable

from gpufilt._base.typing import Shape
from gpufilt._graph import nodes
from gpufilt._graph import primitives as p
from gpufilt._graph.nodes import Node


def extent(shape: Iterable[int]) -> str:
    """Such as '480 x 640'."""
    return " x ".join(map(str, shape)) or "1"


def amount(size: float) -> str:
    """A number of bytes."""
    return f"{size / 1e6:,.1f} MB" if size >= 1e6 else f"{size / 1e3:.0f} kB"


def _window(size: Shape) -> str:
    return extent(n for n in size if n > 1)


def label(node: Node) -> str:
    """What a node does."""
    op = node.op
    if isinstance(op, nodes.Pointwise):
        return f"to {node.dtype}" if op.name in ("cast", "convert") else op.name
    if isinstance(op, nodes.Reduce):
        return "overall maximum" if op.maximum else "overall minimum"
    if isinstance(op, p.NonFlat):
        return f"non-flat {'maximum' if op.maximum else 'minimum'} {_window(op.window.size)}"
    kind = re.sub("(?<=.)(?=[A-Z])", " ", type(op).__name__).lower()
    if isinstance(op, p.Weighted) and op.is_per_image:
        kind = "per image"
    if isinstance(op, p.Extreme):
        kind = "maximum" if op.maximum else "minimum"
    return f"{kind} {_window(op.window.size)}" if isinstance(op, p.Stencil | p.Polyphase) else kind


def labels(listed: Iterable[Node]) -> str:
    """What some nodes do, in order."""
    return ", ".join(label(n) for n in listed if not isinstance(n.op, nodes.Input | nodes.Constant))
