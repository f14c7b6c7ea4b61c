"""Spreads a batch's jobs over threads, GPUs or a cluster, a bounded number at a time."""

import collections
import contextlib
import functools
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from gpufilt import _devices
from gpufilt._base.optional import optional
from gpufilt._base.progress import Board
from gpufilt._files.stores.nodes import is_zarr
from gpufilt._jobs import usage
from gpufilt._jobs.batch import Batch, Opened
from gpufilt._jobs.cluster import Cluster
from gpufilt._jobs.planning import Job
from gpufilt._jobs.report import Report
from gpufilt._threads import get_threads

T = TypeVar("T")
_MOST_FILES_AT_ONCE = 16
_PATIENCE_SECONDS = 2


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


@contextlib.contextmanager
def _pool(workers: int) -> Iterator[ThreadPoolExecutor]:
    """Signals reach the main thread alone. So after one, a kernel on another is not waited for long."""
    pool = ThreadPoolExecutor(workers)
    try:
        yield pool
    except BaseException:
        closing = threading.Thread(target=pool.shutdown, daemon=True)
        closing.start()
        closing.join(_PATIENCE_SECONDS)
        raise
    pool.shutdown()


def _shown(board: Board, run: Callable[[Job], Report], job: Job) -> Report:
    with board.job():
        return run(job)


def _on_gpus(batch: Batch, jobs: list[Job], workers: int, board: Board) -> Iterator[Report]:
    """Long jobs come last, since each is a stream in itself."""
    long: list[Job] = []
    failed: list[Report] = []

    def short(inputs: Iterable[Opened | Report]) -> Iterator[Opened]:
        for each in inputs:
            if isinstance(each, Report):
                failed.append(each)
            elif each.is_long:
                long.append(each.job)
            else:
                yield each

    with ThreadPoolExecutor(workers) as pool:
        opened = _ahead(lambda job: pool.submit(batch.open, job), jobs, workers + 1)
        filtered = ((each, list(outcomes)) for each, outcomes in batch.filtered(short(opened)))
        yield from _ahead(lambda item: pool.submit(batch.finish, *item), filtered, workers + 1)
    yield from failed
    yield from (_shown(board, batch.run, job) for job in long)


def _on_a_store(batch: Batch, job: Job) -> Report:
    """One region at a time, on all threads, keeps memory independent of the number of cores."""
    try:
        with optional("dask").config.set(scheduler="synchronous"):
            return batch.run(job)
    except ImportError as error:
        return Report.failed(job, error)


def _keep_freed_memory() -> None:
    """glibc returns freed memory beyond twice the largest block so far, of up to 32 MiB.

    A photo's few buffers exceed that, so each file would fault all its pages in again.
    """
    np.empty(31 << 20, np.uint8)


def _on_this_machine(batch: Batch, jobs: list[Job], board: Board) -> Iterator[Report]:
    threads = get_threads()
    workers = min(threads, _MOST_FILES_AT_ONCE, len(jobs))
    if len(jobs) <= 1:
        yield from (_shown(board, batch.run, job) for job in jobs)
    elif _devices.gpus_for(batch.device):
        yield from _on_gpus(batch, jobs, workers, board)
    else:  # Each thread takes a file through all three stages, while it is in the cache.
        _keep_freed_memory()
        run = functools.partial(batch.run, threads=threads // workers)
        with _pool(workers) as pool, board.cancelling():
            yield from _ahead(lambda job: pool.submit(_shown, board, run, job), jobs, 4 * workers)


def reports(
    batch: Batch,
    jobs: list[Job],
    scheduler: str | None,
    patience: float,
    say: Callable[[str], None],
    board: Board,
) -> Generator[Report, None, None]:
    """Do the jobs. Zarr arrays come last and one at a time, since each is parallel in itself."""
    stores = [job for job in jobs if is_zarr(job.source)]
    files = [job for job in jobs if not is_zarr(job.source)]
    if scheduler is None:
        yield from _on_this_machine(batch, files, board)
        yield from (_shown(board, functools.partial(_on_a_store, batch), job) for job in stores)
        return
    with usage.checking():
        client = optional("distributed").Client(scheduler, timeout=10)
    with client:
        with usage.checking():
            cluster = Cluster(client, batch, patience, say)
        yield from cluster.run_files(files)
        yield from (_shown(board, cluster.run_store, job) for job in stores)
