"""Reads machine code, through NVIDIA's disassembler."""

import re
import subprocess
import tempfile

from tests.nvrtc import shipped

_INSTRUCTION = re.compile(r"\*/\s+(?:@!?\w+ )?([A-Z][\w.]*) ?([^;]*);")


def instructions(cubin):
    """(name, operands) for each."""
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        listing = subprocess.check_output([shipped("*/bin/nvdisasm"), "-c", file.name], text=True)
    return _INSTRUCTION.findall(listing)


def loads_in_flight(cubin, least_bytes=4):
    """The most global loads of that width that a thread starts before it needs one of them."""
    most, pending = 0, []
    for name, operands in instructions(cubin):
        registers = [int(number) for number in re.findall(r"\bR(\d+)", operands)]
        if name.startswith(("BAR", "CALL", "EXIT")) or any(
            r in held for held in pending for r in registers
        ):
            pending = []
        if name.startswith("LDG"):
            bits = int((re.findall(r"\.[US]?(8|16|64|128)\b", name) or [32])[0])
            if bits >= 8 * least_bytes:
                pending.append(range(registers[0], registers[0] + max(bits // 32, 1)))
                most = max(most, len(pending))
    return most
