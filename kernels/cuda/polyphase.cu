// Resampling along two axes, by masks that repeat with a period. A thread makes one element from the few under its
// masks, which its neighbours find in the cache. Needs TAPS_Y and TAPS_X. Zero weights are no part of the window.

constexpr int UNROLLED_TAPS = 4;

// Output i weighs the inputs from i / period * step + starts[i % period] on, with the weights of phase i % period.
struct Phases {
    Divisor outputs, period;
    Index length, step;
};

// An array is outer axes, y, axes between, x, and inner axes.
struct Geometry {
    Phases y, x;
    Divisor between, inner;
    Index border;
};

extern "C" __global__ void __launch_bounds__(THREADS, 4)
    polyphase(SOURCE_PARAMETERS, TARGET_PARAMETERS, const Value* __restrict__ down, const Value* __restrict__ across,
              const Index* __restrict__ starts, Geometry geometry, Index count, Fill fill, Index first_block) {
    OPEN_SOURCE;
    OPEN_TARGET;
    const Index at = (first_block + blockIdx.x) * THREADS + threadIdx.x;
    if (at >= count) return;
    Index outer = at;
    const Index inner = geometry.inner.peel(outer);
    Index x = geometry.x.outputs.peel(outer);
    const Index between = geometry.between.peel(outer);
    Index y = geometry.y.outputs.peel(outer);

    const Index phase_y = geometry.y.period.peel(y), phase_x = geometry.x.period.peel(x);
    const Index top = y * geometry.y.step + starts[phase_y];
    const Index left = x * geometry.x.step + starts[geometry.y.period.value + phase_x];
    Value total = 0;
#pragma unroll UNROLLED_TAPS
    for (int i = 0; i < TAPS_Y; ++i) {
        const Index row = source_index(top + i, geometry.y.length, geometry.border);
        const Index line = (outer * geometry.y.length + row) * geometry.between.value + between;
        Value sum = 0;
#pragma unroll UNROLLED_TAPS
        for (int j = 0; j < TAPS_X; ++j) {
            const Index column = source_index(left + j, geometry.x.length, geometry.border);
            const bool is_outside = FILLS && (row | column) < 0;
            const Index element = (line * geometry.x.length + column) * geometry.inner.value + inner;
            const Value value = is_outside ? fill_value(fill) : to_value(in[is_outside ? 0 : element]);
            const Value weight = across[phase_x * TAPS_X + j];
            sum += weight * (weight == 0 ? Value(0) : value);
        }
        const Value weight = down[phase_y * TAPS_Y + i];
        total += weight * (weight == 0 ? Value(0) : sum);
    }
    out.take(at, from_value(total));
}
