"""Decides which kernel does each piece of pointwise work, and which nodes become arrays.

Work goes into the stores of the last kernel that it depends on, if it needs that kernel's results
at its own pixel alone. Otherwise a little goes into the loads of the kernel that needs it, and more
gets a kernel of its own.
"""

import dataclasses
from typing import NamedTuple, TypeAlias

from gpufilt._graph import nodes
from gpufilt._graph import primitives as p
from gpufilt._graph.graph import Graph
from gpufilt._graph.nodes import Node

# What is written into a kernel's loads or stores.
Expression: TypeAlias = nodes.Pointwise | nodes.Position | nodes.Remap | nodes.Concat
_HasStores: TypeAlias = p.Stencil | p.Polyphase | nodes.Interpolation

# Loads are unrolled many times, and every term may be an argument, of which a kernel has 4 KiB.
_LARGEST_LOAD, _LARGEST_STORE = 10, 240
_LEAST_FREED = 3  # Times what the node itself takes.
_CHEAP = frozenset(
    {"cast", "convert", "where", "add", "subtract", "multiply", "negative", "absolute", "minimum"}
    | {
        "maximum",
        "less",
        "less_equal",
        "equal",
        "not_equal",
        "bitwise_and",
        "bitwise_or",
        "bitwise_xor",
    }
)


class _Term(NamedTuple):
    """A node as an expression meets it: through these crops, pads and broadcasts."""

    node: Node
    path: tuple[Node, ...] = ()


@dataclasses.dataclass(eq=False)
class Kernel:
    """`main` is a primitive or a reduction, or None for pointwise work alone."""

    main: Node | None
    made: list[Node]  # `main`, and what its stores compute.
    read: set[Node]
    size: int = 0


def _size(terms: set[_Term]) -> int:
    return sum(
        1 + len(t.node.shape) * (2 if isinstance(t.node.op, nodes.Remap) else bool(t.path)) // 2
        for t in terms
    )


class _Fusion:
    def __init__(self, graph: Graph) -> None:
        self._readers: dict[Node, set[Node | None]] = {n: {None} for n in graph.outputs}
        for node in graph.nodes:
            for operand in node.operands:
                self._readers.setdefault(operand, set()).add(node)
        self.kernels: list[Kernel] = []
        self._makers: dict[Node, int] = {}  # -1 for an input.
        self._terms: dict[Node, set[_Term]] = {}

    def _terms_of(self, node: Node) -> set[_Term]:
        if node in self._makers:
            return {_Term(node)}
        if node not in self._terms:
            terms = {_Term(node)}
            for operand in node.operands:
                is_aligned = isinstance(node.op, nodes.Pointwise) and operand.shape in (
                    node.shape,
                    (),
                )
                found = self._terms_of(operand)
                terms |= found if is_aligned else {_Term(t.node, (node, *t.path)) for t in found}
            self._terms[node] = terms
        return self._terms[node]

    def _leaves(self, node: Node) -> list[_Term]:
        return [term for term in self._terms_of(node) if term.node in self._makers]

    def _made(self, node: Node, maker: int) -> None:
        self._makers[node] = maker
        self._terms.clear()

    def _host(self, node: Node) -> int | None:
        """The kernel whose stores can compute a node."""
        leaves, size = self._leaves(node), _size(self._terms_of(node))
        latest = max((self._makers[leaf.node] for leaf in leaves), default=-1)
        is_last_plain = bool(self.kernels) and self.kernels[-1].main is None
        for index in [latest] * (latest >= 0) + [len(self.kernels) - 1] * is_last_plain:
            kernel = self.kernels[index]
            if (
                (kernel.main is None or isinstance(kernel.main.op, _HasStores))
                and kernel.made[0].shape == node.shape
                and kernel.size + size <= _LARGEST_STORE
                and not any(leaf.path for leaf in leaves if self._makers[leaf.node] == index)
            ):
                return index
        return None

    def materialise(self, node: Node) -> None:
        if node in self._makers:
            return
        index = self._host(node)
        if index is None:
            index = len(self.kernels)
            self.kernels.append(Kernel(None, [], set()))
        kernel = self.kernels[index]
        kernel.read |= {
            leaf.node for leaf in self._leaves(node) if self._makers[leaf.node] != index
        }
        kernel.size += _size(self._terms_of(node))
        kernel.made.append(node)
        self._made(node, index)

    def _fits_a_load(self, node: Node, operand: Node) -> bool:
        if isinstance(node.op, p.Sweeping | nodes.Sum) or operand in node.operands[1:]:
            return False
        terms = self._terms_of(operand)
        if isinstance(node.op, nodes.Reduction):
            return True
        work = [t.node.op for t in terms if t.node not in self._makers and t.node.operands]
        is_cheap = all(isinstance(op, nodes.Pointwise) and op.name in _CHEAP for op in work)
        host = self._host(operand)
        is_free = host is not None and self.kernels[host].main is not None
        return is_cheap and len(terms) <= _LARGEST_LOAD and not is_free

    def _frees_memory(self, node: Node) -> bool:
        """Whether several arrays are needed for this node alone, so that it is best made at once."""
        terms = {term.node for term in self._terms_of(node)}
        arrays = {x for x in terms if self._makers.get(x, -1) >= 0 and x.shape == node.shape}
        least = _LEAST_FREED * max(node.dtype.itemsize, 4)
        if sum(x.dtype.itemsize for x in arrays) < least:
            return False
        for shared in (x for x in terms - {node} if not self._readers[x] <= terms):
            arrays -= {leaf.node for leaf in self._leaves(shared)}
        return sum(x.dtype.itemsize for x in arrays) >= least

    def add(self, node: Node) -> None:
        if isinstance(node.op, nodes.Input):
            self._makers[node] = -1
        elif isinstance(node.op, nodes.Reduction | nodes.Interpolation | p.Polyphase | p.Primitive):
            for operand in node.operands:
                if not self._fits_a_load(node, operand):
                    self.materialise(operand)
            read = {leaf.node for operand in node.operands for leaf in self._leaves(operand)}
            self.kernels.append(Kernel(node, [node], read))
            self._made(node, len(self.kernels) - 1)
        else:
            for operand in sorted(node.operands, key=lambda x: -len(self._terms_of(x))):
                if _size(self._terms_of(node)) > _LARGEST_STORE and operand.operands:
                    self.materialise(operand)
            if self._frees_memory(node) and self._host(node) is not None:
                self.materialise(node)


def kernels_of(graph: Graph) -> list[Kernel]:
    """In order. No output of the graph is an input."""
    fusion = _Fusion(graph)
    for node in graph.nodes:
        fusion.add(node)
    for output in graph.outputs:
        fusion.materialise(output)
    return fusion.kernels
