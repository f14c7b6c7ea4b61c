"""Chooses a result's codec, pixel format and settings: its source's, where the container allows."""

import itertools
import math
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

from gpufilt._base.optional import optional
from gpufilt._files.image import Image, channel_count
from gpufilt._files.video.pixels import SUBSAMPLINGS, Samples
from gpufilt._files.video.track import FULL_RANGE, RGB_MATRIX, Colors, Track

DEFAULT_QUALITY = 88
_X264, _X265, _VP9, _AV1, _PRORES, _FFV1 = (
    "libx264",
    "libx265",
    "libvpx-vp9",
    "libsvtav1",
    "prores_ks",
    "ffv1",
)
_X264_RGB = "libx264rgb"
_BY_CODEC = {"h264": _X264, "hevc": _X265, "vp9": _VP9, "av1": _AV1, "prores": _PRORES}
_BY_MUXER = {
    "mp4": (_X264, _X265),
    "mov": (_X264, _X265, _PRORES),
    "matroska": (_X264, _X265, _FFV1),
    "webm": (_VP9, _AV1),
    "avi": (_X264, _FFV1),
    "mpegts": (_X264, _X265),
}
# What keeps the pixels exactly, if it is asked to.
_EXACT_BY_MUXER = {
    "mp4": (_X264, _X264_RGB, _X265),
    "mov": (_X264, _X264_RGB, _X265),
    "matroska": (_FFV1,),
    "webm": (_VP9,),
    "avi": (_FFV1,),
    "mpegts": (_X264, _X264_RGB, _X265),
}
_NEVER_EXACT = (_AV1, _PRORES)
# PyAV's own list of a container's codecs is wrong for these.
_ONLY_IN = {
    _PRORES: ("mov", "matroska"),
    _X265: ("mp4", "mov", "matroska", "mpegts"),
    _X264: ("mp4", "mov", "matroska", "mpegts", "avi"),
}
_PRORES_PROFILES = {"Proxy": "0", "LT": "1", "Standard": "2", "HQ": "3"}


class Choice(NamedTuple):
    """What to hand to PyAV."""

    encoder: str
    pixel_format: str
    colors: Colors
    fields: str | None
    options: dict[str, str]
    notes: list[str]


def _formats_of(encoder: str, muxer: str) -> set[str]:
    """A raw codec lists none, and is not used: what a container makes of its bytes is uncertain."""
    try:
        formats = optional("av").Codec(encoder, "w").video_formats
    except ValueError:  # Not in this build of FFmpeg.
        return set()
    names = {f.name for f in formats or ()}
    with_alpha = {name for name in names if Samples.of(name).has_alpha}
    if encoder == _X265 or (encoder == _VP9 and muxer not in ("webm", "matroska")):
        return names - with_alpha  # Few players would see it.
    return names - (with_alpha - {"yuva420p"}) if encoder == _VP9 else names


def _pixel_formats(
    track: Track, image: Image, size: tuple[int, int], is_exact: bool
) -> Iterator[str]:
    """From the one that changes least."""
    is_deep, is_grey = image.array.itemsize > 1, channel_count(image) == 1
    usual = Samples("yuv", 10 if is_deep else 8, image.alpha, (2, 2))
    own = Samples.of(track.pixel_format) if track.pixel_format else usual

    def divides(steps: tuple[int, int]) -> bool:
        rows = steps[1] * (2 if track.fields and steps[1] > 1 else 1)  # Each field has its chroma.
        return not (size[0] % steps[0] or size[1] % rows)

    is_same_kind = own.has_alpha == image.alpha and (own.model != "gray" or is_grey)
    if track.pixel_format not in ("", "pal8") and is_same_kind and divides(own.steps):
        yield track.pixel_format
    if is_exact and (own.model != "yuv" or not track.pixel_format):
        if is_deep:
            yield from (f"gbr{'a' * image.alpha}p{bits}le" for bits in (16, 12))
        else:
            yield from ("bgra",) if image.alpha else ("bgr0", "gbrp")
    deeper = [bits for bits in (8, 10, 12, 16) if bits >= own.bits]
    layouts = [name for s, name in SUBSAMPLINGS.items() if divides(s)]
    layouts.sort(key=lambda name: name < SUBSAMPLINGS.get(own.steps, "420") and own.model != "gray")
    depths = [*deeper, *(bits for bits in (12, 10, 8) if bits < own.bits)]
    for model in ("yuva", "yuv") if image.alpha else ("yuv",):
        for bits, layout in itertools.product(depths, layouts):
            yield f"{model}{layout}p{bits}le" if bits > 8 else f"{model}{layout}p"


def _options(
    encoder: str, track: Track, samples: Samples, width: int, quality: int
) -> dict[str, str]:
    loss = math.sqrt(1 - quality / 100)  # A quality then looks much as it does in a JPEG.
    if encoder in (_X264, _X264_RGB, _X265):
        is_x264 = encoder != _X265
        more = {
            "mastering-display" if is_x264 else "master-display": track.mastering,
            "cll" if is_x264 else "max-cll": track.light,
        }
        if is_x264:
            more["bff"] = "1" if track.fields == "bff" else None
        else:
            more |= {"log-level": "none", "lossless": "0" if loss else "1"}
            more["ctu"] = "16" if width <= 64 else None  # It garbles a picture one block wide.
        parameters = ":".join(f"{key}={value}" for key, value in more.items() if value)
        options = {
            "crf" if loss or not is_x264 else "qp": str(round(51 * loss)),
            "preset": "veryfast",
        }
        return options | (
            {"x264-params" if is_x264 else "x265-params": parameters} if parameters else {}
        )
    if encoder == _VP9:
        rate = {"crf": str(round(63 * loss)), "b": "0"} if loss else {"lossless": "1"}
        return rate | {"cpu-used": "4", "row-mt": "1"}
    if encoder == _AV1:
        os.environ.setdefault("SVT_LOG", "1")  # It has no other way to keep its banner to itself.
        return {"crf": str(max(round(63 * loss), 1)), "preset": "9"}
    if encoder == _PRORES:
        own = _PRORES_PROFILES.get(track.profile or "", "3")
        return {
            "profile": own if samples.steps != (1, 1) else "5" if track.profile == "XQ" else "4"
        }
    return {}


def _colors(track: Track, image: Image, samples: Samples, size: tuple[int, int]) -> Colors:
    colors = track.colors
    if colors.assumed(*size) != colors.assumed(*track.size):  # Players would now guess otherwise.
        colors = colors.assumed(*track.size)
    if "cicp" in image.extras and not track.path:
        named = image.extras["cicp"]
        colors = colors._replace(color_primaries=named.primaries, color_trc=named.transfer)
    if track.pixel_format.startswith("yuvj"):
        return colors._replace(color_range=FULL_RANGE)
    if track.pixel_format and Samples.of(track.pixel_format).model == samples.model:
        return colors
    if samples.model == "rgb":
        return colors._replace(color_range=FULL_RANGE, colorspace=RGB_MATRIX)
    return colors._replace(color_range=Colors().color_range, colorspace=Colors().colorspace)


def _changes(track: Track, image: Image, encoder: str, name: str) -> Iterator[str]:
    codec = optional("av").Codec(encoder, "w").canonical_name
    if track.codec not in ("", codec):
        yield f"the video is coded with {codec} in place of {track.codec}"
    if track.pixel_format and Samples.of(track.pixel_format) != Samples.of(name):
        yield f"the video's pixels are written as {name} in place of {track.pixel_format}"
    elif not track.pixel_format and image.array.itemsize > 1 and Samples.of(name).bits < 16:
        yield f"16-bit samples are written to video with {Samples.of(name).bits} bits"
    if image.alpha and not Samples.of(name).has_alpha:
        yield f"{codec} cannot hold these frames' transparency, so they are laid on white"
    if encoder not in (_X264, _X265) and (track.mastering or track.light):
        yield f"{codec} is written without HDR10's display and light levels"


def chosen(
    container: Any, track: Track, image: Image, size: tuple[int, int], quality: int | None
) -> Choice:
    """For frames like `image`, whose width and height are stored as `size`."""
    muxer, is_exact = container.format.name, quality == 100 or (track.is_lossless and not quality)
    formats = list(_pixel_formats(track, image, size, is_exact))
    own = _BY_CODEC.get(track.codec, track.codec if track.is_lossless and is_exact else "")
    is_held = muxer in _ONLY_IN[own] if own in _ONLY_IN else own in container.supported_codecs
    wanted = [own] if is_held and not (is_exact and own in _NEVER_EXACT) else []
    wanted += _EXACT_BY_MUXER[muxer] if is_exact else ()
    offers = {encoder: _formats_of(encoder, muxer) for encoder in (*wanted, *_BY_MUXER[muxer])}
    pairs = (
        (encoder, name)
        for name in formats
        for encoder, offered in offers.items()
        if name in offered
    )
    if (found := next(pairs, None)) is None:
        raise ValueError(
            f"no codec for {muxer} can hold {size[0]} x {size[1]} frames of {formats[0]}; write .mkv"
        )
    encoder, name = found
    samples, notes = Samples.of(name), list(_changes(track, image, encoder, name))
    fields = track.fields if encoder in (_X264, _PRORES, _FFV1) else None
    if fields != track.fields:
        notes.append("the video is no longer marked as interlaced; add -f deinterlace")
    has_own_model = samples.model in ("rgb", Samples.of(track.pixel_format or "rgb24").model)
    if is_exact and (encoder in _NEVER_EXACT or not has_own_model):
        notes.append(f"no codec for {muxer} keeps these frames exactly; write .mkv for that")
    quality = 100 if is_exact else quality or DEFAULT_QUALITY
    options = _options(encoder, track, samples, size[0], quality)
    if fields:
        options |= {"flags": "+ildct+ilme", "field_order": "tt" if fields == "tff" else "bb"}
    return Choice(encoder, name, _colors(track, image, samples, size), fields, options, notes)
