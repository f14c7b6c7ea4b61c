"""Spreads a batch's jobs over threads, GPUs or a cluster, a bounded number at a time."""

import collections
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from gpufilt import _devices
from gpufilt._base.optional import optional
from gpufilt._files.stores.nodes import is_zarr
from gpufilt._jobs import usage
from gpufilt._jobs.batch import Batch, Report
from gpufilt._jobs.cluster import Cluster
from gpufilt._jobs.planning import Job
from gpufilt._threads import get_threads

T = TypeVar("T")
_MOST_FILES_AT_ONCE = 16


def _ahead(submit: Callable[[T], Any], items: Iterable[T], depth: int) -> Iterator[Any]:
    """The futures' results in order, with at most `depth` of them under way."""
    pending: collections.deque[Any] = collections.deque()
    try:
        for item in items:
            pending.append(submit(item))
            if len(pending) >= depth:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def _on_this_machine(batch: Batch, jobs: list[Job]) -> Iterator[Report]:
    threads = get_threads()
    workers = min(threads, _MOST_FILES_AT_ONCE, len(jobs))
    if len(jobs) <= 1:
        yield from map(batch.run_file, jobs)
        return
    with ThreadPoolExecutor(workers) as pool:
        if _devices.gpus_for(batch.device):
            decoded = _ahead(lambda job: pool.submit(batch.decode, job), jobs, workers + 1)
            filtered = batch.filtered(decoded)
            yield from _ahead(lambda item: pool.submit(batch.encode, item), filtered, workers + 1)
        else:  # Each thread takes a file through all three stages, while it is in the cache.
            yield from _ahead(
                lambda job: pool.submit(batch.run_file, job, threads // workers), jobs, 4 * workers
            )


def reports(
    batch: Batch,
    jobs: list[Job],
    scheduler: str | None,
    patience: float,
    say: Callable[[str], None],
) -> Generator[Report, None, None]:
    """Do the jobs. Zarr arrays come last and one at a time, since each is parallel in itself."""
    stores = [job for job in jobs if is_zarr(job.source)]
    files = [job for job in jobs if not is_zarr(job.source)]
    if scheduler is None:
        yield from _on_this_machine(batch, files)
        yield from map(batch.run_store, stores)
        return
    with usage.checking():
        client = optional("distributed").Client(scheduler, timeout=10)
    with client:
        with usage.checking():
            cluster = Cluster(client, batch, patience, say)
        yield from cluster.run_files(files)
        yield from map(cluster.run_store, stores)
