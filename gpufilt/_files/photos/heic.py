"""HEIC, through pillow-heif."""

import io
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gpufilt._base.optional import optional
from gpufilt._files import depth
from gpufilt._files.image import Encoding, Image, Reading, picture, unpremultiplied, with_notes
from gpufilt._files.metadata import boxes, cicp, exif
from gpufilt._files.metadata.orientation import upright

DEFAULT_QUALITY = 90
_MODES = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}
_UNKEPT = {
    "depth_images": "depth maps",
    "aux": "further pictures, such as gain maps,",
    "content_light_level": "light levels",
}
_BT601, _IDENTITY = 6, 0


def _image(source: Any) -> Image:
    info = source.info
    blocks: dict[str, Any] = {key: info.get(key) or None for key in ("icc_profile", "exif", "xmp")}
    pixels = np.array(source)[:, : source.size[0]]  # Its rows may be padded.
    image = picture(np.ascontiguousarray(pixels), **blocks)
    if pixels.itemsize > 1:
        image = depth.as_counts(image, 2 ** info["bit_depth"] - 1)
    if source.premultiplied_alpha:
        image = unpremultiplied(image)
    if named := info.get("nclx_profile"):
        image = cicp.attached(image, named["color_primaries"], named["transfer_characteristics"])
    lost = (f"a HEIC's {label} are left out" for key, label in _UNKEPT.items() if info.get(key))
    return upright(with_notes(image, *lost), 1)  # libheif has turned it, as the format prescribes.


def read(path: Path, how: Reading) -> list[Image]:
    heif, data = optional("pillow_heif"), path.read_bytes()
    list(boxes.located(io.BytesIO(data)))
    sources = list(heif.open_heif(io.BytesIO(data), convert_hdr_to_8bit=False, hdr_to_16bit=False))
    pixels = sum(width * height for width, height in (source.size for source in sources))
    how.check_size((pixels,) if sources[1:] else sources[0].size[::-1])
    return list(map(_image, sorted(sources, key=lambda source: not source.info["primary"])))


def write(file: BinaryIO, image: Image, encoding: Encoding) -> list[str]:
    heif = optional("pillow_heif")
    samples, bits, notes = depth.coded(image, (8, 10, 12), "HEIC")
    height, width = samples.shape[:2]
    mode = _MODES[samples.size // (height * width)] + f";{bits}" * (samples.itemsize > 1)
    is_lossless, named = encoding.quality == 100, cicp.of(image)
    heif.encode(
        mode,
        (width, height),
        samples.tobytes(),
        file,
        quality=-1 if is_lossless else encoding.quality or DEFAULT_QUALITY,
        chroma=444 if is_lossless else 420,
        matrix_coefficients=_IDENTITY if is_lossless and mode.startswith("RGB") else _BT601,
        color_primaries=named.primaries,
        transfer_characteristics=named.transfer,
        full_range_flag=1,
        icc_profile=image.icc_profile,
        exif=image.exif and exif.PREFIX + image.exif,
        xmp=image.xmp,
        enc_params={"preset": "fast"},
    )
    return notes
