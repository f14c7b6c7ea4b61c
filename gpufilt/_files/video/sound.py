"""A companion stream's packets on their way into the output: copied, or coded again."""

import io
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

from gpufilt._base.optional import optional
from gpufilt._files.video import containers

_BITS_PER_CHANNEL = 96_000
_OPUS_RATES = (48_000,)


def _layout(context: Any) -> str:
    """The usual one for so many channels. AVI names none, and MP4 and encoders need one."""
    layout = context.layout
    is_named = all(channel.name not in ("NONE", "?") for channel in layout.channels)
    return str(layout.name if is_named else optional("av").AudioLayout(f"{context.channels}c").name)


def _like(output: Any, source: Any) -> Any:
    stream = output.add_stream_from_template(source, opaque=True)
    if source.type == "audio" and _layout(source.codec_context) != source.codec_context.layout.name:
        stream.codec_context.layout = _layout(source.codec_context)
    return stream


def can_be_copied(source: Any, sample: Any, muxer: str) -> bool:
    """Found by trying one packet. Muxers refuse some streams late, and store others unreadably."""
    av, buffer = optional("av"), io.BytesIO()
    try:
        with containers.created(buffer, muxer) as trial:
            stream = _like(trial, source)
            trial.start_encoding()
            if sample is None:
                return True
            packet = av.Packet(bytes(sample))
            packet.stream, packet.time_base, packet.duration = (
                stream,
                sample.time_base,
                sample.duration or 0,
            )
            packet.pts = packet.dts = 0
            trial.mux(packet)
        with containers.opened(buffer) as written:
            return [each.type for each in written.streams] == [source.type]
    except (av.FFmpegError, ValueError):
        return False


class Copier:
    """Gives packets the output's stream, and times that rise as every muxer demands."""

    def __init__(self, output: Any, source: Any) -> None:
        self.stream = self._added(output, source)
        self._last: int | None = None

    def _added(self, output: Any, source: Any) -> Any:
        return _like(output, source)

    def _timed(self, packet: Any) -> Any:
        time_base, start = self.stream.time_base, containers.seconds_of(packet)
        ticks = None if start is None else round(start / time_base)
        packet.duration = round((packet.duration or 0) * packet.time_base / time_base)
        packet.time_base = time_base
        if self._last is not None and (ticks is None or ticks <= self._last):
            ticks = self._last + 1
        packet.stream, self._last = self.stream, ticks or 0
        packet.dts = packet.pts = self._last
        return packet

    def packets(self, packet: Any) -> Iterator[Any]:
        """What becomes of one of the source's. An empty one is the last."""
        if packet.size:
            yield self._timed(packet)


class Recoder(Copier):
    """For sound that the container cannot hold. `skipped` packets could not be decoded."""

    def _added(self, output: Any, source: Any) -> Any:
        av, context = optional("av"), source.codec_context
        name = "libopus" if output.format.name == "webm" else "aac"
        rates = _OPUS_RATES if name == "libopus" else av.Codec(name, "w").audio_rates
        rate = min((rate for rate in rates if rate >= context.rate), default=max(rates))
        stream = output.add_stream(name, rate, layout=av.AudioLayout(f"{context.channels}c").name)
        stream.codec_context.bit_rate = min(_BITS_PER_CHANNEL, 4 * rate) * context.channels
        self.skipped = 0
        self._resampler: Any = None
        self._kind: Any = None
        self._next: int | None = None
        return stream

    def _resampled(self, frame: Any) -> Iterator[Any]:
        """A broadcast changes its channels from one programme to the next."""
        context = self.stream.codec_context
        kind = frame and (frame.format.name, frame.layout.name, frame.sample_rate)
        if kind != self._kind:
            yield from self._resampler.resample(None) if self._resampler else ()
            self._kind = kind
            self._resampler = optional("av").AudioResampler(
                context.format, context.layout, context.rate
            )
        if frame is not None and self._resampler:
            yield from self._resampler.resample(frame)

    def packets(self, packet: Any) -> Iterator[Any]:
        rate = self.stream.codec_context.rate
        try:
            decoded = packet.decode()
        except optional("av").FFmpegError:
            self.skipped, decoded = self.skipped + 1, []
        for given in decoded if packet.size else [*decoded, None]:
            for frame in self._resampled(given):
                start = round((frame.time or 0) * rate)
                frame.pts = start if self._next is None else max(start, self._next)
                frame.time_base, self._next = Fraction(1, rate), frame.pts + frame.samples
                yield from map(self._timed, self.stream.encode(frame))
        if not packet.size:
            yield from map(self._timed, self.stream.encode(None))
