// A 2-D separable filter in one launch: weighted sums, or the mean or extreme of a small box.
//
// Down: each thread walks one column of global memory and keeps its partial sums in registers.
// Across: each warp takes a row of the shared tile, and each lane RUN pixels of one channel. RUN
// is odd, so lanes fall in different banks. Results pass through the tile for a coalesced store.
//
// Needs SIZE_Y, SIZE_X, CHANNELS, TERMS, MAGNITUDE, KEEP, RUN, PIXELS (a multiple of RUN), ROWS,
// STAGES (a block makes ROWS x STAGES rows), PARKED (between stages the open sums wait in shared
// memory, since the registers would spill), and the bit sets USED_DOWN(term), USED_ACROSS(term).

constexpr int COLUMNS = (PIXELS + SIZE_X - 1) * CHANNELS;
constexpr int INPUT_ROWS = ROWS * STAGES + SIZE_Y - 1;
constexpr int OPEN_SUMS = STAGES > 1 ? ROWS + SIZE_Y - 1 : ROWS;

struct Geometry {
    Axis y, x;
    Index border, tiles_y, tiles_x;
};

// By value, so that the weights sit in the constant bank and no two streams share them.
struct Masks {
    Value down[TERMS][SIZE_Y], across[TERMS][SIZE_X], keep, offset;
};

template <int N> DEVICE void feed(Value& sum, int tap, Value value, const Value (&mask)[N], unsigned long long used) {
    if (OPERATION != WEIGHTED) {
        sum = tap ? join(sum, value) : value;
        return;
    }
    if (tap == 0) sum = 0;
    if (used >> tap & 1) sum += mask[tap] * value;
}

// What restores a mask's sum where part of it hangs outside the image.
template <int N> DEVICE Value shrink_gain(const Value (&mask)[N], const Axis& axis, Index output) {
    if (axis.inside(output) == N) return 1;
    Value total = 0, inside = 0;
#pragma unroll
    for (int k = 0; k < N; ++k) {
        total += mask[k];
        if (output - axis.before + k >= 0 && output - axis.before + k < axis.length) inside += mask[k];
    }
    return inside != 0 ? total / inside : 0;
}

DEVICE float length_of(float a, float b) { return IN_IS_FLOAT ? hypotf(a, b) : sqrtf(a * a + b * b); }
template <class T> DEVICE T length_of(T a, T b) { return T(sqrt(double(a * a + b * b))); }

// Other architectures than sm_80 hold weights in registers, and a wide mask would spill at four blocks.
#if __CUDA_ARCH__ == 800
constexpr int RESIDENT_BLOCKS = 4;
#else
constexpr int RESIDENT_BLOCKS = SIZE_Y * TERMS * sizeof(Value) > 100 ? 2 : 4;
#endif

extern "C" __global__ void __launch_bounds__(THREADS, RESIDENT_BLOCKS)
    fused(SOURCE_PARAMETERS, TARGET_PARAMETERS, Geometry g, Masks masks, Fill fill, Prescale prescale) {
    OPEN_SOURCE;
    OPEN_TARGET;
    Index* const row_starts = reinterpret_cast<Index*>(shared_memory);
    Index* const out_starts = row_starts + INPUT_ROWS;
    Value* const tile = reinterpret_cast<Value*>(shared_memory + INPUT_ROWS + ROWS * STAGES);
    const int thread = threadIdx.x, lane = thread % WARP;
    const Index block = blockIdx.x, left = block % g.tiles_x * PIXELS,
                top = block / g.tiles_x % g.tiles_y * (ROWS * STAGES);
    const Index plane = block / g.tiles_x / g.tiles_y;
    const int height = lesser<Index>(ROWS * STAGES, g.y.out_length - top),
              width = lesser<Index>(PIXELS, g.x.out_length - left);

    if (thread < height)
        out_starts[thread] = ((plane * g.y.out_length + top + thread) * g.x.out_length + left) * CHANNELS;
    if (thread < INPUT_ROWS) {
        const Index y =
            thread < height + SIZE_Y - 1 ? source_index(top + thread - g.y.before, g.y.length, g.border) : -1;
        row_starts[thread] = y < 0 ? -1 : (plane * g.y.length + y) * g.x.length * CHANNELS;
    }
    const bool has_column = thread < (width + SIZE_X - 1) * CHANNELS;
    const Index x = has_column ? source_index(left + thread / CHANNELS - g.x.before, g.x.length, g.border) : -1;
    const Index column = x < 0 ? -1 : x * CHANNELS + thread % CHANNELS;
    __syncthreads();

    Value sums[TERMS][OPEN_SUMS];
    const auto take_row = [&](int first_row, int i) {
        const Index start = row_starts[first_row + i];
        const Value value = prescale.lowered((start | column) < 0 ? fill_value(fill) : to_value(in[start + column]));
#pragma unroll
        for (int term = 0; term < TERMS; ++term)
#pragma unroll
            for (int k = 0; k < SIZE_Y; ++k)
                if (i - k >= 0 && i - k < OPEN_SUMS)
                    feed(sums[term][i - k], k, value, masks.down[term], USED_DOWN(term));
    };
    // Makes the open sums from `first` on the first ones of the next stage.
    Value* const parked = tile + TERMS * ROWS * COLUMNS + thread;
    const auto carry = [&](int first) {
#pragma unroll
        for (int term = 0; term < TERMS; ++term)
#pragma unroll
            for (int r = 0; r < OPEN_SUMS - ROWS; ++r)
                (PARKED ? parked[(term * (SIZE_Y - 1) + r) * COLUMNS] : sums[term][r]) = sums[term][first + r];
    };
    if (has_column) {
#pragma unroll
        for (int i = 0; i < SIZE_Y - 1; ++i) take_row(0, i);
        carry(0);
    }

#pragma unroll 1
    for (int stage = 0; stage < STAGES && stage * ROWS < height; ++stage) {
        const int first_row = stage * ROWS;
        if (has_column) {
#pragma unroll
            for (int term = 0; term < TERMS; ++term)
#pragma unroll
                for (int r = 0; PARKED && r < SIZE_Y - 1; ++r)
                    sums[term][r] = parked[(term * (SIZE_Y - 1) + r) * COLUMNS];
#pragma unroll
            for (int r = 0; r < ROWS; ++r) {
                take_row(first_row, r + SIZE_Y - 1);
#pragma unroll
                for (int term = 0; term < TERMS; ++term) tile[(term * ROWS + r) * COLUMNS + thread] = sums[term][r];
            }
            carry(ROWS);
        }
        __syncthreads();

#pragma unroll 1
        for (int r = thread / WARP; r < ROWS && first_row + r < height; r += THREADS / WARP) {
            Value* const row = tile + r * COLUMNS;
            const int first = lane / CHANNELS * RUN * CHANNELS + lane % CHANNELS;
            const bool has_run = lane / CHANNELS * RUN < width;
            // Each term is finished in its own row before the next, which keeps registers few.
#pragma unroll
            for (int term = 0; term < TERMS; ++term) {
                Value* const line = row + term * ROWS * COLUMNS + first;
                Value results[RUN];
                if (has_run) {
#pragma unroll
                    for (int i = 0; i < RUN + SIZE_X - 1; ++i) {
                        const Value value = line[i * CHANNELS];
#pragma unroll
                        for (int j = 0; j < RUN; ++j)
                            if (i - j >= 0 && i - j < SIZE_X)
                                feed(results[j], i - j, value, masks.across[term], USED_ACROSS(term));
                    }
                }
                __syncwarp();
                if (has_run) {
#pragma unroll
                    for (int j = 0; j < RUN; ++j) line[j * CHANNELS] = results[j];
                }
            }
            __syncwarp();

            const Index y = top + first_row + r;
#pragma unroll 1
            for (int i = lane; i < width * CHANNELS; i += WARP) {
                Value value = row[i];
                if (!IS_KEY) {
                    const Value second = TERMS > 1 ? row[ROWS * COLUMNS + i] : Value(0);
                    if (MAGNITUDE) value = length_of(value, second);
                    else if (TERMS > 1) value += second;
                    if (OPERATION == MEAN)
                        value /= Value(SHRUNK ? g.y.inside(y) * g.x.inside(left + i / CHANNELS) : SIZE_Y * SIZE_X);
                    else if (SHRUNK)
                        value *=
                            shrink_gain(masks.down[0], g.y, y) * shrink_gain(masks.across[0], g.x, left + i / CHANNELS);
                    if (KEEP) value += masks.keep * prescale.lowered(to_value(in[out_starts[first_row + r] + i]));
                    value = prescale.raised(value) + masks.offset;
                }
                store(out, out_starts[first_row + r] + i, from_value(value));
            }
        }
        if (STAGES > 1) __syncthreads();
    }
}
