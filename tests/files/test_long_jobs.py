"""Progress within one file, and Zarr jobs that go on where they stopped."""

import contextlib
import os
import pty
import re
import signal
import subprocess
import termios
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import tifffile
import zarr
from scipy import ndimage

from gpufilt._base import progress
from gpufilt._engines.chunked import sides
from gpufilt._files import pieces
from gpufilt._files.stores.journal import Journal
from gpufilt._jobs import batch
from tests.files import videos
from tests.processes import command
from tests.reference import assert_same, noise

JOB = "run a.zarr -o b.zarr -f median:3"
REGIONS = 16


@pytest.fixture
def values(cli, rng, monkeypatch):
    monkeypatch.setattr(sides, "STORE_REGION_BYTES", 16 * 16)
    store = zarr.create_array("a.zarr", shape=(64, 64), dtype="u1", chunks=(16, 16))
    store[:] = noise(rng, store.shape, "u1")
    return store[:]


@contextlib.contextmanager
def counting_blocks(stop_at=None, error=KeyboardInterrupt):
    written, write = [], Journal.write

    def counted(*arguments):
        if len(written) == stop_at:
            raise error
        written.append(write(*arguments))

    with mock.patch.object(Journal, "write", counted):
        yield written


@pytest.mark.parametrize(("error", "status"), [(KeyboardInterrupt, 130), (OSError("full"), 1)])
def test_a_zarr_job_goes_on_where_it_stopped(cli, values, error, status):
    with counting_blocks(5, error):
        found, said = cli(JOB)
    assert (found, "the same command goes on" in said) == (status, True)
    assert not Path("b.zarr").exists()
    with counting_blocks() as written:
        assert cli(JOB)[0] == 0
    assert len(written) == REGIONS - 5
    assert_same(zarr.load("b.zarr"), ndimage.median_filter(values, 3))
    assert sorted(os.listdir()) == ["a.zarr", "b.zarr"]


@pytest.mark.parametrize("change", ["input", "step", "lost chunk", "damaged chunk"])
def test_work_that_no_longer_holds_is_done_again(cli, values, change):
    with counting_blocks(5):
        cli(JOB)
    size, chunk = 3, next(Path().glob(".gpufilt*/*/c/*/*"))
    if change == "input":
        zarr.open_array("a.zarr")[:] = values = values[::-1]
    elif change == "step":
        size = 5
    else:
        chunk.unlink() if change == "lost chunk" else chunk.write_bytes(b"half")
    with counting_blocks() as written:
        assert cli(f"{JOB[:-1]}{size}")[0] == 0
    assert len(written) == (REGIONS - 4 if "chunk" in change else REGIONS)
    assert_same(zarr.load("b.zarr"), ndimage.median_filter(values, size))


@pytest.mark.parametrize("stop_at", [5, REGIONS])
def test_an_ome_zarr_job_goes_on_with_its_levels(cli, values, stop_at):
    group = zarr.open_group("in.zarr", mode="w", zarr_format=2)
    for name, level in enumerate([values, values[::2, ::2]]):
        group.create_array(str(name), shape=level.shape, dtype="u1", chunks=(16, 16))[:] = level
    axes, levels = [{"name": n, "type": "space"} for n in "yx"], [{"path": "0"}, {"path": "1"}]
    group.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": levels}]
    with counting_blocks() as in_all:
        assert cli("run in.zarr -o whole.zarr -f median:3")[0] == 0
    with counting_blocks(stop_at):
        assert cli("run in.zarr -o out.zarr -f median:3")[0] == 130
    with counting_blocks() as written:
        assert cli("run in.zarr -o out.zarr -f median:3")[0] == 0
    assert len(written) == len(in_all) - stop_at
    assert_same(zarr.load("out.zarr/0"), ndimage.median_filter(values, 3))
    assert_same(zarr.load("out.zarr/1"), zarr.load("whole.zarr/1"))


def test_a_killed_job_goes_on_too(cli, values):
    small = "import gpufilt._engines.chunked.sides as s; s.STORE_REGION_BYTES = 256; import gpufilt.__main__"
    arguments = [part.replace("import gpufilt.__main__", small) for part in command(*JOB.split())]
    with subprocess.Popen(arguments) as process:
        while process.poll() is None and len(list(Path().glob(".*/*.done/*"))) < 3:
            time.sleep(0.001)
        process.send_signal(signal.SIGKILL)
    with counting_blocks() as written:
        assert cli(JOB)[0] == 0
    assert len(written) <= REGIONS - 2
    assert_same(zarr.load("b.zarr"), ndimage.median_filter(values, 3))
    assert sorted(os.listdir()) == ["a.zarr", "b.zarr"]


@pytest.mark.parametrize("name", ["a.zarr", "a.tif", "a.mp4", "a.mp4 --pages time"])
def test_the_share_that_is_done_rises_within_one_file(run, values, rng, monkeypatch, name):
    for module, setting in ((pieces, "DEFERRED_BYTES"), (batch, "_GROUP_BYTES")):
        monkeypatch.setattr(module, setting, 0)
    monkeypatch.setattr(sides, "REGION_BYTES", 1 << 17)
    tifffile.imwrite("a.tif", noise(rng, (64, 100, 100), "u2"))
    videos.write("a.mp4", videos.scenes(rng, 60))
    shares, check, write = [], progress.check, Journal.write

    def looking(function):
        def looked(*arguments):
            if current := progress._current.get():
                shares.append(current[0].done())
            function(*arguments)

        return looked

    monkeypatch.setattr(progress, "check", looking(check))
    monkeypatch.setattr(Journal, "write", looking(write))
    run(f"{name} -o out/ -f median:3")
    assert shares == sorted(shares)
    assert len(set(shares)) > 8
    assert shares[-1] > 0.7


def test_a_terminal_shows_it(cli, rng):
    np.save("a.npy", noise(rng, (30, 100, 100), "u1"))
    slow = (
        "import time; from gpufilt._engines.chunked import sides, streamed as s; "
        "import gpufilt._files.pieces as p; p.DEFERRED_BYTES = 0; sides.REGION_BYTES = 60_000; "
        "r = s._Sweep._region; s._Sweep._region = lambda *a: time.sleep(0.15) or r(*a); "
        "import gpufilt.__main__"
    )
    line = command("run", "a.npy", "-o", "b.npy", "-f", "median:3", "--pages", "batch")
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    arguments = [part.replace("import gpufilt.__main__", slow) for part in line]
    subprocess.run(arguments, stderr=theirs, check=True)
    shown = set(map(int, re.findall(rb"(\d+)%", os.read(ours, 1 << 16))))
    for descriptor in (ours, theirs):
        os.close(descriptor)
    assert len(shown - {0, 100}) >= 3
