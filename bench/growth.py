"""Growth and import figures: python -m bench.growth."""

import functools
import os
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import gpufilt as gf
from bench.images import photograph
from gpufilt._base.timing import interleaved_medians


def report(name: str, value: float, limit: float, unit: str) -> None:
    """One line of the table."""
    print(
        f"| {name} | {value:.2f}{unit} | {limit:g}{unit}{' MISSED' * (value > limit)} |", flush=True
    )


def compare(name: str, larger: Callable[[], Any], smaller: Callable[[], Any], limit: float) -> None:
    """Report one call's time over another's."""
    times = interleaved_medians({"larger": larger, "smaller": smaller}, 1.0)
    report(name, times["larger"] / times["smaller"], limit, "x")


def python(code: str) -> str:
    """A fresh interpreter's output."""
    # Bytecode is cached, as it is in any installed package.
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, env=environment
    ).stdout


def main() -> None:
    """Print the table."""
    print("| figure | measured | limit |\n|---|---|---|")
    # Both results are large enough to come as fresh pages from the system.
    small, large = photograph(3000, 3000, "float32"), photograph(9000, 10000, "float32")
    for function in (gf.gaussian, gf.mean, gf.median, gf.minimum):
        runs = (functools.partial(function, image, 3) for image in (large, small))
        compare(f"{function.__name__} 3, float32: 90 against 9 Mpixel", next(runs), next(runs), 12)
    for dtype in ("uint8", "float32"):
        image = photograph(2048, 2048, dtype)
        for function, sizes in [
            (gf.mean, (201, 21)),
            (gf.minimum, (201, 21)),
            (gf.median, (101, 21)),
        ]:
            runs = (functools.partial(function, image, size) for size in sizes)
            limit = round(101 / 21, 1) if function is gf.median else 2
            compare(
                f"{function.__name__}, {dtype}: size {sizes[0]} against {sizes[1]}",
                next(runs),
                next(runs),
                limit,
            )
    image = photograph(2048, 2048, "uint8")
    compare(
        "local_equalize against median, uint8, size 121",
        lambda: gf.local_equalize(image, 121),
        lambda: gf.median(image, 121),
        2,
    )
    compare(
        "`import gpufilt` against `import numpy`",
        lambda: python("import gpufilt"),
        lambda: python("import numpy"),
        1.5,
    )


if __name__ == "__main__":
    main()
