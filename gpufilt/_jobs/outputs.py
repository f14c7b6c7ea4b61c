"""Turns one job's results into staged files: fitted to the format, split and numbered."""

import dataclasses
import functools
import itertools
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpufilt import _devices
from gpufilt._base import deferred
from gpufilt._files import conversion, formats, losses, pieces, stacks, storage, tracing
from gpufilt._files.formats import Format
from gpufilt._files.image import Encoding, Image, check_size, spatial_shape
from gpufilt._files.staging import Staged
from gpufilt._graph.facts import Units
from gpufilt._jobs import scaling
from gpufilt._jobs.planning import numbered
from gpufilt._pipeline.chain import Chain


class Result(NamedTuple):
    """One of the steps' results, with what its values mean and the outline of its input."""

    image: Image
    units: Units | None
    source: Image
    ranges: dict[float, conversion.Range] | None = None  # Found so far, by the input's white.


# Those of each of a file's images, or of a video's frames. A long job's are made as they are taken.
Results = Iterable[list[Result]]


@dataclasses.dataclass
class Written:
    """A job's staged files, what to tell the user of them, and how many values were clipped."""

    files: list[Staged] = dataclasses.field(default_factory=list)
    notes: dict[str, None] = dataclasses.field(default_factory=dict)
    clipped: int = 0

    def note(self, *notes: str) -> None:
        """Each is said once."""
        self.notes |= dict.fromkeys(notes)


def _as_frames(results: list[Result]) -> Result:
    first, images = results[0].image, [result.image for result in results]
    stack = deferred.stacked if pieces.is_deferred(first) else np.stack
    masks = None if first.mask is None else stack([image.mask for image in images])
    array = stack([image.array for image in images])
    page_axes = "" if first.color is None else "T"
    return results[0]._replace(image=first.replace(array=array, mask=masks, page_axes=page_axes))


def _only(results: Results) -> Iterator[Result]:
    for own in results:
        if len(own) != 1:
            raise ValueError(f"a step must give one result for a frame of video, not {len(own)}")
        yield own[0]


@dataclasses.dataclass
class Outputs:
    """The settings of one `gpufilt run` that concern its files."""

    chain: Chain
    convert: str
    value_range: conversion.Range | None
    encoding: Encoding
    max_pixels: int
    reserved: frozenset[str] = frozenset()  # Other jobs' files, which no numbered one may replace.

    @property
    def makes_animation(self) -> bool:
        """Whether the several results are frames of one file, as a transition's are."""
        return [step.entry.images for step in self.chain.filters if step.entry.several] == [2]

    @property
    def are_numbered(self) -> bool:
        """Whether each input gives numbered files."""
        return self.chain.gives_several and not self.makes_animation

    def _with_ranges(self, results: Iterable[Result]) -> Iterator[Result]:
        """All frames of a video, and all pages of a file, share the range of the first."""
        ranges: dict[float, conversion.Range] = {}
        return (result._replace(ranges=ranges) for result in results)

    def _expected_range(self, result: Result) -> conversion.Range | None:
        image, units, source, ranges = result
        if self.value_range or image.array.dtype.kind != "f" or units is None or ranges is None:
            return self.value_range
        _, white = tracing.black_and_white(source)
        if white not in ranges:
            ranges[white] = scaling.known(units) or scaling.guessed(image, white)
        return ranges[white]

    def _fitted(self, result: Result, target: Format, written: Written) -> Image:
        image = result.image
        if not pieces.is_deferred(image):
            on_host = functools.partial(_devices.to_device, device="cpu")
            move = on_host if target is formats.ZARR else _devices.to_numpy
            image = image.replace(array=move(image.array))
        elif not target.streams:
            check_size(spatial_shape(image), self.max_pixels)
            image = pieces.loaded(image)
        dtype = result.source.array.dtype
        is_deep = dtype.kind in "iu" and dtype.itemsize > 1
        expected = functools.partial(self._expected_range, result._replace(image=image))
        how = conversion.Conversion(self.convert, expected, 16 if is_deep else 8)
        fit = conversion.fitted(image, target, how)
        written.note(*fit.notes, *losses.of(fit.image, target))
        written.clipped += fit.clipped
        return fit.image

    def _pages(
        self, results: Iterable[Result], target: Format, written: Written
    ) -> Iterator[Image]:
        """Those of a deferred stack are fitted one by one, unless they share a range of their own."""
        for result in results:
            split: Iterable[Image] = [result.image]
            if pieces.is_deferred(result.image) and (
                target.is_video or self.convert != "normalize"
            ):
                split = stacks.pages(conversion.as_picture(result.image, target))
            for each in split:
                yield from stacks.pages(self._fitted(result._replace(image=each), target, written))

    def _files(
        self, results: Iterable[Result], target: Format, written: Written
    ) -> Iterator[Iterable[Image]]:
        """The images of each file that one result needs."""
        results = self._with_ranges(results)
        if target.is_video:
            yield self._pages(results, target, written)
            return
        results = list(results)
        if "pages" not in target.holds:
            if len(results) > 1 or conversion.as_picture(results[0].image, target).page_axes:
                written.note(f"{target.name} has no pages, so each is written to a numbered file")
            yield from ([page] for page in self._pages(results, target, written))
            return
        images = [self._fitted(result, target, written) for result in results]
        if len(images) == 1 or formats.holds_together(target, images):
            yield images
            return
        written.note(
            f"{target.name} holds one image or stack, so each is written to a numbered file"
        )
        yield from ([image] for image in images)

    def _columns(self, results: Results, target: Format) -> list[Iterable[Result]]:
        """For each of the steps' results, that of every image."""
        if target.is_video and not self.chain.gives_several:
            return [_only(results)]
        listed = list(results)
        if self.makes_animation and not any(own[0].source.page_axes for own in listed):
            listed = [[_as_frames(own)] for own in listed]
        return [list(column) for column in zip(*listed, strict=True)]

    def staged(self, results: Results, path: Path, area: Path) -> Written:
        """Write into a staging folder what is to have a path, or that path with numbers."""
        target, written = formats.by_name(path), Written()
        if self.encoding.compression and target not in (formats.TIFF, formats.ZARR):
            written.note(f"--compression is for TIFF and Zarr, and not for {target.name}")
        columns = self._columns(results, target)
        files = (file for column in columns for file in self._files(column, target, written))
        first = list(itertools.islice(files, 2))
        is_numbered = len(first) > 1 or self.are_numbered
        for index, images in enumerate(itertools.chain(first, files)):
            name = numbered(path, index) if is_numbered else path
            if is_numbered and (real := os.path.realpath(name)) in self.reserved:
                raise FileExistsError(f"its numbered output {real} belongs to another input")
            made, said = storage.stage(area, name, images, self.encoding)
            # The first gets its name last, so that it stands for all of them when a run resumes.
            written.files[:0] = made
            written.note(*said)
        if stale := self._stale(path, index + 1 if is_numbered else 0):
            listed = stale[0].name if len(stale) == 1 else f"{stale[0].name} to {stale[-1].name}"
            written.note(f"{listed} beside the output is from before, and no part of this result")
        return written

    def _stale(self, path: Path, count: int) -> list[Path]:
        """The files that an earlier result of more pages has left after the `count` of this one."""
        if not count and not os.path.lexists(numbered(path, 1)):
            return []
        names = (numbered(path, index) for index in itertools.count(count))
        found = itertools.takewhile(os.path.lexists, names)
        return [name for name in found if os.path.realpath(name) not in self.reserved]
