"""How many threads the cpu engine uses."""

import contextlib
import functools
import math
import os
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from typing import TYPE_CHECKING

from gpufilt._base import checks, limits

if TYPE_CHECKING:
    from pathlib import Path

_chosen: list[int | None] = [None]
_share: ContextVar[int | None] = ContextVar("gpufilt_threads", default=None)
SETTINGS = (_share, _chosen, "GPUFILT_THREADS")  # All that the count depends on, but the affinity.


def _quota_in(folder: "Path") -> float:
    """CPUs' worth of time that one control group allows, in version 2 or 1."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        try:
            quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
        except (OSError, ValueError):  # Absent, or "max".
            continue
        if quota > 0 and period > 0:
            return quota / period
    return math.inf


@functools.cache
def container_quota(root: str = "/") -> float:
    """The tightest CPU quota of this process's control groups and their ancestors."""
    from pathlib import Path  # It is slow to load.

    try:
        memberships = Path(root, "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return math.inf
    quota = math.inf
    for line in memberships:
        _, controllers, path = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            group = Path(path.lstrip("/"))
            for folder in (group, *group.parents):
                quota = min(quota, _quota_in(Path(root, "sys/fs/cgroup", controllers, folder)))
    return quota


def _available() -> int:
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cpus or 1, container_quota(), limits.THREADS))


def get_threads() -> int:
    """The number of threads that a filter may use on the CPU.

    Examples
    --------
    >>> gf.get_threads() >= 1
    True
    """
    if count := _share.get() or _chosen[0]:
        return count
    if text := os.environ.get("GPUFILT_THREADS"):
        if not (text.strip().isdecimal() and 1 <= int(text) <= limits.THREADS):
            raise ValueError(
                f"GPUFILT_THREADS must be an integer from 1 to {limits.THREADS}, not {text!r}"
            )
        return int(text)
    # A DataLoader's workers already share the processor among themselves.
    loading = sys.modules.get("torch.utils.data")
    is_worker = hasattr(loading, "get_worker_info") and loading.get_worker_info()  # type: ignore[union-attr]
    return 1 if is_worker else _available()


def set_threads(n: int | None) -> None:
    """Set the number of threads for the whole process. Results never depend on it.

    Parameters
    ----------
    n : int or None
        None restores the default: GPUFILT_THREADS, or else the CPUs that this process may use,
        but one in a worker of PyTorch's DataLoader.

    Examples
    --------
    >>> gf.set_threads(1)
    >>> gf.get_threads()
    1
    >>> gf.set_threads(None)
    """
    _chosen[0] = None if n is None else checks.integer("n", n, 1, limits.THREADS)


@contextlib.contextmanager
def limited_to(count: int | None) -> Iterator[None]:
    """Within the block, this thread uses so many threads, if a count is given."""
    token = _share.set(count or _share.get())
    try:
        yield
    finally:
        _share.reset(token)


def shared_among(workers: int) -> contextlib.AbstractContextManager[None]:
    """Within the block, this thread takes its share of the threads as one of `workers`."""
    return limited_to(max(get_threads() // max(workers, 1), 1))
