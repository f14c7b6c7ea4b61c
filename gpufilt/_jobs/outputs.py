"""Turns one job's results into staged files: fitted to the format, split and numbered."""

import dataclasses
import functools
import itertools
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpufilt import _devices
from gpufilt._base import deferred
from gpufilt._files import conversion, formats, losses, pieces, stacks, storage
from gpufilt._files.formats import Format
from gpufilt._files.image import Encoding, Image, check_size, outline, spatial_shape
from gpufilt._files.staging import Staged
from gpufilt._jobs.planning import numbered
from gpufilt._jobs.probing import result_range
from gpufilt._pipeline.chain import Chain
from gpufilt._pipeline.operand import Operand


class Part(NamedTuple):
    """One of a file's images, or one of a video's frames. Most files have one."""

    image: Image
    operand: Operand

    def outline(self) -> "Part":
        """What encoding needs to know of it, without its pixels."""
        image = outline(self.image)
        return Part(image, self.operand._replace(array=image.array, gaps=None))


# For each part its outline and its results. Those of a long job are only made when they are taken.
Results = Iterable[tuple[Part, list[Image]]]
_Sourced = tuple[Operand, Image]


@dataclasses.dataclass
class Written:
    """A job's staged files, what to tell the user of them, and how many values were clipped."""

    files: list[Staged] = dataclasses.field(default_factory=list)
    notes: dict[str, None] = dataclasses.field(default_factory=dict)
    clipped: int = 0

    def note(self, *notes: str) -> None:
        """Each is said once."""
        self.notes |= dict.fromkeys(notes)


def _as_frames(images: list[Image]) -> Image:
    first = images[0]
    stack = deferred.stacked if pieces.is_deferred(first) else np.stack
    masks = None if first.mask is None else stack([image.mask for image in images])
    array = stack([image.array for image in images])
    return first.replace(array=array, mask=masks, page_axes="" if first.color is None else "T")


def _only(results: Results) -> Iterator[_Sourced]:
    for part, images in results:
        if len(images) != 1:
            raise ValueError(f"a step must give one result for a frame of video, not {len(images)}")
        yield part.operand, images[0]


@dataclasses.dataclass
class Outputs:
    """The settings of one `gpufilt run` that concern its files."""

    chain: Chain
    convert: str
    value_range: conversion.Range | None
    encoding: Encoding
    max_pixels: int
    reserved: frozenset[str] = frozenset()  # Other jobs' files, which no numbered one may replace.
    _ranges: dict[Any, conversion.Range] = dataclasses.field(default_factory=dict)

    @property
    def makes_animation(self) -> bool:
        """Whether the several results are frames of one file, as a transition's are."""
        return [step.entry.images for step in self.chain.filters if step.entry.several] == [2]

    @property
    def are_numbered(self) -> bool:
        """Whether each input gives numbered files."""
        return self.chain.gives_several and not self.makes_animation

    def _expected_range(self, source: Operand, result: Image) -> conversion.Range | None:
        if self.value_range or result.array.dtype.kind != "f":
            return self.value_range
        key = source.array.dtype, source.maximum, source.ndim, source.axes, source.channel_axis
        if key not in self._ranges:
            self._ranges[key] = result_range(self.chain, source)
        return self._ranges[key]

    def _fitted(self, source: Operand, result: Image, target: Format, written: Written) -> Image:
        if not pieces.is_deferred(result):
            on_host = functools.partial(_devices.to_device, device="cpu")
            move = on_host if target is formats.ZARR else _devices.to_numpy
            result = result.replace(array=move(result.array))
        elif not target.streams:
            check_size(spatial_shape(result), self.max_pixels)
            result = pieces.loaded(result)
        is_deep = source.array.dtype.kind in "iu" and source.array.itemsize > 1
        expected = functools.partial(self._expected_range, source, result)
        how = conversion.Conversion(self.convert, expected, 16 if is_deep else 8)
        fit = conversion.fitted(result, target, how)
        written.note(*fit.notes, *losses.of(fit.image, target))
        written.clipped += fit.clipped
        return fit.image

    def _pages(
        self, results: Iterable[_Sourced], target: Format, written: Written
    ) -> Iterator[Image]:
        """Those of a deferred stack are fitted one by one, unless they share a range of their own."""
        for source, result in results:
            is_split = pieces.is_deferred(result) and (
                target.is_video or self.convert != "normalize"
            )
            split = stacks.pages(conversion.as_picture(result, target)) if is_split else [result]
            for each in split:
                yield from stacks.pages(self._fitted(source, each, target, written))

    def _files(
        self, results: Iterable[_Sourced], target: Format, written: Written
    ) -> Iterator[Iterable[Image]]:
        """The images of each file that one result needs."""
        if target.is_video:
            yield self._pages(results, target, written)
            return
        results = list(results)
        if "pages" not in target.holds:
            if len(results) > 1 or conversion.as_picture(results[0][1], target).page_axes:
                written.note(f"{target.name} has no pages, so each is written to a numbered file")
            yield from ([page] for page in self._pages(results, target, written))
            return
        images = [self._fitted(source, result, target, written) for source, result in results]
        if len(images) == 1 or formats.holds_together(target, images):
            yield images
            return
        written.note(
            f"{target.name} holds one image or stack, so each is written to a numbered file"
        )
        yield from ([image] for image in images)

    def _columns(self, results: Results, target: Format) -> list[Iterable[_Sourced]]:
        """For each of the steps' results, that of every part."""
        if target.is_video and not self.chain.gives_several:
            return [_only(results)]
        results = list(results)
        if self.makes_animation and not any(part.image.page_axes for part, _ in results):
            results = [(part, [_as_frames(images)]) for part, images in results]
        count = len(results[0][1])
        return [[(part.operand, images[i]) for part, images in results] for i in range(count)]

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
        return written
