"""The one route of every job: it is opened, filtered, staged and committed.

A picture is filtered at once. A video's frames, and the regions of a large file or of a store, pass
the same way, but only as the writer asks for them. A failure becomes the job's report.
"""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from gpufilt import _devices
from gpufilt._base import progress, spooling
from gpufilt._base.arrays import is_dask
from gpufilt._files import formats, pieces, staging, storage
from gpufilt._files.image import Image, Reading, check_size, outline, with_extras
from gpufilt._jobs import regions, resuming, watching
from gpufilt._jobs.outputs import Outputs, Result
from gpufilt._jobs.planning import Job
from gpufilt._jobs.report import Report
from gpufilt._pipeline.chain import Chain
from gpufilt._pipeline.images import as_image, operand_of
from gpufilt._pipeline.operand import Operand
from gpufilt._pipeline.streaming import Outcome
from gpufilt._threads import limited_to, shared_among

_GROUP_BYTES = 6 << 20


class Opened(NamedTuple):
    """A job's input, which was in this `state`. Most files have one image."""

    job: Job
    state: str
    images: Iterator[Image]
    is_long: bool  # Whether its pixels are only decoded as its results are written.


def _one_by_one(images: list[Image]) -> Iterator[Image]:
    """So that each is freed as soon as it is filtered."""
    while images:
        yield images.pop(0)


def _delivered(source: Image, outcome: Outcome) -> list[Result]:
    if isinstance(outcome, Exception):
        raise outcome
    return [Result(as_image(operand, source), operand.units, source) for operand in outcome]


@dataclasses.dataclass
class Batch:
    """The settings of one `gpufilt run`. It pickles, so that a cluster can do its jobs."""

    chain: Chain
    shared: dict[str, Any]
    device: str
    batch_size: int
    reading: Reading
    outputs: Outputs
    committer: staging.Committer

    @property
    def _joins_pages(self) -> bool:
        return self.shared["pages"] in ("volume", "time")

    @property
    def _joins_fields(self) -> bool:
        return any(step.entry.joins_fields for step in self.chain.filters)

    def _frames(self, job: Job, how: Reading) -> Iterator[Image]:
        # A GPU's stream stacks frames itself. A function and a range are for one frame.
        is_alone = self.chain.has_functions or self.outputs.convert == "normalize"
        group = 0 if is_alone or _devices.gpus_for(self.device) else _GROUP_BYTES
        return storage.frames_of_video(job.source, how, group)

    def _images(self, job: Job, how: Reading, target: formats.Format) -> list[Image]:
        # Tones run from black to white, so for them counts must too.
        has_tones = any(step.entry.values in ("tone", "shade") for step in self.chain.filters)
        images = storage.load(job.source, how, stretches=has_tones or "counts" not in target.holds)
        is_ragged = len(images) > 1 and any(i.color and i.page_axes in ("", "I") for i in images)
        if is_ragged and self._joins_pages:
            raise ValueError(
                "its pages differ in size or type, so they cannot be filtered together"
            )
        for image in images:
            if is_dask(image.array) and target is not formats.ZARR:
                check_size(image.array.shape, how.max_pixels)
                if image.nodata is not None:  # A picture's marker is chosen by looking at it.
                    image.array = _devices.to_numpy(image.array)
        return images

    def _opened(self, job: Job) -> Opened:
        with storage.reading(job.source):
            state, source = watching.state(job.source), formats.by_content(job.source)
        source.require()
        target = formats.by_name(job.target)
        how = self.reading._replace(
            # Nothing is known of a plain function's window, so it needs the whole image.
            deferred_bytes=pieces.DEFERRED_BYTES if self.chain.is_traceable else float("inf"),
            # Fields are made of the stored rows, however those are shown.
            turns=not (self._joins_fields and target.is_video),
        )
        needs_all = self._joins_pages or self.chain.gives_several
        if source.is_video and target.is_video and not needs_all:
            return Opened(job, state, self._frames(job, how), is_long=True)
        images = self._images(job, how, target)
        return Opened(job, state, _one_by_one(images), any(map(regions.is_large, images)))

    def open(self, job: Job) -> Opened | Report:
        """A job's input, or why there is none."""
        try:
            return self._opened(job)
        except Exception as error:
            return Report.failed(job, error)

    def _operands(self, opened: Opened, among: int) -> Iterator[tuple[Image, Operand | Outcome]]:
        """Each image's outline, with what is to be filtered or with what has become of it."""
        by_regions = regions.Regions(self.chain, self.device, self.reading.max_pixels, among)
        for image in opened.images:
            if self._joins_fields and (track := image.extras.get("video")):
                image = with_extras(image, video=dataclasses.replace(track, fields=None))
            item: Operand | Outcome
            try:
                item = operand_of(image, self.shared)
                item = by_regions.results(image, item) if regions.is_large(image) else item
            except Exception as error:
                item = error
            yield outline(image), item

    def filtered(
        self, inputs: Iterable[Opened], among: int = 1
    ) -> Iterator[tuple[Opened, Iterator[tuple[Image, Outcome]]]]:
        """Each input with its images' outcomes, which must be taken before the next input's."""
        items = (
            ((opened, source), item)
            for opened in inputs
            for source, item in self._operands(opened, among)
        )
        stream = self.chain.stream(items, _devices.gpus_for(self.device), self.batch_size, {})
        for opened, group in itertools.groupby(stream, lambda item: item[0][0]):
            yield opened, ((source, outcome) for (_, source), outcome in group)

    def _outcomes(self, opened: Opened, among: int = 1) -> Iterator[tuple[Image, Outcome]]:
        for _, outcomes in self.filtered([opened], among):
            yield from outcomes

    def _staged(
        self, opened: Opened, outcomes: Iterable[tuple[Image, Outcome]], area: Path
    ) -> Report:
        """This changes no file, so it can be repeated."""
        job, results = opened.job, itertools.starmap(_delivered, outcomes)
        try:
            with spooling.scratch_in(area):
                written = self.outputs.staged(results, job.target, area)
        except Exception:
            # A decoder would call a file damaged that is only being written again.
            watching.check(job.source, opened.state)
            raise
        progress.check()
        watching.check(job.source, opened.state)
        return Report(job, None, tuple(written.notes), written.clipped, tuple(written.files))

    def _area(self, opened: Opened) -> contextlib.AbstractContextManager[Path]:
        """From store to store it outlives a stop, unless a function may do something else by then."""
        job, mark = opened.job, None
        if (
            job.source.is_dir()
            and formats.names_a_store(job.target)
            and not self.chain.has_functions
        ):
            steps = [(step.name, step.arguments) for step in self.chain.filters]
            settings = steps, self.shared, self.reading.raw, self.outputs.encoding
            mark = resuming.fingerprint(job.source, opened.state, settings)
        return resuming.area_for(job.target, mark) if mark else area_for(job)

    def commit(self, report: Report) -> Report:
        """Give a job's staged files their names."""
        try:
            self.committer.commit(report.staged, report.job.source)
        except Exception as error:
            return Report.failed(report.job, error)
        return report._replace(staged=())

    def finish(self, opened: Opened, outcomes: Iterable[tuple[Image, Outcome]]) -> Report:
        """Write a job's results, and give them their names."""
        try:
            with self._area(opened) as area:
                return self.commit(self._staged(opened, outcomes, area))
        except Exception as error:
            return Report.failed(opened.job, error, resuming.advice(opened.job.target))

    def run(self, job: Job, threads: int | None = None, among: int = 1) -> Report:
        """A whole job, whose filters may use so many `threads`. A store's tasks run `among` others."""
        with limited_to(threads):
            opened = self.open(job)
            if isinstance(opened, Report):
                return opened
            return self.finish(opened, self._outcomes(opened, among))

    def stage(self, job: Job, area: Path, among: int) -> Report:
        """`run` but for the last step, for a cluster's worker, which may do a job twice."""
        try:
            with shared_among(among):
                opened = self._opened(job)
                return self._staged(opened, self._outcomes(opened), area)
        except Exception as error:
            return Report.failed(job, error)


@contextlib.contextmanager
def area_for(job: Job) -> Iterator[Path]:
    """A staging folder beside the job's output."""
    job.target.parent.mkdir(parents=True, exist_ok=True)
    with staging.area_beside(job.target) as area:
        yield area
