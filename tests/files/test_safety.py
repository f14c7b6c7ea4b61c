"""Nothing but what was asked for is replaced, and nothing half made is left."""

import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
import zarr
from scipy import ndimage

from gpufilt import io
from tests.processes import command
from tests.reference import assert_same, noise


def contents(folder="."):
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


@pytest.fixture(params=[2, 3])
def group(request, run, rng):
    group, values = (
        zarr.open_group("g.zarr", mode="w", zarr_format=request.param),
        noise(rng, (9, 11), "u1"),
    )
    for name in ("0", "labels/cells"):
        group.create_array(name, shape=values.shape, dtype="u1")[:] = values
    axes = [{"name": name, "type": "space"} for name in "yx"]
    group.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": [{"path": "0"}]}]
    return values


@pytest.mark.parametrize("output", ["g.zarr/", "g.zarr/0"])
def test_only_the_one_array_is_replaced(run, group, output):
    before = (
        contents("g.zarr/labels"),
        sorted(Path("g.zarr").iterdir()),
        dict(zarr.open("g.zarr").attrs),
    )
    run(f"g.zarr/0 -o {output} -f median:3 --overwrite")
    assert_same(zarr.open("g.zarr")["0"][...], ndimage.median_filter(group, 3))
    assert (
        contents("g.zarr/labels"),
        sorted(Path("g.zarr").iterdir()),
        dict(zarr.open("g.zarr").attrs),
    ) == before


def test_a_new_member_has_its_groups_format(run, group):
    io.write("a.png", group)
    run("a.png -o g.zarr/ -f median:1")
    io.write("g.zarr/b", group)
    for name in "ab":
        assert_same(zarr.open_group("g.zarr")[name][...], group)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("g.zarr/0 -o g.zarr", "is a Zarr group"),
        ("g.zarr/0 -o g.zarr/labels", "is a Zarr group"),
        ("a.npy -o g.zarr", "is a Zarr group"),
        ("a.npy -o g.zarr/0/x.zarr", "among the chunks"),
        ("a.npy -o noted.zarr", "also holds notes.txt"),
        ("a.npy -o folder.zarr", "no Zarr store"),
        ("a.npy -o . --format png", "no plain file"),
        ("bare.zarr -o g.zarr", "also holds labels"),
        ("other/g.zarr g.zarr/0 -o .", "replace another input"),
    ],
)
def test_no_folder_that_holds_anything_else_is_replaced(cli, run, group, arguments, message):
    np.save("a.npy", group)
    for name in ("noted.zarr", "folder.zarr", "a.png"):
        io.write(name, group) if name == "noted.zarr" else Path(name).mkdir()
        Path(name, "notes.txt").write_text("precious")
    run("g.zarr -o other/ -f median:3")
    bare = zarr.open_group("bare.zarr", mode="w", attributes=dict(zarr.open("g.zarr").attrs))
    bare.create_array("0", shape=(4, 4), dtype="u1")
    before = contents()
    status, said = cli(f"run {arguments} -f median:3 --overwrite")
    assert (status in (1, 2), message in said) == (True, True), said
    assert contents() == before


def test_write_refuses_a_group(group):
    before = contents()
    with pytest.raises(FileExistsError, match="is a Zarr group"):
        io.write("g.zarr", group)
    assert contents() == before


def test_a_link_is_replaced_and_not_what_it_points_to(run, group):
    Path("link.zarr").symlink_to("g.zarr/0")
    before = contents("g.zarr")
    run("link.zarr -o link.zarr -f median:3 --overwrite")
    assert (contents("g.zarr"), sorted(map(str, Path().iterdir()))) == (
        before,
        ["g.zarr", "link.zarr"],
    )


def test_an_interrupt_between_the_renames_puts_the_old_store_back(group, monkeypatch):
    before, rename, calls = contents(), Path.rename, []

    def interrupted(self, target):
        calls.append(self)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return rename(self, target)

    monkeypatch.setattr(Path, "rename", interrupted)
    with pytest.raises(KeyboardInterrupt):
        io.write("g.zarr/0", group[::-1])
    assert contents() == before


@pytest.mark.parametrize(
    ("step", "how"), [("median:5", signal.SIGINT), ("median:5:mode=wrap", signal.SIGTERM)]
)
def test_a_zarr_job_that_is_interrupted_before_its_first_region_leaves_nothing(
    tmp_path, rng, step, how
):
    store = zarr.create_array(tmp_path / "a.zarr", shape=(1024, 1024), dtype="u1", chunks=(32, 32))
    store[:] = noise(rng, store.shape, "u1")
    with subprocess.Popen(
        command("run", "a.zarr", "-o", "b.zarr", "-f", step),
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while process.poll() is None and not list(tmp_path.glob(".*/*/c")):
            time.sleep(0.005)
        process.send_signal(how)
        said = process.stderr.read()
    assert (process.returncode, said.splitlines()[-1]) == (130, b"gpufilt: interrupted")
    assert b"Traceback" not in said
    assert [path.name for path in tmp_path.iterdir()] == ["a.zarr"]


def test_hidden_folders_are_skipped_unless_they_are_named(run):
    for name in ("in/a.png", "in/.thumbnails/a.png", "in/.git/deep/b.png"):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        io.write(name, np.ones((4, 4), "u1"))
    assert "1 file done, 0 failed, 2 hidden folders skipped" in run("in -o out -f median:3")
    assert list(contents("out")) == [Path("out/a.png")]
    assert "1 file done" in run("in/.thumbnails -o more -f median:3")


def test_a_job_that_cannot_name_all_of_its_files_names_none(cli):
    io.write("a.png", np.ones((8, 8), "u1"))
    Path("b_1.png").write_bytes(b"precious")
    before = contents()
    assert cli("run a.png -o b.png -f gaussian_pyramid:3")[0] == 1
    assert contents() == before
