"""`gpufilt selftest`."""

import argparse
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import gpufilt
from gpufilt import _devices
from gpufilt._base.typing import Array, Shape
from gpufilt._calls.entry import CATALOGUE
from gpufilt._calls.samples import sample_call
from gpufilt._cli import info, usage
from gpufilt._cli.agreement import disagreement
from gpufilt._engines import selection
from gpufilt._jobs.usage import checking
from gpufilt._pipeline.parsing import filter_name

_EXACT = (
    "median",
    "rank",
    "percentile",
    "minimum",
    "maximum",
    "erode",
    "dilate",
    "opening",
    "closing",
    "remove_outliers",
    "reconstruct",
    "fill_holes",
)


class Check(NamedTuple):
    """One call to compare."""

    name: str
    dtype: str
    shape: Shape
    axes: Shape
    options: dict[str, Any]

    @property
    def is_exact(self) -> bool:
        return self.name in _EXACT

    def image(self) -> Array:
        # Whole numbers, so that ties fall the same way in every type and engine.
        return np.random.default_rng(0).integers(0, 256, self.shape).astype(self.dtype)

    def run(self, engine: str, device: str) -> Any:
        with gpufilt.use_engine(engine):
            return sample_call(
                self.name, gpufilt.to_device(self.image(), device), self.axes, **self.options
            )

    def __str__(self) -> str:
        options = "".join(f" {k}={getattr(v, 'shape', v)}" for k, v in self.options.items())
        return f"{self.name} on {self.dtype} {self.shape}, axes {self.axes}{options}"


def checks() -> Iterator[Check]:
    """Every filter, and then the sizes that reach each kernel."""
    for name in CATALOGUE:
        yield Check(name, "uint8", (37, 75, 3), (0, 1), {})
        yield Check(name, "float32", (2, 70, 45), (1, 2), {})
    disk = gpufilt.masks.disk(6)
    windows: list[tuple[str, dict[str, Any]]] = [
        *(("gaussian", {"sigma": sigma}) for sigma in (2, 4, 9)),
        *(("median", {"size": size}) for size in (5, 7, 9, 21)),
        *((name, {"size": 41}) for name in ("mean", "minimum", "local_equalize")),
        *((name, {"size": None, "footprint": disk}) for name in ("mean", "maximum", "median")),
    ]
    modes = itertools.cycle(["mirror", "wrap", "constant", "shrink", "nearest"])
    for (name, options), dtype in itertools.product(windows, ("uint8", "uint16", "float64")):
        yield Check(name, dtype, (45, 70), (0, 1), options | {"mode": next(modes)})
    # Rows of whole packs, and windows for the kernels that take any length.
    for name, options in [("gaussian", {}), ("median", {}), ("mean", {"size": (259, 131)})]:
        yield Check(name, "uint8", (80, 260), (0, 1), options)
    yield Check("correlate", "float32", (80, 260), (0, 1), {"weights": np.tri(47) / 1128})
    yield Check("gaussian", "uint8", (3, 45, 70), (1, 2), {"sigma": gpufilt.each([0.5, 2, 1])})
    for name in ("mean", "median", "bilateral"):
        yield Check(name, "uint8", (45, 70), (0, 1), {"mask": np.tri(45, 70, 20, bool)})
    yield Check("rolling_ball", "uint8", (45, 70), (0, 1), {"shape": "paraboloid"})
    for name in ("gaussian", "median", "correlate", "hessian_eigenvalues", "clahe", "fill_holes"):
        yield Check(name, "float32", (9, 20, 35), (0, 1, 2), {})


def main(options: argparse.Namespace) -> int:
    """Print a report that is fit for a bug ticket."""
    with checking():
        names = set(map(filter_name, options.names)) or set(CATALOGUE)
    print("\n".join(info.description()), end="\n\n", flush=True)
    devices = {"cpu": "cpu"} if not selection.obstacle("cpu") else {}
    devices |= {f"cuda:{gpu}": "cuda" for gpu in _devices.gpus_for("auto")}
    chosen = [check for check in checks() if check.name in names]
    failures = dict.fromkeys(devices, 0)
    for check in chosen if devices else ():
        expected = check.run("portable", "cpu")
        for device, engine in devices.items():
            try:
                fault = disagreement(
                    check.run(engine, device), expected, check.image(), exact=check.is_exact
                )
            except Exception as error:
                fault = f"{type(error).__name__}: {error}"
            if fault:
                failures[device] += 1
                print(f"FAILED on {device}: {check}: {fault}", flush=True)
    for device, failed in failures.items():
        print(f"{device}: {len(chosen) - failed} passed, {failed} failed")
    if not devices:
        print("Only the portable engine is here, so there is nothing to compare it with.")
    return usage.SOME_FAILED if any(failures.values()) else usage.DONE
