"""Jobs whose inputs change, whose outputs' names are taken, or that get a signal."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import tifffile
import zarr
from scipy import ndimage

import gpufilt as gf
from gpufilt._engines.chunked import sides
from gpufilt._files import pieces, staging
from gpufilt._files.staging import Staged
from gpufilt._files.stores.journal import Journal
from tests.processes import command
from tests.reference import assert_same, noise

JOB = "run a.zarr -o b.zarr -f maximum:3"


@pytest.fixture
def values(cli, rng, monkeypatch):
    monkeypatch.setattr(sides, "STORE_REGION_BYTES", 1)
    values = noise(rng, (64, 64), "u1") | 1
    zarr.create_array("a.zarr", data=values, chunks=(16, 16))
    return values


def upsetting(actions):
    """Does each action after so many blocks have been written."""
    count, write = 0, Journal.write

    def counted(*arguments):
        nonlocal count
        write(*arguments)
        count += 1
        actions.get(count, lambda: None)()

    return mock.patch.object(Journal, "write", counted)


def move_away():
    os.rename("a.zarr", "moved.zarr")


def write_anew():
    zarr.open_array("a.zarr")[:] = 200


def replace():
    zarr.create_array("a.zarr", data=np.full((64, 64), 200, "u1"), chunks=(16, 16), overwrite=True)


def lose_chunks():
    shutil.rmtree("a.zarr/c")


@pytest.mark.parametrize("upset", [move_away, write_anew, replace, lose_chunks])
def test_a_store_that_changes_fails_its_job_and_leaves_nothing_to_resume(cli, values, upset):
    with upsetting({3: upset}):
        status, said = cli(JOB)
    assert (status, "a.zarr changed or vanished" in said) == (1, True)
    assert {*os.listdir()} <= {"a.zarr", "moved.zarr"}


def test_a_store_that_is_away_for_a_while_is_never_read_as_fill_values(cli, values):
    with upsetting({3: move_away, 9: lambda: os.rename("moved.zarr", "a.zarr")}):
        assert cli(JOB)[0] == 1
    os.rename("moved.zarr", "a.zarr")
    lazy = gf.io.read("a.zarr").array
    move_away()
    with pytest.raises(ValueError, match="moved or replaced"):
        lazy.compute()


def test_a_store_that_is_swapped_for_a_look_alike_starts_afresh(cli, values):
    def interrupt():
        raise KeyboardInterrupt

    zarr.create_array("a.zarr", data=values, chunks=(16, 16), compressors=None, overwrite=True)
    with upsetting({5: interrupt}):
        assert cli(JOB)[0] == 130
    move_away()
    zarr.create_array("a.zarr", data=values[::-1], chunks=(16, 16), compressors=None)
    for path in Path("a.zarr").rglob("*"):
        shutil.copystat(Path("moved.zarr", *path.parts[1:]), path)
    assert cli(JOB)[0] == 0
    assert_same(zarr.load("b.zarr"), ndimage.maximum_filter(values[::-1], 3))


@pytest.mark.parametrize("shards", [None, (32, 32)])
def test_an_empty_file_in_a_store_is_damage(cli, values, shards):
    zarr.create_array("a.zarr", data=values, chunks=(16, 16), shards=shards, overwrite=True)
    os.truncate("a.zarr/c/1/1", 0)
    status, said = cli(JOB)
    assert (status, "c/1/1 is empty" in said) == (1, True)


def test_a_picture_that_changes_while_it_is_filtered_fails(cli):
    gf.io.write("a.png", np.eye(8, dtype="u1"))
    with pytest.warns(UserWarning, match="a.png changed"):
        gf.run("a.png", "b.png", [lambda x: gf.io.write("a.png", x[:4]) or x])
    assert os.listdir() == ["a.png"]


def test_a_large_files_damage_is_named_as_a_small_ones(cli, monkeypatch):
    monkeypatch.setattr(pieces, "DEFERRED_BYTES", 0)
    tifffile.imwrite("a.tif", np.ones((6, 50, 50), "u1"), compression="zlib")
    with tifffile.TiffFile("a.tif") as tiff, open("a.tif", "r+b") as file:
        file.seek(tiff.pages[3].dataoffsets[0])
        file.write(bytes(8))
    assert (
        "failed: cannot read a.tif: its data is damaged" in cli("run a.tif -o b.tif -f median:3")[1]
    )


def test_a_pipe_is_never_opened(run, cli):
    os.mkdir("in")
    os.mkfifo("in/pipe.png")
    os.mkfifo("in/pipe")
    gf.io.write("in/a.png", np.eye(8, dtype="u1"))
    assert "skipped in/pipe.png: it is a pipe" in run("in -o out -f median:3")
    assert cli("run in/pipe.png -o b.png -f median:3")[0] == 1


def test_another_inputs_output_is_no_first_page(run, cli):
    for name, pages in (("a_0.tif", ()), ("a.tif", ()), ("b_0.tif", ()), ("b.tif", (2,))):
        tifffile.imwrite(name, np.full((*pages, 8, 9), len(name), "u1"))
    options = "-o out --format bmp -f median:3"
    run(f"a_0.tif b_0.tif {options}")
    status, said = cli(f"run a.tif b.tif {options} --skip-existing")
    assert (status, "b_0.bmp exists already, and is no part of this result" in said) == (1, True)
    assert sorted(os.listdir("out")) == ["a.bmp", "a_0.bmp", "b_0.bmp"]


def test_pages_that_an_earlier_result_has_left_are_said(run):
    for pages in (6, 2):
        tifffile.imwrite("a.tif", np.ones((pages, 8, 9), "u1"))
        said = run("a.tif -o out --format bmp -f median:3 --overwrite")
        assert ("a_2.bmp to a_5.bmp" in said) == (pages == 2)
    assert "1 skipped as existing" in run("a.tif -o out --format bmp -f median:3 --skip-existing")


def test_one_batch_never_replaces_its_own_output(cli):
    """As it would where the case of letters does not count."""
    committer = staging.Committer(overwrite=True)
    for text in ("first", "second"):
        Path(text).write_text(text)
    committer.commit([Staged(Path("first"), Path("a.png"))], Path("in/a.png"))
    os.link("a.png", "A.png")
    with pytest.raises(FileExistsError, match=r"the output of in/a\.png"):
        committer.commit([Staged(Path("second"), Path("A.png"))], Path("in/A.png"))


def stopped(line, number, times):
    """The exit status, after signals that came while something was staged."""
    with subprocess.Popen(
        line, stderr=subprocess.PIPE, preexec_fn=lambda: signal.signal(number, signal.SIG_DFL)
    ) as process:
        while process.poll() is None and not list(Path().glob("out/.gpufilt*/.gpufilt*")):
            time.sleep(0.002)
        for _ in range(times):
            process.send_signal(number)
            time.sleep(0.001)
        assert b"Traceback" not in process.stderr.read()
    return process.returncode


@pytest.mark.parametrize(
    ("name", "times"),
    [("SIGHUP", 1), ("SIGQUIT", 1), ("SIGUSR1", 1), ("SIGINT", 30), ("SIGTERM", 30)],
)
def test_any_signal_cleans_up_however_often_it_comes(cli, name, times):
    for source in ("a.npy", "b.npy"):
        np.lib.format.open_memmap(source, "w+", "u2", (60, 700, 700))
    line = command("run", "a.npy", "b.npy", "-o", "out", "-f", "median:15")
    assert stopped(line, getattr(signal, name), times) == 130
    assert os.listdir("out") == []


def test_a_program_cleans_up_and_then_ends_as_the_signal_asks(cli):
    np.lib.format.open_memmap("a.npy", "w+", "u2", (60, 700, 700))
    start = f"import sys; sys.path.insert(0, {str(Path(gf.__file__).parents[1])!r}); import gpufilt"
    line = [sys.executable, "-c", f"{start}; gpufilt.run('a.npy', 'out/', 'median:15')"]
    assert stopped(line, signal.SIGTERM, 1) == -signal.SIGTERM
    assert os.listdir("out") == []
