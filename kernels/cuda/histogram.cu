// Counts codes. A block takes a share of one image. If all the entries fit in shared memory it counts there,
// since few entries would have all blocks wait for one another.

struct Counting {
    Index pixels, entries;
    Divisor parts;
};

extern "C" __global__ void __launch_bounds__(THREADS, 4)
    histogram(SOURCE_PARAMETERS, unsigned long long* counts, Counting g) {
    OPEN_SOURCE;
    int* const own = reinterpret_cast<int*>(shared_memory);
    Index image = blockIdx.x;
    const Index part = g.parts.peel(image), step = g.parts.value * THREADS;
    counts += image * g.entries;
    if (ON_CHIP) {
        ROLLED for (int i = threadIdx.x; i < g.entries; i += THREADS) own[i] = 0;
        __syncthreads();
    }
    ROLLED for (Index i = part * THREADS + threadIdx.x; i < g.pixels; i += IN_FLIGHT * step) {
        In codes[IN_FLIGHT];
        UNROLLED for (int b = 0; b < IN_FLIGHT; ++b) codes[b] =
            in[image * g.pixels + lesser(i + b * step, g.pixels - 1)];
        UNROLLED for (int b = 0; b < IN_FLIGHT; ++b) {
            if (i + b * step >= g.pixels || codes[b] >= Unsigned(g.entries)) continue;
            if (ON_CHIP) atomicAdd(own + codes[b], 1);
            else atomicAdd(counts + codes[b], 1ull);
        }
    }
    if (ON_CHIP) {
        __syncthreads();
        ROLLED for (int i = threadIdx.x; i < g.entries; i += THREADS) if (own[i])
            atomicAdd(counts + i, (unsigned long long)own[i]);
    }
}
