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
from gpufilt._files.image import Image, Reading, picture, with_extras
from gpufilt._files.metadata import cicp
from gpufilt._files.video import integrity, track
from gpufilt._files.video.pixels import Unpacker
from gpufilt._files.video.track import Track
from gpufilt._threads import get_threads

_USUAL_RATE = 25


def opened(path: Path) -> Any:
    """PyAV's container. It may open nothing else, whatever the file refers to."""
    options = {"format_whitelist": "mov,matroska,avi,mpegts,mpeg,asf,flv,mxf,ogg,yuv4mpegpipe"}
    return optional("av").open(
        f"file:{path.absolute()}", options=options, metadata_errors="surrogateescape"
    )


class _Timed(NamedTuple):
    """A decoded frame. The times are in seconds."""

    frame: Any
    start: Fraction
    duration: Fraction
    track: Track
    share: float  # Of the file, that has been read.


def _picture_stream(container: Any) -> Any:
    cover = optional("av.stream").Disposition.attached_pic
    streams = [stream for stream in container.streams.video if not stream.disposition & cover]
    if not streams:
        raise ValueError("it holds no video")
    if streams[0].codec_context is None:
        raise ValueError("PyAV has no decoder for its video")
    return streams[0]


def _decoded(stream: Any, size: int) -> Iterator[tuple[Any, float]]:
    stream.thread_type, stream.thread_count = "AUTO", min(get_threads(), 8)
    stream.codec_context.options = {"err_detect": "+explode"}  # Or else it paints damage over.
    # A recording that was cut out of a broadcast starts with frames that nobody can decode.
    packets = itertools.dropwhile(
        lambda p: p.size and not p.is_keyframe, stream.container.demux(stream)
    )
    share, count = 0.0, 0
    try:
        for packet in packets:
            progress.check()
            share = max(share, (packet.pos or 0) / size)
            for frame in packet.decode():
                if frame.is_corrupt:
                    raise ValueError(f"it is damaged at frame {count:,}")
                yield frame, share
                count += 1
    except optional("av").FFmpegError as error:
        raise ValueError(f"it is damaged near frame {count:,}: {error.strerror}") from error
    if not count:
        raise ValueError("it holds no frame that can be decoded")


def _timed(path: Path, how: Reading) -> Generator[_Timed, None, None]:
    """The frames. Each lasts until the next starts."""
    optional("av")
    with path.open("rb") as file:
        integrity.check(file)
    with opened(path) as container:
        stream, last = _picture_stream(container), None
        how.check_size((stream.height, stream.width))
        for frame, share in _decoded(stream, path.stat().st_size):
            own = last.track if last else track.described(path, stream, frame, turns=how.turns)
            ticks = frame.best_effort_timestamp
            start = None if ticks is None else ticks * own.time_base
            if last and (frame.width, frame.height) != (last.frame.width, last.frame.height):
                raise ValueError(f"its frames change their size at {float(last.start):.1f} s")
            if last:
                start = (
                    last.start + last.duration if start is None or start <= last.start else start
                )
                yield last._replace(duration=start - last.start)
            duration = (frame.duration or 0) * own.time_base or 1 / Fraction(
                own.rate or _USUAL_RATE
            )
            last = _Timed(frame, start or Fraction(0), duration, own, share)
        assert last is not None
        yield last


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
        decoded, pixels = _timed(path, how), None
        for first in decoded:
            pixels, share = pixels or _Pixels(first.track), first.share
            array = pixels(first)
            rest = list(itertools.islice(decoded, max(group_bytes // array.nbytes - 1, 0)))
            array = np.stack([array, *map(pixels, rest)]) if rest else array
            lengths = [timed.duration for timed in (first, *rest)]
            yield _image(array, "T" * bool(rest), first.track, first.start, lengths)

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
    with contextlib.closing(_timed(path, how)) as decoded:
        first = next(decoded)
        lengths = [first.duration, *(timed.duration for timed in decoded)]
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
    own = dataclasses.replace(first.track, label="the video's sound and tags")
    return _image(array, "T", own, first.start, lengths)
