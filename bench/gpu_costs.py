"""Counted costs of the CUDA kernels: python -m bench.gpu_costs [PATTERN]. These are not timings.

Registers and instructions come from NVRTC for sm_80, and traffic from the simulator.
"""

import math
import re
import subprocess
import sys
import tempfile
from typing import Any

from bench.images import photograph
from tests import nvrtc
from tests.cudasim import simulated_cupy
from tests.tuned import TUNED, Tuned

_COLUMNS = [
    "call",
    "kernels",
    "registers",
    "shared KiB",
    "occupancy",
    "instructions",
    "min/max per pixel",
    "accesses per pixel",
    "global bytes per pixel",
    "x (in + out)",
    "sector use",
]


def instructions(cubin: bytes) -> list[str]:
    """The name of each machine instruction in a compiled kernel."""
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        command = [nvrtc.shipped("*/bin/nvdisasm"), "-c", file.name]
        listing = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return [
        name for name in re.findall(r"\*/\s+(?:@!?\w+ )?([A-Z][\w.]*)", listing) if name != "NOP"
    ]


def row(tuned: Tuned) -> list[Any]:
    """One call's costs. Those of single kernels are the worst among its kernels."""
    pixels = math.prod(tuned.shape)
    image = photograph(tuned.shape[0], pixels // tuned.shape[0], tuned.dtype).reshape(tuned.shape)
    with simulated_cupy(order="forward", count_sectors=True) as cp:
        least_bytes = image.nbytes + tuned.call(cp.asarray(image)).nbytes
        log = list(cp.launch_log)
    kernels = {entry.code: (entry, nvrtc.compile_kernel(entry.code, 80)) for entry in log}.values()
    listings = [instructions(compiled.cubin) for _, compiled in kernels]
    moved = sum(entry.bytes_read + entry.bytes_written for entry in log)
    comparisons = ""
    if log[0].name == "network" and image.itemsize < 8:
        # The network is straight-line code, so its static count is what each thread executes.
        outputs = int(re.findall(r"#define RUN (\d+)", log[0].code)[0])
        comparisons = f"{listings[0].count('IMNMX.U32') / outputs:.0f}"
    return [
        tuned,
        " + ".join(dict.fromkeys(entry.name for entry in log)) + f" ({len(log)})",
        max(compiled.registers for _, compiled in kernels),
        f"{max(entry.shared_bytes for entry in log) / 1024:.0f}",
        f"{min(nvrtc.occupancy_on_sm80(c.registers, e.shared_bytes, e.block[0]) for e, c in kernels):.0%}",
        sum(map(len, listings)),
        comparisons,
        f"{sum(entry.global_accesses + entry.shared_accesses for entry in log) / pixels:.0f}",
        f"{moved / pixels:.1f}",
        f"{moved / least_bytes:.2f}",
        f"{min(sum(entry.sampled_bytes for entry in log) / (32 * sum(entry.sectors for entry in log)), 1):.0%}",
    ]


if __name__ == "__main__":
    print(f"| {' | '.join(_COLUMNS)} |\n{'|---' * len(_COLUMNS)}|")
    for case in TUNED:
        if re.search(sys.argv[1] if sys.argv[1:] else "", str(case)):
            print(f"| {' | '.join(map(str, row(case)))} |", flush=True)
