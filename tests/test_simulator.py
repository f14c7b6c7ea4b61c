"""The simulator catches each kind of broken kernel and misuse."""

import numpy as np
import pytest

from tests.cudasim import SimulatorError, array, kernel

REVERSE = """
extern __shared__ int tile[];
extern "C" __global__ void reverse(const int* in, int* out, int n) {
    const int i = threadIdx.x;
    tile[i] = in[i];
    __syncthreads();
    out[i] = tile[n - 1 - i];
}
"""


def reverse(cp, code=REVERSE, grid=(1,), block=(64,), shared=256, n=None, values=None):
    values, out = cp.arange(64, dtype="i4") if values is None else values, cp.empty(64, "i4")
    cp.RawKernel(code, "reverse")(
        grid, block, (values, out, np.int32(64) if n is None else n), shared_mem=shared
    )
    return out.get().tolist()


@pytest.mark.parametrize("order", kernel.ORDERS)
def test_a_sound_kernel_runs_in_any_order_and_is_logged(simulator, order):
    cp = simulator(order=order, count_traffic=True)
    static = REVERSE.replace("extern __shared__ int tile[];", "").replace(
        "const int i", "__shared__ int tile[64]; const int i"
    )
    assert reverse(cp) == reverse(cp, static, shared=0) == list(range(63, -1, -1))
    launch = cp.launch_log[0]
    assert (launch.name, launch.bytes_read, launch.bytes_written) == ("reverse", 256, 256)


@pytest.mark.parametrize("order", kernel.ORDERS)
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("in[i]", "in[i + 1]", "out-of-bounds access: a read"),
        ("out[i]", "out[i - 1]", "out-of-bounds access: a write"),
        ("n - 1 - i", "n - i", "out-of-bounds access: a read"),
        ("in[i]", "*(const int*)((const char*)in + i)", "misaligned access"),
        ("__syncthreads();", "", "missing barrier"),
        ("__syncthreads();", "__syncwarp();", "missing barrier"),
        ("n - 1 - i];", "n - 1 - i]; tile[i] = 0;", "missing barrier"),
        ("__syncthreads();", "if (i < 40) __syncthreads(); else return;", "divergent barrier"),
        (
            "__syncthreads();",
            "if (i % 2) __syncthreads(); else __syncthreads();",
            "divergent barrier",
        ),
        ("__syncthreads();", "if (i != 7) __syncwarp(); __syncthreads();", "divergent barrier"),
    ],
)
def test_broken_kernels_are_caught(simulator, order, old, new, message):
    cp = simulator(order=order)
    with pytest.raises(SimulatorError, match=message):
        reverse(cp, REVERSE.replace(old, new))
    assert reverse(cp)[0] == 63


def test_the_order_of_threads_exposes_a_race_in_global_memory(simulator):
    racy = REVERSE.replace("out[i] = tile[n - 1 - i];", "out[0] = i;")
    assert len({reverse(simulator(order=order), racy)[0] for order in kernel.ORDERS}) == 3


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        ({"n": 64}, "4-byte integer, not a 8-byte integer"),
        ({"n": np.float32(64)}, "not a 4-byte float"),
        ({"code": REVERSE.replace("int n)", "int n, int more)")}, "takes 4 arguments"),
        ({"grid": (0,)}, "grid"),
        ({"grid": (1, 65536)}, "grid"),
        ({"block": (64, 32)}, "too many threads"),
        ({"shared": 49153}, "max_dynamic_shared_size_bytes"),
    ],
)
def test_bad_launches_are_refused(simulator, misuse, message):
    with pytest.raises(SimulatorError, match=message):
        reverse(simulator(), **misuse)


def test_arrays_are_strict(simulator):
    cp = simulator(devices=2)
    values = cp.arange(128, dtype="i4")
    with pytest.raises(SimulatorError, match="contiguous"):
        reverse(cp, values=values[::2])
    with cp.cuda.Device(1), pytest.raises(SimulatorError, match="device 1 is current"):
        reverse(cp, values=values)
    with pytest.raises(TypeError, match="Implicit conversion"):
        np.asarray(values)
    with pytest.raises(TypeError, match="host arrays"):
        values + np.arange(128)
    assert (cp.empty(4, "u1").get() == array.POISON).all()
    assert reverse(cp, REVERSE.replace("tile[i] = in[i];", ""))[0] == np.full(
        4, array.POISON, "u1"
    ).view("i4")


def test_streams_must_be_waited_for(simulator):
    cp, host = simulator(), array.empty_pinned(3, "i8")
    with cp.cuda.Stream(non_blocking=True) as stream:
        values = cp.arange(3)
        values.get(out=host, blocking=False)
    assert host.tolist() != [0, 1, 2]
    with pytest.raises(SimulatorError, match="without waiting"):
        values + 1
    stream.synchronize()
    assert host.tolist() == (values + 0).get().tolist() == [0, 1, 2]
    values.set(host, stream)
    host[0] = 9
    with pytest.raises(SimulatorError, match="changed before its upload"):
        stream.synchronize()
