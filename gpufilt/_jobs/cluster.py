"""Does a batch's jobs on a dask.distributed cluster, whose workers may die at any time.

A lost task is run again, so tasks only write into staging folders. This process gives each finished
file its name, once.
"""

import collections
import contextlib
import functools
import os
import shutil
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from gpufilt._base.optional import optional
from gpufilt._jobs.batch import Batch, area_for
from gpufilt._jobs.planning import Job
from gpufilt._jobs.report import Report

_POLL_SECONDS, _FETCH_SECONDS = 0.5, 10
_KILLS = "it kills each worker that tries it, perhaps for want of memory"


class NoWorkersError(RuntimeError):
    """The cluster has had no workers for too long."""


class _Task(NamedTuple):
    job: Job
    area: Path
    cleanup: contextlib.ExitStack
    future: Any


class Cluster:
    """`patience` is how many seconds it may go without workers."""

    def __init__(
        self, client: Any, batch: Batch, patience: float, say: Callable[[str], None]
    ) -> None:
        self._client, self._batch, self._patience, self._say = client, batch, patience, say
        self._distributed, self._has_given_up = optional("distributed"), False
        self._slots = self._threads()

    def _threads(self) -> int:
        """How many threads the workers have, as soon as there are any."""
        problem = f"the cluster at {self._client.scheduler.address} has no workers"
        deadline, has_said = time.monotonic() + self._patience, False
        while not self._has_given_up and not (threads := sum(self._client.nthreads().values())):
            self._has_given_up = time.monotonic() >= deadline
            if not (has_said or self._has_given_up):
                self._say(f"{problem}; waiting {self._patience:g} s for one (--wait-for-workers)")
            has_said = True
            time.sleep(_POLL_SECONDS / 5)
        if self._has_given_up:
            raise NoWorkersError(problem)
        return int(threads)

    def _results(self, futures: Any) -> Any:
        """`gather`, which does not wait for ever on an empty cluster."""
        distributed = self._distributed
        while True:
            try:
                distributed.wait(distributed.futures_of(futures), _POLL_SECONDS)
                # The worker that holds a result may yet die before it is fetched.
                fetch = functools.partial(self._client.gather, futures, asynchronous=True)
                return self._client.sync(fetch, callback_timeout=_FETCH_SECONDS)
            except TimeoutError:
                self._threads()

    def _submit(self, job: Job, area: Path) -> Any:
        return self._client.submit(self._batch.stage, job, area, self._slots, pure=False)

    def _started(self, job: Job) -> _Task | Report:
        cleanup = contextlib.ExitStack()
        try:
            if self._has_given_up:
                self._threads()
            area = cleanup.enter_context(area_for(job))
            shutil.copymode(area.parent, area)  # Workers may run as another user.
            return _Task(job, area, cleanup, self._submit(job, area))
        except BaseException as error:
            cleanup.close()
            if not isinstance(error, Exception):
                raise
            return Report.failed(job, error)

    def _staged(self, task: _Task, others: list[Any]) -> Report:
        killed = self._distributed.KilledWorker
        try:
            report: Report = self._results(task.future)
        except killed:
            # Dask blames every task that a dying worker held, so each gets a try by itself.
            for future in others:
                with contextlib.suppress(killed):
                    self._results(future)
            report = self._results(self._submit(task.job, task.area))
        return report

    def _finished(self, task: _Task | Report, others: list[Any]) -> Report:
        if isinstance(task, Report):
            return task
        with task.cleanup:
            try:
                report = self._staged(task, others)
            except self._distributed.KilledWorker:
                report = Report.failed(task.job, RuntimeError(_KILLS))
            except Exception as error:
                report = Report.failed(task.job, error)
            finally:
                task.future.release()
            return self._batch.commit(report)

    def run_files(self, jobs: list[Job]) -> Iterator[Report]:
        """The jobs' reports in order, with a bounded number under way."""
        waiting, pending = collections.deque(jobs), collections.deque[_Task | Report]()
        try:
            while waiting or pending:
                while waiting and len(pending) < 2 * self._slots:
                    pending.append(self._started(waiting.popleft().absolute()))
                task = pending.popleft()
                yield self._finished(task, [t.future for t in pending if isinstance(t, _Task)])
        finally:
            for task in pending:
                if isinstance(task, _Task):
                    task.cleanup.close()

    def _get(self, graph: Any, keys: Any, **options: Any) -> Any:
        try:
            return self._results(self._client.get(graph, keys, sync=False))
        except self._distributed.KilledWorker:
            raise RuntimeError(_KILLS) from None

    def run_store(self, job: Job) -> Report:
        """A Zarr job, whose regions are the tasks."""
        job = job.absolute()
        try:
            slots = self._threads()
            if not all(self._client.run(os.path.isdir, job.source, on_error="ignore").values()):
                raise FileNotFoundError("some of the cluster's workers cannot see it")
        except Exception as error:
            return Report.failed(job, error)
        with optional("dask").config.set(scheduler=self._get):
            return self._batch.run(job, among=slots)
