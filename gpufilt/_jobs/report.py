"""How one job went."""

import os
from typing import NamedTuple

from gpufilt._base.errors import AxesError, FileError
from gpufilt._files.staging import Staged
from gpufilt._jobs.planning import Job


class Report(NamedTuple):
    """`staged` are the job's files, while they wait for their names."""

    job: Job
    error: str | None = None
    notes: tuple[str, ...] = ()
    clipped: int = 0
    staged: tuple[Staged, ...] = ()

    @classmethod
    def failed(cls, job: Job, error: BaseException, advice: str | None = None) -> "Report":
        """A report that names the job's input and the cause."""
        message = str(error) or type(error).__name__
        if isinstance(error, AxesError):
            message = f"{error.problem}. {error.for_files}"
        names_it = isinstance(error, OSError) and error.filename == os.fspath(job.source)
        if not (names_it or isinstance(error, FileError)):
            message = f"{job.source}: {message}"
        return cls(job, f"{message}; {advice}" if advice else message)
