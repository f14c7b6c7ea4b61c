// Tiles for work along one axis of an array seen as (lines, length, inner).
//
// The padded lines are laid end to end and cut into tiles, so short lines fill a block as well as
// long ones. A tile holds LANES neighbouring inner indices at each position. Needs LANES and RUN.

constexpr int GROUPS = THREADS / LANES;
constexpr int SPAN = GROUPS * RUN;

struct Lines {
    Axis axis;
    Index count, inner, border, lane_tiles;
};

struct LineTile {
    const Lines& lines;
    const int group, lane;
    const Index inner, first, padded;

    // Tiles start `stride` positions apart.
    DEVICE LineTile(const Lines& lines, int stride)
        : lines(lines), group(threadIdx.x / LANES), lane(threadIdx.x % LANES),
          inner(Index(blockIdx.x) % lines.lane_tiles * LANES + lane),
          first(Index(blockIdx.x) / lines.lane_tiles * stride), padded(lines.axis.out_length + lines.axis.size - 1) {}

    DEVICE bool is_active() const { return group < GROUPS && inner < lines.inner; }

    // Calls visit(index in the tile, line, position) for this thread's share of `count` positions.
    template <class Visit> DEVICE void for_each(Index skip, int count, Visit visit) const {
        if (!is_active()) return;
        Index line = 0, position = first + skip + group;
#pragma unroll 1
        for (int i = group; i < count; i += GROUPS, position += GROUPS) {
            if (position >= padded) line += position / padded, position %= padded;
            if (line >= lines.count) return;
            visit(i * LANES + lane, line, position);
        }
    }

    template <class F>
    DEVICE void load(Value* tile, Source in, Index skip, int count, F fill, Prescale prescale) const {
        for_each(skip, count, [&](int at, Index line, Index position) {
            const Index i = source_index(position - lines.axis.before, lines.axis.length, lines.border);
            tile[at] = prescale.lowered(i < 0 ? fill_value(fill)
                                              : to_value(in[(line * lines.axis.length + i) * lines.inner + inner]));
        });
    }

    // Results go through the tile, so that the store is coalesced. finish(value, position) is last.
    template <class Finish>
    DEVICE void store(Value* tile, const Value (&results)[RUN], int count, Target out, Finish finish) const {
        __syncthreads();
        if (has_outputs(count)) {
#pragma unroll
            for (int r = 0; r < RUN; ++r) tile[(group * RUN + r) * LANES + lane] = results[r];
        }
        __syncthreads();
        for_each(0, count, [&](int at, Index line, Index position) {
            if (position < lines.axis.out_length)
                ::store(out, (line * lines.axis.out_length + position) * lines.inner + inner,
                        from_value(finish(tile[at], position)));
        });
    }

    DEVICE bool has_outputs(int count) const {
        return is_active() && group * RUN < count && first + group * RUN < lines.count * padded;
    }
};
