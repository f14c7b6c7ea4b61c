"""What a video says of its pictures as a whole, which a result keeps."""

import dataclasses
import os
import re
import struct
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpufilt._base.optional import optional
from gpufilt._base.typing import Array
from gpufilt._files.metadata.change import Metadata
from gpufilt._files.video import containers, integrity

_UNKEPT = {
    "A53_CC": "closed captions",
    "DOVI_METADATA": "Dolby Vision's metadata",
    "DYNAMIC_HDR_PLUS": "HDR10+'s metadata",
    "SPHERICAL": "the spherical projection",
    "STEREO3D": "the stereo layout",
    "ICC_PROFILE": "the ICC profile",
}
_LOSSLESS_SETTINGS = re.compile(rb" rc=cqp mbtree=0 qp=0\b|x265 .* lossless ")
_LEAD = 10  # Seconds by which sound may start before the first picture.
FULL_RANGE, UNSPECIFIED, RGB_MATRIX, BT709, BT601 = 2, 2, 0, 1, 6


class Colors(NamedTuple):
    """FFmpeg's numbers, under the names that frames and codecs have for them."""

    color_range: int = 1
    colorspace: int = 1
    color_primaries: int = 1
    color_trc: int = 1

    def assumed(self, width: int, height: int) -> "Colors":
        """With the matrix that players take where none is named: HD's from 1280 x 720 on."""
        if self.colorspace != UNSPECIFIED:
            return self
        return self._replace(colorspace=BT709 if width >= 1280 or height > 576 else BT601)


class Turn(NamedTuple):
    """How stored pixels are shown: transposed first, and then flipped."""

    transposes: bool = False
    flips: tuple[int, ...] = ()

    @classmethod
    def of(cls, matrix: tuple[int, ...] | None) -> "Turn":
        """That of a display matrix. One that is no multiple of a right angle is left to players."""
        a, b, _, c, d, *_ = matrix or (1, 0, 0, 0, 1)
        if (a or d) and (b or c):
            return cls()
        down, across = (b, c) if b else (d, a)
        return cls(bool(b), tuple(axis for axis, sign in enumerate((down, across)) if sign < 0))

    def inverse(self) -> "Turn":
        """The one that undoes this."""
        return self._replace(flips=tuple(axis ^ self.transposes for axis in self.flips))

    def shown(self, stored: Array) -> Array:
        """A view of a frame."""
        return np.flip(stored.swapaxes(0, 1) if self.transposes else stored, self.flips)

    def stored(self, shown: Array) -> Array:
        """The inverse of `shown`."""
        return self.inverse().shown(shown)


def stamp_of(path: Path) -> tuple[int, int]:
    """What tells a file from a later one of its name."""
    status = os.stat(path)
    return status.st_size, status.st_mtime_ns


@dataclasses.dataclass(frozen=True)
class Track(Metadata):
    """The sound and the other streams are fetched from `path` when a result is written.

    The defaults are for pictures that came from no video.
    """

    path: Path | None = None
    stamp: tuple[int, int] = (0, 0)
    index: int = 0
    codec: str = ""
    profile: str | None = None
    is_lossless: bool = False
    pixel_format: str = ""
    colors: Colors = Colors()  # noqa: RUF009
    time_base: Fraction = Fraction(1, 90_000)
    origin: Fraction = Fraction(0)  # The second of its own clock that becomes 0.
    size: tuple[int, int] = (0, 0)
    rate: Fraction | None = None
    aspect: Fraction | None = None
    matrix: tuple[int, ...] | None = None
    turn: Turn = Turn()  # noqa: RUF009  # The part of the matrix that was applied to the pixels.
    fields: str | None = None  # 'tff' or 'bff', if it is interlaced.
    mastering: str | None = None  # HDR10's display and light levels, as x264 and x265 take them.
    light: str | None = None
    label: str = ""
    notes: tuple[str, ...] = ()

    def upright(self) -> "Track":
        """For pixels that are written as they are shown."""
        turn = Turn.of(self.matrix)
        aspect = 1 / self.aspect if self.aspect and turn.transposes else self.aspect
        rest = Turn() if self.turn == turn else turn.inverse()
        return dataclasses.replace(self, matrix=None, turn=rest, aspect=aspect)


def _mastering(data: bytes) -> str | None:
    """From FFmpeg's structure: red, green, blue and white as x and y, and then the luminances."""
    *numbers, has_primaries, has_luminance = struct.unpack_from("22i", data)
    if not (has_primaries and has_luminance):
        return None
    *places, least, most = map(Fraction, numbers[::2], numbers[1::2])
    red, green, blue, white = (
        f"({round(x * 50_000)},{round(y * 50_000)})"
        for x, y in zip(places[::2], places[1::2], strict=True)
    )
    return f"G{green}B{blue}R{red}WP{white}L({round(most * 10_000)},{round(least * 10_000)})"


def through_filter(frame: Any, name: str, argument: str) -> Any:
    """A frame after one of FFmpeg's filters, or None. PyAV has no other way to the order of fields."""
    graph = optional("av.filter").Graph()
    like = {"width": frame.width, "height": frame.height, "format": frame.format.name}
    source = graph.add_buffer(**like, time_base=Fraction(1))
    graph.link_nodes(source, graph.add(name, argument), graph.add("buffersink")).configure()
    graph.vpush(frame)
    try:
        return graph.vpull()
    except BlockingIOError:
        return None


def _fields(frame: Any) -> str:
    return "tff" if through_filter(frame, "select", "eq(interlace_type,TOPFIRST)") else "bff"


def _origin(stream: Any, first: Any) -> Fraction:
    """A recording's clock has run for hours before it, and other containers would show those."""
    if not containers.is_recording(stream.container):
        return Fraction(0)
    starts = [Fraction((first.best_effort_timestamp or 0) * stream.time_base)]
    for sound in stream.container.streams.audio:
        if (
            sound.start_time is not None
            and abs(sound.start_time * sound.time_base - starts[0]) < _LEAD
        ):
            starts.append(sound.start_time * sound.time_base)
    return min(starts)


def _is_lossless(codec: Any, header: bytes) -> bool:
    """H.264 and HEVC may be either, and their usual encoders write down their settings."""
    if codec.canonical_name in ("h264", "hevc"):
        return _LOSSLESS_SETTINGS.search(header) is not None
    return bool(codec.lossless and not codec.lossy)


def described(path: Path, stream: Any, first: Any, header: bytes, *, turns: bool) -> Track:
    """From PyAV's stream, its first frame, and the bytes that this was decoded from."""
    context = stream.codec_context
    side = {data.type.name: bytes(data) for data in first.side_data[:]}
    matrix = struct.unpack("9i", side["DISPLAYMATRIX"]) if "DISPLAYMATRIX" in side else None
    mastering, light = side.get("MASTERING_DISPLAY_METADATA"), side.get("CONTENT_LIGHT_LEVEL")
    notes = [f"the video is written without {_UNKEPT[key]}" for key in _UNKEPT if key in side]
    with path.open("rb") as file:
        if integrity.is_cropped(file):
            notes.append("the video is written without its cropping, so all stored pixels show")
    return Track(
        path.absolute(),
        stamp_of(path),
        stream.index,
        context.codec.canonical_name,
        context.profile,
        _is_lossless(context.codec, header),
        first.format.name,
        Colors(*(int(getattr(first, name)) for name in Colors._fields)),
        stream.time_base,
        _origin(stream, first),
        (first.width, first.height),
        stream.guessed_rate or stream.average_rate,
        stream.sample_aspect_ratio,
        matrix,
        Turn.of(matrix) if turns else Turn(),
        _fields(first) if first.interlaced_frame else None,
        _mastering(mastering) if mastering else None,
        "{},{}".format(*struct.unpack_from("2I", light)) if light else None,
        notes=tuple(notes),
    )
