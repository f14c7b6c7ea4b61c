"""Results are finished in a hidden folder, and only then take their names and replace anything."""

import contextlib
import filecmp
import hashlib
import os
import secrets
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from gpufilt._files.stores import nodes

_REMOVAL_ATTEMPTS = 20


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
    with contextlib.suppress(OSError):
        folder = folder.rename(hidden_in(folder.parent))
    for _ in range(_REMOVAL_ATTEMPTS):
        if folder.exists():
            shutil.rmtree(folder, ignore_errors=True)


@contextlib.contextmanager
def area_beside(path: Path) -> Iterator[Path]:
    """A folder to stage in, which goes with all that is left in it."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {path.parent}")
    folder = hidden_in(path.absolute().parent)
    try:
        folder.mkdir()
        yield folder
    finally:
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


def commit(files: Sequence[Staged], *, overwrite: bool, resumes: bool = False) -> None:
    """Give the files their names, in order, or none if one may not have it.

    A job that `resumes` keeps those that it had finished before.
    """
    waiting = []
    for temporary, final, is_sidecar in files:
        if os.path.lexists(final) and not overwrite:
            if (is_sidecar and filecmp.cmp(temporary, final, False)) or (
                resumes and not is_sidecar
            ):
                continue
            raise FileExistsError(f"{final} exists already")
        group = temporary if nodes.is_group(temporary) else None
        check_replaceable(final, is_store=temporary.is_dir(), group=group)
        waiting.append((temporary, final))
    for temporary, final in waiting:
        _move(temporary, final)
