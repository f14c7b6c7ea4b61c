// The bilateral filter as its direct sum, on a padded operand. A thread makes one pixel, and sums
// differences from it, so that a flat region stays as it is.
//
// Needs COLORS, GUIDES and IS_WEIGHTED, as `gpufilt._graph.primitives.Bilateral` has them.

constexpr int CHANNELS = COLORS + GUIDES + IS_WEIGHTED, COMPARED = GUIDES ? COLORS : 0;
constexpr int TAPS_IN_FLIGHT = CHANNELS == 1 ? 4 : CHANNELS <= 4 ? 2 : 1;

// Weights are powers of 2.
DEVICE float weight_of(float exponent) {
#ifdef __CUDA_ARCH__
    asm("ex2.approx.ftz.f32 %0, %0;" : "+f"(exponent));
    return exponent;
#else
    return expf(exponent * 0.6931472f);
#endif
}
DEVICE double weight_of(double exponent) { return exp(exponent * 0.6931471805599453); }

extern "C" __global__ void __launch_bounds__(THREADS)
    bilateral(SOURCE_PARAMETERS, TARGET_PARAMETERS, const Index* __restrict__ offsets,
              const Value* __restrict__ exponents, Axes<DIMENSIONS> axes, Index count, int taps, Index centre,
              Value steepness, Value least, Index first_block) {
    OPEN_SOURCE;
    OPEN_TARGET;
    const Index pixel = (first_block + blockIdx.x) * THREADS + threadIdx.x;
    if (pixel >= count) return;
    const Index corner = axes.offset(pixel);
    Value own[COLORS + GUIDES], totals[COLORS] = {}, weights = 0;
    UNROLLED for (int c = 0; c < COLORS + GUIDES; ++c) own[c] = to_value(in[corner + centre + c]);
#pragma unroll TAPS_IN_FLIGHT
    for (int tap = 0; tap < taps; ++tap) {
        const Index at = corner + offsets[tap];
        Value steps[COLORS + GUIDES], square = 0;
        UNROLLED for (int c = 0; c < COLORS + GUIDES; ++c) {
            steps[c] = to_value(in[at + c]) - own[c];
            if (c >= COMPARED) square += steps[c] * steps[c];
        }
        Value weight = weight_of(greater(exponents[tap] - square * steepness, least));
        if (IS_WEIGHTED) weight *= to_value(in[at + CHANNELS - 1]);
        weights += weight;
        UNROLLED for (int c = 0; c < COLORS; ++c) totals[c] += weight * steps[c];
    }
    UNROLLED for (int c = 0; c < CHANNELS; ++c) out.take(
        pixel * CHANNELS + c, from_value(c < COLORS ? own[c % COLORS] + totals[c % COLORS] / weights : Value(0)));
}
