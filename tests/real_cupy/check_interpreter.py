"""The interpreter computes what CUDA defines, counts what runs, and refuses what a GPU would."""

import numpy as np
import pytest
from scipy import ndimage

from tests import hostgpu
from tests.reference import assert_same, noise


def run(cp, body, values, threads=64, shared=0):
    code = f"""extern __shared__ int tile[];
    extern "C" __global__ void probe(const int* in, int* out) {{ const int i = threadIdx.x; {body} }}"""
    out = cp.zeros(threads, "i4")
    arguments = cp.asarray(values, "i4"), out
    with hostgpu.counting() as work:
        cp.RawKernel(code, "probe")((1,), (threads,), arguments, shared_mem=shared)
    return out.get(), work


def test_cupys_own_kernels_agree_with_numpy(cp, rng):
    from cupyx.scipy import ndimage as theirs

    image = noise(rng, (9, 33), "f4")
    resident = cp.asarray(image)
    np.testing.assert_allclose(cp.sin(resident * 1e4).get(), np.sin(image * 1e4), atol=1e-6)
    np.testing.assert_allclose(resident.sum(1, "f8").get(), image.sum(1, "f8"))
    assert_same(resident.astype("f2").get(), image.astype("f2"))
    assert_same(theirs.median_filter(resident, 3).get(), ndimage.median_filter(image, 3))


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("out[i] = __shfl_up_sync(~0u, in[i], 3);", lambda i: i if i % 32 < 3 else i - 3),
        ("out[i] = __shfl_xor_sync(~0u, in[i], 5);", lambda i: i ^ 5),
        ("out[i] = __ballot_sync(~0u, in[i] % 16 == 1);", lambda i: 0x20002),
        ("out[i] = __syncthreads_count(in[i] % 3 == 0);", lambda i: 22),
        ("tile[i] = in[i]; __syncthreads(); out[i] = tile[63 - i];", lambda i: 63 - i),
        ("atomicAdd(out + in[i] % 2, i);", lambda i: [992, 1024, 0][min(i, 2)]),
        ("for (int k = in[i]; k > 0; k /= 2) out[i] += 1;", int.bit_length),
        ("out[i] = __float2int_rn(in[i] * 0.5f);", lambda i: round(i / 2)),
        ("out[i] = __float_as_int(__int_as_float(in[i]) + __int_as_float(in[1]));", lambda i: 0),
    ],
)
def test_lanes_barriers_rounding_and_flushing(cp, body, expected):
    assert run(cp, body, range(64), shared=256)[0].tolist() == list(map(expected, range(64)))


def test_instructions_float64_and_sectors_are_counted(cp):
    loop = '_Pragma("unroll 1") for (int k = 0; k < in[8 * i]; ++k) x = sqrt(x); out[i] = x;'
    few, more = (
        run(cp, f"double x = i; {loop}", [turns] * 512)[1].launches[0] for turns in (1, 11)
    )
    assert more.float64_instructions - few.float64_instructions == 10 * 64
    assert (
        more.instructions - few.instructions == 10 * 64 * 4
    )  # The root, a step, a test and a jump.
    assert (few.blocks, few.threads, few.bytes) == (1, 64, 64 * 32 + 64 * 4)


def test_waits_and_memory_are_counted(cp):
    with hostgpu.counting() as work:
        for _ in range(3):
            cp.empty(1 << 20, "u1").get()
    assert (work.waits, work.peak_bytes) == (3, 1 << 20)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("out[i] = in[i + (1 << 29)];", "outside device memory"),
        ("tile[in[i]] = 1; __syncthreads(); out[i] = tile[0];", "outside shared memory"),
        ("out[i] = ((const int4*)(in + 1))[0].x + ((const int4*)(in + 1))[0].y;", "misaligned"),
    ],
)
def test_faults(cp, body, message):
    with pytest.raises(cp.cuda.driver.CUDADriverError, match=message):
        run(cp, body, range(64), shared=128)
