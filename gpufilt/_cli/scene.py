"""A generated test picture, with edges, fine detail, gradients and noise."""

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from gpufilt._base.typing import Array


def scene(width: int, height: int) -> Array:
    """An RGB uint8 picture of houses under a sun, with salt and pepper on its right quarter."""
    sky = np.linspace((70, 130, 210), (235, 215, 180), 480)[:, None].repeat(640, axis=1)
    canvas = Image.fromarray(sky.astype(np.uint8))
    draw = ImageDraw.Draw(canvas)
    draw.ellipse((470, 40, 590, 160), fill=(255, 225, 90))
    draw.polygon(
        [(0, 340), (150, 170), (290, 300), (420, 210), (640, 350), (640, 480), (0, 480)],
        fill=(90, 105, 125),
    )
    draw.rectangle((0, 360, 640, 480), fill=(70, 140, 70))
    for left, top, wall in [(70, 280, (205, 70, 60)), (330, 300, (240, 235, 220))]:
        draw.rectangle((left, top, left + 170, 410), fill=wall)
        draw.polygon(
            [(left - 18, top), (left + 85, top - 70), (left + 188, top)], fill=(60, 40, 35)
        )
        for x in range(left + 18, left + 150, 50):
            draw.rectangle(
                (x, top + 22, x + 30, top + 62), fill=(25, 35, 60), outline="white", width=3
            )
    for x in range(6, 640, 16):
        draw.rectangle((x, 425, x + 5, 470), fill=(245, 245, 235))
    draw.text((35, 35), "gpufilt", fill="white", font=ImageFont.load_default(90), stroke_width=2)
    pixels = np.asarray(canvas.resize((width, height), Image.Resampling.LANCZOS))
    random = np.random.default_rng(0)
    noisy = pixels + 4 * random.standard_normal(pixels.shape, np.float32)
    specks = random.random((height, width, 1), np.float32)
    specks[:, : 3 * width // 4] = 0.5
    return np.where(
        specks < 0.01, 0, np.where(specks > 0.99, 255, noisy.clip(0, 255).round())
    ).astype(np.uint8)
