// Erosion or dilation by a structure with heights. The operand is padded, so that a tap is one offset
// for every pixel, and neighbouring threads read neighbouring elements. A thread makes RUN of them.

extern "C" __global__ void __launch_bounds__(THREADS, 8)
    non_flat(SOURCE_PARAMETERS, TARGET_PARAMETERS, const Index* __restrict__ offsets, const Value* __restrict__ lifts,
             Axes<DIMENSIONS> axes, Index count, int taps, Index first_block) {
    OPEN_SOURCE;
    OPEN_TARGET;
    const Index first = (first_block + blockIdx.x) * (THREADS * RUN) + threadIdx.x;
    Index corners[RUN];
    Value best[RUN];
    UNROLLED for (int r = 0; r < RUN; ++r) {
        corners[r] = axes.offset(lesser(first + r * THREADS, count - 1));
        best[r] = to_value(in[corners[r] + offsets[0]]) + lifts[0];
    }
#pragma unroll 2
    for (int tap = 1; tap < taps; ++tap) {
        const Index offset = offsets[tap];
        const Value lift = lifts[tap];
        UNROLLED for (int r = 0; r < RUN; ++r) {
            const Value value = to_value(in[corners[r] + offset]) + lift;
            best[r] = value != value ? value : join(best[r], value);
        }
    }
    UNROLLED for (int r = 0; r < RUN; ++r) if (first + r * THREADS < count)
        out.take(first + r * THREADS, from_value(best[r]));
}
