import math
import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import gpufilt
from gpufilt import _threads
from gpufilt._calls.entry import CATALOGUE
from gpufilt._calls.samples import sample_call
from tests.processes import python
from tests.reference import noise


def test_eight_threads_get_the_single_threaded_results(gf, rng):
    image = gf.move(noise(rng, (400, 300) if gf.name.startswith("cpu") else (9, 11), "u1"))
    engine = gpufilt.engine_for(image)
    gpufilt.set_threads(3)

    def digest(name):
        with gpufilt.use_engine(engine):
            result = gf.back(sample_call(name, image, (0, 1)), image)
        return [part.tobytes() for part in result]

    expected = list(map(digest, CATALOGUE))
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(digest, [*CATALOGUE] * 2)) == expected * 2


def test_use_engine_is_local_to_its_thread_and_block():
    image, usual, seen = np.zeros(3), gpufilt.engine_for(np.zeros(3)), []
    with gpufilt.use_engine("portable"):
        thread = threading.Thread(target=lambda: seen.append(gpufilt.engine_for(image)))
        thread.start()
        thread.join()
        seen.append(gpufilt.engine_for(image))
    assert [*seen, gpufilt.engine_for(image)] == [usual, "portable", usual]


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_process_pools_work_after_the_parent_has_filtered(method):
    script = """
        import functools, multiprocessing, sys, threading, numpy as np, gpufilt
        image, blur = np.random.rand(600, 600), functools.partial(gpufilt.gaussian, sigma=2)
        expected = blur(image)
        # The fork then also lands while the pool is at work.
        threading.Thread(target=lambda: [blur(image) for _ in range(10**6)], daemon=True).start()
        with multiprocessing.get_context(sys.argv[1]).Pool(2) as pool:
            print(all((result == expected).all() for result in pool.map(blur, [image] * 4)))
    """
    assert python(script, method, GPUFILT_THREADS="4") == "True"


@pytest.mark.parametrize(
    "call",
    [
        "gaussian(image, 3000)",
        "median(image, 1001)",
        "mean(image, footprint=gpufilt.masks.disk(200))",
        "gaussian(image.ravel(), 100_000, order=1)",
        "gaussian_pyramid(image.ravel(), 2, sigma=100_000)",
    ],
)
def test_ctrl_c_interrupts_a_long_call(call):
    # Uninterrupted, each of these outlasts the time that the script is given.
    script = f"""
        import signal, threading, numpy as np, gpufilt
        signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
        image = np.random.rand(6000, 4000)
        threading.Timer(0.5, signal.raise_signal, [signal.SIGINT]).start()
        try:
            gpufilt.{call}
        except KeyboardInterrupt:
            print("interrupted", gpufilt.median([1, 9, 2], 3))
    """
    assert python(script, timeout=15, GPUFILT_THREADS="2") == "interrupted [1 2 2]"


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="this system has no CPU affinity")
def test_the_default_thread_count():
    script = "import os, gpufilt; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]); print(gpufilt.get_threads())"
    assert python(script, GPUFILT_THREADS="") == "1"
    assert python(script, GPUFILT_THREADS="5") == "5"
    assert "GPUFILT_THREADS must be" in python(script, GPUFILT_THREADS="many", fails=True)


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        (
            "0::/a/b",
            {"a/b/cpu.max": "max 100000", "a/cpu.max": "150000 100000", "cpu.max": "400000 100000"},
            1.5,
        ),
        ("0::/", {"cpu.max": "max 100000"}, math.inf),
        (
            "3:cpu,cpuacct:/docker/x",
            {
                "cpu,cpuacct/cpu.cfs_quota_us": "50000\n",
                "cpu,cpuacct/cpu.cfs_period_us": "100000\n",
            },
            0.5,
        ),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, math.inf),
    ],
)
def test_container_quotas(tmp_path, monkeypatch, membership, files, expected):
    for name, text in [
        ("proc/self/cgroup", membership),
        *((f"sys/fs/cgroup/{k}", v) for k, v in files.items()),
    ]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert _threads.container_quota(tmp_path) == expected
    monkeypatch.delenv("GPUFILT_THREADS", raising=False)
    monkeypatch.setattr(_threads, "container_quota", lambda: 0.5)
    assert gpufilt.get_threads() == 1


@pytest.mark.skipif(sys.platform != "linux", reason="ru_maxrss has other units elsewhere")
def test_a_hundred_thousand_calls_do_not_grow_memory():
    script = """
        import resource, numpy as np, gpufilt
        def calls(first, last):
            for i in range(first, last):
                n = i // 8  # A call is planned once, found in the cache once, and then has a shortcut.
                image = np.ones((4 + n % 29, 4 + n % 31), "f4")
                if i % 50: gpufilt.gaussian(image, 0.5 + n * 3e-5, mode="constant", cval=n)
                else: gpufilt.percentile(image, i % 97, (1 + i % 7, 1 + i % 3))
            return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        print(-calls(0, 10_000) + calls(10_000, 100_000))
    """
    assert int(python(script, timeout=300)) < 4096
