"""The staging folder of a Zarr job, which outlives a stop so that the same job can go on."""

import contextlib
import hashlib
import os
import pickle
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from gpufilt._base.version import VERSION
from gpufilt._files import staging
from gpufilt._files.stores import journal, nodes


def fingerprint(source: Path, settings: Any) -> str | None:
    """What tells a job from any other, or from itself on a store that has changed."""
    try:
        digest = hashlib.blake2b(pickle.dumps((VERSION, settings)))
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
    for parent, folders, files in os.walk(source.resolve()):
        folders[:] = sorted(name for name in folders if not nodes.LITTER.fullmatch(name))
        for path in (os.path.join(parent, name) for name in sorted(files)):
            status = os.stat(path)
            digest.update(repr((path, status.st_size, status.st_mtime_ns)).encode())
    return digest.hexdigest()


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
        except BaseException:
            if not journal.has_entries(folder):
                staging.remove(folder)
            raise
    staging.remove(folder)
