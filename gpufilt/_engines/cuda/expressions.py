"""Writes pointwise work, crops and pads as C++, for a kernel's loads or its stores.

Scalars, lengths and offsets become arguments, so the text depends on the graph's structure alone.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpufilt._base import dtypes, symbols
from gpufilt._base.borders import KERNEL_MODES
from gpufilt._base.typing import DType
from gpufilt._graph import nodes, ufuncs
from gpufilt._graph.nodes import Node

_INTEGERS = {1: "char", 2: "short", 4: "int", 8: "long long"}
_OPERATORS = {"less": "<", "less_equal": "<=", "equal": "==", "not_equal": "!=", "divide": "/"}
_OPERATORS |= {"bitwise_and": "&", "bitwise_or": "|", "bitwise_xor": "^"}


class Offset(NamedTuple):
    """An argument of the kernel's `Index` type."""

    value: int


class Divisor(NamedTuple):
    """An argument of the kernel's `Divisor` type."""

    value: int


class End(NamedTuple):
    """One end of a kernel, as common.cuh describes it. Nodes among its arguments are arrays."""

    code: str
    arguments: list[Any]
    is_plain: bool = False


def _type(dtype: DType) -> str:
    if dtype.kind == "f" and dtype.itemsize > 2:
        return "float" if dtype.itemsize == 4 else "double"
    return f"{'signed' if dtype.kind == 'i' else 'unsigned'} {_INTEGERS[dtype.itemsize]}"


def _formula(node: Node, operands: Sequence[str]) -> str:
    assert isinstance(node.op, nodes.Pointwise)
    name, source, listed = node.op.name, node.operands[-1].dtype, ", ".join(operands)
    if name == "where":
        return "{} ? {} : {}".format(*operands)
    if name in _OPERATORS:
        return f" {_OPERATORS[name]} ".join(operands)
    if name == "convert":
        return f"saturated<{_type(node.dtype)}>({listed})"
    if name != "cast":
        return f"{name.replace('arc', 'a') if name in ufuncs.OF_FLOATS else f'np_{name}'}({listed})"
    if dtypes.FLOAT16 in (source, node.dtype):
        return f"{'widen_half' if source == dtypes.FLOAT16 else 'narrow_to_half'}({listed})"
    is_truncated = source.kind == "f" and node.dtype.kind != "f"
    return f"truncated<{_type(node.dtype)}>({listed})" if is_truncated else listed


class _Writer:
    """The statements that compute nodes at element `at` of an array like `root`."""

    def __init__(
        self, prefix: str, root: Node, loaded: Collection[Node], given: Mapping[Node, str]
    ) -> None:
        self._prefix, self._root, self._loaded = prefix, root, loaded
        self._own = tuple(f"i{axis}" if n > 1 else "0" for axis, n in enumerate(root.shape))
        self._known = {(node, self._own): text for node, text in given.items()}
        self._parameters: dict[Any, tuple[str, str, Any]] = {}
        self._lines: list[str] = []
        self._packed: dict[
            str, tuple[str, bool]
        ] = {}  # An array's element type, and if it is stored.
        self._uses_coordinates = False

    def parameter(self, key: Any, declared: str, argument: Any) -> str:
        name = f"{self._prefix}{len(self._parameters)}"
        return self._parameters.setdefault(key, (name, declared, argument))[0]

    def _offset(self, key: Any, value: int) -> str:
        return self.parameter(key, "Index", Offset(value))

    def _length(self, node: Node, axis: int) -> str:
        return self._offset((nodes.key_of(node.shape), axis), node.shape[axis])

    def _scalar(self, key: Any, value: Any) -> str:
        own = _type(value.dtype)
        if value.itemsize >= 4:
            return self.parameter(key, own, value)
        whole = value.view(np.uint16) if value.dtype == dtypes.FLOAT16 else value
        return f"({own}){self.parameter(key, 'int', symbols.call(np.int32, whole))}"

    def _named(self, declared: str, text: str) -> str:
        name = f"v{len(self._lines)}"
        self._lines.append(f"const {declared} {name} = {text};")
        return name

    def value(self, node: Node, at: tuple[str, ...] | None = None) -> str:
        """An expression for a node at these coordinates."""
        at = tuple(
            i if n > 1 else "0"
            for i, n in zip(self._own if at is None else at, node.shape, strict=False)
        )
        if isinstance(node.op, nodes.Constant):
            return self._scalar(node, node.op.value)
        if (node, at) not in self._known:
            self._known[node, at] = self._named(_type(node.dtype), self._computed(node, at))
        return self._known[node, at]

    def _computed(self, node: Node, at: tuple[str, ...]) -> str:
        op = node.op
        if node in self._loaded:
            array = self.parameter(node, f"const {_type(node.dtype)}* __restrict__", node)
            element = f"{array}[{self._element(node, at)}]"
            if element.endswith("[at]"):
                self._packed[array], element = (_type(node.dtype), False), f"{array}_at"
            return element + " != 0" * (node.dtype == dtypes.BOOL)  # Pillow stores true as 255.
        if isinstance(op, nodes.Pointwise):
            return _formula(node, [self.value(operand, at) for operand in node.operands])
        self._uses_coordinates = True
        if isinstance(op, nodes.Position):
            return at[op.axis]
        if isinstance(op, nodes.Concat):
            return self._concat(node, op.axis, at)
        assert isinstance(op, nodes.Remap)
        return self._remap(node, op, at)

    def _element(self, node: Node, at: tuple[str, ...]) -> str:
        if node.shape == self._root.shape and at == self._own:
            return "at"
        text = "0"
        for axis, index in enumerate(at):
            if node.shape[axis] > 1:
                text = index if text == "0" else f"({text}) * {self._length(node, axis)} + {index}"
                self._uses_coordinates = True
        return text

    def _remap(self, node: Node, op: nodes.Remap, at: tuple[str, ...]) -> str:
        (source,), moved, outside = node.operands, [], []
        for axis, own in enumerate(op.maps):
            terms = [self._offset((node, axis), own.start)] if own.start else []
            if own.axis is not None:
                terms.append(at[own.axis] + f" * {own.step}" * (own.step != 1))
            text = " + ".join(terms) or "0"
            text = f"floor_quotient<Index>({text}, {own.repeat})" if own.repeat > 1 else text
            first, stop = own.reach(0, 1 if own.axis is None else node.shape[own.axis])
            if first < 0 or stop > source.shape[axis]:
                border = KERNEL_MODES.index(op.mode)
                text = self._named(
                    "Index", f"source_index({text}, {self._length(source, axis)}, {border})"
                )
                if op.mode == "constant":
                    outside.append(f"{text} < 0")
                    text = f"greater({text}, Index(0))"
            moved.append(text if text.isalnum() else self._named("Index", text))
        value = self.value(source, tuple(moved))
        if not outside:
            return value
        return f"{' || '.join(outside)} ? {self._scalar((node, 'cval'), op.cval)} : {value}"

    def _concat(self, node: Node, axis: int, at: tuple[str, ...]) -> str:
        name, start, stop, known = f"v{len(self._lines)}", "0", 0, self._known
        self._lines.append(f"{_type(node.dtype)} {name};")
        for number, part in enumerate(node.operands, 1):
            stop += part.shape[axis]
            end = self._offset((node, number), stop) if number < len(node.operands) else ""
            self._lines.append(f"{'else ' * (number > 1)}{end and f'if ({at[axis]} < {end}) '}{{")
            self._known = dict(known)
            index = self._named("Index", f"{at[axis]} - {start}") if part.shape[axis] > 1 else "0"
            value = self.value(part, (*at[:axis], index, *at[axis + 1 :]))
            self._lines.append(f"{name} = {value}; }}")
            start = end
        self._known = known
        return name

    def store(self, node: Node) -> None:
        """Adds the statement that stores a node."""
        array = self.parameter((node, "out"), f"{_type(node.dtype)}* __restrict__", node)
        self._packed[array], value = (_type(node.dtype), True), self.value(node)
        self._lines.append(f"{array}_at = {value};")

    def _coordinates(self) -> list[str]:
        if not self._uses_coordinates:
            return []
        first, *rest = [a for a, index in enumerate(self._own) if index != "0"] or [0]
        lines = [f"Index i{first} = at;"]
        for axis in reversed(rest):
            length = self.parameter(axis, "Divisor", Divisor(self._root.shape[axis]))
            lines.append(f"const Index i{axis} = {length}.peel(i{first});")
        return lines

    def end(self, template: str, result: str = "") -> End:
        """Fills in `_SOURCE` or `_TARGET`. Arrays that are met at `at` itself move in packs."""
        body, packed = [*self._coordinates(), *self._lines], self._packed.items()
        names, declared, arguments = zip(*self._parameters.values(), strict=True)
        fields = [f"{kind} {name}" for kind, name in zip(declared, names, strict=True)]
        code = template.format(
            members=" ".join(f"{field};" for field in fields),
            fields=", ".join(fields),
            names=", ".join(names),
            body="\n".join(body),
            result=result,
            elements="".join(f", {kind}{'&' * stored} {a}_at" for a, (kind, stored) in packed),
            singles="".join(f", {a}[at]" for a, _ in packed),
            lanes="".join(f", {a}_pack[e]" for a, _ in packed),
            loads=" ".join(
                f"Pack<{kind}> {a}_pack{'' if stored else f' = pack_at({a} + at)'};"
                for a, (kind, stored) in packed
            ),
            stores=" ".join(
                f"pack_at({a} + at) = {a}_pack;" for a, (_, stored) in packed if stored
            ),
        )
        return End(code, list(arguments))


_SOURCE = """struct Source {{
{members}
DEVICE In compute(Index at{elements}) const {{
{body}
return to_bits({result});
}}
DEVICE In operator[](Index at) const {{ return compute(at{singles}); }}
DEVICE Pack<In> pack(Index at) const {{
{loads} Pack<In> bits;
UNROLLED for (int e = 0; e < PACK; ++e) bits[e] = compute(at + e{lanes});
return bits;
}}
}};
#define SOURCE_PARAMETERS {fields}
#define OPEN_SOURCE const Source in{{{names}}}"""
_TARGET = """struct Target {{
{members}
DEVICE void compute(Index at, Out bits{elements}) const {{
{body}
}}
DEVICE void take(Index at, Out bits) const {{ compute(at, bits{singles}); }}
DEVICE void take(Index at, Pack<Out> bits) const {{
{loads}
UNROLLED for (int e = 0; e < PACK; ++e) compute(at + e, bits[e]{lanes});
{stores}
}}
}};
#define TARGET_PARAMETERS {fields}
#define OPEN_TARGET const Target out{{{names}}}"""
_PLAIN_SOURCE = """typedef PlainSource Source;
#define SOURCE_PARAMETERS const In* __restrict__ operand
#define OPEN_SOURCE const Source in{operand}"""
_PLAIN_TARGET = """typedef PlainTarget Target;
#define TARGET_PARAMETERS Out* {restrict}stored
#define OPEN_TARGET const Target out{{stored}}"""


def source(operand: Node, loaded: Collection[Node]) -> End:
    """Reads a kernel's operand, which is computed from the `loaded` arrays."""
    if operand in loaded:
        return End(_PLAIN_SOURCE, [operand], True)
    writer = _Writer("s", operand, loaded, {})
    return writer.end(_SOURCE, writer.value(operand))


def plain_target(result: Node, *, is_aliased: bool = False) -> End:
    """Stores a kernel's result as it is."""
    return End(_PLAIN_TARGET.format(restrict="" if is_aliased else "__restrict__ "), [result], True)


def target(result: Node | None, stored: Sequence[Node], loaded: Collection[Node]) -> End:
    """Stores nodes of one shape, which are computed from a kernel's result and the `loaded` arrays."""
    if result and list(stored) == [result]:
        return plain_target(result)
    given = {result: f"from_bits<{_type(result.dtype)}>(bits)"} if result else {}
    writer = _Writer("t", stored[0], loaded, given)
    for node in stored:
        writer.store(node)
    return writer.end(_TARGET)
