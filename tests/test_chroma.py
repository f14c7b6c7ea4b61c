"""The conversion of video's planes on each engine, against the standards' arithmetic."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpufilt._files.video import chroma
from gpufilt._files.video.track import Colors
from tests.files import videos


@given(
    blocks=st.tuples(st.integers(1, 3), st.integers(1, 150)),
    steps=st.sampled_from([(1, 1), (2, 1), (1, 2), (2, 2)]),
    bits=st.sampled_from([8, 10, 16]),
    colors=st.builds(Colors, st.sampled_from([1, 2]), st.sampled_from(list(videos.MATRICES))),
    is_interlaced=st.booleans(),
)
def test_planes_become_rgb_and_come_back(gf, blocks, steps, bits, colors, is_interlaced):
    if gf.name.startswith("cuda"):
        pytest.skip("frames are converted on the host")
    fields, rng = 1 + is_interlaced, np.random.default_rng(blocks)
    shape = blocks[0] * steps[1] * fields, blocks[1] * steps[0]
    planes = [
        rng.integers(low << bits - 8, high << bits - 8, size).astype("u1" if bits == 8 else "u2")
        for low, high, size in [
            (70, 190, shape),
            *[(110, 146, (blocks[0] * fields, blocks[1]))] * 2,
        ]
    ]
    rgb, back = np.empty((*shape, 3), planes[0].dtype), list(map(np.empty_like, planes))
    chroma.convert(rgb, planes, steps, bits, colors, to_rgb=True, is_interlaced=is_interlaced)
    chroma.convert(rgb, back, steps, bits, colors, to_rgb=False, is_interlaced=is_interlaced)
    for field in range(fields):
        own = [plane[field::fields] for plane in planes]
        expected = videos.rgb(own, colors.colorspace, colors.color_range, bits)
        assert np.abs(rgb[field::fields] - expected * np.iinfo(rgb.dtype).max).max() < 0.53
    for result, plane in zip(back, planes, strict=True):
        assert np.abs(result.astype(int) - plane).max() <= (bits == 16)


@pytest.mark.parametrize("bits", [8, 10])
def test_odd_sides_and_colours_beyond_the_range_saturate(cpu, rng, bits):
    dtype, colors = "u1" if bits == 8 else "u2", Colors(videos.FULL)
    planes = [
        rng.integers(0, 2**bits, shape).astype(dtype) for shape in [(6, 38), (3, 19), (3, 19)]
    ]
    rgb, how = np.empty((5, 37, 3), dtype), {"is_interlaced": False}
    chroma.convert(rgb, [planes[0][:5, :37], *planes[1:]], (2, 2), bits, colors, to_rgb=True, **how)
    white = np.iinfo(dtype).max
    assert np.abs(rgb - videos.rgb(planes, 1, 2, bits)[:5, :37].clip(0, 1) * white).max() < 0.53
    blue = np.tile(np.array([0, 0, white], dtype), (6, 38, 1))
    chroma.convert(blue, planes, (2, 2), bits, colors, to_rgb=False, **how)
    assert np.unique(planes[1]).tolist() == [2**bits - 1]
