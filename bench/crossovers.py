"""Times each CPU algorithm over window sizes: python -m bench.crossovers [SIDE].

The cost model in gpufilt/_engines/cpu/methods.py and fourier_block.cpp comes from this sweep. `chosen` should stay
close to the best of each row.
"""

import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any
from unittest import mock

import numpy as np

import gpufilt as gf
from bench.images import Image, photograph
from gpufilt._base.timing import interleaved_medians
from gpufilt._engines.checked import plan_of
from gpufilt._engines.cpu import methods
from gpufilt._engines.selection import engine_named
from gpufilt._graph.graph import Graph
from gpufilt._graph.values import Trace

SIZES = (3, 5, 7, 9, 11, 13, 15, 21, 31, 51, 71, 101)


def sweep(
    label: str, call: Callable[..., Any], image: Image, chooser: str, choices: Sequence[Any]
) -> None:
    """Print a row: nanoseconds per pixel with each choice forced, and as chosen."""

    with Trace() as trace:
        graph = Graph([call(trace.input("image", image)).node])
    out = call(image)

    def forced(choice: Any) -> Callable[[], Any]:
        """A plan of its own, which keeps the choice."""
        engine = engine_named("cpu")
        with mock.patch.object(methods, chooser, return_value=choice):
            plan = plan_of(engine, graph, engine.layout_of([image]))
        return functools.partial(plan.run, [image], out)

    runs = {str(choice): forced(choice) for choice in choices}
    times = interleaved_medians({**runs, "chosen": lambda: call(image, out=out)}, 0.03)
    print(
        f"{label:<26}",
        *(f"{name} {1e9 * seconds / image.size:<7.1f}" for name, seconds in times.items()),
        flush=True,
    )


def main(side: int) -> None:
    """Sweep the median, another rank, local equalisation and dense correlation, on one thread."""
    gf.set_threads(1)
    for dtype in ("uint8", "uint16", "float32", "float64"):
        image = photograph(side, side, dtype)
        general = ["ordinal"] + ["histogram"] * (dtype == "uint8")
        for size in SIZES:
            choices = [*general, "pivots"] + ["network"] * (size <= 13)
            choices += ["bisection"] * (dtype == "uint8" and size <= 15)
            sweep(
                f"median {size} {dtype}",
                functools.partial(gf.median, size=size),
                image,
                "rank_method",
                choices,
            )
        for size in (7, 15, 21, 31):
            choices = [*general, "direct"]
            sweep(
                f"equalize {size} {dtype}",
                functools.partial(gf.local_equalize, size=size),
                image,
                "pixel_rank_method",
                choices,
            )
    for size in (7, 9, 11, 13, 15, 21, 31, 51):
        call = functools.partial(
            gf.correlate, weights=np.random.default_rng(0).random((size, size))
        )
        blocks = [(), *((1, n, n, n * n) for n in (32, 64, 128, 256) if n > size + 8)]
        sweep(
            f"dense {size} float32",
            call,
            photograph(side, side, "float32"),
            "fourier_block",
            blocks,
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 768)
