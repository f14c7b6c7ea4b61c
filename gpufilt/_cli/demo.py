"""`gpufilt demo`."""

import argparse
import functools

import numpy as np
from PIL import Image, ImageDraw, ImageFont

import gpufilt as gf
from gpufilt._base.typing import Array
from gpufilt._calls.entry import CATALOGUE
from gpufilt._calls.samples import sample_call
from gpufilt._cli import usage
from gpufilt._cli.scene import scene
from gpufilt._files import conversion, formats
from gpufilt._files.image import frames
from gpufilt._jobs.usage import UsageError, checking

_TILE = (256, 192)
_COLUMNS, _LABEL, _GAP = 7, 20, 4
# Each panel is labelled with the steps that make it, as -f takes them.
_PANELS = """
    gaussian:2 | mean:7 | binomial:7 | motion_blur:15:30 | geometric_mean:3 | median:3 | median:11 | rank:2:3
    percentile:80:5 | minimum:5:keep_color=true | maximum:5 | sharpen | unsharp_mask:3:1.5 | correlate:-1,0;0,1
    convolve_separable:1,1,1;-1,0,1 | sobel:1 | scharr:0 | prewitt:1 | derivative:1,1:size=7 | gaussian:2:order=0,1
    laplacian:size=5 | laplacian_of_gaussian:2 | difference_of_gaussians:1:3 | gradient_magnitude
    gaussian:2 gradient_direction | compass | median:3 canny:50:150 | local_equalize:61 | median:3 local_stretch:21
    local_threshold:15:offset=12 | erode:footprint=disk(2) | dilate:footprint=disk(2) | opening:5 | closing:5
    white_tophat:9 | black_tophat:9 | morphological_gradient | local_threshold:25:offset=-15 thin
    gaussian_pyramid:5 mosaic | laplacian_pyramid:4 normalize:signed=true mosaic | pad:40:mode=mirror
    bilateral:3:40 | guided:9:900 | wiener:5 | remove_outliers:40 | std:5 | variance:5 | clahe:4:3 | to_gray
    to_gray threshold | to_gray local_threshold:31:method=sauvola | median:3 to_gray threshold distance
    median:3 fill_holes | median:3 rolling_ball:12 | hessian_eigenvalues:2
    median:3 structure_tensor_eigenvalues:1:2 | median:3 to_gray frangi:1,2,3:bright=false
    median:3 binomial:3 richardson_lucy:1,2,1;2,4,2;1,2,1
    emboss | fog | blur_region:5:feather=6 | tilt_shift | deinterlace
"""


def _fitted(pixels: Array) -> Image.Image:
    picture = Image.fromarray(pixels).convert("RGB")
    picture.thumbnail(_TILE, Image.Resampling.LANCZOS)
    return picture


def _displayed(result: Array) -> Image.Image:
    result = result[0] if isinstance(result, list) else result
    if result.dtype != np.uint8:
        # The odd extreme speck would leave the rest of a panel grey.
        peak = np.percentile(np.abs(result.astype(float)), 99.5) or 1
        result = gf.normalize(
            result.clip(-peak, peak), signed=bool(result.min() < -peak / 2), channel_axis=-1
        )
    return _fitted(result)


def _sampled(name: str, image: Array) -> Array:
    """For a filter that has no panel of its own above."""
    result = sample_call(name, image, (0, 1))
    return result[0] if isinstance(result, list | tuple) else result


def _source(options: argparse.Namespace) -> Array:
    if options.image is None:
        return scene(*_TILE)
    image = gf.io.read(options.image)
    image = image.replace(array=gf.to_numpy(image.array), extras={})
    if image.color is None and image.array.shape[2:] in ((3,), (4,)):
        image = image.replace(channel_axis=-1)
    # What PNM holds after normalising is a plain grey or RGB picture.
    plain = conversion.fitted(
        image, formats.BY_EXTENSION["pnm"], conversion.Conversion("normalize")
    ).image
    first = frames(plain)[0]
    return np.asarray(_fitted(first if first.dtype == np.uint8 else gf.normalize(first)))


def main(options: argparse.Namespace) -> int:
    """Write the contact sheet."""
    with checking():
        formats.by_name(options.output)
    try:
        source = _source(options)
    except ValueError as error:
        usage.say(f"failed: {error}")
        return usage.SOME_FAILED
    if options.image and options.output.exists() and options.output.samefile(options.image):
        raise UsageError(f"-o {options.output} would replace the image")
    labels = [panel.strip() for line in _PANELS.strip().splitlines() for panel in line.split("|")]
    pipelines = {"original": gf.Pipeline([])} | {
        label: gf.Pipeline(label.split()) for label in labels
    }
    mirrored = source[:, ::-1]
    pipelines["hybrid_image:@mirrored:4:2"] = gf.Pipeline(
        [functools.partial(gf.hybrid_image, near=mirrored, far_sigma=4, near_sigma=2)]
    )
    pipelines["erode:15 reconstruct:@original"] = gf.Pipeline(
        ["erode:15", functools.partial(gf.reconstruct, image=source)]
    )
    pipelines["blur_transition:@mirrored:3"] = gf.Pipeline(
        [lambda image: gf.effects.blur_transition(image, mirrored, 3, 3, channel_axis=-1)[1]]
    )
    shown = {step.split(":")[0] for label in pipelines for step in label.split()}
    for name in (name for name in CATALOGUE if name not in shown):
        pipelines[name] = gf.Pipeline([functools.partial(_sampled, name)])

    width, height = _TILE[0] + _GAP, _TILE[1] + _LABEL + _GAP
    sheet = Image.new(
        "RGB",
        (_COLUMNS * width + _GAP, -(-len(pipelines) // _COLUMNS) * height + _GAP),
        (28, 28, 32),
    )
    draw = ImageDraw.Draw(sheet)
    for index, (label, pipeline) in enumerate(pipelines.items()):
        left, top = _GAP + index % _COLUMNS * width, _GAP + index // _COLUMNS * height
        draw.text(
            (left + 2, top + 2),
            label,
            fill="white",
            font=ImageFont.load_default(13 if len(label) < 40 else 10),
        )
        sheet.paste(_displayed(pipeline(source, channel_axis=-1)), (left, top + _LABEL))
    options.output.parent.mkdir(parents=True, exist_ok=True)
    gf.io.write(options.output, np.asarray(sheet))
    print(f"{len(pipelines) - 1} filters are shown in {options.output}")
    return usage.DONE
