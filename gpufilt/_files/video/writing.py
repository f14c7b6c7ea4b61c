"""Encodes frames as they come."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from typing import Any, BinaryIO

import numpy as np

from gpufilt._base.optional import optional
from gpufilt._base.prefetching import prefetched
from gpufilt._files import animation
from gpufilt._files.image import Encoding, Image, outline
from gpufilt._files.video import containers, encoders, quicktime, verifying
from gpufilt._files.video.companions import Companions, tags_of
from gpufilt._files.video.encoders import Choice
from gpufilt._files.video.pixels import Packer
from gpufilt._files.video.track import Track
from gpufilt._threads import get_threads

_NOTICEABLE_SECONDS = 0.001
_FRAMES_AHEAD = 4
_FEWEST_TO_REORDER = 3  # With fewer frames, x265 gives them no times of decoding.


def _seconds(frame: Image) -> float:
    return (animation.durations(frame)[0] or animation.DEFAULT_DURATION) / 1000


class _Sink:
    """A file for FFmpeg to write to. PyAV would print the file's errors, and raise another."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._error: BaseException | None = None

    def _attempt(self, action: Callable[..., int], *args: Any, otherwise: int) -> int:
        try:
            return otherwise if self._error else action(*args)
        except BaseException as error:
            self._error = error
            return otherwise

    def write(self, data: bytes) -> int:
        return self._attempt(self._file.write, data, otherwise=len(data))

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._attempt(self._file.seek, offset, whence, otherwise=offset)

    def tell(self) -> int:
        return self._attempt(self._file.tell, otherwise=0)

    def check(self) -> None:
        """Raise the first error."""
        if self._error:
            raise self._error


class _Clock:
    """Turns frames' times into ticks. A frame without a timestamp follows the one before."""

    def __init__(self, time_base: Fraction) -> None:
        self.time_base, self.end, self.has_slipped = time_base, 0.0, False
        self.count, self.first, self.last = 0, 0.0, -math.inf  # Of the frames' starts.
        self._last = -math.inf

    def ticks(self, frame: Image) -> tuple[int, int]:
        """When the frame starts, and how long it lasts."""
        wanted = self.end if frame.timestamp is None else frame.timestamp
        tick, seconds = float(self.time_base), _seconds(frame)
        start = int(max(round(wanted / tick), self._last + 1))
        self.has_slipped |= abs(start * tick - wanted) > _NOTICEABLE_SECONDS
        self._last, self.end = start, wanted + seconds
        self.first = self.first if self.count else start * tick
        self.count, self.last = self.count + 1, start * tick
        return start, max(round(seconds / tick), 1)


def _stream(
    output: Any, track: Track, choice: Choice, size: tuple[int, int], rate: Fraction
) -> Any:
    stream = output.add_stream(choice.encoder, rate, dict(choice.options))
    context, muxer = stream.codec_context, output.format.name
    (context.width, context.height), context.pix_fmt = size, choice.pixel_format
    # AVI has no timestamps, but only a place for each frame, in the order of decoding.
    stream.time_base = context.time_base = 1 / rate if muxer == "avi" else track.time_base
    if muxer == "avi":
        context.max_b_frames = 0
    if context.codec.canonical_name == "hevc" and muxer in ("mp4", "mov"):
        context.codec_tag = "hvc1"  # Apple's players know no other.
    if track.aspect:
        context.sample_aspect_ratio = track.aspect
    for key, value in choice.colors._asdict().items():
        setattr(context, key, value)
    # An encoder's threads often wait for one another's frames, so it needs more than the cores.
    context.thread_type, context.thread_count = "AUTO", min(3 * get_threads(), 16)
    stream.set_display_matrix(track.matrix)
    return stream


def _encode(
    output: Any, sink: _Sink, frames: Iterator[Image], quality: int | None
) -> tuple[verifying.Meant, list[str]]:
    if not (opening := list(itertools.islice(frames, _FEWEST_TO_REORDER))):
        raise ValueError("a video needs at least one frame")
    first, is_short = outline(opening[0]), len(opening) < _FEWEST_TO_REORDER
    track: Track = first.extras.get("video", Track())
    if track.matrix and output.format.name in ("avi", "mpegts"):  # They cannot say how to turn it.
        track = track.upright()
    height, width = track.turn.stored(first.array).shape[:2]
    choice = encoders.chosen(output, track, first, (width, height), quality)
    rate = track.rate or Fraction(1 / _seconds(first)).limit_denominator(1001)
    stream = _stream(output, track, choice, (width, height), rate)
    if is_short:
        stream.codec_context.max_b_frames = 0
    packed, clock = (
        Packer(choice.pixel_format, choice.colors, choice.fields),
        _Clock(stream.time_base),
    )
    durations: dict[int, int] = {}

    def prepared() -> Iterator[Any]:
        for image in itertools.chain((opening.pop(0) for _ in range(len(opening))), frames):
            if (image.array.shape, image.array.dtype) != (first.array.shape, first.array.dtype):
                raise ValueError("a video cannot hold frames of different sizes or types")
            frame = packed(track.turn.stored(np.asarray(image.array)))
            frame.time_base, (frame.pts, frame.duration) = clock.time_base, clock.ticks(image)
            yield frame

    with contextlib.ExitStack() as cleanup:
        companions = Companions(track, output, cleanup)
        output.start_encoding()  # Only now do the streams have their final time bases.
        ahead = cleanup.enter_context(contextlib.closing(prefetched(prepared(), _FRAMES_AHEAD)))
        for frame in itertools.chain(ahead, [None]):
            durations |= {frame.pts: frame.duration} if frame else {}
            for packet in stream.encode(frame):
                packet.duration = durations.pop(packet.pts, 0)  # Encoders do not pass it on.
                companions.copy_until(float(packet.pts * packet.time_base))
                output.mux(packet)
            sink.check()
        slack = max(float(clock.time_base), _NOTICEABLE_SECONDS) / 2
        companions.copy_until(math.inf, clock.last + slack, clock.end - _NOTICEABLE_SECONDS)
    meant = verifying.Meant(
        clock.count,
        clock.first,
        clock.last,
        companions.sound_ends,
        track.aspect,
        choice.colors,
        tags_of(output),
        companions.chapter_count,
    )
    slipped = ["some frames' times had to be rounded or moved"] if clock.has_slipped else []
    return meant, choice.notes + companions.notes + slipped


def write(muxer: str, file: BinaryIO, frames: Iterable[Image], encoding: Encoding) -> list[str]:
    """`frames` are grey or RGB, in uint8 or uint16."""
    av, sink = optional("av"), _Sink(file)
    try:
        with containers.created(sink, muxer) as output:
            meant, notes = _encode(output, sink, iter(frames), encoding.quality)
    except av.FFmpegError as error:
        sink.check()
        if isinstance(error, MemoryError):
            raise
        raise ValueError(
            f"FFmpeg's {muxer} writer or its encoder refuses these pictures or their sound; "
            ".mkv holds the most"
        ) from error
    sink.check()
    if muxer in ("mp4", "mov") and (others := verifying.lost_tags(file, meant.tags)):
        quicktime.add_keys(file, others)
    return notes + verifying.differences(file, meant)
