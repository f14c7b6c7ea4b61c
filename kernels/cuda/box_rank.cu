// Ranks over a large box, on a sorted tile, at a cost that does not depend on the image.
//
// The places are taken in batches. An element lies in the windows of a rectangle of outputs, so
// marking the corners and summing along both axes counts a batch for every window at once. An output
// whose rank falls in the batch then goes through it in chunks of 32 places. For each chunk, one word
// for each output row says which of its elements that row's windows hold, and one for each output
// column likewise. The window's own are the bits that its two words share.
//
// The tile is a square, and a thread has ROWS x SIDE of its outputs.

constexpr int LANES = 16, BANDS = THREADS / LANES;  // Threads along a row, and down a column.
constexpr int EDGE = LANES * SIDE, ROWS = (EDGE + BANDS - 1) / BANDS;
constexpr int CHUNKS = 32, BATCH = CHUNKS * WARP;
// These keep neighbouring threads in different banks.
constexpr int MARK_PITCH = EDGE + 1, WORD_PITCH = CHUNKS + PACK;

#define EACH_OUTPUT UNROLLED for (int j = 0; j < ROWS; ++j) UNROLLED for (int i = 0; i < SIDE; ++i)

// Along one axis, an element is in the windows of the outputs from `first` to before `end`.
struct Span {
    int first, end;
};

struct Counter {
    const SortedTile& tile;
    int* const marks;
    unsigned* const words;  // Those of the rows, then those of the columns. Sums pass through here too.
    const int y, x;

    DEVICE Counter(const SortedTile& sorted, int* memory)
        : tile(sorted), marks(memory), words(reinterpret_cast<unsigned*>(memory + EDGE * MARK_PITCH)),
          y(threadIdx.x / LANES), x(threadIdx.x % LANES) {}

    // A last band that would hang over the tile repeats its last row.
    DEVICE int row(int j) const { return EDGE % BANDS ? lesser(y + j * BANDS, EDGE - 1) : y + j * BANDS; }
    DEVICE int column(int i) const { return x + i * LANES; }
    DEVICE bool exists(int j, int i) const { return y + j * BANDS < tile.height && column(i) < tile.width; }

    DEVICE Span span_of(Index code, bool along_x) const {
        const int along = tile.plan.pitch.peel(code), down = OUTER ? tile.plan.depth.peel(code) : code;
        const int last = along_x ? along : down;
        return {greater(last + 1 - int(along_x ? tile.frame.x.size : tile.frame.y.size), 0), last + 1};
    }

    DEVICE void clear() const {
        UNROLLED for (int i = 0; i < EDGE * MARK_PITCH; i += THREADS) if (i + threadIdx.x < EDGE * MARK_PITCH)
            marks[i + threadIdx.x] = 0;
        __syncthreads();
    }

    // Gives each window's count of these places, with those added before.
    DEVICE void add(int from, int to, int (&counts)[ROWS][SIDE]) const {
        int at_origin = 0;  // Many rectangles start there, and would queue for it.
        for (int place = from + threadIdx.x; place < to; place += THREADS) {
            const Code code = tile.codes[place];
            if (SHRUNK && code == NOWHERE) continue;
            const Span rows = span_of(code, false), columns = span_of(code, true);
            int *const top = marks + rows.first * MARK_PITCH, *const bottom = marks + rows.end * MARK_PITCH;
            if (rows.first | columns.first) atomicAdd(top + columns.first, 1);
            else ++at_origin;
            if (columns.end < EDGE) atomicAdd(top + columns.end, -1);
            if (rows.end < EDGE) atomicAdd(bottom + columns.first, -1);
            if (rows.end < EDGE && columns.end < EDGE) atomicAdd(bottom + columns.end, 1);
        }
        if (at_origin) atomicAdd(marks, at_origin);
        __syncthreads();
        int sum = 0;
        if (threadIdx.x < EDGE) {
            UNROLLED for (int k = 0; k < EDGE; ++k) words[k * MARK_PITCH + threadIdx.x] = sum +=
                marks[k * MARK_PITCH + threadIdx.x];
        }
        __syncthreads();
        if (threadIdx.x < EDGE) {
            unsigned* const line = words + threadIdx.x * MARK_PITCH;
            UNROLLED for (int k = 0, total = 0; k < EDGE; ++k) line[k] = total += line[k];
        }
        __syncthreads();
        EACH_OUTPUT counts[j][i] = words[row(j) * MARK_PITCH + column(i)];
    }

    // A thread makes one chunk's for one axis: it marks the ends of each span, and runs along the axis.
    DEVICE void make_words(int from, int to) const {
        if (threadIdx.x >= 2 * CHUNKS) return;
        constexpr int WIDE = 16 / sizeof(Code);
        const int along_x = threadIdx.x / CHUNKS, first = from + threadIdx.x % CHUNKS * WARP;
        unsigned* const line = words + along_x * EDGE * WORD_PITCH + threadIdx.x % CHUNKS;
        UNROLLED for (int k = 0; k < EDGE; ++k) line[k * WORD_PITCH] = 0;
        ROLLED for (int start = 0; start < WARP && first + start < to; start += WIDE) {
            const Pack<Code, WIDE> codes = pack_at<WIDE>(tile.codes + first + start);
            UNROLLED for (int e = 0; e < WIDE; ++e) {
                if (codes[e] == NOWHERE) continue;
                const Span span = span_of(codes[e], along_x);
                line[span.first * WORD_PITCH] ^= 1u << start << e;
                if (span.end < EDGE) line[span.end * WORD_PITCH] ^= 1u << start << e;
            }
        }
        unsigned word = 0;
        UNROLLED for (int k = 0; k < EDGE; ++k) line[k * WORD_PITCH] = word ^= line[k * WORD_PITCH];
    }
};

DEVICE int nth_bit(unsigned bits, int n) {
    int at = 0;
    UNROLLED for (int width = WARP / 2; width; width /= 2) {
        const int below = __popc(bits >> at & ((1u << width) - 1));
        if (n >= below) n -= below, at += width;
    }
    return at;
}

// Whether a search goes on past a place, with so many of its window before that. The goal is a rank
// or, for the pixel's own rank, a place.
DEVICE bool passes(int goal, int count, int place) { return (OPERATION == RANK ? count : place) <= goal; }

// For a goal within the batch at `place`: the rank's place, or the count before the goal.
DEVICE int search(const unsigned* row, const unsigned* column, int goal, int count, int place) {
    Pack<unsigned> bits;
    ROLLED for (;; row += PACK, column += PACK, place += PACK * WARP) {
        const Pack<unsigned> ys = pack_at(row), xs = pack_at(column);
        int next = count;
        UNROLLED for (int e = 0; e < PACK; ++e) next += __popc(bits[e] = ys[e] & xs[e]);
        if (!passes(goal, next, place + PACK * WARP)) break;
        count = next;
    }
    unsigned last = bits[0];
    UNROLLED for (int e = 1; e < PACK; ++e) if (passes(goal, count + __popc(last), place + WARP)) count += __popc(last),
        place += WARP, last = bits[e];
    return OPERATION == RANK ? place + nth_bit(last, goal - count)
                             : count + __popc(last & ((1u << (goal - place)) - 1));
}

extern "C" __global__ void __launch_bounds__(THREADS, RESIDENT_BLOCKS)
    box_rank(SOURCE_PARAMETERS, TARGET_PARAMETERS, unsigned* workspace, const int* __restrict__ ranks, Frame frame,
             Sorting plan, Real scale, Fill fill, Index first_block) {
    OPEN_SOURCE;
    OPEN_TARGET;
    const SortedTile tile(frame, plan, in, fill, first_block + blockIdx.x,
                          reinterpret_cast<Pack<unsigned>*>(workspace));
    const Counter counter(tile, ON_CHIP ? reinterpret_cast<int*>(tile.spare) : reinterpret_cast<int*>(shared_memory));

    int nans[ROWS][SIDE] = {}, counts[ROWS][SIDE];
    EACH_OUTPUT counts[j][i] = plan.count;
    if (tile.has_nan || tile.is_cut) {
        counter.clear();
        counter.add(tile.numbers, tile.filled, nans);
        if (tile.is_cut) counter.add(0, tile.numbers, counts);
        EACH_OUTPUT counts[j][i] -= nans[j][i];
    }

    // Until a search ends, `found` is the count before the batch. Its goal is then -1.
    int goals[ROWS][SIDE], found[ROWS][SIDE] = {};
    EACH_OUTPUT goals[j][i] = !counter.exists(j, i) || tile.is_decided(counts[j][i], nans[j][i]) ? -1
                              : OPERATION == RANK ? tile.rank_among(counts[j][i], ranks)
                                                  : tile.end_of_own(counter.row(j), counter.column(i));
    counter.clear();
    ROLLED for (int from = 0; from < tile.numbers; from += BATCH) {
        const int to = lesser(from + BATCH, tile.numbers);
        int after[ROWS][SIDE];
        counter.add(from, to, after);
        bool goes_on = false, ends_here = false;
        EACH_OUTPUT {
            if (passes(goals[j][i], after[j][i], to)) found[j][i] = after[j][i], goes_on = true;
            else ends_here |= goals[j][i] >= 0;
        }
        if (__syncthreads_or(ends_here)) {
            counter.make_words(from, to);
            __syncthreads();
            EACH_OUTPUT if (goals[j][i] >= 0 && !passes(goals[j][i], after[j][i], to)) {
                found[j][i] =
                    search(counter.words + counter.row(j) * WORD_PITCH,
                           counter.words + (EDGE + counter.column(i)) * WORD_PITCH, goals[j][i], found[j][i], from);
                goals[j][i] = -1;
            }
        }
        if (!__syncthreads_or(goes_on)) break;
    }
    EACH_OUTPUT if (counter.exists(j, i))
        tile.store(out, counter.row(j), counter.column(i), counts[j][i], nans[j][i], found[j][i], scale);
}
