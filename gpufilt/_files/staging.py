"""Results are finished in a hidden folder, and only then take their names and replace anything."""

import contextlib
import filecmp
import functools
import hashlib
import os
import secrets
import shutil
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from gpufilt._files.stores import nodes

_REMOVAL_ATTEMPTS = 20
_open_areas: set[Path] = set()


class Staged(NamedTuple):
    """A finished file or store, and the name that it is to have."""

    temporary: Path
    final: Path
    is_sidecar: bool = False


def hidden_in(folder: Path, key: str | None = None) -> Path:
    """A new name, or the one that a key always has."""
    own = hashlib.sha256(os.fsencode(key)).hexdigest()[:12] if key else secrets.token_hex(6)
    return folder / f".gpufilt-{own}.part"


def remove(folder: Path) -> None:
    """A staging folder, with all that is in it."""
    with contextlib.suppress(OSError):
        folder.rmdir()
        return
    # Writers that are still running, here or on a cluster, lose their way to a renamed folder.
    _open_areas.add(renamed := hidden_in(folder.parent))
    with contextlib.suppress(OSError):
        folder = folder.rename(renamed)
    for _ in range(_REMOVAL_ATTEMPTS):
        if folder.exists():
            shutil.rmtree(folder, ignore_errors=True)
    _open_areas.discard(renamed)


@contextlib.contextmanager
def area_beside(path: Path) -> Iterator[Path]:
    """A folder to stage in, which goes with all that is left in it."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {path.parent}")
    folder = hidden_in(path.absolute().parent)
    _open_areas.add(folder)
    try:
        folder.mkdir()
        yield folder
    finally:
        remove(folder)
        _open_areas.discard(folder)


def remove_open_areas() -> None:
    """For a process that is about to end. A signal may have cut an area's own removal short."""
    for folder in list(_open_areas):
        remove(folder)


def check_replaceable(path: Path, *, is_store: bool, group: Path | None = None) -> None:
    """Refuse to replace more than was asked for. `group` has the members of a new Zarr group."""
    if inside := next(filter(nodes.is_array, path.absolute().parents[:1]), None):
        raise FileExistsError(f"cannot write {path}: it would lie among the chunks of {inside}")
    if not os.path.exists(path) or (path.is_file() and not is_store):
        return
    if not (is_store and nodes.is_zarr(path)):
        kind = "Zarr store" if is_store else "plain file"
        raise FileExistsError(f"{path} exists, and is no {kind}, so it is not replaced")
    if group is None and nodes.is_group(path):
        raise FileExistsError(
            f"{path} is a Zarr group, which an array must not replace; "
            f"name an array in it, such as {path / 'filtered'}"
        )
    if lost := next(nodes.lost_by_replacing(path, group), None):
        raise FileExistsError(
            f"{path} is not replaced, because it also holds {lost.relative_to(path)}"
        )


def _move(temporary: Path, final: Path) -> None:
    if temporary.is_file():
        if final.is_file():
            shutil.copymode(final, temporary)
        temporary.replace(final)
        return
    previous = hidden_in(temporary.parent)  # A folder cannot be renamed over another.
    try:
        if os.path.lexists(final):
            final.rename(previous)
        temporary.rename(final)
    finally:
        if os.path.lexists(previous) and not os.path.lexists(final):
            previous.rename(final)
    for group in nodes.groups_above(final):
        nodes.reconsolidate(group)


def _is_same(first: Path, second: Path) -> bool:
    return first.is_file() and second.is_file() and filecmp.cmp(first, second, shallow=False)


def _identity(path: Path) -> tuple[int, int]:
    status = os.lstat(path)
    return status.st_dev, status.st_ino


class Committer:
    """Gives staged files their names. A batch that `resumes` keeps those that it had finished."""

    def __init__(self, *, overwrite: bool, resumes: bool = False) -> None:
        self._overwrite, self._resumes, self._lock = overwrite, resumes, threading.Lock()
        # Two names may be one file, as they are where the case of letters does not count.
        self._sources: dict[tuple[int, int], tuple[Path, Path]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(Committer, overwrite=self._overwrite, resumes=self._resumes), ()

    def _is_needed(self, staged: Staged) -> bool:
        """False if an equal file has the name already, and an error if another must keep it."""
        temporary, final, is_sidecar = staged
        if os.path.lexists(final):
            source, name = self._sources.get(_identity(final), (None, final))
            # A freed file's number is given out again, but under another name.
            is_of_this_batch = source is not None and name.name.lower() == final.name.lower()
            if (is_sidecar or self._resumes) and _is_same(temporary, final):
                return False
            if is_of_this_batch:
                raise FileExistsError(f"{final} is the output of {source}")
            if self._resumes:
                raise FileExistsError(f"{final} exists already, and is no part of this result")
            if not self._overwrite:
                raise FileExistsError(f"{final} exists already")
        group = temporary if nodes.is_group(temporary) else None
        check_replaceable(final, is_store=temporary.is_dir(), group=group)
        return True

    def commit(self, files: Sequence[Staged], source: Path) -> None:
        """In order, or none if one may not have its name."""
        with self._lock:
            for temporary, final, _ in list(filter(self._is_needed, files)):
                _move(temporary, final)
                self._sources[_identity(final)] = source, final
