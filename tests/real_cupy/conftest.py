"""These run on the installed CuPy, with tests/hostgpu for a GPU: `make test-cupy`."""

import pytest

from tests import hostgpu
from tests.engines import ENGINES


@pytest.fixture
def cp():
    assert ENGINES == ["cuda-interpreted"], "run these with `make test-cupy`"
    return hostgpu.install(devices=2)
