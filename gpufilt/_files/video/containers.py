"""Opens a video, and gives its packets on one steady clock."""

import re
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any, BinaryIO

from gpufilt._base.optional import optional

# Packets of 188 bytes, or of 192 with a time before each. A recording may start within one.
TRANSPORT_STREAM = rb".{0,191}?(G.{187}G.{187}G|G.{191}G.{191}G)"
_DEMUXERS = "mov,matroska,avi,mpegts,mpeg,asf,flv,mxf,ogg,yuv4mpegpipe"
_RECORDINGS = ("mpegts", "mpeg")
_PROBED_BYTES = 600
SPLICED = "spliced"  # Marks each stream's first packet after a jump of the clock.
# A clock that moves further than this from one packet to the next has been set anew.
_LONGEST_PAUSE, _FURTHEST_BACK = 10, Fraction(1, 10)


def _open(file: str | BinaryIO, *args: Any, **options: Any) -> Any:
    av = optional("av")
    # Tags need not be UTF-8. From version 19 on, PyAV keeps their bytes without being asked.
    if int(av.__version__.partition(".")[0]) < 19:
        options["metadata_errors"] = "surrogateescape"
    return av.open(file, *args, **options)


def _demuxer(file: BinaryIO) -> str | None:
    """FFmpeg's own guess needs more packets than a short transport stream has."""
    file.seek(0)
    start = file.read(_PROBED_BYTES)
    file.seek(0)
    return "mpegts" if start[:1] == b"G" and re.match(TRANSPORT_STREAM, start, re.DOTALL) else None


def opened(source: Path | BinaryIO) -> Any:
    """PyAV's container. It may open nothing else, whatever the file refers to."""
    options = {"format_whitelist": _DEMUXERS}
    if not isinstance(source, Path):
        return _open(source, "r", _demuxer(source), options=options)
    with source.open("rb") as file:
        demuxer = _demuxer(file)
    return _open(f"file:{source.absolute()}", "r", demuxer, options=options)


def created(file: Any, muxer: str, options: dict[str, str] | None = None) -> Any:
    """PyAV's container for writing."""
    return _open(file, "w", muxer, options=options or {})


def is_recording(container: Any) -> bool:
    """Whether it is a piece of a stream, which may start and end anywhere, at any time of its clock."""
    return container.format.name in _RECORDINGS


def seconds_of(packet: Any) -> Fraction | None:
    """When a packet is shown or played."""
    ticks = packet.dts if packet.pts is None else packet.pts
    return None if ticks is None else Fraction(ticks * packet.time_base)


class _Splicer:
    """Closes the jumps in a recording's clock, as between two takes, alike for all its streams."""

    def __init__(self) -> None:
        self._offset = Fraction(0)
        self._own: dict[int, Fraction] = {}
        self._expected: dict[int, Fraction] = {}

    def _fits(self, index: int, time: Fraction) -> bool:
        return -_FURTHEST_BACK <= time - self._expected.get(index, time) <= _LONGEST_PAUSE

    def mend(self, packet: Any) -> None:
        index, base = packet.stream.index, packet.time_base
        time, offset = packet.dts * base, self._own.get(index, self._offset)
        if packet.stream.type not in ("video", "audio"):  # Subtitles are silent for long.
            offset = self._offset
        elif not self._fits(index, time + offset):
            # Streams meet a jump one after another, and the first to do so sets the new offset.
            if not self._fits(index, time + self._offset):
                self._offset = self._expected[index] - time
            offset, packet.opaque = self._offset, SPLICED
        self._own[index] = offset
        self._expected[index] = time + offset + max(packet.duration or 0, 1) * base
        ticks = round(offset / base)
        packet.dts += ticks
        packet.pts = None if packet.pts is None else packet.pts + ticks


def packets(container: Any) -> Iterator[Any]:
    """Those of all streams. Each stream's last is empty, and flushes its decoder."""
    splicer = _Splicer() if is_recording(container) else None
    for packet in container.demux():
        if splicer and packet.dts is not None:
            splicer.mend(packet)
        yield packet
