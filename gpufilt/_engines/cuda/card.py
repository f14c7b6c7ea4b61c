"""What a plan needs to know of its GPU."""

import functools
from typing import NamedTuple

from gpufilt import _devices

DEFAULT_SHARED_LIMIT = 48 << 10


class Card(NamedTuple):
    """Tiles are sized from these."""

    capability: int  # 89 for sm_89.
    multiprocessors: int
    shared_limit: int  # The bytes of shared memory that a block may ask for.

    def is_filled_by(self, blocks: int) -> bool:
        """Whether each multiprocessor has other work while a block waits for memory."""
        return blocks >= 3 * self.multiprocessors


@functools.cache
def card_of(gpu: int) -> Card:
    """A GPU's properties, by its number."""
    _devices.require_gpu(gpu)
    device = _devices.cupy().cuda.Device(gpu)
    found = device.attributes
    shared_limit = max(found.get("MaxSharedMemoryPerBlockOptin", 0), DEFAULT_SHARED_LIMIT)
    return Card(int(device.compute_capability), found["MultiProcessorCount"], shared_limit)
