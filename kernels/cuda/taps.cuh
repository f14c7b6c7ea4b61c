// Weighted sums along a line of shared memory. Needs RUN, SKIP_ZEROS, GROUP (the taps held at once),
// IS_ONE_GROUP if every line has just that many, and HAS_ALIGNED_TAPS if each starts at a pack. With
// IS_ODD, each sum is of differences from its own reference. Taps lie TAP_STRIDE apart.
#ifndef IS_ODD
#define IS_ODD 0
#endif
#ifndef TAP_STRIDE
#define TAP_STRIDE 1
#endif

template <int TAPS, int STRIDE> DEVICE void add_taps(Value (&sums)[RUN], const Value* values,
                                                     const Value* __restrict__ weights, const Value* references) {
    Value held[TAPS];
    UNROLLED for (int k = 0; k < TAPS; ++k) held[k] =
        HAS_ALIGNED_TAPS && TAPS % PACK == 0 ? pack_at(weights + k / PACK * PACK)[k % PACK] : weights[k * TAP_STRIDE];
    UNROLLED for (int i = 0; i < RUN + TAPS - 1; ++i) {
        const Value value = values[i * STRIDE];
        UNROLLED for (int k = 0; k < TAPS; ++k) if (i - k >= 0 && i - k < RUN && !(SKIP_ZEROS && held[k] == 0))
            sums[i - k] += product(held[k], IS_ODD ? value - references[i - k] : value);
    }
}

// totals[r] += weights[k] * values[(r + k) * STRIDE] for k < count. Each load feeds several sums.
// A line has sums of its own, which keeps the rounding error of many within the stated accuracy.
template <int STRIDE> DEVICE void add_line(Value (&totals)[RUN], const Value* values, const Value* __restrict__ weights,
                                           int count, const Value* references = nullptr) {
    Value sums[RUN] = {};
    if constexpr (IS_ONE_GROUP) {
        add_taps<GROUP, STRIDE>(sums, values, weights, references);
    } else {
        int k = 0;
        ROLLED for (; k + GROUP <= count; k += GROUP)
            add_taps<GROUP, STRIDE>(sums, values + k * STRIDE, weights + k * TAP_STRIDE, references);
        ROLLED for (; GROUP > 4 && k + 4 <= count; k += 4)
            add_taps<4, STRIDE>(sums, values + k * STRIDE, weights + k * TAP_STRIDE, references);
        ROLLED for (; k < count; ++k) add_taps<1, STRIDE>(sums, values + k * STRIDE, weights + k * TAP_STRIDE, references);
    }
    UNROLLED for (int r = 0; r < RUN; ++r) totals[r] += sums[r];
}
