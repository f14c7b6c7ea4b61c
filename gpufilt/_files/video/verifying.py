"""Reads a written video back, without decoding it, and compares it with what was meant.

A wrong length fails the file, and any other difference is a note.
"""

from collections.abc import Iterator, Mapping
from fractions import Fraction
from typing import Any, BinaryIO, NamedTuple

from gpufilt._files.video import containers
from gpufilt._files.video.track import BT709, FULL_RANGE, RGB_MATRIX, UNSPECIFIED, Colors

_SLACK = 0.2  # Seconds, by which a muxer may shift all streams to make room for a decoder's delay.
# Containers make these up, or keep them in fields of their own.
_NO_TAGS = ("handler_name", "timecode", "service_", "software", "variant_bitrate")
_COLOR_LABELS = ("range", "matrix", "primaries", "transfer curve")


class Meant(NamedTuple):
    """What a writer has handed to FFmpeg. Times are in seconds."""

    frames: int
    first: float
    last: float  # When the last frame starts.
    sound_ends: Mapping[int, Fraction]  # When each stream's last packet starts.
    aspect: Fraction | None
    colors: Colors
    tags: Mapping[str, str]
    chapters: int


def lost_tags(file: BinaryIO, tags: Mapping[str, str]) -> dict[str, str]:
    """Those that a video does not have."""
    with containers.opened(file) as container:
        found = {key.lower() for key in container.metadata}
    wanted = {key: value for key, value in tags.items() if not key.lower().startswith(_NO_TAGS)}
    return {key: value for key, value in wanted.items() if value and key.lower() not in found}


def _times(container: Any) -> dict[int, tuple[int, Fraction, Fraction]]:
    """For each stream, how many packets it has, and the first and the last of their times."""
    found: dict[int, tuple[int, Fraction, Fraction]] = {}
    for packet in container.demux():
        if packet.size:
            index = packet.stream.index
            time = containers.seconds_of(packet) or Fraction(0)
            count, first, last = found.get(index, (0, time, time))
            found[index] = count + 1, min(first, time), max(last, time)
    return found


def _of_times(container: Any, meant: Meant) -> Iterator[str]:
    muxer, times = container.format.name.partition(",")[0], _times(container)
    count, first, last = times.get(container.streams.video[0].index, (0, Fraction(0), Fraction(0)))
    if count != meant.frames:
        raise ValueError(f"the video that was written has {count:,} of {meant.frames:,} frames")
    shift = float(first) - meant.first
    if abs(float(last) - meant.last - shift) > _SLACK:
        yield f"the video lasts {float(last - first):.1f} s in place of {meant.last - meant.first:.1f} s"
    if abs(shift) > _SLACK and not containers.is_recording(container):
        yield f"the video's pictures start at {float(first):.1f} s in place of {meant.first:.1f} s"
    for index, end in meant.sound_ends.items():
        if index not in times:
            raise ValueError("the video that was written lacks its sound")
        if abs(float(times[index][2] - end) - shift) > _SLACK:
            yield f"{muxer} cannot keep the sound's times, so it is out of step with the pictures"


def _of_pictures(stream: Any, meant: Meant) -> Iterator[str]:
    aspect = stream.sample_aspect_ratio or 1
    if abs(aspect / (meant.aspect or 1) - 1) > 0.001:
        yield f"the video is written without its pixels' aspect of {meant.aspect}, so it looks squeezed"
    for name, label, value in zip(Colors._fields, _COLOR_LABELS, meant.colors, strict=True):
        if name == "color_range":
            # Without a tag, players take YUV for limited and RGB for full.
            is_usual = value != FULL_RANGE or meant.colors.colorspace == RGB_MATRIX
        else:
            is_usual = value in (RGB_MATRIX, BT709, UNSPECIFIED)
        if not is_usual and int(getattr(stream.codec_context, name)) != value:
            yield f"the video is written without the tag for its colours' {label}"


def differences(file: BinaryIO, meant: Meant) -> list[str]:
    """Notes on what did not come through."""
    notes = []
    if lost := lost_tags(file, meant.tags):
        notes.append(f"the video is written without its tags {', '.join(sorted(lost)).lower()}")
    with containers.opened(file) as container:
        notes += _of_pictures(container.streams.video[0], meant)
        if len(container.chapters()) < meant.chapters:
            notes.append("the video is written without its chapters")
        return [*notes, *_of_times(container, meant)]
