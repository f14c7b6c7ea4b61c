"""Zarr's folders and their JSON documents, in formats 2 and 3."""

import json
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gpufilt._base.optional import optional

Document = dict[str, Any]

DOCUMENTS = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")
_CHUNK_KEY = re.compile(r"c|(c\.)?\d+(\.\d+)*")
# What interrupted writers and file browsers leave behind.
LITTER = re.compile(
    r"\.gpufilt-\w+\.(part|tmp)|.*\.[0-9a-f]{32}\.partial|\.DS_Store|\._.*|Thumbs\.db"
)


def _loaded(path: Path) -> Document:
    return dict(json.loads(path.read_bytes()))


def _save(path: Path, document: Document) -> None:
    path.write_text(json.dumps(document, indent=2), encoding="utf-8")


def is_zarr(path: Path) -> bool:
    """Whether a folder is a Zarr array or group."""
    return any((path / name).is_file() for name in DOCUMENTS[:3])


def format_of(node: Path) -> int:
    """2 or 3."""
    return 3 if (node / "zarr.json").is_file() else 2


def is_group(path: Path) -> bool:
    """Whether a folder is a Zarr group."""
    if format_of(path) == 2:
        return (path / ".zgroup").is_file()
    try:
        return _loaded(path / "zarr.json").get("node_type") == "group"
    except (ValueError, TypeError):
        return False


def is_array(path: Path) -> bool:
    """Whether a folder is a Zarr array."""
    return is_zarr(path) and not is_group(path)


def groups_above(path: Path) -> Iterator[Path]:
    """The groups that a node lies in, from the nearest."""
    for parent in path.absolute().parents:
        if not is_group(parent):
            return
        yield parent


def members(group: Path) -> list[Path]:
    """A group's arrays and groups."""
    return sorted(path for path in group.iterdir() if is_zarr(path))


def array_document_path(array: Path) -> Path:
    """The file that describes an array."""
    return array / ("zarr.json" if format_of(array) == 3 else ".zarray")


def array_document(array: Path) -> Document:
    """An array's metadata, without its attributes."""
    document = _loaded(array_document_path(array))
    return {key: value for key, value in document.items() if key != "attributes"}


def attributes(node: Path) -> Document:
    """A node's attributes."""
    if format_of(node) == 3:
        return dict(_loaded(node / "zarr.json").get("attributes") or {})
    return _loaded(node / ".zattrs") if (node / ".zattrs").is_file() else {}


def set_attributes(node: Path, entries: Document) -> None:
    """Replace a node's attributes."""
    if format_of(node) == 3:
        _save(node / "zarr.json", _loaded(node / "zarr.json") | {"attributes": entries})
    else:
        _save(node / ".zattrs", entries)


def create_array(folder: Path, document: Document, entries: Document) -> None:
    """An array without chunks, or with those that an earlier try at it has left."""
    folder.mkdir(exist_ok=True)
    _save(folder / ("zarr.json" if document["zarr_format"] == 3 else ".zarray"), document)
    set_attributes(folder, entries)


def reconsolidate(group: Path) -> None:
    """Renew a group's copy of its members' metadata, if it keeps one."""
    version = format_of(group)
    if (group / ".zmetadata").is_file() or (
        version == 3 and _loaded(group / "zarr.json").get("consolidated_metadata")
    ):
        with warnings.catch_warnings(action="ignore"):  # Of other files, and of format 3's status.
            optional("zarr").consolidate_metadata(group, zarr_format=version)


def _foreign_to_array(folder: Path) -> Iterator[Path]:
    for path in folder.iterdir():
        if not _CHUNK_KEY.fullmatch(path.name):
            if path.name not in DOCUMENTS and not LITTER.fullmatch(path.name):
                yield path
        elif path.is_dir():
            yield from [path] if is_zarr(path) else _foreign_to_array(path)


def lost_by_replacing(old: Path, new: Path | None) -> Iterator[Path]:
    """What `old` holds besides arrays and files that `new` has too. None stands for an array."""
    if is_array(old):
        yield from _foreign_to_array(old)
        return
    for path in sorted(old.iterdir()):
        if path.name in DOCUMENTS or LITTER.fullmatch(path.name):
            continue
        if new is None or not (new / path.name).exists():
            yield path
        elif path.is_dir():
            yield from lost_by_replacing(path, new / path.name)
