"""Notices an input that has changed or gone, during a job or before it resumes."""

import hashlib
import os
from collections.abc import Iterator
from pathlib import Path

from gpufilt._base.errors import FileError
from gpufilt._files.stores import nodes


class ChangedError(FileError):
    """Whatever was made of the input so far may be of two versions."""


def _files(source: Path) -> Iterator[str]:
    if not source.is_dir():
        yield str(source)
        return
    for group in nodes.groups_above(source):  # They may say what the array's axes are.
        yield from filter(os.path.isfile, (str(group / name) for name in nodes.DOCUMENTS))
    seen = set()
    for parent, folders, files in os.walk(source, followlinks=True):
        seen.add(os.path.realpath(parent))
        unseen = (name for name in folders if os.path.realpath(Path(parent, name)) not in seen)
        folders[:] = sorted(name for name in unseen if not nodes.LITTER.fullmatch(name))
        names = sorted(name for name in files if not nodes.LITTER.fullmatch(name))
        yield from (os.path.join(parent, name) for name in names)


def state(source: Path) -> str:
    """A digest of what the file system says of a file, or of all of a store's files."""
    digest = hashlib.blake2b()
    for path in _files(source):
        status = os.stat(path)
        # A copy that has kept its original's time is still another file.
        identity = os.path.relpath(path, source), status.st_ino, status.st_size, status.st_mtime_ns
        digest.update(repr(identity).encode())
    return digest.hexdigest()


def check(source: Path, known: str) -> None:
    """Refuse an input that is no longer as it was."""
    try:
        is_same = state(source) == known
    except OSError:
        is_same = False
    if not is_same:
        raise ChangedError(f"{source} changed or vanished while it was being read")
