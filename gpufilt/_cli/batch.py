"""Takes jobs through decoding, filtering and encoding, with the three overlapping."""

import collections
import dataclasses
import functools
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpufilt import _devices
from gpufilt._cli import usage
from gpufilt._cli.planning import Job, numbered
from gpufilt._cli.probing import result_range
from gpufilt._cli.regions import by_regions
from gpufilt._core.arrays import is_dask
from gpufilt._files import conversion, formats, storage
from gpufilt._files.arrays import is_zarr, optional
from gpufilt._files.image import Image, check_size, frames
from gpufilt._pipeline.chain import Chain
from gpufilt._pipeline.images import as_image, layer_of
from gpufilt._pipeline.layer import Layer
from gpufilt._pipeline.streaming import Outcome
from gpufilt._threads import get_threads, shared_among

T = TypeVar("T")
_MOST_FILES_AT_ONCE = 16


class Report(NamedTuple):
    """How one job went."""

    job: Job
    error: str | None = None
    notes: tuple[str, ...] = ()
    clipped: int = 0


class Source(NamedTuple):
    """What encoding needs to know of an input, without its pixels."""

    job: Job
    image: Image | None = None
    layer: Layer | None = None  # Its array has the shape and type, and no memory.


def _ahead(submit: Callable[[T], Any], items: Iterable[T], depth: int) -> Iterator[Any]:
    """The futures' results in order, with at most `depth` of them under way."""
    pending: collections.deque[Any] = collections.deque()
    try:
        for item in items:
            pending.append(submit(item))
            if len(pending) >= depth:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


@dataclasses.dataclass
class Batch:
    """The settings of one `gpufilt run`. It pickles, so that a cluster can do its jobs."""

    chain: Chain
    shared: dict[str, Any]
    device: str
    batch_size: int
    convert: str
    value_range: conversion.Range | None
    quality: int | None
    max_pixels: int
    overwrite: bool
    resumes: bool
    _ranges: dict[Any, conversion.Range] = dataclasses.field(default_factory=dict)

    def _decode(self, job: Job) -> tuple[Source, Layer | Exception]:
        try:
            image = storage.load(job.source, self.max_pixels)
            if is_dask(image.array) and formats.by_name(job.target) is not formats.ZARR:
                check_size(image.array.shape, self.max_pixels)
            layer = layer_of(image, self.shared)
        except Exception as error:
            return Source(job), error
        outline = np.broadcast_to(np.zeros((), layer.array.dtype), layer.array.shape)
        return Source(job, image.replace(array=None), layer._replace(array=outline)), layer

    def _expected_range(self, source: Layer, result: Image) -> conversion.Range:
        if self.value_range or result.array.dtype.kind != "f":
            return self.value_range or conversion.type_range(result.array.dtype)
        key = source.array.dtype, source.ndim, source.axes, source.channel_axis
        if key not in self._ranges:
            self._ranges[key] = result_range(self.chain, source, source.array.dtype)
        return self._ranges[key]

    def _outputs(self, source: Source, layers: list[Layer]) -> list[Image]:
        assert source.image is not None
        images = [as_image(layer, source.image) for layer in layers]
        if self.makes_animation and not source.image.page_axes:
            page_axes = "" if source.image.color is None else "T"
            return [
                images[0].replace(
                    array=np.stack([image.array for image in images]), page_axes=page_axes
                )
            ]
        return images

    @property
    def makes_animation(self) -> bool:
        """Whether the several results are frames of one file, as a transition's are."""
        return [step.entry.images for step in self.chain.filters if step.entry.several] == [2]

    @property
    def numbers_outputs(self) -> bool:
        """Whether each input gives numbered files."""
        return self.chain.gives_several and not self.makes_animation

    def _write(self, source: Source, layers: list[Layer]) -> Report:
        assert source.layer is not None
        target, files, notes, clipped = formats.by_name(source.job.target), [], list[str](), 0
        for result in self._outputs(source, layers):
            on_host = (
                _devices.to_device(result.array, "cpu")
                if target is formats.ZARR
                else _devices.to_numpy(result.array)
            )
            expected = functools.partial(self._expected_range, source.layer, result)
            depth = (
                16
                if source.layer.array.dtype.kind in "iu" and source.layer.array.itemsize > 1
                else 8
            )
            image, said, lost = conversion.fitted(
                result.replace(array=on_host),
                target,
                conversion.Conversion(self.convert, expected, depth),
            )
            notes, clipped = notes + said + conversion.limitations(image, target), clipped + lost
            if image.page_axes and "pages" not in target.holds:
                notes.append(f"{target.name} has no pages, so each is written to a numbered file")
                files += [image.replace(array=page, page_axes="") for page in frames(image)]
            else:
                files.append(image)
        source.job.target.parent.mkdir(parents=True, exist_ok=True)
        is_numbered = len(files) > 1 or self.numbers_outputs
        for index, image in reversed(list(enumerate(files))):
            path = numbered(source.job.target, index) if is_numbered else source.job.target
            # A resumed job keeps the numbered files that it had finished.
            if not (self.resumes and index and path.exists()):
                storage.store(path, image, self.quality, self.overwrite)
        return Report(source.job, None, tuple(notes), clipped)

    def _encode(self, item: tuple[Source, Outcome]) -> Report:
        source, outcome = item
        try:
            if isinstance(outcome, Exception):
                raise outcome
            return self._write(source, outcome)
        except Exception as error:
            message = str(error) or type(error).__name__
            message = message.replace("Pass channel_axis=-1", "Pass --channel-axis -1")
            return Report(
                source.job,
                message if str(source.job.source) in message else f"{source.job.source}: {message}",
            )

    def _filtered(
        self, decoded: Iterable[tuple[Source, Layer | Exception]]
    ) -> Iterator[tuple[Source, Outcome]]:
        return self.chain.stream(decoded, _devices.gpus_for(self.device), self.batch_size, {})

    def run_one(self, job: Job, among: int = 1) -> Report:
        """A whole job on this thread, as one of `among` that share the machine."""
        with shared_among(among):
            return self._encode(next(self._filtered([self._decode(job)])))

    def _run_store(self, job: Job, slots: int | None = None) -> Report:
        """A Zarr job: here, or on the current cluster if its number of threads is given."""
        source, layer = self._decode(job)
        try:
            if isinstance(layer, Exception):
                raise layer
            store = optional("zarr").open_array(job.source, mode="r")
            regions = by_regions(self.chain, layer, store, self.device, slots or 1)
            outcome = regions or self.chain.apply(
                {}, layer._replace(array=_devices.to_device(layer.array, self.device))
            )
        except Exception as error:
            return self._encode((source, error))
        # One region at a time, on all threads, keeps memory independent of the number of cores.
        with optional("dask").config.set(
            {"scheduler": "synchronous"} if regions and not slots else {}
        ):
            return self._encode((source, outcome))

    def run(self, jobs: list[Job], scheduler: str | None) -> Generator[Report, None, None]:
        """Each job's report. Zarr jobs come last and one at a time, since each is parallel itself."""
        stores = [job for job in jobs if is_zarr(job.source)]
        files = [job for job in jobs if not is_zarr(job.source)]
        if scheduler is None:
            yield from self._run_here(files)
            yield from map(self._run_store, stores)
            return
        with _connected(scheduler) as client:
            slots = max(sum(client.nthreads().values()), 1)

            def submit(job: Job) -> Any:
                return client.submit(self.run_one, job.absolute(), slots, pure=False)

            yield from _ahead(submit, files, 2 * slots)
            yield from (self._run_store(job.absolute(), slots) for job in stores)

    def _run_here(self, jobs: list[Job]) -> Iterator[Report]:
        workers = min(get_threads(), _MOST_FILES_AT_ONCE, len(jobs))
        if workers <= 1:
            yield from map(self.run_one, jobs)
            return
        with ThreadPoolExecutor(workers) as pool:
            if _devices.gpus_for(self.device):
                decoded = _ahead(lambda job: pool.submit(self._decode, job), jobs, workers)
                yield from _ahead(
                    lambda item: pool.submit(self._encode, item), self._filtered(decoded), workers
                )
            else:  # Each thread takes a file through all three stages, while it is in the cache.
                yield from _ahead(
                    lambda job: pool.submit(self.run_one, job, workers), jobs, 4 * workers
                )


def _connected(scheduler: str) -> Any:
    with usage.checking():
        return optional("distributed").Client(scheduler, timeout=10)
