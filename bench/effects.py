"""The effects, each beside the same recipe in OpenCV and NumPy."""

from typing import Any

import cv2
import numpy as np

import gpufilt as gf
from bench.images import Image
from bench.rows import BYTES, Case, Pair, Rng, between, blur, bound, floats, like


def _emboss(rng: Rng) -> Pair:
    mask = np.array([[-1, 0, 1], [-2, 0, 2], [-1, 0, 1]], "f4") / -4
    return Pair(
        "",
        bound(gf.effects.emboss, 1, 0, offset=128, mode="mirror"),
        lambda x: cv2.filter2D(x, -1, mask, delta=128),
    )


def _fog(rng: Rng) -> Pair:
    sigma = between(rng, 2, 8)
    return Pair(
        str(sigma),
        bound(gf.effects.fog, sigma, 0.7, mode="mirror"),
        lambda x: cv2.addWeighted(x, 0.3, blur(x, sigma), 0.7, 0),
    )


def _region(rng: Rng) -> Pair:
    sigma = between(rng, 2, 8)

    def peer(x: Image) -> Any:
        dy, dx = (((np.arange(n, dtype="f4") - (n - 1) / 2) / (n / 4)) ** 2 for n in x.shape[:2])
        return cv2.copyTo(blur(x, sigma), (dy[:, None] + dx <= 1).view("u1"), x.copy())

    return Pair(str(sigma), bound(gf.effects.blur_region, sigma, mode="mirror"), peer)


def _tilt_shift(rng: Rng) -> Pair:
    sigma = between(rng, 2, 6)

    def peer(x: Image) -> Any:
        distance = abs((np.arange(len(x), dtype="f4") + 0.5) / len(x) - 0.5)
        share = np.repeat(((distance - 0.1) / 0.2).clip(0, 1)[:, None], x.shape[1], 1)
        return cv2.blendLinear(blur(x, sigma), x, share, 1 - share)

    return Pair(str(sigma), bound(gf.effects.tilt_shift, sigma, mode="mirror"), peer)


def _shadow(rng: Rng) -> Pair:
    sigma = between(rng, 2, 6)

    def peer(x: Image) -> Any:
        cover = floats(x != x[0, 0])
        moved = cv2.copyMakeBorder(cover[:-6, :-6], 6, 0, 6, 0, cv2.BORDER_CONSTANT)
        shadow = 0.6 * (1 - cover) * blur(moved, sigma, borderType=cv2.BORDER_CONSTANT)
        return like(x * (1 - shadow), x)

    return Pair(str(sigma), bound(gf.effects.drop_shadow, sigma), peer)


def _deinterlaced(x: Image) -> Image:
    result, count = x.copy(), (len(x) - 1) // 2
    result[1 : 2 * count : 2] = cv2.addWeighted(x[: 2 * count : 2], 0.5, x[2::2], 0.5, 0)
    return result


def _transition(rng: Rng) -> Pair:
    sigma, frames = between(rng, 2, 8), 5

    def peer(x: Image) -> Image:
        times = np.linspace(0, 1, frames)[1:-1].tolist()
        mixed = [
            blur(cv2.addWeighted(x, 1 - t, x, t, 0), sigma * (1 - abs(2 * t - 1))) for t in times
        ]
        return np.stack([x, *mixed, x])

    return Pair(
        str(sigma),
        lambda x, **k: gf.effects.blur_transition(x, x, frames, sigma, mode="mirror", **k),
        peer,
    )


CASES = [
    Case("emboss", _emboss),
    Case("fog", _fog, tolerance=0.01),
    Case("blur_region", _region, tolerance=0.01, outliers=0.001),
    Case("tilt_shift", _tilt_shift, BYTES, tolerance=0.01),
    Case("drop_shadow", _shadow, channels=(1,)),
    Case("deinterlace", lambda _: Pair("", gf.effects.deinterlace, _deinterlaced), margin=1),
    Case("blur_transition", _transition, tolerance=0.01, most_pixels=3e6),
]
