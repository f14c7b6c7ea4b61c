// One pass of a block's stable radix sort. Each thread counts the digits of its own run of entries,
// so there are no atomics. Needs ITEMS, the length of those runs ON_CHIP.

constexpr int DIGIT_BITS = 4, DIGITS = 1 << DIGIT_BITS;

// The sum over the threads before this one. `totals` has a word for each warp.
DEVICE int sum_before(int own, int* totals) {
    const int lane = threadIdx.x % WARP, warp = threadIdx.x / WARP;
    int running = own;
    UNROLLED for (int distance = 1; distance < WARP; distance *= 2) {
        const int other = __shfl_up_sync(~0u, running, distance);
        if (lane >= distance) running += other;
    }
    if (lane == WARP - 1) totals[warp] = running;
    __syncthreads();
    UNROLLED for (int w = 0; w < THREADS / WARP - 1; ++w) running += w < warp ? totals[w] : 0;
    return running - own;
}

// Counts, by digit and then by thread, become the places where those entries start.
DEVICE void count_to_places(Code* counters, int* totals) {
    constexpr int WIDE = 16 / sizeof(Code);
    Pack<Code, WIDE> packs[DIGITS / WIDE];
    Code* const mine = counters + threadIdx.x * DIGITS;
    Code sum = 0;
    UNROLLED for (int p = 0; p < DIGITS / WIDE; ++p) {
        packs[p] = pack_at<WIDE>(mine + p * WIDE);
        UNROLLED for (int e = 0; e < WIDE; ++e) sum += packs[p][e];
    }
    Code place = sum_before(sum, totals);
    UNROLLED for (int p = 0; p < DIGITS / WIDE; ++p) {
        UNROLLED for (int e = 0; e < WIDE; ++e) {
            const Code count = packs[p][e];
            packs[p][e] = place, place += count;
        }
        pack_at<WIDE>(mine + p * WIDE) = packs[p];
    }
}

// By the digit at `shift`. On chip a run waits in registers, so `to` may be `from`.
DEVICE void sort_by_digit(const Entry* from, Entry* to, int items, int shift, Code* counters, int* totals) {
    Code* const mine = counters + threadIdx.x;
    // One shift moves the digit to where it is a byte offset.
    constexpr unsigned ROW = THREADS * sizeof(Code);
    shift -= 31 - __clz(ROW);
    const auto counter = [&](Entry entry) -> Code& {
        return *reinterpret_cast<Code*>(reinterpret_cast<char*>(mine) +
                                        (unsigned(entry >> shift) & (DIGITS - 1) * ROW));
    };
    UNROLLED for (int digit = 0; digit < DIGITS; ++digit) mine[digit * THREADS] = 0;
#if ON_CHIP
    Entry run[ITEMS];
    UNROLLED for (int i = 0; i < ITEMS; ++i) run[i] = from[threadIdx.x * ITEMS + i];
#define EACH_ITEM UNROLLED for (int i = 0; i < ITEMS; ++i)
#else
    const Entry* const run = from + threadIdx.x * items;
#define EACH_ITEM _Pragma("unroll 4") for (int i = 0; i < items; ++i)
#endif
    EACH_ITEM++ counter(run[i]);
    __syncthreads();
    count_to_places(counters, totals);
    __syncthreads();
    EACH_ITEM {
        const Entry entry = run[i];
        to[counter(entry)++] = entry;
    }
}
