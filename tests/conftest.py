import contextlib
import os
from pathlib import Path

import hypothesis
import numpy as np
import pytest

import gpufilt
from gpufilt._base import caches
from gpufilt._cli.main import main
from gpufilt._engines.cpu import arithmetic, streaming
from tests.engines import ENGINES, running_on

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("GPUFILT_TEST_EXAMPLES", "40")),
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(params=ENGINES)
def gf(request):
    """gpufilt on each engine in turn. Its filters take and give NumPy arrays."""
    with running_on(request.param) as library:
        yield library


@pytest.fixture(params=[name for name in ENGINES if name.startswith("cpu")])
def cpu(request):
    """`gf`, for the cpu engine's instruction sets alone."""
    with running_on(request.param) as library:
        yield library


@pytest.fixture(params=[name for name in ENGINES if name.startswith("cuda")])
def cuda(request):
    """`gf`, for the simulator and for a real GPU if there is one."""
    with running_on(request.param) as library:
        yield library


@pytest.fixture
def _without_fixed_point(monkeypatch):
    """For tests that hold a blur of bytes to float32's rounding. Fixed point has tests of its own."""
    monkeypatch.setattr(arithmetic, "may_use_fixed_point", lambda *_: False)


@pytest.fixture
def simulator():
    """Starts simulated machines, which last until the test ends."""
    if "cuda-simulated" not in ENGINES:
        pytest.skip("the simulator is not among the engines under test")
    from tests.cudasim import simulated_cupy

    with contextlib.ExitStack() as stack:
        yield lambda **settings: stack.enter_context(simulated_cupy(**settings))


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command line in an empty folder, and gives its status and all that it printed."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        try:
            status = main([*line.split(), *map(str, more)])
        except SystemExit as stop:
            status = stop.code
        return status, "".join(capsys.readouterr())

    return run


@pytest.fixture
def rng():
    return np.random.default_rng(2026)


@pytest.fixture(scope="session")
def photograph():
    from skimage import data

    return data.camera()


@pytest.fixture(scope="session")
def public_images():
    folder = os.environ.get("GPUFILT_TEST_IMAGES")
    if not folder:
        pytest.skip("GPUFILT_TEST_IMAGES names no folder of public test images")
    return Path(folder)


@pytest.fixture(autouse=True)
def _clean_slate():
    yield
    gpufilt.set_threads(None)
    caches.clear_all()


@pytest.fixture
def narrow_strips(monkeypatch):
    """So that small images are streamed in several strips."""
    monkeypatch.setattr(streaming, "_FEWEST_ROWS", 16)
    monkeypatch.setattr(streaming, "_SHORTEST_ROW", 96)
    monkeypatch.setattr(streaming, "_strip", lambda values: 64)
