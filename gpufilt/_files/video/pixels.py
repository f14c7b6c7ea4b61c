"""Between a codec's frames and arrays of grey or RGB that fill their type."""

import re
from typing import Any, NamedTuple

import numpy as np

from gpufilt._base.optional import optional
from gpufilt._base.typing import Array
from gpufilt._files.video import chroma
from gpufilt._files.video.track import FULL_RANGE, Colors, through_filter
from gpufilt._filters.display import pad

SUBSAMPLINGS = {(2, 2): "420", (2, 1): "422", (1, 1): "444"}
_IN_PLANES = re.compile(r"(yuv[aj]?4(20|22|40|44)p|gbra?p|gray)(9le|1\dle)?")
_PACKED = {1: "gray", 3: "rgb24", 4: "rgba"}
_PLANAR = {1: "gray", 3: "gbrp", 4: "gbrap"}
_PLANE_ORDER = {1: [0], 3: [1, 2, 0], 4: [1, 2, 0, 3]}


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
    """One of FFmpeg's changes of layout, which keeps its tables from frame to frame."""

    def __init__(self) -> None:
        module = optional("av.video.reformatter")
        names = ("POINT", "ACCURATE_RND", "FULL_CHR_H_INT", "FULL_CHR_H_INP")
        self._flags = sum(module.Interpolation[name] for name in names)
        self._reformatter = module.VideoReformatter()

    def __call__(self, frame: Any, name: str) -> Any:
        if frame.format.name == name:
            return frame
        return self._reformatter.reformat(frame, format=name, interpolation=self._flags, threads=1)


def _plain(name: str) -> str:
    """The nearest format whose samples are read and written here. FFmpeg does the rest."""
    own = Samples.of(name)
    if own.model != "yuv" and own.bits == 8:
        return _PACKED[own.channels]
    if _IN_PLANES.fullmatch(name):
        return name
    depth = "" if own.bits == 8 else "10le" if own.bits <= 10 else "16le"
    if own.model != "yuv":
        return _PLANAR[own.channels] + depth
    return f"yuv{'a' * own.has_alpha}{SUBSAMPLINGS.get(own.steps, '444')}p{depth}"


def _planes(frame: Any, samples: Samples) -> list[Array]:
    dtype = np.uint8 if samples.bits == 8 else np.uint16
    return [np.frombuffer(p, dtype).reshape(p.height, -1)[:, : p.width] for p in frame.planes]


def _rescaled(values: Array, old: int, new: int) -> Array:
    return values if old == new else np.rint(values * np.float32(new / old)).astype(values.dtype)


def _on_white(array: Array) -> Array:
    white = np.float32(np.iinfo(array.dtype).max)
    return np.rint(white - (white - array[..., :3]) * (array[..., 3:] / white)).astype(array.dtype)


class Unpacker:
    """Gives the arrays of a video whose first frame has some format."""

    def __init__(self, name: str) -> None:
        self._name, self._step = _plain(name), _Step()
        self._samples = Samples.of(self._name)

    def __call__(self, frame: Any) -> Array:
        samples, frame = self._samples, self._step(frame, self._name)
        if self._name in _PACKED.values():
            return frame.to_ndarray()
        planes, top = _planes(frame, samples), 2**samples.bits - 1
        if samples.model != "yuv":
            ordered = [planes[index] for index in np.argsort(_PLANE_ORDER[samples.channels])]
            return _rescaled(np.stack(ordered, -1) if planes[1:] else planes[0].copy(), top, 65535)
        is_full = self._name.startswith("yuvj")
        colors = Colors(FULL_RANGE if is_full else int(frame.color_range), int(frame.colorspace))
        rgb = np.empty((*planes[0].shape, 3), planes[0].dtype)
        how = {"to_rgb": True, "is_interlaced": frame.interlaced_frame}
        chroma.convert(rgb, planes[:3], samples.steps, samples.bits, colors, **how)
        if not samples.has_alpha:
            return rgb
        return np.dstack([rgb, _rescaled(planes[3], top, np.iinfo(rgb.dtype).max)])


class Packer:
    """Makes the frames that a codec takes. `fields` marks them as interlaced."""

    def __init__(self, name: str, colors: Colors, fields: str | None) -> None:
        self._name, self._colors, self._fields = name, colors, fields
        self._own_name = _plain(name)
        self._samples, self._step = Samples.of(self._own_name), _Step()

    def _of_luma_and_chroma(self, array: Array) -> Any:
        samples, (height, width) = self._samples, array.shape[:2]
        frame = optional("av").VideoFrame(width, height, self._own_name)
        planes, rgb = _planes(frame, samples), array[..., :3]
        if not rgb.flags.carray:  # As of a turned video, which NumPy copies six times as slowly.
            rgb = pad(rgb, 0, channel_axis=-1)
        how = {"to_rgb": False, "is_interlaced": bool(self._fields)}
        chroma.convert(rgb, planes[:3], samples.steps, samples.bits, self._colors, **how)
        if samples.has_alpha:
            planes[3][...] = _rescaled(array[..., 3], np.iinfo(rgb.dtype).max, 2**samples.bits - 1)
        return frame

    def _of_words(self, array: Array) -> Any:
        frame = optional("av").VideoFrame(*array.shape[1::-1], self._own_name)
        order = _PLANE_ORDER[self._samples.channels]
        for plane, channel in zip(_planes(frame, self._samples), order, strict=True):
            plane[...] = _rescaled(array[..., channel], 65535, 2**self._samples.bits - 1)
        return frame

    def __call__(self, array: Array) -> Any:
        samples, array = self._samples, array.reshape(*array.shape[:2], -1)
        if array.shape[-1] == 2 or (array.shape[-1] == 1 and samples.model != "gray"):
            array = array[..., [0, 0, 0, 1][: array.shape[-1] + 2]]
        if array.shape[-1] == 4 and not samples.has_alpha:
            array = _on_white(array)
        if samples.bits > 8 and array.itemsize == 1:
            array = array * np.uint16(257)
        elif samples.bits == 8 and array.itemsize > 1:
            array = _rescaled(array, 65535, 255).astype(np.uint8)
        if samples.model == "yuv":
            frame = self._of_luma_and_chroma(array)
        elif samples.bits > 8:
            frame = self._of_words(array)
        else:
            name = _PACKED[array.shape[-1]]
            pixels = np.ascontiguousarray(array.squeeze(-1) if "gray" in name else array)
            frame = optional("av").VideoFrame.from_ndarray(pixels, name)
        frame = self._step(frame, self._name)
        frame = through_filter(frame, "setfield", self._fields) if self._fields else frame
        for key, value in self._colors._asdict().items():
            setattr(frame, key, value)
        return frame
