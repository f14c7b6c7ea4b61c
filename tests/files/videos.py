"""Videos made and inspected with PyAV alone, and the standards' colour arithmetic."""

import dataclasses
from fractions import Fraction
from typing import Any

import av
import numpy as np
from scipy import ndimage

LIMITED, FULL = 1, 2
# The weights of red and blue, by FFmpeg's number for a matrix: BT.709, BT.601 and BT.2020.
MATRICES = {1: (0.2126, 0.0722), 6: (0.299, 0.114), 9: (0.2627, 0.0593)}
LOSSLESS = {"crf": "0", "preset": "ultrafast"}
SOUND_RATE = 16_000


def scenes(rng, count=6, height=48, width=64, bits=8, steps=(2, 2)):
    """For each frame Y, U and V planes, of colours that RGB can hold in either range."""

    def plane(shape, spread):
        smooth = ndimage.gaussian_filter(rng.normal(size=shape), 1.5)
        values = (128 + spread * smooth / np.abs(smooth).max()) * 2 ** (bits - 8)
        return values.round().astype("u1" if bits == 8 else "u2")

    chroma = height // steps[1], width // steps[0]
    return [
        [plane((height, width), 60), plane(chroma, 20), plane(chroma, 20)] for _ in range(count)
    ]


def rgb(planes, matrix=1, color_range=LIMITED, bits=8):
    """From 0 to 1."""
    y, u, v = (
        np.kron(plane, np.ones(np.floor_divide(planes[0].shape, plane.shape))) for plane in planes
    )
    scale, (kr, kb) = 2 ** (bits - 8), MATRICES[matrix]
    black, luma, chroma = 16 * scale, 219 * scale, 224 * scale
    if color_range == FULL:
        black, luma, chroma = 0, 2**bits - 1, 2**bits - 1
    y, u, v = (y - black) / luma, (u - 128 * scale) / chroma, (v - 128 * scale) / chroma
    red, blue = y + 2 * (1 - kr) * v, y + 2 * (1 - kb) * u
    return np.stack([red, (y - kr * red - kb * blue) / (1 - kr - kb), blue], -1)


def _views(frame):
    dtype = np.dtype("u2" if frame.format.components[0].bits > 8 else "u1")
    return [
        np.frombuffer(plane, dtype).reshape(plane.height, -1)[:, : plane.width]
        for plane in frame.planes
    ]


def add_sound(container, codec, seconds):
    stream = container.add_stream(codec, SOUND_RATE, layout="mono")
    stream.metadata["language"] = "fin"
    tone = 8000 * np.sin(np.arange(int(seconds * SOUND_RATE)) * 0.2)
    frame = av.AudioFrame.from_ndarray(tone.astype("i2")[None], "s16", "mono")
    frame.sample_rate, frame.pts = SOUND_RATE, 0
    return lambda: container.mux([*stream.encode(frame), *stream.encode()])


def write(
    path,
    frames,
    pixel_format="yuv420p",
    *,
    codec="libx264",
    options=LOSSLESS,
    milliseconds=None,
    sound=None,
    prepare=lambda container, stream: None,
    mark=lambda frame: frame,
    **colors,
):
    colors = {"colorspace": 1, "color_range": LIMITED} | colors
    height, width = frames[0][0].shape
    times = milliseconds or [40 * index for index in range(len(frames))]
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, 25, dict(options))
        context = stream.codec_context
        context.width, context.height, context.pix_fmt = width, height, pixel_format
        if milliseconds:
            stream.time_base = stream.codec_context.time_base = Fraction(1, 1000)
        for key, value in colors.items():
            setattr(stream.codec_context, key, value)
        finish_sound = sound and add_sound(container, sound, (times[-1] + 40) / 1000)
        prepare(container, stream)
        for planes, time in zip(frames, times, strict=True):
            frame = av.VideoFrame(width, height, pixel_format)
            for view, plane in zip(_views(frame), planes, strict=True):
                view[...] = plane
            frame = mark(frame)
            for key, value in colors.items():
                setattr(frame, key, value)
            frame.pts, frame.time_base = time, Fraction(1, 1000)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
        if finish_sound:
            finish_sound()


@dataclasses.dataclass
class Seen:
    codec: str
    frames: list[Any]
    sound: list[tuple[Fraction, bytes]]
    sound_tags: dict[str, str]
    tags: dict[str, str]
    chapters: list[Any]
    aspect: Fraction | None

    @property
    def planes(self):
        return [_views(frame) for frame in self.frames]

    @property
    def milliseconds(self):
        return [round(frame.time * 1000) for frame in self.frames]

    @property
    def side_data(self):
        return {data.type.name: bytes(data) for data in self.frames[0].side_data[:]}


def seen(path):
    with av.open(str(path)) as container:
        video, frames, sound = container.streams.video[0], [], []
        for packet in container.demux():
            if packet.stream is video:
                frames += packet.decode()
            elif packet.stream.type == "audio" and packet.size:
                sound.append((packet.pts * packet.time_base, bytes(packet)))
        return Seen(
            video.codec_context.codec.canonical_name,
            frames,
            sound,
            next((stream.metadata for stream in container.streams.audio), {}),
            {key.lower(): value for key, value in container.metadata.items()},
            container.chapters(),
            video.sample_aspect_ratio,
        )
