"""`--scheduler`, on local clusters whose workers die."""

import os
import re
import subprocess
import sys
from pathlib import Path

import dask
import distributed
import numpy as np
import pytest
import zarr
from scipy import ndimage

from gpufilt import io
from tests.reference import assert_same, noise


@pytest.fixture(autouse=True)
def _patient_cluster():
    # By default a local cluster retires a worker that takes 15 s to start again.
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "10 minutes"}):
        yield


def local_cluster(workers, threads=1):
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=threads,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False},
    )


class Saboteur(distributed.WorkerPlugin):
    """Ends its worker on reading a file named poison, and once after a job has written all."""

    def __init__(self, marker):
        self.marker = marker

    def setup(self, worker):
        from gpufilt._files import storage

        load, stage = storage.load, storage.stage

        def deadly_load(path, *args, **options):
            if path.stem == "poison":
                os._exit(1)
            return load(path, *args, **options)

        def deadly_stage(area, path, *args):
            result = stage(area, path, *args)
            if path.stem == "2" and not self.marker.exists():
                self.marker.touch()
                os._exit(1)
            return result

        storage.load, storage.stage = deadly_load, deadly_stage


@pytest.fixture
def pictures(run, rng):
    Path("in").mkdir()
    pictures = noise(rng, (5, 9, 11), "u1")
    for index, picture in enumerate(pictures):
        io.write(f"in/{index}.png", picture)
    return pictures


def test_lost_workers_change_neither_the_files_nor_the_report(cli, run, pictures, tmp_path):
    calm = run("in -o calm -f sobel:0")
    with (
        local_cluster(1, 2) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        client.register_plugin(Saboteur(tmp_path / "died"))
        said = run("in -o in -f sobel:0 --overwrite --scheduler", cluster.scheduler_address)
    assert (tmp_path / "died").exists()
    assert re.sub(r".*has no workers.*\n| in [\d.]+ s", "", said) == re.sub(
        r" in [\d.]+ s", "", calm
    )
    assert {p.name: p.read_bytes() for p in Path("in").iterdir()} == {
        p.name: p.read_bytes() for p in Path("calm").iterdir()
    }


def test_a_file_that_kills_its_workers_fails_alone(cli, pictures, tmp_path):
    (tmp_path / "died").touch()
    io.write("poison.png", pictures[0])
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        local_cluster(1, 2) as cluster,
    ):
        with distributed.Client(cluster, set_as_default=False) as client:
            client.register_plugin(Saboteur(tmp_path / "died"))
        status, said = cli(
            "run poison.png in -o out -f median:3 --scheduler", cluster.scheduler_address
        )
    assert (
        status,
        "poison.png: it kills each worker" in said,
        "5 files done, 1 failed" in said,
    ) == (1, True, True)
    assert sorted(os.listdir("out")) == [f"{index}.png" for index in range(5)]
    assert_same(io.read("out/0.png").array, ndimage.median_filter(pictures[0], 3))


def test_a_cluster_without_workers_is_said(cli, pictures):
    with local_cluster(0) as cluster:
        status, said = cli(
            "run in -o out -f median:3 --wait-for-workers 1 --scheduler", cluster.scheduler_address
        )
    assert (status, said.count("has no workers"), Path("out").exists()) == (2, 2, False)


def test_losing_the_last_worker_fails_what_is_left_by_name(cli, pictures):
    zarr.create_array("in/z.zarr", shape=(4, 4), dtype="u1")[:] = np.eye(4)
    Path("in/1.png").rename("in/poison.png")
    with local_cluster(0) as cluster:
        address = cluster.scheduler_address
        worker = [
            "-m",
            "distributed.cli.dask_worker",
            address,
            "--no-nanny",
            "--no-dashboard",
            "--host",
            "127.0.0.1",
        ]
        with subprocess.Popen(
            [sys.executable, *worker, "--nthreads", "1"],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        ) as process:
            try:
                with distributed.Client(cluster, set_as_default=False) as client:
                    client.wait_for_workers(1, timeout=60)
                    client.register_plugin(Saboteur(Path("in").absolute()))
                status, said = cli(
                    "run in -o out -f median:3 --wait-for-workers 1 --scheduler", address
                )
            finally:
                process.kill()
    assert status == 1
    assert all(
        re.search(rf"{name}: the cluster at \S+ has no workers", said)
        for name in ("poison.png", "z.zarr")
    )
    assert not list(Path("out").glob(".*"))


def test_a_large_file_becomes_a_store_on_a_worker(run):
    np.lib.format.open_memmap("a.npy", "w+", "u2", (70, 700, 700))[:, 9, 9] = 7
    with local_cluster(1) as cluster:
        run(f"a.npy -o b.zarr -f maximum:3 --scheduler {cluster.scheduler_address}")
    assert_same(zarr.open_array("b.zarr")[60, 7:12, 9], np.array([0, 7, 7, 7, 0], "u2"))
