// The minimum or maximum over some axes. A block takes one of `parts` shares of one result's values,
// and a second launch joins the parts. Needs KEPT and REDUCED, the numbers of axes of each kind.

template <int N> struct Axes {
    Index lengths[N], strides[N];

    DEVICE Index offset(Index index) const {
        Index total = 0;
#pragma unroll
        for (int a = N - 1; a > 0; --a) total += index % lengths[a] * strides[a], index /= lengths[a];
        return total + index * strides[0];
    }
};

struct Reduction {
    Axes<KEPT> kept;
    Axes<REDUCED> reduced;
    Index count, parts;
};

extern "C" __global__ void __launch_bounds__(THREADS, 4) reduce(SOURCE_PARAMETERS, TARGET_PARAMETERS, Reduction g) {
    OPEN_SOURCE;
    OPEN_TARGET;
    Value* const bests = reinterpret_cast<Value*>(shared_memory);
    const int thread = threadIdx.x;
    const Index block = blockIdx.x, start = g.kept.offset(block / g.parts);
    Value best = OPERATION == MAXIMUM ? Value(0) : ~Value(0);
    for (Index i = block % g.parts * THREADS + thread; i < g.count; i += g.parts * THREADS)
        best = join(best, to_value(in[start + g.reduced.offset(i)]));
    bests[thread] = best;
    for (int half = THREADS / 2; half; half /= 2) {
        __syncthreads();
        if (thread < half) bests[thread] = best = join(best, bests[thread + half]);
    }
    if (thread == 0) store(out, block, from_value(best));
}
