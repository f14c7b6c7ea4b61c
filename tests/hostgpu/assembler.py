"""Turns a PTX kernel into the interpreter's instructions. machine.hpp describes those.

Calls are inlined, and an instruction with several effects becomes several simple ones, of which
the first bears its cost.
"""

import collections
import ctypes
import functools
import itertools
import re

import numpy as np

from tests.hostgpu import ptx

LANEWISE, BRANCH, EXIT, BLOCK_BARRIER, WARP_COLLECTIVE = range(5)
GENERIC, SHARED, LOCAL, UNCHECKED = range(4)
_FIELDS = ["flow", "space", "alignment", "guard", "negated", "control", "cost", "is_float64"]
_INSTRUCTION = np.dtype(
    [
        ("operation", "u8"),
        ("immediate", "i8"),
        *((f, "i4") for f in _FIELDS),
        ("executions", "u8"),
        ("registers", "6i4"),
    ]
)
_SPECIAL = [
    "true",
    *(f"%{name}.{axis}" for name in ("tid", "ntid", "nctaid") for axis in "xyz"),
    "shared",
    "local",
    *(f"%ctaid.{axis}" for axis in "xyz"),
]

_TYPE = re.compile(r"pred|[busf]\d+(?:x2)?")
_SPACES = {"shared": SHARED, "local": LOCAL, "const": UNCHECKED, "param": UNCHECKED}
_FLOAT_CONTROL = {"ftz": 0x8040, "rm": 0x2000, "rp": 0x4000, "rz": 0x6000}
_FLOAT_CONTROL |= {f"{mode}i": _FLOAT_CONTROL[mode] for mode in ("rm", "rp", "rz")}
_NO_EFFECT = {"rn", "lo", "approx", "full", *_FLOAT_CONTROL}
_RELATIONS = {"lt": 1, "eq": 2, "le": 3, "gt": 4, "ne": 5, "ge": 6}
_RELATIONS |= {f"{name}u": bits | 8 for name, bits in _RELATIONS.items()}
_RELATIONS |= {"lo": 1, "ls": 3, "hi": 4, "hs": 6, "num": 7, "nan": 8}


class Program(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("code", "constants", "parameters")),
        *((name, ctypes.c_int32) for name in ("length", "constant_count", "register_count")),
        *((name, ctypes.c_int32) for name in ("parameter_count", "shared_bytes", "local_bytes")),
    )


class Opcode(collections.namedtuple("Opcode", "name modifiers types control cost is_float64")):
    @property
    def type(self):
        return self.types[-1]

    @property
    def bits(self):
        return int(self.type[1:])


@functools.cache
def _opcode(text):
    name, *parts = (part.partition("::")[0] for part in text.split("."))
    types = [part for part in parts if _TYPE.fullmatch(part)]
    modifiers = [part for part in parts if part not in types]
    types = ["u1" if each == "pred" else each.replace("b", "u") for each in types]
    # Moves and parameters mostly vanish in machine code, and an integer division is a routine there.
    cost = int(name not in ("mov", "cvta") and "param" not in modifiers)
    if name in ("div", "rem") and types[-1][0] != "f":
        cost = 60 if types[-1].endswith("64") else 20
    is_float64 = bool(cost) and "f64" in types and name not in ("ld", "st", "selp")
    control = sum(_FLOAT_CONTROL.get(modifier, 0) for modifier in modifiers)
    return Opcode(name, modifiers, types, control, cost, is_float64)


def _listed(operand):
    return ptx.operands(operand[1:-1]) if operand[0] in "{(" else [operand]


class _Frame:
    """Places variables one after another."""

    def __init__(self, start=0):
        self.start, self.size = start, 0

    def place(self, variable):
        offset = -(-self.size // variable.alignment) * variable.alignment
        self.size = offset + variable.size
        return self.start + offset


class _Assembler:
    def __init__(self, library, functions):
        self.library, self.functions = library, functions
        self.rows, self.shared, self.local, self.numbered = [], _Frame(), _Frame(), {}
        # Constants are numbered downward from -1 until the registers have been counted.
        self.constants, self.numbers = {}, itertools.count(len(_SPECIAL))
        self.names = collections.ChainMap({name: index for index, name in enumerate(_SPECIAL)})
        self.in_frame, self.jumps, self.labels, self.guard = set(), [], {}, (0, False)
        self.spare, self.discarded, self.carry = (next(self.numbers) for _ in range(3))

    def constant(self, value):
        return self.constants.setdefault(value, -1 - len(self.constants))

    def register(self, operand):
        if isinstance(operand, int):
            return operand
        if operand in self.names:
            return self.names[operand]
        if operand[0] == "!":
            negated = next(self.numbers)
            self.emit("xor.u32", negated, operand[1:], "1")
            return negated
        if operand == "_":
            return self.discarded
        if operand[0] == "%" and operand[-1].isdigit():  # One of the function's numbered registers.
            return self.numbered[operand]
        if (value := ptx.number(operand.replace("WARP_SZ", "32"))) is None:
            raise NotImplementedError(f"the interpreter has no {operand}")
        return self.constant(value)

    def emit(self, name, *operands, flow=LANEWISE, immediate=0, space=0, alignment=1, control=0):
        operation = name and self.library.hostgpu_operation(name.encode())
        if operation is None:
            raise NotImplementedError(f"the interpreter has no {name}")
        registers = [*map(self.register, operands), *[0] * (6 - len(operands))]
        self.rows.append(
            [
                operation or 0,
                immediate,
                flow,
                space,
                alignment,
                *self.guard,
                control,
                0,
                0,
                0,
                registers,
            ]
        )

    def declare(self, variable):
        if variable.space == "shared" and not variable.size:
            address = "dynamic"
        elif variable.space in ("global", "const"):
            address = self.library.hostgpu_allocate(variable.size)
            data = b"".join(
                ptx.number(value).to_bytes(8, "little")[: variable.width]
                for value in variable.values
            )
            ctypes.memmove(address, data.ljust(variable.size, b"\0"), variable.size)
        else:
            address = (self.shared if variable.space == "shared" else self.local).place(variable)
        self.names[variable.name] = self.constant(address)
        if variable.space == "param":
            self.in_frame.add(variable.name)

    def function(self, function, bound):
        """`bound` gives the registers that hold its parameters' addresses."""
        outer = self.names, self.numbered, self.jumps, self.labels
        self.names, self.jumps, self.labels = self.names.new_child(bound), [], {}
        self.numbered = collections.defaultdict(self.numbers.__next__)
        for statement in function.statements:
            self.statement(statement)
        self.labels["return"] = len(self.rows)
        for row, label in self.jumps:
            row[1] = self.labels[label]
        self.names, self.numbered, self.jumps, self.labels = outer

    def statement(self, text):
        if text in "{}":
            self.names = self.names.new_child() if text == "{" else self.names.parents
        elif text.endswith(":"):
            self.labels[text[:-1]] = len(self.rows)
        elif text.startswith(".reg"):
            names = ptx.operands(re.sub(r"\.reg\s*\.\w+", "", text))
            self.names.update((name, next(self.numbers)) for name in names if "<" not in name)
        elif text[0] != ".":
            self.instruction(text)
        elif not text.startswith(".pragma"):
            self.declare(ptx.variable(text))

    def instruction(self, text):
        negated, guard, head, rest = re.match(r"(?s)(?:@(!?)(\S+)\s+)?([\w.:]+)(.*)", text).groups()
        opcode, first = _opcode(head), len(self.rows)
        self.guard = (self.register(guard), bool(negated)) if guard else (0, False)
        write = getattr(self, f"on_{opcode.name}", self.on_arithmetic)
        write(opcode, *ptx.operands(rest))
        self.rows[first][8:10] = opcode.cost, opcode.is_float64

    def on_arithmetic(self, opcode, *operands):
        if opcode.name in ("addc", "madc", "subc") or "cc" in opcode.modifiers:
            return self.with_carry(opcode, *operands)
        if opcode.type == "u1":
            operands += ("1",) * (opcode.name == "not")
            return self.emit(f"{opcode.name.replace('not', 'xor')}.u32", *operands)
        parts = [opcode.name, *(m for m in opcode.modifiers if m not in _NO_EFFECT), opcode.type]
        return self.emit(".".join(parts), *operands, control=opcode.control)

    def with_carry(self, opcode, result, *operands):
        kind, incoming = f"u{opcode.bits}", next(self.numbers)
        is_subtraction = opcode.name.startswith("sub")
        a, b = self.spare, operands[-1]
        self.emit("mov", incoming, self.carry if opcode.name[-1] == "c" else "0")
        if opcode.name.startswith("mad"):
            self.emit(f"mul{'.hi' * ('hi' in opcode.modifiers)}.{opcode.type}", a, *operands[:2])
        else:  # a - b - borrow is ~(~a + b + borrow).
            self.emit(f"not.{kind}" if is_subtraction else "mov", a, operands[0])
        if "cc" in opcode.modifiers:
            self.emit(f"carry.{kind}", self.carry, a, b, incoming)
        self.emit(f"add.{kind}", a, a, b)
        self.emit(f"add.{kind}", a, a, incoming)
        self.emit(f"not.{kind}" if is_subtraction else "mov", result, a)

    def on_mov(self, opcode, result, source):
        results, sources = _listed(result), _listed(source)
        width = opcode.bits // max(len(results), len(sources))
        if len(results) == len(sources):
            self.emit(
                *(("and.u32", result, source, "1") if width == 1 else ("mov", result, source))
            )
            return
        for index, part in enumerate(max(results, sources, key=len)):
            field = str(index * width), str(width)
            if len(results) > 1:
                self.emit("bfe.u64", part, source, *field)
            else:
                self.emit("bfi.u64", result, part, result if index else "0", *field)

    def on_selp(self, opcode, *operands):
        self.emit("selp", *operands)

    def on_setp(self, opcode, results, a, b, other=None):
        relation, relations = opcode.modifiers[0], _RELATIONS[opcode.modifiers[0]]
        for result, wanted in zip(results.split("|"), (relations, 15 - relations), strict=False):
            first = self.spare if other else result
            self.emit(f"setp.{opcode.type}", first, a, b, str(wanted), control=opcode.control)
            if other:
                join = next(m for m in opcode.modifiers if m != relation and m != "ftz")
                self.emit(f"{join}.u32", result, first, other)

    def on_set(self, opcode, result, *operands):
        self.on_setp(opcode, "_", *operands)
        self.emit("selp", result, "0f3F800000" if opcode.types[0] == "f32" else "-1", "0", "_")

    def on_cvt(self, opcode, result, source):
        (to, given), value = opcode.types, self.spare
        emit = functools.partial(self.emit, control=opcode.control)
        emit(f"widen.{given}", value, source)
        if {"rni", "rzi", "rmi", "rpi"} & set(opcode.modifiers):
            emit("round", value, value)
        if "sat" in opcode.modifiers and to[0] == "f":
            emit("saturate", value, value)
        elif "sat" in opcode.modifiers and given[0] != "f":
            emit(f"from_{given[0]}.f64", value, value)
            given = "f64"
        emit(f"from_{given[0]}.{to}", result, value)

    def on_cvta(self, opcode, result, address):
        base = opcode.modifiers[-1] if opcode.modifiers[-1] in ("shared", "local") else "0"
        self.emit(f"{'sub' if 'to' in opcode.modifiers else 'add'}.u64", result, address, base)

    def access(self, name, opcode, values, address, *more):
        base, _, offset = address[1:-1].replace(" ", "").partition("+")
        space = next((_SPACES[m] for m in opcode.modifiers if m in _SPACES), GENERIC)
        space, width, values = (
            LOCAL if base in self.in_frame else space,
            opcode.bits // 8,
            _listed(values),
        )
        if base in values[:-1] and name == "ld":
            self.emit("mov", self.spare, base)
            base = self.spare
        for index, value in enumerate(values):
            where = {"space": space, "immediate": int(offset or "0", 0) + index * width}
            alignment = width if index else width * len(values)
            self.emit(f"{name}.{opcode.type}", value, base, *more, alignment=alignment, **where)

    def on_ld(self, opcode, values, address):
        self.access("ld", opcode, values, address)

    def on_st(self, opcode, address, values):
        self.access("st", opcode, values, address)

    def on_atom(self, opcode, *operands):
        self.access(f"atom.{opcode.modifiers[-1]}", opcode, *operands)

    def on_red(self, opcode, *operands):
        self.on_atom(opcode, "_", *operands)

    def on_bra(self, opcode, label):
        self.emit("", flow=BRANCH)
        self.jumps.append((self.rows[-1], label))

    def on_ret(self, opcode):
        self.on_bra(opcode, "return")

    def on_exit(self, opcode):
        self.emit("", flow=EXIT)

    def on_trap(self, opcode):
        self.emit("trap")

    def on_call(self, opcode, *operands):
        (name,) = (operand for operand in operands if operand[0] != "(")
        if name not in self.functions:  # An assertion's failure, or printf.
            return self.emit("trap")
        callee = self.functions[name]
        given = [each for operand in operands if operand != name for each in _listed(operand)]
        names = [parameter.name for parameter in callee.parameters]
        self.in_frame.update(names)
        self.emit("mov", "_", "0")
        return self.function(callee, dict(zip(names, map(self.register, given), strict=True)))

    def on_bar(self, opcode, *operands):
        if "warp" in opcode.modifiers:
            self.emit("ballot", "_", *[0] * 4, operands[0], flow=WARP_COLLECTIVE)
        elif "red" not in opcode.modifiers:
            self.emit("", flow=BLOCK_BARRIER)
        else:
            result, vote, needs_all = operands[0], self.spare, "and" in opcode.modifiers
            self.emit("xor.u32", vote, operands[-1], str(int(needs_all)))
            self.emit("cast_vote", "_", vote)
            self.emit("", flow=BLOCK_BARRIER)
            self.emit("read_verdict", result)
            if opcode.type == "u1":
                self.emit(
                    "setp.u32", result, result, "0", str(_RELATIONS["eq" if needs_all else "ne"])
                )

    on_barrier = on_bar

    def on_membar(self, opcode):
        self.emit("mov", "_", "0")

    on_fence = on_membar

    def on_shfl(self, opcode, results, value, lane, bounds, members):
        result, _, is_inside = results.partition("|")
        operands = result, value, lane, bounds, is_inside or "_", members
        self.emit(f"shfl.{opcode.modifiers[-1]}", *operands, flow=WARP_COLLECTIVE)

    def on_vote(self, opcode, result, vote, members):
        mode = opcode.modifiers[-1]
        self.emit("xor.u32", self.spare, vote, str(int(mode == "all")))
        self.emit("ballot", result, self.spare, 0, 0, 0, members, flow=WARP_COLLECTIVE)
        if mode != "ballot":
            self.emit(
                "setp.u32", result, result, "0", str(_RELATIONS["eq" if mode == "all" else "ne"])
            )


def assemble(library, text, name):
    """The `Program` for one kernel of a module."""
    variables, functions = ptx.parse(text)
    assembler = _Assembler(library, functions)
    for variable in variables:
        assembler.declare(variable)
    frame = _Frame(ctypes.addressof(ctypes.c_char.in_dll(library, "hostgpu_parameters")))
    addresses = {parameter: frame.place(parameter) for parameter in functions[name].parameters}
    assembler.function(
        functions[name], {p.name: assembler.constant(a) for p, a in addresses.items()}
    )
    assembler.guard = 0, False
    assembler.emit("", flow=EXIT)

    static, count = -(-assembler.shared.size // 16) * 16, len(assembler.constants)
    code = np.array(list(map(tuple, assembler.rows)), _INSTRUCTION)
    for numbers in (code["registers"], code["guard"]):
        numbers[numbers >= len(_SPECIAL)] += count
        numbers[numbers < 0] = len(_SPECIAL) - 1 - numbers[numbers < 0]
    constants = np.array([static if c == "dynamic" else c for c in assembler.constants], "u8")
    parameters = np.array([(a - frame.start, p.size) for p, a in addresses.items()], "i4")
    sizes = (
        len(code),
        count,
        next(assembler.numbers) + count,
        len(parameters),
        static,
        -(-assembler.local.size // 16) * 16,
    )
    program = Program(*(array.ctypes.data for array in (code, constants, parameters)), *sizes)
    program.arrays = code, constants, parameters
    return program
