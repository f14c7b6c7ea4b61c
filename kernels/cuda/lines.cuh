// Tiles for work along one axis of an array seen as (lines, length, inner).
//
// The padded lines are laid end to end and cut into tiles, so short lines fill a block as well as
// long ones. A tile holds LANES neighbouring inner indices at each position. Needs LANES and RUN.

constexpr int GROUPS = THREADS / LANES;
constexpr int SPAN = GROUPS * RUN;
constexpr int WIDE = LANES == WARP ? PACK : 1;  // Elements that a thread moves at once.
constexpr int BATCH = WIDE > 1 ? PACKS_IN_FLIGHT : IN_FLIGHT;
constexpr int MOVERS = THREADS / (LANES / WIDE);

struct Lines {
    Axis axis;
    Index count, inner, border;
    Divisor padded, lane_tiles;
};

struct LineTile {
    const Lines& lines;
    const int group, lane, mover, moved;
    Index first, first_inner;

    // Tiles start `stride` positions apart.
    DEVICE LineTile(const Lines& lines, Index block, int stride)
        : lines(lines), group(threadIdx.x / LANES), lane(threadIdx.x % LANES), mover(threadIdx.x / (LANES / WIDE)),
          moved(threadIdx.x % (LANES / WIDE) * WIDE) {
        first_inner = lines.lane_tiles.peel(block) * LANES, first = block * stride;
    }

    DEVICE Index positions() const { return lines.count * lines.padded.value; }
    DEVICE int moved_count() const {
        return mover < MOVERS ? lesser<Index>(lines.inner - first_inner - moved, WIDE) : 0;
    }
    DEVICE bool has_outputs(int count) const {
        return group < GROUPS && first_inner + lane < lines.inner && group * RUN < count &&
               first + group * RUN < positions();
    }

    // Whether this thread's run lies wholly in the padding between two lines.
    DEVICE bool is_between_lines() const {
        Index line = first + group * RUN;
        const Index position = lines.padded.peel(line);
        return position >= lines.axis.out_length && position + RUN <= lines.padded.value;
    }

    DEVICE void load(Value* tile, Source in, Index skip, int count, Fill fill, Prescale prescale) const {
        count = moved_count() > 0 ? lesser<Index>(count, positions() - first - skip) : 0;
        ROLLED for (int i = mover; i < count; i += BATCH * MOVERS) {
            Index starts[BATCH];
            Pack<In, WIDE> bits[BATCH];
            UNROLLED for (int b = 0; b < BATCH; ++b) {
                Index line = first + skip + lesser(i + b * MOVERS, count - 1);
                const Index at =
                    source_index(lines.padded.peel(line) - lines.axis.before, lines.axis.length, lines.border);
                starts[b] = FILLS && at < 0 ? -1 : (line * lines.axis.length + at) * lines.inner + first_inner + moved;
            }
            UNROLLED for (int b = 0; b < BATCH; ++b) bits[b] =
                ::load<WIDE>(in, FILLS ? greater<Index>(starts[b], 0) : starts[b], moved_count());
            UNROLLED for (int b = 0; b < BATCH; ++b) {
                Pack<Value, WIDE> values;
                UNROLLED for (int e = 0; e < WIDE; ++e) values[e] =
                    prescale.lowered(FILLS && starts[b] < 0 ? fill_value(fill) : to_value(bits[b][e]));
                if (i + b * MOVERS < count) pack_at<WIDE>(tile + (i + b * MOVERS) * LANES + moved) = values;
            }
        }
    }

    // Results go through the tile, so that the store is coalesced. finish(value, position) is last.
    template <class Finish>
    DEVICE void store(Value* tile, const Value (&results)[RUN], int count, Target out, Finish finish) const {
        __syncthreads();
        if (has_outputs(count)) {
            UNROLLED for (int r = 0; r < RUN; ++r) tile[(group * RUN + r) * LANES + lane] = results[r];
        }
        __syncthreads();
        count = moved_count() > 0 ? lesser<Index>(count, positions() - first) : 0;
        ROLLED for (int i = mover; i < count; i += MOVERS) {
            Index line = first + i;
            const Index position = lines.padded.peel(line);
            if (position >= lines.axis.out_length) continue;
            const Pack<Value, WIDE> values = pack_at<WIDE>(tile + i * LANES + moved);
            Pack<Out> bits;
            UNROLLED for (int e = 0; e < WIDE; ++e) bits[e] = from_value(finish(values[e], position));
            const Index at = (line * lines.axis.out_length + position) * lines.inner + first_inner + moved;
            if (WIDE == 1) out.take(at, bits[0]);
            else ::store(out, at, bits, moved_count());
        }
    }
};
