"""Decodes the frames of a video's picture stream, and tells damage from a recording's ragged ends."""

import collections
import itertools
import math
from collections.abc import Iterator
from typing import Any

from gpufilt._base import progress
from gpufilt._base.optional import optional
from gpufilt._files.video import containers, integrity
from gpufilt._threads import get_threads

# FFmpeg's own decoders pass over the alpha that WebM keeps beside each frame.
_WITH_ALPHA = {"vp8": "libvpx", "vp9": "libvpx-vp9"}
_LOOKAHEAD = 4
_RAGGED_START = "the video starts between two whole pictures, so its first few frames are left out"
_RAGGED_END = "the video ends within a frame, which is left out"


def picture_stream(container: Any) -> Any:
    """The first that is no cover."""
    cover = optional("av.stream").Disposition.attached_pic
    streams = [stream for stream in container.streams.video if not stream.disposition & cover]
    if not streams:
        raise ValueError("it holds no video")
    if streams[0].codec_context is None:
        raise ValueError("PyAV has no decoder for its video")
    return streams[0]


def _decoder(stream: Any, *, is_strict: bool) -> Any:
    context, tags = stream.codec_context, {key.lower(): v for key, v in stream.metadata.items()}
    if tags.get("alpha_mode") == "1" and (name := _WITH_ALPHA.get(context.codec.canonical_name)):
        context = optional("av").CodecContext.create(name, "r")
        for key in ("color_range", "colorspace", "color_primaries", "color_trc"):
            setattr(context, key, getattr(stream.codec_context, key))
    context.thread_type, context.thread_count = "AUTO", min(get_threads(), 8)
    context.options = {"err_detect": "+explode+crccheck"} if is_strict else {}
    return context


class Frames:
    """A stream's frames, once. `share` of the file has been read, and `notes` say what was left out.

    `header` is the codec's own, with the first frame's data.
    """

    def __init__(self, stream: Any, size: int) -> None:
        self._stream, self._size, self._count = stream, size, 0
        self._is_recording = containers.is_recording(stream.container)
        self._earliest = math.inf  # Of the first few packets' times.
        self.share, self.header = 0.0, b""
        self.notes: dict[str, None] = {}

    def _damage(self) -> ValueError:
        return ValueError(f"it is damaged near frame {self._count:,}")

    def _packets(self) -> Iterator[Any]:
        """From the first whole picture on."""
        index, has_started = self._stream.index, False
        for packet in containers.packets(self._stream.container):
            if packet.stream.index != index or not packet.size:
                continue
            has_started = has_started or packet.is_keyframe
            if has_started:
                yield packet
            else:
                self.notes[_RAGGED_START] = None

    def _checked(self, decoder: Any, packet: Any, *, is_ragged: bool) -> Iterator[Any]:
        """The frames that a packet frees. At a ragged end, those that cannot be decoded are dropped."""
        try:
            frames = decoder.decode(packet)
            whole = [frame for frame in frames if not frame.is_corrupt]
            is_damaged = len(whole) < len(frames)
        except optional("av").FFmpegError as error:
            if isinstance(error, MemoryError):
                raise
            whole, is_damaged = [], True
        if is_damaged and not is_ragged:
            raise self._damage()
        if is_damaged:
            self.notes[_RAGGED_END if self._count else _RAGGED_START] = None
        for frame in whole:
            if not self._count and self._is_recording and (frame.pts or 0) > self._earliest:
                self.notes[_RAGGED_START] = None
            self._count += 1
            yield frame

    def __iter__(self) -> Iterator[Any]:
        packets = self._packets()
        first = list(itertools.islice(packets, _LOOKAHEAD))
        times = [packet.pts for packet in first if packet.pts is not None]
        self._earliest = min(times, default=math.inf)
        # Frames that are shown before the first whole picture may lean on some that were cut off.
        is_cut = self._is_recording or (bool(times) and self._earliest < times[0])
        # A strict decoder would stop at those. The other still marks each frame that it has patched.
        decoder = _decoder(self._stream, is_strict=not is_cut)
        self.header = (self._stream.codec_context.extradata or b"") + b"".join(
            map(bytes, first[:1])
        )
        checksums = integrity.Checksums(decoder.codec.canonical_name)
        waiting = collections.deque(first)
        while waiting:
            progress.check()
            packet = waiting.popleft()
            waiting.extend(itertools.islice(packets, 1))
            self.share = max(self.share, (packet.pos or 0) / self._size)
            is_last = self._is_recording and not waiting
            # Where two takes were joined, the count of transport packets jumps, and none is lost.
            is_joint = any(each.opaque == containers.SPLICED for each in (packet, *waiting))
            if packet.is_corrupt and is_last:
                self.notes[_RAGGED_END] = None
            elif (packet.is_corrupt and not is_joint) or not checksums.agree(packet):
                raise self._damage()
            else:
                is_ragged = is_last or is_joint or (is_cut and not self._count)
                yield from self._checked(decoder, packet, is_ragged=is_ragged)
        yield from self._checked(decoder, None, is_ragged=self._is_recording)
        if not self._count:
            raise ValueError("it holds no frame that can be decoded")
