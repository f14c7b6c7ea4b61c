"""Fusing changes no result: random graphs on each engine, against one call after another."""

import os

import dask
import dask.array as da
import numpy as np
import pytest

import gpufilt
from gpufilt._base import symbols
from gpufilt._engines.cpu import passes, streaming, tiles
from gpufilt._engines.cpu.lowering import row_axis
from gpufilt._engines.cuda import fusion
from tests.graphs import random_case

SEEDS = int(os.environ.get("GPUFILT_TEST_EXAMPLES", "40"))


def check(seed, move, steps=8, **kind):
    function, arrays = random_case(seed, steps, **kind)
    with gpufilt.use_engine("portable"):
        expected = function(*arrays)
    results = gpufilt.fuse(function)(*map(move, arrays))
    for result, wanted in zip(map(gpufilt.to_numpy, results), expected, strict=True):
        assert (result.dtype, result.shape) == (wanted.dtype, wanted.shape), seed
        np.testing.assert_allclose(result, wanted, rtol=0, atol=1e-4, err_msg=f"seed {seed}")


@pytest.fixture
def small_tiles(monkeypatch, rng):
    def tiling(shape, stages, stored, leaves):
        row, shape = row_axis(shape), symbols.pinned(shape)
        tile = [
            n if a > row else int(rng.integers(n // 8 + 1, n // 2 + 2)) for a, n in enumerate(shape)
        ]
        return tuple(map(min, tile, shape)) or (1,), rng.random() < 0.7, 0, ()

    monkeypatch.setattr(tiles, "tiling", tiling)
    monkeypatch.setattr(streaming, "tiling", lambda *_: None)


@pytest.mark.parametrize("redundancy", [0, 1e9], ids=["every stencil stored", "none stored"])
def test_on_the_cpu_in_small_tiles(cpu, small_tiles, monkeypatch, redundancy):
    monkeypatch.setattr(passes, "_MOST_REDUNDANCY", redundancy)
    gpufilt.set_threads(3)
    for seed in range(2 * SEEDS if redundancy else SEEDS // 2):
        check(seed, np.asarray)


def test_on_the_cpu_in_the_tiles_that_it_chooses(cpu, monkeypatch):
    monkeypatch.setattr(tiles, "_SIDE_BY_SIDE", ((2000, 1.0),))
    monkeypatch.setattr(tiles, "_ONE_AT_A_TIME", (8000, 1.4))
    for seed in range(1000, 1000 + SEEDS // 2):
        check(seed, np.asarray)


def test_on_the_cpu_with_rows_streamed(cpu, narrow_strips):
    streamed = 0
    for seed in range(3000, 3000 + SEEDS):
        gpufilt.set_threads(1 + seed % 3)
        check(seed, np.asarray, steps=5, is_planar=True)
        function, arrays = random_case(seed, 5, is_planar=True)
        streamed += "rows streamed" in gpufilt.explain(function, *arrays)
    assert streamed > SEEDS // 3


def test_node_by_node():
    with gpufilt.use_engine("portable"):
        for seed in range(SEEDS // 2):
            check(seed, np.asarray)


@pytest.mark.parametrize("largest", [fusion._LARGEST_STORE, 12])
def test_on_a_gpu(cuda, monkeypatch, largest):
    monkeypatch.setattr(fusion, "_LARGEST_STORE", largest)
    for seed in range(largest, largest + SEEDS // 8):
        check(seed, cuda.move, steps=6)


def test_in_chunks(rng):
    def chunked(array):
        return da.from_array(array, [int(rng.integers(n // 4 + 1, n + 1)) for n in array.shape])

    with dask.config.set(scheduler="synchronous"):
        for seed in range(2000, 2000 + SEEDS // 2):
            check(seed, chunked)
