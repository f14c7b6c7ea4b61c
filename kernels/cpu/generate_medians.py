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
    (9, 9, 2),
    (3, 9, 8),
]

# Loaded by path: the package cannot be imported while it is being built.
networks = runpy.run_path(str(Path(__file__).parents[2] / "gpufilt/_engines/compiled/networks.py"))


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
    head = "template <class Key, class In> static ALWAYS_INLINE void"
    return (
        f"template <> struct Median<{columns}, {length}> {{\n"
        f"{head} sort(In in, Key* out) {{\n{sort}\n}}\n"
        f"{head} select(In in, Key& out) {{\n{select}\n}}\n}};\n"
    )


listing = " ".join(f"X{shape}" for shape in SHAPES)
structs = "".join(median_struct(*shape[:2]) for shape in SHAPES)
Path(sys.argv[1]).write_text(f"{structs}#define FOR_EACH_MEDIAN(X) {listing}\n")
