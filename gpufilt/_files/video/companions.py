"""Copies a video's sound, subtitles, attachments, chapters and tags beside its new pictures."""

import contextlib
import itertools
import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

from gpufilt._files.video import containers, sound
from gpufilt._files.video.track import Track, stamp_of

# These describe how the source was coded, or its container.
_OF_THE_CODING = (
    *("encoder", "duration", "bps", "number_of", "_statistics", "alpha_mode"),
    *("major_brand", "minor_version", "compatible_brands", "vendor_id"),
)
_SAMPLED_PACKETS = 500
_LONGEST_PRIMING = Fraction(3, 20)  # Seconds before the start, in which a decoder gets going.


def tags_of(source: Any) -> dict[str, str]:
    """Those of a stream or a container that are true of a result."""
    tags = source.metadata.items()
    return {key: value for key, value in tags if not key.lower().startswith(_OF_THE_CODING)}


def _copy_tags(source: Any, target: Any) -> None:
    target.metadata.update(tags_of(source))
    if hasattr(source, "disposition"):
        target.disposition = source.disposition


class Companions:
    """They are read from the source anew, as far as the pictures have come."""

    def __init__(self, track: Track, output: Any, cleanup: contextlib.ExitStack) -> None:
        self._output, self._track = output, track
        self._copiers: dict[int, sound.Copier] = {}
        self._packets: Iterator[Any] = iter(())
        self._last_picture: float | Fraction = -math.inf
        self._trimmed: set[int] = set()
        self._notes: list[str] = []
        self.sound_ends: dict[int, Fraction] = {}  # By the output's streams.
        self.chapter_count = 0
        if track.path is None:
            return
        if not track.path.is_file() or stamp_of(track.path) != track.stamp:
            self._notes.append(f"the sound and tags are left out, since {track.path} has changed")
            return
        source = cleanup.enter_context(containers.opened(track.path))
        _copy_tags(source, output)
        _copy_tags(source.streams[track.index], output.streams.video[0])
        output.set_chapters(source.chapters())
        self.chapter_count = len(source.chapters())
        others = [stream for stream in source.streams if stream.index != track.index]
        packets = containers.packets(source) if others else iter(())
        first = list(itertools.islice(packets, _SAMPLED_PACKETS))
        for stream in others:
            sample = next((p for p in first if p.stream.index == stream.index and p.size), None)
            self._add(stream, sample, has_chapters=bool(source.chapters()))
        if self._copiers:
            self._packets = itertools.chain(first, packets)

    @property
    def notes(self) -> list[str]:
        """What has been changed or left out."""
        recoders = (each for each in self._copiers.values() if isinstance(each, sound.Recoder))
        if any(recoder.skipped for recoder in recoders):
            return [*self._notes, "some of the sound is damaged, and is left out"]
        return self._notes

    def _add(self, stream: Any, sample: Any, *, has_chapters: bool) -> None:
        output, muxer, context = self._output, self._output.format.name, stream.codec_context
        codec = context.codec.canonical_name if context else getattr(stream, "name", None)
        if stream.type == "data" and codec == "bin_data" and has_chapters:
            return  # MP4 keeps its chapters in a stream, which is made again.
        # A broadcast may announce sound that it never sends.
        is_sound = stream.type == "audio" and context and context.channels and context.rate
        is_text = stream.type == "subtitle" and context
        if stream.type == "attachment" and muxer == "matroska":
            copier = sound.Copier(output, stream)
        elif (is_sound or is_text) and sound.can_be_copied(stream, sample, muxer):
            copier = sound.Copier(output, stream)
            self._note_a_trim(stream, sample)
        elif is_sound:
            copier = sound.Recoder(output, stream)
            name = copier.stream.codec_context.name
            self._notes.append(
                f"{muxer} cannot hold {codec} sound, so it is coded again, with {name}"
            )
        else:
            if not (stream.type == "data" and "timecode" in stream.metadata):  # That is a tag too.
                self._notes.append(
                    f"a further {stream.type} stream ({codec or 'unknown'}) is left out"
                )
            return
        _copy_tags(stream, copier.stream)
        self._copiers[stream.index] = copier

    def _note_a_trim(self, stream: Any, first: Any) -> None:
        """MP4 hides what was cut off by giving it times below zero, which other containers would play."""
        start = first and containers.seconds_of(first)
        can_hide = self._output.format.name in ("mp4", "mov")
        if start and start - self._track.origin < -_LONGEST_PRIMING and not can_hide:
            self._trimmed.add(stream.index)

    def _copy(self, packet: Any, time: float | Fraction) -> None:
        copier = self._copiers[packet.stream.index]
        is_hidden = (packet.is_discard and time > 0) or (
            packet.stream.index in self._trimmed and time < 0
        )
        if is_hidden and packet.size:
            return
        shift = round(self._track.origin / packet.time_base) if packet.size else 0
        packet.pts, packet.dts = (
            None if t is None else t - shift for t in (packet.pts, packet.dts)
        )
        for own in copier.packets(packet):
            if copier.stream.type == "audio":
                self.sound_ends[copier.stream.index] = own.pts * own.time_base
            self._output.mux(own)

    def copy_until(self, seconds: float, last: float = math.inf, end: float = math.inf) -> None:
        """The result's `last` frame starts then. If the source has later ones, its sound stops at `end`."""
        for packet in self._packets:
            own = containers.seconds_of(packet) if packet.size else None
            time = -math.inf if own is None else own - self._track.origin
            if packet.stream.index == self._track.index:
                shown = -math.inf if packet.is_discard else time
                self._last_picture = max(self._last_picture, shown)
            elif packet.stream.index in self._copiers and (
                self._last_picture <= last or time < end
            ):
                self._copy(packet, time)
            if time > seconds:
                return
