"""`gpufilt info`."""

import argparse
import platform

import numpy as np

import gpufilt
from gpufilt import _devices
from gpufilt._cli import usage
from gpufilt._engines import selection
from gpufilt._engines.cpu import extension
from gpufilt._jobs.usage import counted


def gpu_name(gpu: int) -> str:
    """A GPU's model, architecture and memory."""
    found = _devices.cupy().cuda.runtime.getDeviceProperties(gpu)
    return f"{found['name'].decode()}, sm_{found['major']}{found['minor']}, {found['totalGlobalMem'] / 2**30:.0f} GiB"


def description() -> list[str]:
    """This installation and machine, a fact a line."""
    lines = [
        f"gpufilt {gpufilt.__version__}, Python {platform.python_version()}, NumPy {np.__version__}",
        platform.platform(),
        f"NumPy arrays use the {gpufilt.engine_for(np.empty(0))} engine",
    ]
    if reason := selection.obstacle("cpu"):
        lines.append(f"cpu:       unavailable: {reason}")
    else:
        threads = counted(gpufilt.get_threads(), "thread")
        levels = ", ".join(extension.supported_levels())
        lines.append(f"cpu:       instruction set {extension.level()} (of {levels}), {threads}")
    if reason := selection.obstacle("cuda"):
        lines.append(f"cuda:      unavailable: {reason}")
    else:
        cupy = _devices.cupy()
        runtime = cupy.cuda.runtime
        versions = f"runtime {runtime.runtimeGetVersion()}, driver {runtime.driverGetVersion()}"
        lines.append(f"cuda:      CuPy {cupy.__version__}, {versions}")
        lines += [f"  cuda:{gpu}   {gpu_name(gpu)}" for gpu in _devices.gpus_for("cuda")]
    return [*lines, "portable:  available"]


def main(options: argparse.Namespace) -> int:
    """Print the description."""
    print("\n".join(description()))
    return usage.DONE
