import json
import os
import signal
import subprocess
import sys
import time
import types

import numpy as np
import pytest
import zarr
from scipy import ndimage

import gpufilt
from gpufilt import io
from gpufilt._base import caches
from gpufilt._calls.entry import CATALOGUE
from gpufilt._calls.samples import sample_arguments
from gpufilt._engines.chunked import sides
from gpufilt._engines.cpu import binding
from tests.processes import command
from tests.reference import assert_accurate, assert_same, noise


@pytest.fixture
def photos(tmp_path, rng):
    images = {
        "a.png": noise(rng, (20, 30, 3), "u1"),
        "b c.TIF": noise(rng, (20, 30), "u2"),
        "é/深.PNG": noise(rng, (9, 9), "u1"),
    }
    for name, image in images.items():
        (tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
        io.write(tmp_path / "in" / name, image)
    (tmp_path / "in/notes.txt").write_text("no image")
    return images


def listing(folder):
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file())


@pytest.mark.parametrize("device", ["cpu", "cuda"])
@pytest.mark.usefixtures("_without_fixed_point")
def test_the_main_job(cli, photos, tmp_path, request, device):
    if device == "cuda":
        request.getfixturevalue("simulator")()
    (tmp_path / "in/broken.png").write_bytes((tmp_path / "in/a.png").read_bytes()[:300])
    status, said = cli(f"run in -o out -f median:3 -f gaussian:2 --threads 2 --device {device}")
    assert status == 1
    assert "broken.png: it is truncated" in said
    assert "3 files done, 1 failed, 1 non-image file skipped" in said
    assert listing(tmp_path / "out") == sorted(photos)
    for name, image in photos.items():
        expected = ndimage.gaussian_filter(
            ndimage.median_filter(image, 3, axes=(0, 1)).astype(float), 2, axes=(0, 1)
        )
        assert_accurate(io.read(tmp_path / "out" / name).array, expected, image.max())


def test_every_public_image(cli, public_images, tmp_path):
    status, said = cli("run -o out -f median:3 -f gaussian:2", public_images)
    assert (status, len(listing(tmp_path / "out"))) == (0, 188), said
    for name in listing(tmp_path / "out"):
        before, after = io.read(public_images / name), io.read(tmp_path / "out" / name)
        assert (after.array.shape[:2], after.alpha, after.durations) == (
            before.array.shape[:2],
            before.alpha,
            before.durations,
        ), name
        assert before.array.dtype in (after.array.dtype, bool)


@pytest.mark.parametrize("extension", ["jpg", "png", "gif", "webp", "bmp", "pnm"])
def test_public_images_become_any_format(cli, public_images, extension):
    folders = [public_images / name for name in ("image-rs-misc", "tiff-libtiff-depth")]
    status, said = cli(
        f"run -o out -f sobel:1 --format {extension}",
        *folders,
        *(public_images / "pngsuite").glob("basn*"),
    )
    assert status == 0, said
    assert "clipped" not in said


@pytest.mark.parametrize("name", CATALOGUE)
def test_every_filter_is_listed_and_reachable(cli, photos, tmp_path, name):
    entry = CATALOGUE[name]
    values = {
        key: json.dumps(np.asarray(value).tolist())
        for key, value in sample_arguments(name, (0, 1)).items()
    }
    step = ":".join(
        [
            name,
            *["@in/a.png"] * (entry.images == 2),
            *(f"{k}={v}".replace(" ", "") for k, v in values.items()),
        ]
    )
    status, said = cli(
        f"run in/a.png -o out.png {'-f laplacian_pyramid:3' * (not entry.images)} -f {step}"
    )
    assert status == 0, said
    assert io.read(next(tmp_path.glob("out*.png"))).array.size
    assert f"\n{name}" in "\n" + cli("filters")[1]
    assert entry.function.__doc__.splitlines()[0] in cli("filters", name)[1]


def test_several_results_become_numbered_files_or_frames(cli, photos, tmp_path):
    assert cli("run in/a.png -o out/ -f gaussian_pyramid:3")[0] == 0
    assert [
        io.read(tmp_path / "out" / name).array.shape[0]
        for name in ("a_0.png", "a_1.png", "a_2.png")
    ] == [20, 10, 5]
    assert cli("run in/a.png -o out/ -f gaussian_pyramid:3")[0] == 2
    assert cli("run in/a.png -o fade.png -f blur_transition:@in/a.png:4")[0] == 0
    assert io.read("fade.png").array.shape == (4, 20, 30, 3)


def test_numbered_pages_replace_no_other_inputs_file(cli, rng):
    io.write("stack.tif", noise(rng, (2, 8, 9), "u1"))
    io.write("stack_1.png", np.full((8, 9), 7, "u1"))
    status, said = cli("run stack_1.png stack.tif -o out -f median:3 --format bmp --overwrite")
    assert (status, "belongs to another input" in said) == (1, True)
    assert (io.read("out/stack_1.bmp").array == 7).all()


def test_signed_results_get_one_stated_conversion(cli, tmp_path):
    for height in (255, 51):
        io.write(tmp_path / f"{height}.png", np.array([[0, 0, height, height, 0, 0]] * 3, "u1"))
    status, said = cli("run 255.png 51.png -o out -f sobel:1")
    assert (status, said.count("-1020 to 1020 become 0 to 255 (2 files)")) == (0, 1)
    assert io.read("out/255.png").array[1].tolist() == [128, 255, 255, 0, 0, 128]
    assert io.read("out/51.png").array[1].tolist() == [128, 153, 153, 102, 102, 128]
    assert "6 values clipped" in cli("run 51.png -o clipped.png -f sobel:1 --convert clip")[1]
    assert cli("run 51.png -o exact.tif -f sobel:1")[0] == 0
    assert io.read("exact.tif").array.min() == -204


def test_sixteen_bits_are_scaled_into_jpeg(cli):
    io.write("deep.png", np.full((16, 16), 257 * 100, "u2"))
    assert "0 to 65535 become 0 to 255" in cli("run deep.png -o a.jpg -f median:3")[1]
    assert (io.read("a.jpg").array == 100).all()


@pytest.mark.parametrize(
    ("option", "size"), [("", (1, 3, 3)), ("--pages volume", 3), ("--pages time", (3, 1, 1))]
)
def test_pages(cli, rng, option, size):
    pages = noise(rng, (3, 8, 9), "u2")
    io.write("stack.tif", pages)
    assert cli(f"run stack.tif -o out.tif -f median:3 {option}")[0] == 0
    assert_same(io.read("out.tif").array, ndimage.median_filter(pages, size))


def test_a_bare_array_must_say_where_its_colours_are(cli, rng):
    image = noise(rng, (8, 9, 3), "u1")
    np.save("a.npy", image)
    status, said = cli("run a.npy -o b.png -f median:3")
    assert (status, "--channel-axis" in said) == (1, True)
    assert cli("run a.npy -o b.png -f median:3 --channel-axis -1")[0] == 0
    assert_same(io.read("b.png").array, ndimage.median_filter(image, (3, 3, 1)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("in -o out -f gausian:2", "Did you mean 'gaussian'"),
        ("in -o out -f gaussian:2:mdoe=wrap", "Did you mean 'mode'"),
        ("in -o out -f gaussian:2:mode=warp", "Did you mean 'wrap'"),
        ("in -o out -f gaussian:-2", "sigma must be"),
        ("in -o out -f median", "size or footprint"),
        ("in -o out -f mosaic", "must follow"),
        ("in -o out -f median:3 --format pgn", "Did you mean"),
        ("in -o out -f median:3 --device cuda:99", "not available"),
        ("in -o out.png -f median:3", "one input file"),
        ("in/a.png -o out.xyz -f median:3", "no supported extension"),
        ("in -o in -f median:3", "--overwrite"),
        ("in/a.png other/a.png -o out -f median:3", "same output"),
        ("in/a.png in/a.tif -o out -f median:3 --format jpg", "same output"),
        ("in -o out", "required"),
    ],
)
def test_bad_usage_stops_before_any_work(cli, photos, tmp_path, arguments, message):
    before = {name: (tmp_path / name).read_bytes() for name in listing(tmp_path)}
    status, said = cli(f"run {arguments}")
    assert (status, message in said) == (2, True), said
    assert {name: (tmp_path / name).read_bytes() for name in listing(tmp_path)} == before


def test_overwriting_and_resuming(cli, photos, tmp_path):
    (tmp_path / "in/out").mkdir()
    (tmp_path / "in/out/a.png").write_bytes(b"precious")
    assert cli("run in -o in/out -f median:3")[0] == 2
    assert (
        "2 files done, 0 failed, 1 skipped as existing"
        in cli("run in -o in/out -f median:3 --skip-existing")[1]
    )
    assert (tmp_path / "in/out/a.png").read_bytes() == b"precious"
    assert cli("run in/a.png -o in/a.png -f median:3 --overwrite")[0] == 0
    assert_same(io.read("in/a.png").array, ndimage.median_filter(photos["a.png"], (3, 3, 1)))


def test_missing_and_oversized_inputs_fail_alone(cli, photos):
    status, said = cli("run in absent.png -o out -f median:3 --max-pixels 100")
    assert (
        status,
        said.count("limit of 100"),
        "absent.png" in said,
        "1 file done, 3 failed" in said,
    ) == (1, 2, True, True)


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_batch_leaves_only_whole_files(tmp_path, rng, how):
    (tmp_path / "in").mkdir()
    io.write(tmp_path / "in/0.png", noise(rng, (600, 600, 3), "u1"))
    for index in range(1, 300):
        os.link(tmp_path / "in/0.png", tmp_path / f"in/{index}.png")
    with subprocess.Popen(
        command("run", "in", "-o", "out", "-f", "gaussian:1"),
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(
            signal.SIGINT, signal.SIG_DFL
        ),  # A background job ignores it.
    ) as process:
        while process.poll() is None and not list(tmp_path.glob("out/*.png")):
            time.sleep(0.01)
        process.send_signal(how)
        assert b"Traceback" not in process.stderr.read()
    assert process.returncode == (-how if how == signal.SIGKILL else 130)
    finished = list(tmp_path.glob("out/*.png"))
    assert 0 < len(finished) < 300
    assert {io.read(path).array.shape for path in finished} == {(600, 600, 3)}
    assert how == signal.SIGKILL or not list(tmp_path.glob("out/.*"))


def test_a_disk_that_fills_up(photos, tmp_path):
    import resource

    np.save(tmp_path / "in/c.npy", np.zeros((20, 20), "f4"))
    done = subprocess.run(
        command("run", "in", "-o", "out", "-f", "median:1"),
        cwd=tmp_path,
        capture_output=True,
        check=False,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000)),
    )
    assert (done.returncode, done.stderr.count(b"failed:"), listing(tmp_path / "out")) == (
        1,
        3,
        ["é/深.PNG"],
    )


def test_a_terminal_gets_a_progress_bar(photos, tmp_path):
    import termios

    reader, writer = os.openpty()
    termios.tcsetwinsize(writer, (24, 80))
    subprocess.run(
        command("run", "in", "-o", "out", "-f", "median:3"), cwd=tmp_path, stderr=writer, check=True
    )
    assert b"0/3" in os.read(reader, 4096)
    os.close(reader), os.close(writer)


@pytest.fixture
def volume(tmp_path, rng):
    values = noise(rng, (10, 12, 14), "u2")
    zarr.create_array(
        tmp_path / "in.zarr", data=values, chunks=(4, 5, 14), attributes={"stain": "DAPI"}
    )
    return values


def test_zarr(cli, volume):
    assert cli("run in.zarr -o out.zarr -f median:3")[0] == 0
    result = zarr.open("out.zarr")
    assert (result.chunks, dict(result.attrs)) == ((4, 5, 14), {"stain": "DAPI"})
    assert_same(result[...], ndimage.median_filter(volume, 3))
    assert cli("run in.zarr -o out.zarr -f median:3")[0] == 2
    assert cli("run in.zarr -o in.zarr -f minimum:3:mode=wrap --pages batch --overwrite")[0] == 0
    assert cli("run in.zarr -o out.tif -f median:1")[0] == 0
    assert_same(io.read("out.tif").array, ndimage.minimum_filter(volume, (1, 3, 3), mode="wrap"))


@pytest.mark.parametrize("mode", ["mirror", "shrink", "frame", "valid", "wrap"])
@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_zarr_in_small_regions(cli, volume, monkeypatch, request, mode, device):
    if device == "cuda":
        request.getfixturevalue("simulator")()
    monkeypatch.setattr(sides, "STORE_REGION_BYTES", 1200)
    steps = [f"opening:2:mode={mode}", "median:size=3,2,3:mode=constant"]
    status, said = cli(f"run in.zarr -o out.zarr -f {' -f '.join(steps)} --device {device}")
    assert status == 0, said
    assert_same(zarr.open("out.zarr")[...], gpufilt.Pipeline(steps)(volume))


def test_a_cluster_of_two_processes(cli, photos, volume):
    from distributed import Client, LocalCluster

    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        status, said = cli(
            "run in in.zarr -o out -f median:3 --scheduler", cluster.scheduler_address
        )
        with Client(cluster) as client:
            assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    assert status == 0, said
    assert_same(zarr.open("out/in.zarr")[...], ndimage.median_filter(volume, 3))
    assert_same(io.read("out/a.png").array, ndimage.median_filter(photos["a.png"], (3, 3, 1)))


def test_info(cli, simulator):
    assert "instruction set" in cli("info")[1]
    simulator(devices=2)
    assert "cuda:1   simulated GPU" in cli("info")[1]


def test_demo(cli, photos):
    assert cli("demo")[0] == cli("demo -o own.png", "in/b c.TIF")[0] == 0
    assert io.read("gpufilt-demo.png").array.shape == io.read("own.png").array.shape
    assert cli("demo in/notes.txt")[0] == 1


def test_selftest_passes_and_can_fail(cli, monkeypatch):
    status, said = cli("selftest")
    assert (status, " 0 failed" in said) == (0, True)
    real = binding.kernel_for

    def opposite(node, op, tiling):
        return real(node, op._replace(maximum=True), tiling)

    monkeypatch.setattr(binding, "kernel_for", opposite)
    caches.clear_all()
    status, said = cli("selftest minimum")
    assert (status, "FAILED on cpu: minimum on uint8" in said) == (1, True)


def test_selftest_on_a_gpu(cli, simulator):
    simulator()
    status, said = cli("selftest minimum sobel")
    assert (status, "cuda:0: 7 passed, 0 failed" in said) == (0, True)


def test_bench_checks_and_times_every_contestant(cli, simulator, monkeypatch, tmp_path):
    cp = simulator()

    def on_host(name):
        return lambda x, *args, **options: cp.asarray(
            getattr(ndimage, name)(
                *(gpufilt.to_numpy(a) if isinstance(a, cp.ndarray) else a for a in (x, *args)),
                **options,
            )
        )

    right = types.SimpleNamespace(**{name: on_host(name) for name in gpufilt.ndimage.__all__})
    wrong = types.SimpleNamespace(
        gaussian=lambda x, *args, **options: x, median=lambda x, *args, **options: x
    )
    monkeypatch.setitem(sys.modules, "cupyx.scipy.ndimage", right)
    monkeypatch.setitem(sys.modules, "cucim.skimage.filters", wrong)
    status, said = cli("bench --size 32 --seconds 0.001 -o timings")
    rows = json.loads((tmp_path / "timings/bench.json").read_text())["rows"]
    assert (status, "no real timings" in said) == (0, True)
    assert {(row["device"], row["library"], bool(row["seconds"])) for row in rows} == {
        ("cpu", "gpufilt", True),
        ("cpu", "SciPy", True),
        ("cuda:0", "gpufilt", True),
        ("cuda:0", "gpufilt with transfers", True),
        ("cuda:0", "cupyx", True),
        ("cuda:0", "cuCIM", False),
    }
    bandwidths = {
        round(row["share_of_copy"] * row["seconds"] / (32 * 32 * 8), 15)
        for row in rows
        if row["device"] == "cuda:0" and row["seconds"]
    }
    assert (len(bandwidths), "of a copy" in said) == (1, True)
    assert listing(tmp_path / "timings") == ["bench.json", "bench.png", "bench.txt"]


@pytest.mark.parametrize(("word", "name"), [("blur", "gaussian"), ("denoise", "median")])
def test_an_everyday_word_leads_to_its_filter(cli, word, name):
    status, said = cli(f"run a.png -o b.png -f {word}")
    assert (status, name in said) == (2, True)
