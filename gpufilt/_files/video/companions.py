"""Copies a video's sound, subtitles, attachments, chapters and tags beside its new pictures."""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from gpufilt._base.optional import optional
from gpufilt._files.video import reading
from gpufilt._files.video.track import Track, stamp_of

# These describe how the source was coded.
_OF_THE_CODING = ("encoder", "duration", "bps", "number_of", "_statistics", "alpha_mode")
_OPUS_RATE, _BITS_PER_CHANNEL = 48_000, 96_000

Copy = Callable[[Any], Iterable[Any]]


def copy_tags(source: Any, target: Any) -> None:
    """Those of a stream or a container."""
    tags = source.metadata.items()
    target.metadata.update({k: v for k, v in tags if not k.lower().startswith(_OF_THE_CODING)})
    if hasattr(source, "disposition"):
        target.disposition = source.disposition


def _copied(stream: Any) -> Copy:
    def copy(packet: Any) -> Iterator[Any]:
        if packet.size:
            packet.stream = stream
            yield packet

    return copy


def _recoded(stream: Any) -> Copy:
    def recode(packet: Any) -> Iterator[Any]:
        for frame in [*packet.decode(), *[None] * (not packet.size)]:
            yield from stream.encode(frame)

    return recode


class Companions:
    """They are read from the source anew, as far as the pictures have come."""

    def __init__(self, track: Track, output: Any, cleanup: contextlib.ExitStack) -> None:
        self._output, self._index = output, track.index
        self._copies: dict[int, Copy] = {}
        self._packets: Iterator[Any] = iter(())
        self._last_picture = -math.inf
        self.notes: list[str] = []
        if track.path is None:
            return
        if not track.path.is_file() or stamp_of(track.path) != track.stamp:
            self.notes.append(f"the sound and tags are left out, since {track.path} has changed")
            return
        source = cleanup.enter_context(reading.opened(track.path))
        copy_tags(source, output)
        copy_tags(source.streams[track.index], output.streams.video[0])
        output.set_chapters(source.chapters())
        for stream in source.streams:
            if stream.index != track.index:
                self._add(stream, has_chapters=bool(source.chapters()))
        if self._copies:
            self._packets = source.demux()

    def _add(self, stream: Any, *, has_chapters: bool) -> None:
        output, muxer, context = self._output, self._output.format.name, stream.codec_context
        codec = context.codec.canonical_name if context else getattr(stream, "name", None)
        if stream.type == "data" and codec == "bin_data" and has_chapters:
            return  # MP4 keeps its chapters in a stream, which is made again.
        is_held = stream.type in ("audio", "subtitle") and context
        if is_held or (stream.type == "attachment" and muxer == "matroska"):
            with contextlib.suppress(ValueError):  # The container cannot hold its codec.
                own = output.add_stream_from_template(stream, opaque=True)
                copy_tags(stream, own)
                self._copies[stream.index] = _copied(own)
                return
        if stream.type == "audio" and context:
            name, rate = ("libopus", _OPUS_RATE) if muxer == "webm" else ("aac", context.rate)
            layout = optional("av").AudioLayout(f"{context.channels}c")
            own = output.add_stream(name, rate, layout=layout.name)
            own.bit_rate = _BITS_PER_CHANNEL * context.channels
            copy_tags(stream, own)
            self._copies[stream.index] = _recoded(own)
            self.notes.append(
                f"{muxer} cannot hold {codec} sound, so it is coded again, with {name}"
            )
        elif not (stream.type == "data" and "timecode" in stream.metadata):  # That is a tag too.
            self.notes.append(f"a further {stream.type} stream ({codec or 'unknown'}) is left out")

    def copy_until(self, seconds: float, end: float = math.inf) -> None:
        """If the source has pictures from `end` on, which the result lacks, its sound ends there."""
        for packet in self._packets:
            ticks = packet.dts if packet.pts is None else packet.pts
            time = -math.inf if ticks is None else ticks * packet.time_base
            if packet.stream.index == self._index:
                self._last_picture = max(self._last_picture, time)
            elif packet.stream.index in self._copies and min(time, self._last_picture) < end:
                self._output.mux(list(self._copies[packet.stream.index](packet)))
            if time > seconds:
                return
