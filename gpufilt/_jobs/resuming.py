"""The staging folder of a Zarr job, which outlives a stop so that the same job can go on."""

import contextlib
import hashlib
import pickle
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from gpufilt._base.version import VERSION
from gpufilt._files import staging
from gpufilt._files.stores import journal
from gpufilt._jobs.watching import ChangedError


def fingerprint(source: Path, state: str, settings: Any) -> str | None:
    """What tells a job from any other, or from itself on a store whose `state` has changed."""
    try:
        described = pickle.dumps((VERSION, str(source.resolve()), state, settings))
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
    return hashlib.blake2b(described).hexdigest()


def folder_for(target: Path) -> Path:
    """Where the unfinished work for an output lies."""
    return staging.hidden_in(target.absolute().parent, target.absolute().name)


def advice(target: Path) -> str | None:
    """What to tell the user, if a job for this output has left work to go on with."""
    folder = folder_for(target)
    if not journal.has_entries(folder):
        return None
    return f"the same command goes on with {target} from what is kept in {folder.name} beside it"


def _lock(file: IO[str], target: Path) -> None:
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise FileExistsError(f"another job is writing {target}") from None
    except (ImportError, OSError):  # Windows and some network drives have no such locks.
        pass


@contextlib.contextmanager
def area_for(target: Path, job: str) -> Iterator[Path]:
    """A folder with what a job of this fingerprint has left. It stays if the block raises."""
    folder = folder_for(target)
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "job").open("a+") as file:
        _lock(file, target)
        file.seek(0)
        if file.read() != job:
            for stale in filter(Path.is_dir, list(folder.iterdir())):
                shutil.rmtree(stale)
            file.truncate(0)
            file.write(job)
            file.flush()
        try:
            yield folder
        except BaseException as error:
            if isinstance(error, ChangedError) or not journal.has_entries(folder):
                staging.remove(folder)
            raise
    staging.remove(folder)
