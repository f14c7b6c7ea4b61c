// The lower envelope of parabolas along one axis (Felzenszwalb and Huttenlocher); the upper one is that
// of the negated image. A thread takes a line, and has read all of it before it writes, so `in` may be `out`.
//
// Its stack of parabolas is a column of `places` and `heights`, so that threads move side by side.

struct Lines {
    Index count, length;
    Divisor inner;
};

extern "C" __global__ void __launch_bounds__(THREADS)
    envelope(const In* in, Out* out, Index* __restrict__ places, Value* __restrict__ heights, Lines lines,
             Value curvature, Index first_block) {
    const Index column = Index(blockIdx.x) * THREADS + threadIdx.x, stride = lines.inner.value;
    const Index pitch = lesser(Index(gridDim.x) * THREADS, lines.count - first_block * THREADS);
    if (column >= pitch) return;
    Index line = first_block * THREADS + column;
    const Index within = lines.inner.peel(line), start = line * lines.length * stride + within;
    const Value infinity = __uint_as_float(0x7f800000), sign = OPERATION == MAXIMUM ? -1 : 1;

    Index count = 0, a = 0, b = 0;                 // The top two are in registers too.
    Value height_a = 0, height_b = 0, winner = 0;  // A NaN, or else -inf, wins everywhere.
    ROLLED for (Index first = 0; first < lines.length; first += IN_FLIGHT) {
        In bits[IN_FLIGHT];
        UNROLLED for (int i = 0; i < IN_FLIGHT; ++i) bits[i] = in[start + lesser(first + i, lines.length - 1) * stride];
        UNROLLED for (int i = 0; i < IN_FLIGHT; ++i) {
            const Value height = IN_KIND == BOOLEAN ? (bits[i] ? infinity : 0) : sign * to_value(bits[i]);
            const Index place = first + i;
            if (place >= lines.length || height == infinity) continue;
            if (!(height > -infinity)) {
                winner += height;
                continue;
            }
            ROLLED while (count > 1) {
                const Value left = Value(b - a), right = Value(place - b);
                if ((height_b - height_a) * right < (height - height_b + curvature * right * (left + right)) * left)
                    break;
                b = a, height_b = height_a;
                if (--count > 1)
                    a = places[(count - 2) * pitch + column], height_a = heights[(count - 2) * pitch + column];
            }
            a = b, height_a = height_b, b = place, height_b = height;
            places[count * pitch + column] = place, heights[count++ * pitch + column] = height;
        }
    }

    const bool is_level = winner != 0 || !count;
    height_b = !is_level ? heights[column] : winner != 0 ? winner : infinity;
    b = is_level ? 0 : places[column];
    const auto value_at = [&](Index x, Index place, Value height) {
        return height + curvature * (Value(x - place) * Value(x - place));
    };
    Index next = 0;
    ROLLED for (Index x = 0; x < lines.length; ++x) {
        ROLLED while (x + next == 0 ||
                      (next < count && !is_level && value_at(x, b, height_b) <= value_at(x, a, height_a))) {
            a = b, height_a = height_b;
            if (++next < count) b = places[next * pitch + column], height_b = heights[next * pitch + column];
        }
        const Value least = value_at(x, a, height_a);
        out[start + x * stride] = from_value(ROOT ? sqrt(least) : sign * least);
    }
}
