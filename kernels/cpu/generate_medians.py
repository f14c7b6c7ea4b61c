"""Write the header that holds the compiled median networks: generate_medians.py OUTPUT."""

import runpy
import sys
from pathlib import Path

# (columns, values in a column): 3, 5 and 7 in 1-D and 2-D, and 3 x 3 x 3.
SHAPES = [(3, 1), (5, 1), (7, 1), (3, 3), (5, 5), (7, 7), (3, 9)]

# Loaded by path: the package cannot be imported while it is being built.
networks = runpy.run_path(str(Path(__file__).parents[2] / "gpufilt/_planning/networks.py"))


def median_struct(columns: int, length: int) -> str:
    """One specialisation of `Median`, with a column sort and the selection that follows it."""
    sort = networks["as_source"](
        networks["sorting"](length),
        [f"in({i})" for i in range(length)],
        [f"out[{i}]" for i in range(length)],
    )
    select = networks["as_source"](
        networks["selection"](columns, length, columns * length // 2, thorough=True),
        [f"in({x}, {i})" for x in range(columns) for i in range(length)],
        ["out"],
    )
    head = "template <class Key, class In> static ALWAYS_INLINE void"
    return (
        f"template <> struct Median<{columns}, {length}> {{\n"
        f"{head} sort(In in, Key* out) {{\n{sort}\n}}\n"
        f"{head} select(In in, Key& out) {{\n{select}\n}}\n}};\n"
    )


listing = " ".join(f"X({columns}, {length})" for columns, length in SHAPES)
structs = "".join(median_struct(*shape) for shape in SHAPES)
Path(sys.argv[1]).write_text(f"{structs}#define FOR_EACH_MEDIAN(X) {listing}\n")
