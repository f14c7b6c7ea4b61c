// Pointwise work that no neighbouring kernel could take. All of it is in the generated `Target`.
// A thread makes PACKS packs, whose loads do not wait for one another.

extern "C" __global__ void __launch_bounds__(THREADS, 4) pointwise(TARGET_PARAMETERS, Index count) {
    OPEN_TARGET;
    constexpr int SPAN = THREADS * PACK * PACKS;
    const Index first = Index(blockIdx.x) * SPAN;
    if (ALIGNED && first + SPAN <= count) {
        UNROLLED for (int i = 0; i < PACKS; ++i) out.take(first + (i * THREADS + threadIdx.x) * PACK, Pack<Out>{});
        return;
    }
    ROLLED for (Index at = first + threadIdx.x; at < lesser<Index>(first + SPAN, count); at += THREADS)
        out.take(at, Out(0));
}
