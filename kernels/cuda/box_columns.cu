// Mean or extreme of any number of neighbours along a strided axis, by van Herk's method: three
// joins per output, whatever the size. A thread takes `size` outputs of one column.
//
// Suffixes wait in `stash`, which has the output's shape and may be the output itself.

struct Columns {
    Axis axis;
    Index count, border;
    Divisor inner, segments;
};

template <class V> DEVICE void put(Stash* at, V value) {
    if constexpr (IS_KEY) *at = from_value(value);
    else *at = value;
}

template <class S> DEVICE Value get(const S* at) {
    if constexpr (IS_KEY) return to_value(*at);
    else return *at;
}

extern "C" __global__ void __launch_bounds__(THREADS, 1024 / THREADS)
    box_columns(SOURCE_PARAMETERS, TARGET_PARAMETERS, Stash* stash, Columns g, Value offset, Fill fill,
                Prescale prescale) {
    OPEN_SOURCE;
    OPEN_TARGET;
    Index line = Index(blockIdx.x) * THREADS + threadIdx.x;
    const Index column = g.inner.peel(line), first = g.segments.peel(line) * g.axis.size, stride = g.inner.value;
    if (line >= g.count) return;
    const Index size = g.axis.size, outputs = lesser(size, g.axis.out_length - first);
    const Index source = line * g.axis.length * stride + column,
                target = (line * g.axis.out_length + first) * stride + column;
    // Inputs k, k + step and so on.
    const auto read = [&](Value(&values)[IN_FLIGHT], Index k, int step) {
        Index rows[IN_FLIGHT];
        UNROLLED for (int b = 0; b < IN_FLIGHT; ++b) rows[b] =
            source_index(first + k + b * step - g.axis.before, g.axis.length, g.border);
        UNROLLED for (int b = 0; b < IN_FLIGHT; ++b) {
            const Value value = to_value(in[source + greater<Index>(rows[b], 0) * stride]);
            values[b] = prescale.lowered(FILLS && rows[b] < 0 ? fill_value(fill) : value);
        }
    };

    Value joined = NEUTRAL, values[IN_FLIGHT], suffixes[IN_FLIGHT];
    ROLLED for (Index k = size - 1; k >= 0; k -= IN_FLIGHT) {
        read(values, k, -1);
        UNROLLED for (int b = 0; b < IN_FLIGHT; ++b) {
            joined = join(values[b], joined);
            if (k - b >= 0 && k - b < outputs) put(stash + target + (k - b) * stride, joined);
        }
    }
    joined = NEUTRAL;
    ROLLED for (Index k = 0; k < outputs; k += IN_FLIGHT) {
        read(values, size + k, 1);
        UNROLLED for (int b = 0; b < IN_FLIGHT; ++b) suffixes[b] =
            get(stash + target + lesser(k + b, outputs - 1) * stride);
        UNROLLED for (int b = 0; b < IN_FLIGHT; ++b) {
            const Value window =
                finish_box(join(suffixes[b], joined), g.axis, g.border, first + k + b, offset, prescale);
            if (k + b < outputs) out.take(target + (k + b) * stride, from_value(window));
            joined = join(joined, values[b]);
        }
    }
}
