"""Takes one job through decoding, filtering and encoding. A failure becomes its report."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from gpufilt import _devices
from gpufilt._base import spooling
from gpufilt._base.arrays import is_dask
from gpufilt._base.optional import optional
from gpufilt._files import formats, pieces, staging, storage
from gpufilt._files.image import Image, Reading, check_size, with_extras
from gpufilt._files.staging import Staged
from gpufilt._jobs import regions, resuming
from gpufilt._jobs.outputs import Outputs, Part, Results
from gpufilt._jobs.planning import Job
from gpufilt._pipeline.chain import Chain
from gpufilt._pipeline.images import as_image, operand_of
from gpufilt._pipeline.operand import Operand
from gpufilt._threads import limited_to, shared_among

_GROUP_BYTES = 6 << 20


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
        if "needs exactly two filtered axes" in message:
            message += "; --pages batch filters each plane alone"
        return cls(job, message if str(job.source) in message else f"{job.source}: {message}")


# No parts stand for a video whose frames are decoded as they are filtered.
Decoded = tuple[Job, list[Part] | Exception]
Filtered = tuple[Job, Results | Exception]


def is_long(decoded: Decoded) -> bool:
    """Whether a job is decoded, filtered and encoded piece by piece."""
    _, parts = decoded
    return isinstance(parts, list) and (
        not parts or any(pieces.is_deferred(p.image) for p in parts)
    )


@dataclasses.dataclass
class Batch:
    """The settings of one `gpufilt run`. It pickles, so that a cluster can do its jobs."""

    chain: Chain
    shared: dict[str, Any]
    device: str
    batch_size: int
    reading: Reading
    outputs: Outputs
    overwrite: bool
    resumes: bool

    @property
    def _joins_pages(self) -> bool:
        return self.shared["pages"] in ("volume", "time")

    @property
    def _deinterlaces(self) -> bool:
        return any(step.name == "deinterlace" for step in self.chain.filters)

    def _reading(self, job: Job) -> Reading:
        return self.reading._replace(
            # Nothing is known of a plain function's window, so it needs the whole image.
            deferred_bytes=pieces.DEFERRED_BYTES if self.chain.is_traceable else float("inf"),
            # Fields are made of the stored rows, however those are shown.
            turns=not (self._deinterlaces and formats.by_name(job.target).is_video),
        )

    def _part(self, image: Image) -> Part:
        if self._deinterlaces and (track := image.extras.get("video")):
            image = with_extras(image, video=dataclasses.replace(track, fields=None))
        return Part(image, operand_of(image, self.shared))

    def _parts(self, job: Job) -> list[Part]:
        with storage.reading(job.source):
            source = formats.by_content(job.source)
        target = formats.by_name(job.target)
        source.require()
        if (
            source.is_video
            and target.is_video
            and not (self._joins_pages or self.chain.gives_several)
        ):
            return []
        # Tones run from black to white, so for them counts must too.
        has_tones = any(step.entry.values == "tone" for step in self.chain.filters)
        stretches = has_tones or "counts" not in target.holds
        images = storage.load(job.source, self._reading(job), stretches=stretches)
        is_ragged = len(images) > 1 and any(i.color and i.page_axes in ("", "I") for i in images)
        if is_ragged and self._joins_pages:
            raise ValueError(
                "its pages differ in size or type, so they cannot be filtered together"
            )
        for image in images:
            if is_dask(image.array) and target is not formats.ZARR:
                check_size(image.array.shape, self.reading.max_pixels)
                image.array = (
                    _devices.to_numpy(image.array) if image.nodata is not None else image.array
                )
        return list(map(self._part, images))

    def decode(self, job: Job) -> Decoded:
        """A job's images, or why there are none."""
        try:
            return job, self._parts(job)
        except Exception as error:
            return job, error

    def filtered(self, decoded: Iterable[Decoded]) -> Iterator[Filtered]:
        """The results of each job, in order. None of them may be long."""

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

    def _frames(self, job: Job) -> Results:
        gpus = _devices.gpus_for(self.device)
        # A GPU's stream stacks frames itself. A function and a range are for one frame.
        is_alone = gpus or self.chain.has_functions or self.outputs.convert == "normalize"
        group = 0 if is_alone else _GROUP_BYTES
        parts = map(self._part, storage.frames_of_video(job.source, self._reading(job), group))
        operands = ((part.outline(), part.operand) for part in parts)
        for part, outcome in self.chain.stream(operands, gpus, self.batch_size, {}):
            if isinstance(outcome, Exception):
                raise outcome
            yield part, [as_image(operand, part.image) for operand in outcome]

    def _by_regions(self, parts: list[Part]) -> Results:
        streamer = regions.streamer(self.device, self.reading.max_pixels)
        for part in parts:
            yield part.outline(), regions.streamed(self.chain, *part, streamer)

    def _filtered_file(self, job: Job) -> Filtered:
        _, parts = decoded = self.decode(job)
        if isinstance(parts, list) and is_long(decoded):
            return job, self._by_regions(parts) if parts else self._frames(job)
        return next(self.filtered([decoded]))

    def _staged(self, job: Job, results: Results, area: Path) -> Report:
        with spooling.scratch_in(area):
            written = self.outputs.staged(results, job.target, area)
        return Report(job, None, tuple(written.notes), written.clipped, tuple(written.files))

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

    def run_file(self, job: Job, threads: int | None = None) -> Report:
        """A whole job on this thread, whose filters may use so many."""
        with limited_to(threads):
            return self.encode(self._filtered_file(job))

    def stage_file(self, job: Job, area: Path, among: int) -> Report:
        """`run_file` but for the last step, for a cluster, which may do a job twice."""
        with shared_among(among):
            return self.stage(self._filtered_file(job), area)

    def _fingerprint(self, job: Job) -> str | None:
        """None if a step is a function, which may do something else by now under the same name."""
        if self.chain.has_functions:
            return None
        steps = [(step.name, step.arguments) for step in self.chain.filters]
        return resuming.fingerprint(job.source, (steps, self.shared, self.outputs.encoding))

    def run_store(self, job: Job, slots: int | None = None) -> Report:
        """A Zarr job: here, or on the current cluster if its number of threads is given."""
        lazily = functools.partial(
            regions.filtered,
            device=self.device,
            among=slots or 1,
            max_pixels=self.reading.max_pixels,
        )
        try:
            results = [(part.outline(), lazily(self.chain, *part)) for part in self._parts(job)]
            mark = self._fingerprint(job) if formats.names_a_store(job.target) else None
            with (
                # One region at a time, on all threads, keeps memory independent of the number of cores.
                optional("dask").config.set({} if slots else {"scheduler": "synchronous"}),
                resuming.area_for(job.target, mark) if mark else area_for(job) as area,
            ):
                return self.commit(self._staged(job, results, area))
        except Exception as error:
            advice = resuming.advice(job.target)
            return Report.failed(job, f"{error}; {advice}" if advice else error)


@contextlib.contextmanager
def area_for(job: Job) -> Iterator[Path]:
    """A staging folder beside the job's output."""
    job.target.parent.mkdir(parents=True, exist_ok=True)
    with staging.area_beside(job.target) as area:
        yield area
