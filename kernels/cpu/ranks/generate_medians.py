"""Write the header that holds the compiled median networks: generate_medians.py OUTPUT."""

import runpy
import sys
from pathlib import Path

# (columns, values in a column, the widest key in bytes). Each costs build time, and on wider keys
# the larger ones would lose to sorting a tile.
SHAPES = [
    (3, 1, 8),
    (5, 1, 8),
    (3, 3, 8),
    (4, 4, 4),
    (5, 5, 8),
    (6, 6, 4),
    (7, 7, 4),
    (8, 8, 2),
    (9, 9, 4),
    (11, 11, 2),
    (3, 9, 8),
]
# Boxes whose values are all sorted, for other ranks and for omitting NaN. Each has a median above.
SORTS = [(3, 3, 8), (5, 5, 4), (7, 7, 4), (3, 9, 4)]
HEAD = "template <class Key, class In> static ALWAYS_INLINE void"

# Loaded by path: the package cannot be imported while it is being built.
networks = runpy.run_path(str(Path(__file__).parents[3] / "gpufilt/_engines/compiled/networks.py"))


def median_struct(columns: int, length: int) -> str:
    """One specialisation of `Median`, with a column sort and the selection that follows it."""
    sort = networks["as_source"](
        networks["sorting"](length),
        [f"in({i})" for i in range(length)],
        [f"out[{i}]" for i in range(length)],
        has_other=True,
    )
    select = networks["as_source"](
        networks["selection"](columns, length, columns * length // 2, thorough=length <= 7),
        [f"in({x}, {i})" for x in range(columns) for i in range(length)],
        ["out"],
        has_other=True,
    )
    return (
        f"template <> struct Median<{columns}, {length}> {{\n"
        f"{HEAD} sort(In in, Key* out) {{\n{sort}\n}}\n"
        f"{HEAD} select(In in, Key& out) {{\n{select}\n}}\n}};\n"
    )


def sorted_struct(columns: int, length: int) -> str:
    """One specialisation of `Sorted`, which merges sorted columns."""
    merge = networks["as_source"](
        networks["merging"](columns, length),
        [f"in({x}, {i})" for x in range(columns) for i in range(length)],
        [f"out[{i}]" for i in range(columns * length)],
        has_other=True,
    )
    return (
        f"template <> struct Sorted<{columns}, {length}> {{\n"
        f"{HEAD} merge(In in, Key* out) {{\n{merge}\n}}\n}};\n"
    )


parts = [median_struct(*shape[:2]) for shape in SHAPES] + [
    sorted_struct(*shape[:2]) for shape in SORTS
]
for name, shapes in [("MEDIAN", SHAPES), ("SORT", SORTS)]:
    small = [shape for shape in shapes if shape[0] <= 5]
    old, new = (
        f"#define FOR_EACH_{name}(X) {' '.join(f'X{s}' for s in own)}" for own in (small, shapes)
    )
    parts.append(f"#if GPUFILT_IS_LEAN\n{old}\n#else\n{new}\n#endif\n")
Path(sys.argv[1]).write_text("".join(parts))
