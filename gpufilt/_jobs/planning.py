"""Pairs inputs with outputs, and finds every conflict before any work."""

import collections
import math
import os
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from gpufilt._base import limits
from gpufilt._files import conversion, formats, storage, unsupported
from gpufilt._files.image import Reading
from gpufilt._files.stores.nodes import groups_above, is_array, is_group, is_zarr
from gpufilt._jobs.usage import UsageError, counted

_LISTED_CONFLICTS = 10


class Job(NamedTuple):
    """One input and where its result goes."""

    source: Path
    target: Path

    def absolute(self) -> "Job":
        """The job for a process that runs in another folder."""
        return Job(self.source.absolute(), self.target.absolute())


class Plan(NamedTuple):
    """The jobs, and the counts of what needs none."""

    jobs: list[Job]
    strays: int = 0
    hidden: int = 0
    existing: tuple[Job, ...] = ()
    unreadable: tuple[OSError, ...] = ()
    passed_over: tuple[tuple[Path, str], ...] = ()  # Pictures in folders, each with the reason.


def numbered(path: Path, index: int) -> Path:
    """The name of one of several files that an input gives."""
    return path.with_stem(f"{path.stem}_{index}")


def numbered_names(jobs: list[Job], several: bool) -> frozenset[str]:
    """The inputs and outputs whose own names look like numbered ones."""
    paths = [job.source for job in jobs] + [job.target for job in jobs if not several]
    return frozenset(
        os.path.realpath(path) for path in paths if path.stem.rpartition("_")[2].isdecimal()
    )


def _walk(folder: Path, output: Path, unreadable: list[OSError]) -> Iterator[Path]:
    """Every file, Zarr store and hidden folder below a folder, but none of the output's or twice."""
    seen = {folder.resolve(), output.resolve()}
    for parent, folders, files in os.walk(folder, onerror=unreadable.append, followlinks=True):
        leaves = [name for name in folders if name[0] == "." or is_zarr(Path(parent, name))]
        yield from (Path(parent, name) for name in sorted(files + leaves))
        unseen = {
            Path(parent, name).resolve(): name
            for name in sorted(folders, reverse=True)
            if name not in leaves
        }
        folders[:] = sorted(name for real, name in unseen.items() if real not in seen)
        seen.update(unseen)


def _refuse(conflicts: list[str], advice: str) -> None:
    if conflicts:
        more = len(conflicts) - _LISTED_CONFLICTS
        lines = conflicts[:_LISTED_CONFLICTS] + [f"and {more:,} more"] * (more > 0)
        raise UsageError("\n  ".join([f"nothing was done. {advice}", *lines]))


def _into_group(inputs: list[Path], group: Path, extension: str | None) -> Plan:
    if extension not in (None, "zarr") or any(
        path.is_dir() and not is_array(path) for path in inputs
    ):
        raise UsageError(
            f"-o {group} is a Zarr group, which takes files and arrays, as Zarr arrays"
        )
    names = (path.stem if formats.is_image_name(path) else path.absolute().name for path in inputs)
    return Plan([Job(path, group / name) for path, name in zip(inputs, names, strict=True)])


def _obstacle(path: Path, extension: str | None) -> str | None:
    """Why a file in a folder is passed over, if it is a picture."""
    if reason := unsupported.by_kind(path):
        return reason if formats.is_image_name(path) else None
    if not formats.is_image(path):
        return unsupported.reason(path)
    own = formats.BY_EXTENSION.get(path.suffix[1:].lower(), formats.ZARR)
    if own.is_video and extension and not formats.WRITTEN[extension].is_video:
        return f"it is a video; name it as an input to get its frames as {extension}"
    return own.obstacle


def _target(source: Path, name: Path, extension: str | None) -> Path:
    is_only_read = source.suffix[1:].lower() in formats.BY_EXTENSION.keys() - formats.WRITTEN.keys()
    extension = extension or ("zarr" if source.is_dir() else "mkv" if is_only_read else None)
    return name.with_suffix(f".{extension}") if extension else name


def _jobs(inputs: list[Path], output: str, extension: str | None) -> Plan:
    root = Path(output)
    is_folder = [path.is_dir() and not is_zarr(path) for path in inputs]
    names_folder = output.endswith(("/", os.sep)) or root.is_dir()
    is_store = formats.names_a_store(root)
    # Arrays go into a group whose name ends in a slash, as files go into a folder.
    if is_group(root) and output.endswith(("/", os.sep)) and not any(map(is_group, inputs)):
        return _into_group(inputs, root, extension)
    if is_store or (formats.is_image_name(root) and not names_folder):
        if len(inputs) > 1 or is_folder[0]:
            raise UsageError(f"-o {output} names one file, so there must be one input file")
        target = formats.by_name(root)
        target.require()
        if extension and formats.WRITTEN[extension] is not target:
            raise UsageError(f"--format {extension} disagrees with -o {output}")
        return Plan([Job(inputs[0], root)])
    if root.is_file() or (
        len(inputs) == 1 and not is_folder[0] and root.suffix[1:].isalpha() and not names_folder
    ):
        raise UsageError(
            f"-o {output} is not a folder, and has no supported extension. End a folder's name with /"
        )
    jobs, strays, hidden, unreadable, passed_over = {}, 0, 0, list[OSError](), {}
    for path, walked in zip(inputs, is_folder, strict=True):
        for source in _walk(path, root, unreadable) if walked else [path]:
            # Hidden files are such things as our own unfinished ones, and macOS's resource forks.
            is_hidden = source.name.startswith(".")
            if walked and not is_hidden and (reason := _obstacle(source, extension)):
                passed_over[source] = reason
            elif walked and (is_hidden or not formats.is_image(source)):
                strays, hidden = strays + (not source.is_dir()), hidden + source.is_dir()
            else:
                name = root / (source.relative_to(path) if walked else source.name)
                job = Job(source, _target(source, name, extension))
                jobs[os.path.realpath(source), job.target] = job
    return Plan(
        list(jobs.values()), strays, hidden, (), tuple(unreadable), tuple(passed_over.items())
    )


def _page_count(source: Path) -> int:
    """How many files a format without pages needs for an input. Large ones are not decoded."""
    try:
        images = storage.load(source, Reading(limits.FILE_PIXELS, deferred_bytes=0))
        pictures = [conversion.as_picture(image, formats.TIFF) for image in images]
    except Exception:  # Its job will say why.
        return 1
    return sum(math.prod(image.array.shape[: len(image.page_axes)]) for image in pictures)


def _existing(
    job: Job, targets: Collection[str], *, several: bool, is_resumed: bool
) -> Path | None:
    """The file that stands in a job's way, or that shows it to be done."""
    if not several and os.path.lexists(job.target):
        return job.target
    # Numbered files are written from the last to the first, so the first means that all are there.
    first = numbered(job.target, 0)
    if not os.path.lexists(first) or os.path.realpath(first) in targets:
        return None
    if several:
        return first
    if not formats.is_image_name(job.target) or "pages" in formats.by_name(job.target).holds:
        return None
    # Only the input can tell whether that file is its first page, or another input's result.
    count = _page_count(job.source)
    is_whole = all(os.path.lexists(numbered(job.target, index)) for index in range(count))
    return first if count > 1 and (is_whole or not is_resumed) else None


def plan(
    inputs: list[Path],
    output: str,
    extension: str | None,
    overwrite: bool,
    skip_existing: bool,
    several: bool,
) -> Plan:
    """What to do. `several` says that each input gives numbered files."""
    found = _jobs(inputs, output, extension)
    writers = collections.defaultdict(list)
    for job in found.jobs:
        writers[os.path.realpath(job.target)].append(job)
    _refuse(
        [
            f"{' and '.join(str(job.source) for job in jobs)} -> {jobs[0].target}"
            for jobs in writers.values()
            if len(jobs) > 1
        ],
        "These inputs would write the same output:",
    )
    within = collections.defaultdict(
        list
    )  # The inputs that each path is, or holds as a Zarr group.
    for job in found.jobs:
        real = Path(os.path.realpath(job.source))
        for path in (real, *(groups_above(real) if real.is_dir() else ())):
            within[str(path)].append(job.source)
    _refuse(
        [
            f"{job.source} -> {job.target}"
            for real, (job,) in writers.items()
            if not skip_existing and any(other != job.source for other in within.get(real, ()))
        ],
        "These outputs would replace another input:",
    )
    if overwrite:
        return found

    taken = {
        job: name
        for job in found.jobs
        if (name := _existing(job, writers.keys(), several=several, is_resumed=skip_existing))
    }
    if not skip_existing:
        advice = f"{counted(len(taken), 'output')} would replace an existing file; pass --overwrite or --skip-existing:"
        _refuse(list(map(str, taken.values())), advice)
    return found._replace(
        jobs=[job for job in found.jobs if job not in taken], existing=tuple(taken)
    )
