"""Takes one job through decoding, filtering and encoding. A failure becomes its report."""

import contextlib
import dataclasses
import functools
import itertools
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpufilt import _devices
from gpufilt._base.arrays import is_dask
from gpufilt._base.optional import optional
from gpufilt._files import conversion, formats, losses, stacks, staging, storage
from gpufilt._files.formats import Format
from gpufilt._files.image import Encoding, Image, check_size, outline
from gpufilt._files.staging import Staged
from gpufilt._jobs import regions
from gpufilt._jobs.planning import Job, numbered
from gpufilt._jobs.probing import result_range
from gpufilt._pipeline.chain import Chain
from gpufilt._pipeline.images import as_image, operand_of
from gpufilt._pipeline.operand import Operand
from gpufilt._threads import limited_to, shared_among


class Report(NamedTuple):
    """How one job went. `staged` are its files, while they wait for their names."""

    job: Job
    error: str | None = None
    notes: tuple[str, ...] = ()
    clipped: int = 0
    staged: tuple[Staged, ...] = ()

    @classmethod
    def failed(cls, job: Job, error: BaseException | str) -> "Report":
        """A report that names the job's input and the cause."""
        message = str(error) or type(error).__name__
        message = message.replace("Pass channel_axis=-1", "Pass --channel-axis -1")
        return cls(job, message if str(job.source) in message else f"{job.source}: {message}")


class Part(NamedTuple):
    """One of a file's images. Most files have one."""

    image: Image
    operand: Operand

    def outline(self) -> "Part":
        """What encoding needs to know of it, without its pixels."""
        image = outline(self.image)
        return Part(image, self.operand._replace(array=image.array, gaps=None))


Decoded = tuple[Job, list[Part] | Exception]
# For each part its outline and its results.
Filtered = tuple[Job, list[tuple[Part, list[Image]]] | Exception]


def _as_frames(images: list[Image]) -> Image:
    first = images[0]
    masks = None if first.mask is None else np.stack([image.mask for image in images])
    array = np.stack([image.array for image in images])
    return first.replace(array=array, mask=masks, page_axes="" if first.color is None else "T")


@dataclasses.dataclass
class Batch:
    """The settings of one `gpufilt run`. It pickles, so that a cluster can do its jobs."""

    chain: Chain
    shared: dict[str, Any]
    device: str
    batch_size: int
    convert: str
    value_range: conversion.Range | None
    encoding: Encoding
    raw: bool
    max_pixels: int
    overwrite: bool
    resumes: bool
    reserved: frozenset[str] = frozenset()  # Other jobs' files, which no numbered one may replace.
    _ranges: dict[Any, conversion.Range] = dataclasses.field(default_factory=dict)

    @property
    def makes_animation(self) -> bool:
        """Whether the several results are frames of one file, as a transition's are."""
        return [step.entry.images for step in self.chain.filters if step.entry.several] == [2]

    @property
    def numbers_outputs(self) -> bool:
        """Whether each input gives numbered files."""
        return self.chain.gives_several and not self.makes_animation

    def _parts(self, job: Job) -> list[Part]:
        target = formats.by_name(job.target)
        # Tones run from black to white, so for them counts must too.
        has_tones = any(step.entry.values == "tone" for step in self.chain.filters)
        stretches = has_tones or "counts" not in target.holds
        images = storage.load(job.source, self.max_pixels, raw=self.raw, stretches=stretches)
        is_ragged = len(images) > 1 and any(i.color and i.page_axes in ("", "I") for i in images)
        if is_ragged and self.shared["pages"] in ("volume", "time"):
            raise ValueError(
                "its pages differ in size or type, so they cannot be filtered together"
            )
        for image in images:
            if is_dask(image.array) and target is not formats.ZARR:
                check_size(image.array.shape, self.max_pixels)
                image.array = (
                    _devices.to_numpy(image.array) if image.nodata is not None else image.array
                )
        return [Part(image, operand_of(image, self.shared)) for image in images]

    def decode(self, job: Job) -> Decoded:
        """A job's images, or why there are none."""
        try:
            return job, self._parts(job)
        except Exception as error:
            return job, error

    def filtered(self, decoded: Iterable[Decoded]) -> Iterator[Filtered]:
        """The results of each job, in order."""

        def operands() -> Iterator[tuple[tuple[Job, list[Part]], Operand | Exception]]:
            for job, parts in decoded:
                if isinstance(parts, Exception):
                    yield (job, []), parts
                else:
                    tag = job, [part.outline() for part in parts]
                    while parts:  # Each is freed as soon as it is filtered.
                        yield tag, parts.pop(0).operand

        stream = self.chain.stream(operands(), _devices.gpus_for(self.device), self.batch_size, {})
        for (job, parts), first in stream:
            outcomes = [first, *(o for _, o in itertools.islice(stream, max(len(parts) - 1, 0)))]
            try:
                results = []
                for outcome, part in itertools.zip_longest(outcomes, parts):
                    if isinstance(outcome, Exception):
                        raise outcome
                    results.append((part, [as_image(operand, part.image) for operand in outcome]))
            except Exception as error:
                yield job, error
            else:
                yield job, results

    def _expected_range(self, source: Operand, result: Image) -> conversion.Range | None:
        if self.value_range or result.array.dtype.kind != "f":
            return self.value_range
        key = source.array.dtype, source.maximum, source.ndim, source.axes, source.channel_axis
        if key not in self._ranges:
            self._ranges[key] = result_range(self.chain, source)
        return self._ranges[key]

    def _fitted(self, source: Operand, result: Image, target: Format) -> conversion.Fitted:
        stays_lazy = target is formats.ZARR
        array = (
            _devices.to_device(result.array, "cpu")
            if stays_lazy
            else _devices.to_numpy(result.array)
        )
        is_deep = source.array.dtype.kind in "iu" and source.array.itemsize > 1
        expected = functools.partial(self._expected_range, source, result)
        how = conversion.Conversion(self.convert, expected, 16 if is_deep else 8)
        return conversion.fitted(result.replace(array=array), target, how)

    def _files(self, images: list[Image], target: Format) -> tuple[list[list[Image]], list[str]]:
        """The images of each file that one result needs."""
        if "pages" not in target.holds and (len(images) > 1 or images[0].page_axes):
            note = f"{target.name} has no pages, so each is written to a numbered file"
            return [[page] for image in images for page in stacks.pages(image)], [note]
        if len(images) == 1 or formats.holds_together(target, images):
            return [images], []
        note = f"{target.name} holds one image or stack, so each is written to a numbered file"
        return [[image] for image in images], [note]

    def _staged(self, job: Job, results: list[tuple[Part, list[Image]]], area: Path) -> Report:
        target, notes, clipped = formats.by_name(job.target), list[str](), 0
        if self.makes_animation and not any(part.image.page_axes for part, _ in results):
            results = [(part, [_as_frames(images)]) for part, images in results]
        if self.encoding.compression and target not in (formats.TIFF, formats.ZARR):
            notes.append(f"--compression is for TIFF and Zarr, and not for {target.name}")
        files: list[list[Image]] = []
        for index in range(len(results[0][1])):
            fits = [self._fitted(part.operand, images[index], target) for part, images in results]
            notes += (note for fit in fits for note in fit.notes + losses.of(fit.image, target))
            more, said = self._files([fit.image for fit in fits], target)
            files, notes, clipped = (
                files + more,
                notes + said,
                clipped + sum(f.clipped for f in fits),
            )
        paths = [job.target]
        if len(files) > 1 or self.numbers_outputs:
            paths = [numbered(job.target, index) for index in range(len(files))]
            if taken := self.reserved.intersection(map(os.path.realpath, paths)):
                raise FileExistsError(f"its numbered output {min(taken)} belongs to another input")
        staged: list[Staged] = []
        # The first gets its name last, so that it stands for all of them when a run resumes.
        for path, images in reversed(list(zip(paths, files, strict=True))):
            made, said = storage.stage(area, path, images, self.encoding)
            staged, notes = staged + made, notes + said
        return Report(job, None, tuple(dict.fromkeys(notes)), clipped, tuple(staged))

    def stage(self, filtered: Filtered, area: Path) -> Report:
        """Write a job's results into a staging folder. This changes no file, so it can be repeated."""
        job, results = filtered
        try:
            if isinstance(results, Exception):
                raise results
            return self._staged(job, results, area)
        except Exception as error:
            return Report.failed(job, error)

    def commit(self, report: Report) -> Report:
        """Give a job's staged files their names."""
        try:
            staging.commit(report.staged, overwrite=self.overwrite, resumes=self.resumes)
        except Exception as error:
            return Report.failed(report.job, error)
        return report._replace(staged=())

    def encode(self, filtered: Filtered) -> Report:
        """Write a job's results."""
        job, results = filtered
        if isinstance(results, Exception):
            return Report.failed(job, results)
        try:
            with area_for(job) as area:
                return self.commit(self.stage(filtered, area))
        except OSError as error:
            return Report.failed(job, error)

    def _filtered_file(self, job: Job) -> Filtered:
        return next(self.filtered([self.decode(job)]))

    def run_file(self, job: Job, threads: int | None = None) -> Report:
        """A whole job on this thread, whose filters may use so many."""
        with limited_to(threads):
            return self.encode(self._filtered_file(job))

    def stage_file(self, job: Job, area: Path, among: int) -> Report:
        """`run_file` but for the last step, for a cluster, which may do a job twice."""
        with shared_among(among):
            return self.stage(self._filtered_file(job), area)

    def run_store(self, job: Job, slots: int | None = None) -> Report:
        """A Zarr job: here, or on the current cluster if its number of threads is given."""
        try:
            parts = self._parts(job)
            lazy = [regions.filtered(self.chain, *part, self.device, slots or 1) for part in parts]
        except Exception as error:
            return Report.failed(job, error)
        # One region at a time, on all threads, keeps memory independent of the number of cores.
        with optional("dask").config.set({"scheduler": "synchronous"} if not slots else {}):
            return self.encode(
                (job, [(p.outline(), images) for p, images in zip(parts, lazy, strict=True)])
            )


@contextlib.contextmanager
def area_for(job: Job) -> Iterator[Path]:
    """A staging folder beside the job's output."""
    job.target.parent.mkdir(parents=True, exist_ok=True)
    with staging.area_beside(job.target) as area:
        yield area
