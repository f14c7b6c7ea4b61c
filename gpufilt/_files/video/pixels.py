"""Between a codec's frames and arrays of grey or RGB that fill their type.

FFmpeg's usual conversion darkens a picture by one level, and some of its packed 16-bit ones are
wrong, so colours are converted exactly, in planes. Chroma is repeated on the way in and averaged
on the way out, so a frame that no filter has changed gets its own back.
"""

import functools
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from gpufilt._base import dtypes
from gpufilt._base.optional import optional
from gpufilt._base.typing import Array
from gpufilt._calls.fusing import fuse
from gpufilt._files.video.track import Colors
from gpufilt._threads import get_threads

FULL_RANGE = 2
# By the number of channels, for bytes and for words.
_PACKED = {1: ("gray", "gray16le"), 3: ("rgb24", "rgb48le"), 4: ("rgba", "rgba64le")}
_PLANAR = {1: _PACKED[1], 3: ("gbrp", "gbrp16le"), 4: ("gbrap", "gbrap16le")}
_WORD_WHITE = 65535


class Samples(NamedTuple):
    """What a pixel format holds. `steps` are the pixels to a chroma sample, across and down."""

    model: str
    bits: int
    has_alpha: bool
    steps: tuple[int, int]

    @classmethod
    def of(cls, name: str) -> "Samples":
        """Those of a format."""
        layout = optional("av").VideoFormat(name)
        parts, is_rgb = layout.components, layout.is_rgb or layout.has_palette
        return cls(
            "rgb" if is_rgb else "gray" if len(parts) < 3 else "yuv",
            max(8, *(part.bits for part in parts)),
            len(parts) in (2, 4),
            (64 // layout.chroma_width(64), 64 // layout.chroma_height(64)),
        )

    @property
    def channels(self) -> int:
        """How many its arrays have."""
        return 4 if self.has_alpha else 1 if self.model == "gray" else 3


class _Step:
    """One conversion, which keeps its tables from frame to frame."""

    def __init__(self, method: str = "POINT") -> None:
        module = optional("av.video.reformatter")
        names = (method, "ACCURATE_RND", "FULL_CHR_H_INT", "FULL_CHR_H_INP")
        self._flags = sum(module.Interpolation[name] for name in names)
        self._reformatter = module.VideoReformatter()

    def __call__(self, frame: Any, name: str, color_range: int = FULL_RANGE) -> Any:
        return self._reformatter.reformat(
            frame,
            format=name,
            interpolation=self._flags,
            dst_color_range=color_range,
            threads=-(-get_threads() // 4),
        )


@functools.cache
def _word_white(color_range: int, bits: int) -> int:
    """What FFmpeg makes of white in 16 bits, which may be 255 x 256."""
    frame = optional("av").VideoFrame(16, 16, f"yuv444p{bits}le")
    white = (1 << bits) - 1 if color_range == FULL_RANGE else 235 << bits - 8
    for plane, level in zip(frame.planes, (white, *[128 << bits - 8] * 2), strict=True):
        np.frombuffer(plane, np.uint16)[:] = level
    frame.color_range = color_range
    return int(np.frombuffer(_Step()(frame, "gbrp16le").planes[0], np.uint16)[0])


@fuse
def _scaled(words: Array, factors: Array) -> Array:
    return np.minimum(words * factors + np.float32(0.5), _WORD_WHITE).astype(np.uint16)


def _rescaled(words: Array, samples: Samples, color_range: int, power: int) -> Array:
    """From FFmpeg's white to the type's, or back with a power of -1."""
    if samples.model != "yuv" or words.itemsize == 1:
        return words
    white = _word_white(color_range, min(b for b in (10, 12, 16) if b >= min(samples.bits, 16)))
    factor = np.float32((_WORD_WHITE / white) ** power)
    return _scaled(words, factor if words.shape[-1] == 3 else np.array([*[factor] * 3, 1], "f4"))


class Unpacker:
    """Gives the arrays of a video whose first frame has some format."""

    def __init__(self, name: str) -> None:
        self._samples, self._planar, self._packed = Samples.of(name), _Step(), _Step()

    def __call__(self, frame: Any) -> Array:
        samples = self._samples
        planar, packed = (names[samples.channels][samples.bits > 8] for names in (_PLANAR, _PACKED))
        array = self._packed(self._planar(frame, planar), packed).to_ndarray()
        return _rescaled(array, samples, int(frame.color_range), 1)


class Packer:
    """Makes the frames that a codec takes. `fields` marks them as interlaced."""

    def __init__(self, name: str, colors: Colors, fields: str | None) -> None:
        self._name, self._samples, self._colors, self._fields = (
            name,
            Samples.of(name),
            colors,
            fields,
        )
        self._step, self._marker = _Step("AREA"), None

    def _interlaced(self, frame: Any) -> Any:
        if self._marker is None:  # PyAV can set this flag only through a filter.
            self._marker = graph = optional("av.filter").Graph()
            like = {"width": frame.width, "height": frame.height, "format": frame.format.name}
            source = graph.add_buffer(**like, time_base=Fraction(1))
            graph.link_nodes(source, graph.add("setfield", self._fields), graph.add("buffersink"))
            graph.configure()
        self._marker.vpush(frame)
        return self._marker.vpull()

    def __call__(self, array: Array) -> Any:
        samples, colors = self._samples, self._colors
        array = array.reshape(*array.shape[:2], -1)
        if array.shape[-1] == 2 or (array.shape[-1] == 1 and samples.model != "gray"):
            array = array[..., [0, 0, 0, 1][: array.shape[-1] + 2]]
        if samples.bits > 8 and array.itemsize == 1:
            array = array * np.uint16(257)
        array = np.ascontiguousarray(_rescaled(array, samples, colors.color_range, -1))
        name = _PACKED[array.shape[-1]][array.dtype != dtypes.UINT8]
        frame = optional("av").VideoFrame.from_ndarray(
            array.squeeze(-1) if "gray" in name else array, name
        )
        frame = self._interlaced(frame) if self._fields else frame
        frame.color_range, frame.colorspace = FULL_RANGE, colors.colorspace
        frame = self._step(frame, self._name, colors.color_range or 1 + (samples.model != "yuv"))
        for key, value in colors._asdict().items():
            setattr(frame, key, value)
        return frame
