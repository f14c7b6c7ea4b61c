// The minimum and the maximum over some axes. A block takes one of `parts` shares of one result's
// values, and a second launch joins the parts. Needs KEPT and REDUCED, the numbers of axes of each
// kind; WIDE, the neighbours that one load takes; and FINITE, if only finite values count.

struct Reduction {
    Axes<KEPT> kept;
    Axes<REDUCED> reduced;
    Divisor parts;
    Index count;
};

// With several parts, `least` and `most` are one array, which takes the two results side by side.
extern "C" __global__ void __launch_bounds__(THREADS, 8) reduce(SOURCE_PARAMETERS, Out* least, Out* most, Reduction g) {
    OPEN_SOURCE;
    const int thread = threadIdx.x;
    Index result = blockIdx.x;
    const Index part = g.parts.peel(result), start = g.kept.offset(result), step = g.parts.value * THREADS * WIDE;
    Value low = FINITE ? to_value(IN_INFINITY) : ~Value(0), high = FINITE ? to_value(IN_INFINITY | top_bit<In>()) : 0;
    ROLLED for (Index i = (part * THREADS + thread) * WIDE; i < g.count; i += IN_FLIGHT * step) {
        Pack<In, WIDE> bits[IN_FLIGHT];
        UNROLLED for (int b = 0; b < IN_FLIGHT; ++b) {
            const Index at = i + b * step < g.count ? i + b * step : i;
            bits[b] = load<WIDE>(in, start + g.reduced.offset(at), lesser<Index>(g.count - at, WIDE));
        }
        UNROLLED for (int b = 0; b < IN_FLIGHT; ++b)
            UNROLLED for (int e = 0; e < WIDE; ++e) if (!FINITE || (bits[b][e] & IN_MAGNITUDE) < IN_INFINITY)
                low = lesser(low, to_value(bits[b][e])),
                high = greater(high, to_value(bits[b][e]));
    }

    Value* const lows = reinterpret_cast<Value*>(shared_memory);
    Value* const highs = lows + THREADS;
    lows[thread] = low, highs[thread] = high;
    UNROLLED for (int half = THREADS / 2; half; half /= 2) {
        __syncthreads();
        if (thread >= half) continue;
        lows[thread] = low = lesser(low, lows[thread + half]);
        highs[thread] = high = greater(high, highs[thread + half]);
    }
    if (thread) return;
    const Index at = g.parts.value > 1 ? 2 * Index(blockIdx.x) : result;
    least[at] = from_value(IN_IS_FLOAT && high == ~Value(0) ? high : low);
    most[at + (g.parts.value > 1)] = from_value(high);
}
