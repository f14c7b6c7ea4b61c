"""A stand-in for CuPy that runs CUDA source on the CPU, and is stricter than the real thing.

    with simulated_cupy() as cp:
        result = cp.asnumpy(gpufilt.gaussian(cp.asarray(image), 2))
        print([(launch.name, launch.bytes_read) for launch in cp.launch_log])

Also logged: `transfer_log`, `compile_log` and `sync_log`. See docs/gpu.md.
"""

import contextlib

from gpufilt import _devices
from gpufilt._base import arrays, caches
from gpufilt._engines.cuda import card, launch, transforms
from tests.cudasim import modules
from tests.cudasim.machine import Machine, SimulatorError, machines

__all__ = ["SimulatorError", "simulated_cupy"]

_installed = {}


def _forget_the_gpu():
    for cache in (
        _devices.cuda_obstacle,
        _devices._architecture_obstacle,
        arrays._uploaded,
        launch._kernel,
        card.card_of,
        transforms._is_installed,
    ):
        cache.cache_clear()
    caches.clear_all()


@contextlib.contextmanager
def simulated_cupy(**settings):
    """Make `import cupy` give the stand-in. `settings` are the first fields of `Machine`."""
    _installed.update(modules.stand_ins())
    displaced = modules.swap_modules(_installed)
    machines.append(Machine(**settings))
    _forget_the_gpu()
    try:
        yield _installed["cupy"]
    finally:
        _forget_the_gpu()
        machines.pop()
        _installed.update(modules.swap_modules(displaced))
