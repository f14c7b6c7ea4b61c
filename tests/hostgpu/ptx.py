"""Reads the PTX that NVRTC writes into functions, variables and statements."""

import re
from typing import NamedTuple

_IGNORED = re.compile(r"//.*|^\s*\.(?:version|target|address_size|loc|file)\b.*", re.MULTILINE)
_ITEM = re.compile(r"\s*(?:([^;{=]*\.(?:entry|func)\b[^;{]*)([;{])|([^;]+);)")
_SIGNATURE = re.compile(r"\.(?:entry|func)\s*(\([^)]*\))?\s*([\w$]+)\s*(\([^)]*\))?")
_STATEMENT = re.compile(r"\s*(?:([{}])|([\w$]+:)(?!:)|([^;]+);)")
_VARIABLE = re.compile(
    r"\.(?P<space>param|local|shared|global|const)\s+(?:\.align\s+(?P<alignment>\d+)\s+)?"
    r"\.[busf](?P<bits>\d+)\s+(?:\.\w+\s+(?:\d+\s+)?)*(?P<name>[\w$]+)\s*(?:\[(?P<count>\d*)\])?"
    r"\s*(?:=\s*\{?(?P<values>[^}]*))?"
)
_OPERAND = re.compile(r"\{[^}]*\}|\([^)]*\)|\[[^\]]*\]|[^,\s]+")


class Variable(NamedTuple):
    space: str
    name: str
    alignment: int
    width: int
    size: int  # 0 for dynamic shared memory.
    values: tuple


class Function(NamedTuple):
    parameters: list  # The result's come first.
    statements: list  # Labels, which end with a colon, and the braces of scopes are among them.


def variable(text):
    found = _VARIABLE.search(text)
    width, count = int(found["bits"]) // 8, 1 if found["count"] is None else found["count"] or 0
    values = tuple(operands(found["values"] or ""))
    alignment = int(found["alignment"] or width)
    return Variable(found["space"], found["name"], alignment, width, width * int(count), values)


def operands(text):
    """Split at commas, with vectors, addresses and argument lists left whole."""
    return _OPERAND.findall(text)


def number(text):
    """A literal's bits, or None for a name."""
    if text[:2] in ("0f", "0F", "0d", "0D"):
        return int(text[2:], 16)
    return int(text.rstrip("U"), 0) % 2**64 if text[0] in "-0123456789" else None


def _body(text, start):
    statements, depth = [], 1
    while True:
        found = _STATEMENT.match(text, start)
        statement, start = found[found.lastindex].strip(), found.end()
        depth += (statement == "{") - (statement == "}")
        if not depth:
            return statements, start
        statements.append(statement)


def parse(text):
    """A module's variables, and its functions by name."""
    text, variables, functions, at = _IGNORED.sub("", text), [], {}, 0
    while found := _ITEM.match(text, at):
        at = found.end()
        if found[3]:
            variables.append(variable(found[3]))
        elif found[2] == "{":
            results, name, given = _SIGNATURE.search(found[1]).groups("")
            statements, at = _body(text, at)
            declared = re.findall(r"\.param[^,)]*", results + given)
            functions[name] = Function(list(map(variable, declared)), statements)
    return variables, functions
