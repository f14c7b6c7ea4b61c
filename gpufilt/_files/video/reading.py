"""Decodes a video: frame after frame, or as a stack that is only cheap to read forwards."""

import contextlib
import dataclasses
import itertools
from collections.abc import Generator, Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpufilt._base import deferred, progress
from gpufilt._base.deferred import Box, Deferred
from gpufilt._base.optional import optional
from gpufilt._base.prefetching import prefetched
from gpufilt._base.typing import Array
from gpufilt._files.image import Image, Reading, picture, with_extras, with_notes
from gpufilt._files.metadata import cicp
from gpufilt._files.video import containers, decoding, integrity, track
from gpufilt._files.video.pixels import Unpacker
from gpufilt._files.video.track import Track

_USUAL_RATE = 25


class _Timed(NamedTuple):
    """A decoded frame. The times are in seconds."""

    frame: Any
    start: Fraction
    duration: Fraction
    track: Track
    share: float  # Of the file, that has been read.
    notes: tuple[str, ...] = ()  # On what has been left out so far.


@contextlib.contextmanager
def _in_our_words() -> Iterator[None]:
    av = optional("av")
    try:
        yield
    except (av.InvalidDataError, av.EOFError, av.ArgumentError) as error:
        raise ValueError("its container is damaged or incomplete") from error


def _timed(path: Path, how: Reading) -> Generator[_Timed, None, None]:
    """The frames. Each lasts until the next starts."""
    with _in_our_words(), containers.opened(path) as container:
        stream, last = decoding.picture_stream(container), None
        how.check_size((stream.codec_context.height, stream.codec_context.width))
        decoded = decoding.Frames(stream, path.stat().st_size)
        for frame in decoded:
            if last is None:
                own = track.described(path, stream, frame, decoded.header, turns=how.turns)
            ticks = frame.best_effort_timestamp
            start = None if ticks is None else ticks * own.time_base - own.origin
            if last and (frame.width, frame.height) != (last.frame.width, last.frame.height):
                raise ValueError(f"its frames change their size at {float(last.start):.1f} s")
            if last:
                if start is None or start <= last.start:
                    start = last.start + last.duration
                yield last._replace(duration=start - last.start)
            usual = 1 / Fraction(own.rate or _USUAL_RATE)
            duration = (frame.duration or 0) * own.time_base or usual
            last = _Timed(frame, start or Fraction(0), duration, own, decoded.share)
        assert last is not None
        yield last._replace(notes=tuple(decoded.notes))


def _check(path: Path) -> None:
    optional("av")
    with path.open("rb") as file:
        integrity.check(file)


class _Pixels:
    """Makes the arrays of one video."""

    def __init__(self, own: Track) -> None:
        self._turn, self._unpacked = own.turn, Unpacker(own.pixel_format)

    def __call__(self, timed: _Timed) -> Array:
        return self._turn.shown(self._unpacked(timed.frame))


def _image(
    array: Array, page_axes: str, own: Track, start: Fraction, lengths: list[Fraction]
) -> Image:
    durations = tuple(float(1000 * seconds) for seconds in lengths)
    image = picture(array, page_axes, durations=durations, timestamp=float(start))
    image = cicp.attached(image, own.colors.color_primaries, own.colors.color_trc)
    return with_extras(image, video=own)


def frames(path: Path, how: Reading, group_bytes: int = 0) -> Generator[Image, None, None]:
    """Each frame as an image, decoded a little ahead on another thread.

    Small frames come as stacks of up to `group_bytes`, which saves the cost of a call for each.
    """
    share = 0.0

    def images() -> Iterator[Image]:
        nonlocal share
        _check(path)
        decoded, pixels = _timed(path, how), None
        for first in decoded:
            pixels, share = pixels or _Pixels(first.track), first.share
            array = pixels(first)
            rest = list(itertools.islice(decoded, max(group_bytes // array.nbytes - 1, 0)))
            array = np.stack([array, *map(pixels, rest)]) if rest else array
            lengths = [timed.duration for timed in (first, *rest)]
            image = _image(array, "T" if rest else "", first.track, first.start, lengths)
            yield with_notes(image, *[first, *rest][-1].notes)

    progress.follow(lambda: share)
    return prefetched(images())


class _Window:
    """The frames that were last asked for. Earlier ones mean decoding from the start again."""

    def __init__(self, path: Path, how: Reading, own: Track) -> None:
        self._path, self._how, self._track, self._pixels = path, how, own, _Pixels(own)
        self._decoded: Iterator[tuple[int, _Timed]] = iter(())
        self._kept: dict[int, Array] = {}
        self._next: float = float("inf")

    def _frame(self, index: int) -> Array:
        if index < self._next:
            if track.stamp_of(self._path) != self._track.stamp:
                raise ValueError("it changed while it was being read")
            self._decoded = enumerate(_timed(self._path, self._how))
        self._next = index + 1
        return self._pixels(next(timed for number, timed in self._decoded if number == index))

    def fetch(self, box: Box) -> Array:
        """Of a stack."""
        wanted = range(box[0].start, box[0].stop)
        self._kept = {index: self._kept[index] for index in wanted if index in self._kept}
        self._kept |= {index: self._frame(index) for index in wanted if index not in self._kept}
        return np.stack([self._kept[index][box[1:]] for index in wanted])


def read(path: Path, how: Reading) -> Image:
    """A stack. Only decoding tells how many frames there are, so that is done once beforehand."""
    _check(path)
    with contextlib.closing(_timed(path, how)) as decoded:
        first = next(decoded)
        lengths, notes = [first.duration], first.notes
        for timed in decoded:
            lengths.append(timed.duration)
            notes = timed.notes
    sample = _Pixels(first.track)(first)
    shape, defers = (len(lengths), *sample.shape), how.defers(len(lengths) * sample.nbytes)
    how.check_size(shape[:3], page=shape[1:3] if defers else None)
    window = _Window(path, how, first.track)
    array: Array = Deferred(
        shape, sample.dtype, window.fetch, (1, *sample.shape), is_sequential=True
    )
    if not defers:
        array, stack = np.empty(shape, sample.dtype), array
        for index, frame in enumerate(stack):
            array[index] = deferred.loaded(frame)
    label = "the video's sound and tags"
    if first.track.aspect not in (None, 1):
        label += ", and the aspect of its pixels, which are not square"
    own = dataclasses.replace(first.track, label=label)
    return with_notes(_image(array, "T", own, first.start, lengths), *notes)
