"""Assembles a kernel's source text from its files and its compile-time constants."""

import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpufilt._base.typing import DType

OPTIONS = ("--std=c++17",)
PACK = 4  # Elements in one access, as in common.cuh.

_TILED, _SORTED = ["frame", "pairs", "tile"], ["frame", "radix", "sorted_tile"]
_HEADERS = {
    "fused": ["frame"],
    "axis": ["taps", "lines"],
    "box_rows": ["lines", "box"],
    "box_columns": ["box"],
    "dense": ["taps", *_TILED],
    "runs": _TILED,
    "network": _TILED,
    "box_rank": _SORTED,
    "sliding_rank": _SORTED,
    "ridges": ["planes", *_TILED],
    "hysteresis": ["planes"],
    "thin": ["planes"],
    "pointwise": [],
    "reduce": ["axes"],
    "polyphase": [],
    "non_flat": ["axes"],
    "bilateral": ["axes"],
    "envelope": [],
    "reconstruct": ["planes"],
    "histogram": [],
    "interpolate": [],
}
FAMILIES = tuple(_HEADERS)
_UNSIGNED = {1: "unsigned char", 2: "unsigned short", 4: "unsigned", 8: "unsigned long long"}
_SIGNED = {4: "int", 8: "long long"}
_KINDS = {"u": "UNSIGNED", "i": "SIGNED", "f": "FLOAT", "b": "BOOLEAN"}


class Variant(NamedTuple):
    """Everything that decides a kernel's source."""

    family: str
    operation: str
    source: DType
    result: DType
    value: DType  # A float type, the unsigned type of the keys, or the signed one of fixed point.
    index_type: DType
    threads: int
    is_aligned: bool
    constants: tuple[tuple[str, object], ...]  # MACROS and Types.
    ends: str  # The generated loads and stores.
    generated: str = ""


def c_type(dtype: DType) -> str:
    """The name in C++ of a type that kernels compute in."""
    if dtype.kind == "f":
        return "float" if dtype.itemsize == 4 else "double"
    return _UNSIGNED[dtype.itemsize] if dtype.kind == "u" else _SIGNED[dtype.itemsize]


def key_type(dtype: DType) -> DType:
    """The unsigned type that carries a stored type's sort keys."""
    return np.dtype(np.uint64 if dtype.itemsize == 8 else np.uint32)


@functools.cache
def _text(name: str) -> str:
    installed = Path(__file__).with_name("kernels")
    # A checkout, or an editable install of one, has them at its root.
    folder = installed if installed.is_dir() else Path(__file__).parents[3] / "kernels/cuda"
    return f'#line 1 "{name}"\n{(folder / name).read_text(encoding="utf-8")}'


def source_of(variant: Variant) -> str:
    """The whole text that goes to NVRTC."""
    family, source, value = variant.family, variant.source, variant.value
    constants = {
        "In": _UNSIGNED[source.itemsize],
        "Out": _UNSIGNED[variant.result.itemsize],
        "Value": c_type(value),
        "Fill": c_type(value),
        "Index": c_type(variant.index_type),
        "Unsigned": _UNSIGNED[variant.index_type.itemsize],
        "IN_KIND": _KINDS[source.kind],
        "OUT_KIND": _KINDS[variant.result.kind],
        "OPERATION": variant.operation,
        "THREADS": variant.threads,
        "ALIGNED": variant.is_aligned,
        **dict(variant.constants),
    }
    lines = [
        f"typedef {v} {name};"
        if name.istitle()
        else f"#define {name} {int(v) if isinstance(v, bool) else v}"
        for name, v in constants.items()
    ]
    shared = ["common", "convert", *["elementwise"] * ("compute(" in variant.ends)]
    lines += [*(_text(f"{header}.cuh") for header in shared), '#line 1 "generated"', variant.ends]
    lines += [_text(f"{header}.cuh") for header in _HEADERS[family]]
    return "\n".join([*lines, variant.generated, _text(f"{family}.cu")])
