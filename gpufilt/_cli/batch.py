"""Takes one job through decoding, filtering and encoding. A failure becomes its report."""

import dataclasses
import functools
import os
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from gpufilt import _devices
from gpufilt._cli.planning import Job, numbered
from gpufilt._cli.probing import result_range
from gpufilt._cli.regions import by_regions
from gpufilt._core.arrays import is_dask
from gpufilt._files import conversion, formats, storage
from gpufilt._files.arrays import optional
from gpufilt._files.image import Image, check_size, frames
from gpufilt._pipeline.chain import Chain
from gpufilt._pipeline.images import as_image, layer_of
from gpufilt._pipeline.layer import Layer
from gpufilt._pipeline.streaming import Outcome
from gpufilt._threads import shared_among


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
    reserved: frozenset[str] = frozenset()  # Other jobs' files, which no numbered one may replace.
    _ranges: dict[Any, conversion.Range] = dataclasses.field(default_factory=dict)

    def decode(self, job: Job) -> tuple[Source, Layer | Exception]:
        """A job's image, or why there is none."""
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
            self._ranges[key] = result_range(self.chain, source)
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

    def _fitted(self, source: Layer, result: Image, target: formats.Format) -> conversion.Fitted:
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

    def _write(self, source: Source, layers: list[Layer]) -> Report:
        assert source.layer is not None
        target, files, notes, clipped = formats.by_name(source.job.target), [], list[str](), 0
        for result in self._outputs(source, layers):
            image, said, lost = self._fitted(source.layer, result, target)
            notes, clipped = notes + said + conversion.limitations(image, target), clipped + lost
            if image.page_axes and "pages" not in target.holds:
                notes.append(f"{target.name} has no pages, so each is written to a numbered file")
                files += [image.replace(array=page, page_axes="") for page in frames(image)]
            else:
                files.append(image)
        paths = [source.job.target]
        if len(files) > 1 or self.numbers_outputs:
            paths = [numbered(source.job.target, index) for index in range(len(files))]
            if taken := self.reserved.intersection(map(os.path.realpath, paths)):
                raise FileExistsError(f"its numbered output {min(taken)} belongs to another input")
        source.job.target.parent.mkdir(parents=True, exist_ok=True)
        for index, (path, image) in reversed(list(enumerate(zip(paths, files, strict=True)))):
            # A resumed job keeps the numbered files that it had finished.
            if not (self.resumes and index and path.exists()):
                storage.store(path, image, self.quality, self.overwrite)
        return Report(source.job, None, tuple(notes), clipped)

    def encode(self, item: tuple[Source, Outcome]) -> Report:
        """Write a job's results."""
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

    def filtered(
        self, decoded: Iterable[tuple[Source, Layer | Exception]]
    ) -> Iterator[tuple[Source, Outcome]]:
        """The outcome for each decoded image, in order."""
        return self.chain.stream(decoded, _devices.gpus_for(self.device), self.batch_size, {})

    def run_file(self, job: Job, among: int = 1) -> Report:
        """A whole job on this thread, as one of `among` that share the machine."""
        with shared_among(among):
            return self.encode(next(self.filtered([self.decode(job)])))

    def run_store(self, job: Job, slots: int | None = None) -> Report:
        """A Zarr job: here, or on the current cluster if its number of threads is given."""
        source, layer = self.decode(job)
        try:
            if isinstance(layer, Exception):
                raise layer
            store = optional("zarr").open_array(job.source, mode="r")
            regions = by_regions(self.chain, layer, store, self.device, slots or 1)
            outcome = regions or self.chain.apply(
                {}, layer._replace(array=_devices.to_device(layer.array, self.device))
            )
        except Exception as error:
            return self.encode((source, error))
        # One region at a time, on all threads, keeps memory independent of the number of cores.
        with optional("dask").config.set(
            {"scheduler": "synchronous"} if regions and not slots else {}
        ):
            return self.encode((source, outcome))
