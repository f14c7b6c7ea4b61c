// A 2-D separable filter in one launch: weighted sums, or the mean or extreme of a box.
//
// The block is LANES packs wide, and each of its bands of threads makes ROWS rows. It has as many bands
// as the launch gives it, up to THREADS in all, so that one kernel suits small images and large ones.
// Down: a thread reads its pack of each input row from global memory, and sums in registers. It
// writes to shared memory only at the end, so that no store stands between its loads.
// Across: it reads packs of those sums, and stores a pack of results.
//
// Needs SIZE_Y, SIZE_X, STEP_Y, STEP_X, TERMS, MAGNITUDE, KEEP, SHRUNK, the bit sets USED_DOWN(term)
// and USED_ACROSS(term), WIDTH (a tile's results in a row) and SKEW (how far into a pack the first
// window starts). ODD_DOWN and ODD_ACROSS are the bit sets of the terms that sum differences from their
// first tap. The taps in the bit sets OPTIONAL_DOWN and OPTIONAL_ACROSS may be zeros that fill a shorter
// mask up, and are then no part of the window. With PER_IMAGE, each image has its own masks.

constexpr int COLUMNS = LANES * PACK;
constexpr int BAND_INPUTS = (ROWS - 1) * STEP_Y + SIZE_Y;
// Shared memory starts with a corner and the start of each input row, rounded up so that packs stay aligned.
constexpr int INDICES = (3 + THREADS / LANES * ROWS * STEP_Y + SIZE_Y + 7) / 8 * 8;
constexpr int REACH = (SIZE_X - 1) * CHANNELS;
constexpr bool STARTS_AT_OFFSET = OPERATION == WEIGHTED && !(MAGNITUDE || SHRUNK || Prescale::needed);
constexpr int MIDDLE_ROWS = sizeof(Value) == 8 ? 2 : 8;  // Read at once.
constexpr int UNROLLED_ROWS = SHRUNK || SIZE_X * TERMS > 17 ? 1 : SIZE_X* TERMS > 7 ? 2 : 4;

// By value, so that the weights sit in the constant bank and no two streams share them.
struct Masks {
    Value down[TERMS][OPERATION == WEIGHTED ? SIZE_Y : 1], across[TERMS][OPERATION == WEIGHTED ? SIZE_X : 1], keep,
        offset;
};

template <int N>
DEVICE void feed(Value& sum, int tap, Value value, const Value (&mask)[N], unsigned long long used,
                 unsigned long long optional) {
    if (OPERATION != WEIGHTED || (IS_FIXED && N == 1)) sum = join(sum, value);
    else if (used >> tap & 1) sum += product(mask[tap], optional >> tap & 1 && mask[tap] == 0 ? Value(0) : value);
}

template <int N> DEVICE Pack<Value, N> neutral_pack() {
    Pack<Value, N> pack;
    UNROLLED for (int e = 0; e < N; ++e) pack[e] = NEUTRAL;
    return pack;
}

template <int N> DEVICE Pack<Value, N> join(Pack<Value, N> a, Pack<Value, N> b) {
    UNROLLED for (int e = 0; e < N; ++e) a[e] = join(a[e], b[e]);
    return a;
}

// N columns of a band. `read(i)` gives them for its input row i.
template <int N, class Read, class Share>
DEVICE void filter_down(Value* columns, const Masks& masks, Share share, Read read) {
    Pack<Value, N> sums[TERMS][ROWS], firsts[ROWS];
    if constexpr (OPERATION != WEIGHTED && SIZE_Y > ROWS) {
        // The windows share their middle. Each adds rows before it and after it, and nothing is subtracted.
        Pack<Value, N> joined = neutral_pack<N>();
        UNROLLED for (int r = ROWS - 1; r >= 0; --r) sums[0][r] = joined = join(joined, read(r));
        joined = neutral_pack<N>();
#pragma unroll MIDDLE_ROWS
        for (int i = ROWS; i < SIZE_Y - 1; ++i) joined = join(joined, read(i));
        UNROLLED for (int r = 0; r < ROWS; ++r) sums[0][r] =
            join(sums[0][r], joined = join(joined, read(SIZE_Y - 1 + r)));
    } else {
        UNROLLED for (int i = 0; i < BAND_INPUTS; ++i) {
            const Pack<Value, N> values = read(i);
            UNROLLED for (int term = 0; term < TERMS; ++term) UNROLLED for (int r = 0; r < ROWS; ++r) {
                const int tap = i - r * STEP_Y;
                if (tap == 0) sums[term][r] = neutral_pack<N>();
                if (tap < 0 || tap >= SIZE_Y) continue;
                UNROLLED for (int e = 0; e < N; ++e) {
                    if (ODD_DOWN && tap == 0) firsts[r][e] = reference_from(values[e]);
                    feed(sums[term][r][e], tap, ODD_DOWN >> term & 1 ? values[e] - firsts[r][e] : values[e],
                         masks.down[term], USED_DOWN(term), OPTIONAL_DOWN(term));
                }
            }
        }
    }
    if constexpr (SHRUNK && OPERATION == WEIGHTED && N == 1) UNROLLED
        for (int r = 0; r < ROWS; ++r)
            if (const Value own = share(r); own != 1) UNROLLED
                for (int e = 0; e < N; ++e) sums[0][r][e] /= own;
    UNROLLED for (int term = 0; term < TERMS; ++term) UNROLLED for (int r = 0; r < ROWS; ++r)
        pack_at<N>(columns + (term * ROWS + r) * COLUMNS) = sums[term][r];
}

// The results from `first` on, in a row of the tile.
DEVICE Pack<Value> filter_across(const Value* row, int first, const Masks& masks, int term) {
    Pack<Value> sums, firsts, middles = neutral_pack<PACK>();
    UNROLLED for (int e = 0; e < PACK; ++e) sums[e] = STARTS_AT_OFFSET && term == 0 ? masks.offset : NEUTRAL;
    if constexpr (STEP_X > 1) {
        UNROLLED for (int e = 0; e < PACK; ++e) {
            const Value* const window =
                row + SKEW + first + e + unsigned(first + e) / CHANNELS * CHANNELS * (STEP_X - 1);
            UNROLLED for (int tap = 0; tap < SIZE_X; ++tap)
                feed(sums[e], tap, window[tap * CHANNELS], masks.across[term], USED_ACROSS(term), OPTIONAL_ACROSS(term));
        }
        return sums;
    }
    UNROLLED for (int start = 0; start < SKEW + PACK + REACH; start += PACK) {
        const Pack<Value> values = pack_at(row + first + start);
        UNROLLED for (int i = 0; i < PACK; ++i) {
            const int at = start + i - SKEW, channel = (at + PACK * CHANNELS) % CHANNELS;
            if (OPERATION != WEIGHTED && at >= PACK - 1 && at <= REACH) {  // In all of its channel's windows.
                middles[channel] = join(middles[channel], values[i]);
                continue;
            }
            UNROLLED for (int e = channel; e < PACK; e += CHANNELS) if (at >= e && at - e <= REACH) {
                if (ODD_ACROSS && at == e) firsts[e] = reference_from(values[i]);
                feed(sums[e], (at - e) / CHANNELS, ODD_ACROSS >> term & 1 ? values[i] - firsts[e] : values[i],
                     masks.across[term], USED_ACROSS(term), OPTIONAL_ACROSS(term));
            }
        }
    }
    UNROLLED for (int e = 0; e < PACK; ++e) sums[e] = join(sums[e], middles[e % CHANNELS]);
    return sums;
}

// The share of a mask's sum that is inside the image. Each pass divides by its own, so that ones stay ones.
template <int N> DEVICE Value share_inside(const Value (&mask)[N], const Axis& axis, Index position) {
    if (axis.inside(position) == N) return 1;
    Value total = 0, inside = 0;
    UNROLLED for (int k = 0; k < N; ++k) {
        total += mask[k];
        if (position - axis.before + k >= 0 && position - axis.before + k < axis.length) inside += mask[k];
    }
    return inside != 0 ? inside / total : 1;
}

DEVICE float length_of(float a, float b) { return IN_IS_FLOAT ? hypotf(a, b) : sqrtf(a * a + b * b); }
template <class T> DEVICE T length_of(T a, T b) {
    return T(IN_IS_FLOAT ? hypot(double(a), double(b)) : sqrt(double(a * a + b * b)));
}

// Other architectures than sm_80 hold weights in registers, and a wide mask would spill at half occupancy.
#if PER_IMAGE
constexpr int RESIDENT_THREADS = 512;
#elif __CUDA_ARCH__ == 800
// Halving holds more rows of sums, which in float64 would spill too.
constexpr int RESIDENT_THREADS = STEP_Y > 1 && sizeof(Value) == 8 ? 512 : 1024;
#else
constexpr int RESIDENT_THREADS = sizeof(Masks) > 100 ? 512 : 1024;
#endif

#if PER_IMAGE
#define MASK_PARAMETERS const Value* __restrict__ table, Divisor planes
#else
#define MASK_PARAMETERS Masks masks
#endif

// Where a block's tile starts among the results.
struct Corner {
    Index plane, top, left;

    // GCC 12, which builds the simulator's kernels, crashes on a plain assignment from shared memory.
    DEVICE Corner copy() const { return {plane, top, left}; }
};

// What one thread does of a tile.
struct Part {
    Index plane_start, first_x, first_y;  // Of the tile's input.
    int own, first_row, rows, width, inputs;
    int from, to, end;  // Of the input's columns up to `end`, these are whole packs inside the image in all rows.

    DEVICE Part(const Frame& frame, Corner corner) {
        own = threadIdx.x % LANES * PACK;
        first_row = threadIdx.x / LANES * ROWS;
        inputs = (blockDim.x / LANES * ROWS - 1) * STEP_Y + SIZE_Y;
        plane_start = frame.plane_start(corner.plane, 0);
        first_y = corner.top * STEP_Y - frame.y.before;
        first_x = corner.left * STEP_X - frame.x.before * CHANNELS - SKEW;
        rows = lesser<Index>(ROWS, frame.y.out_length - corner.top - first_row);
        width = lesser<Index>(WIDTH, frame.x.out_length * CHANNELS - corner.left);
        end = SKEW + width * STEP_X - (STEP_X - 1) * CHANNELS + REACH;
        from = to = lesser<Index>(greater<Index>(-first_x, 0), end);
        if (y() >= 0 && y() + BAND_INPUTS <= frame.y.length)
            to = greater<Index>(lesser<Index>((frame.row_length() & -PACK) - first_x, end), from);
    }

    DEVICE Index y() const { return first_y + first_row * STEP_Y; }
    DEVICE bool is_at_an_edge(const Frame& frame) const {
        const bool is_at_a_side = first_x < 0 || first_x + end > (frame.row_length() & -PACK);
        return is_at_a_side || first_y < 0 || first_y + inputs > frame.y.length;
    }
};

extern "C" __global__ void __launch_bounds__(THREADS, RESIDENT_THREADS / THREADS)
    fused(SOURCE_PARAMETERS, TARGET_PARAMETERS, Frame frame, MASK_PARAMETERS, Fill fill, Prescale prescale) {
    OPEN_SOURCE;
    OPEN_TARGET;
    // The sums down take all of a thread's registers, so the later steps read the corner back from here.
    Corner* const saved = reinterpret_cast<Corner*>(shared_memory);
    Index* const row_starts = reinterpret_cast<Index*>(saved + 1);
    Value* const tile = reinterpret_cast<Value*>(reinterpret_cast<Index*>(shared_memory) + INDICES);

    Corner corner;
    corner.plane = blockIdx.x;
    corner.left = frame.tiles_x.peel(corner.plane) * WIDTH;
    corner.top = frame.tiles_y.peel(corner.plane) * (blockDim.x / LANES * ROWS);
    if (threadIdx.x == 0) *saved = corner;
#if PER_IMAGE
    Index image = corner.plane;
    planes.peel(image);
    const Masks& masks = reinterpret_cast<const Masks*>(table)[image];
#endif
    Part part(frame, corner);
    Value* const band = tile + TERMS * part.first_row * COLUMNS;
    const auto share = [&](int r) {  // Needed only at the edges, after a barrier.
        return share_inside(masks.down[0], frame.y, (saved->top + part.first_row + r) * STEP_Y);
    };

    const bool is_at_an_edge = part.is_at_an_edge(frame);
    if (is_at_an_edge) {
        ROLLED for (int i = threadIdx.x; i < part.inputs; i += blockDim.x) row_starts[i] =
            frame.row_start(part.plane_start, part.first_y + i);
    }
    if (part.rows > 0 && part.own >= part.from && part.own < part.to) {
        const Index stride = frame.row_length();
        const Index first = part.plane_start + part.y() * stride + part.first_x + part.own;
        filter_down<PACK>(band + part.own, masks, share, [&](int i) {
            const Pack<In> bits = load(in, first + i * stride);
            Pack<Value> values;
            UNROLLED for (int e = 0; e < PACK; ++e) values[e] = prescale.lowered(to_value(bits[e]));
            return values;
        });
    }

    // The other columns go one by one, through the border rule.
    if (is_at_an_edge) {
        __syncthreads();
        corner = saved->copy();
        part = Part(frame, corner);
        const int done = part.to - part.from;
        ROLLED for (int j = threadIdx.x % LANES; part.rows > 0 && j < part.end - done; j += LANES) {
            const int at = j < part.from ? j : j + done;
            const Index column = frame.column(part.first_x + at);
            filter_down<1>(band + at, masks, share, [&](int i) {
                const Index start = row_starts[part.first_row * STEP_Y + i];
                const bool is_outside = FILLS && (start | column) < 0;
                const Value value = to_value(in[is_outside ? 0 : start + column]);
                return Pack<Value, 1>{prescale.lowered(is_outside ? fill_value(fill) : value)};
            });
        }
    }
    __syncthreads();
    corner = saved->copy();
    part = Part(frame, corner);
    if (part.own >= part.width) return;

    const int own = part.own, count = part.width - own;
    const bool keeps = KEEP && !(PER_IMAGE && masks.keep == 0);
    const Index top = corner.top + part.first_row, left = corner.left + own;
    const Index out_stride = frame.x.out_length * CHANNELS;
    Index at = (corner.plane * frame.y.out_length + top) * out_stride + left;
#pragma unroll UNROLLED_ROWS
    for (int r = 0; r < ROWS; ++r, at += out_stride) {
        if (r >= part.rows) break;
        const Pack<Value> sums = filter_across(band + r * COLUMNS, own, masks, 0);
        Pack<Value> seconds = neutral_pack<PACK>();
        if (TERMS > 1) seconds = filter_across(band + (ROWS + r) * COLUMNS, own, masks, TERMS - 1);
        Pack<In> kept = {};
        if (keeps) kept = load(in, at, count);
        Pack<Out> results;
        UNROLLED for (int e = 0; e < PACK; ++e) {
            Value value = sums[e];
            if constexpr (!IS_KEY && !IS_FIXED) {
                const Index y = (top + r) * STEP_Y, x = (left + e) / CHANNELS * STEP_X;
                value = MAGNITUDE ? length_of(value, seconds[e]) : value + seconds[e];
                if (OPERATION == MEAN) value /= Value(SHRUNK ? frame.y.inside(y) * frame.x.inside(x) : SIZE_Y * SIZE_X);
                else if (SHRUNK) value /= share_inside(masks.across[0], frame.x, x);
                if (keeps) value += masks.keep * prescale.lowered(to_value(kept[e]));
                value = prescale.raised(value);
            }
            results[e] = from_value(IS_KEY || STARTS_AT_OFFSET ? value : value + masks.offset);
        }
        store(out, at, results, count);
    }
}
