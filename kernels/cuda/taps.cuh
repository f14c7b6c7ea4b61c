// Weighted sums along a line of shared memory. Needs RUN and SKIP_ZEROS.

template <int TAPS>
DEVICE void add_taps(Value (&sums)[RUN], const Value* values, int stride, const Value* __restrict__ weights) {
    Value held[TAPS];
#pragma unroll
    for (int k = 0; k < TAPS; ++k) held[k] = weights[k];
#pragma unroll
    for (int i = 0; i < RUN + TAPS - 1; ++i) {
        const Value value = values[i * stride];
#pragma unroll
        for (int k = 0; k < TAPS; ++k)
            if (i - k >= 0 && i - k < RUN && !(SKIP_ZEROS && held[k] == 0)) sums[i - k] += held[k] * value;
    }
}

// sums[r] += weights[k] * values[(r + k) * stride] for k < count. Each load feeds several sums.
DEVICE void add_line(Value (&sums)[RUN], const Value* values, int stride, const Value* __restrict__ weights,
                     int count) {
    constexpr int GROUP = sizeof(Value) == 4 ? 8 : 4;
    int k = 0;
#pragma unroll 1
    for (; k + GROUP <= count; k += GROUP) add_taps<GROUP>(sums, values + k * stride, stride, weights + k);
#pragma unroll 1
    for (; k + 2 <= count; k += 2) add_taps<2>(sums, values + k * stride, stride, weights + k);
    if (k < count) add_taps<1>(sums, values + k * stride, stride, weights + k);
}
