// Mean or extreme of any number of neighbours along a strided axis, by van Herk's method: three
// joins per output, whatever the size. A thread takes `size` outputs of one column.
//
// Suffixes wait in `stash`, which has the output's shape and may be the output itself.

struct Columns {
    Axis axis;
    Index count, inner, border, segments;
};

template <class V> DEVICE void put(Stash* at, V value) {
    if constexpr (IS_KEY) *at = from_value(value);
    else *at = value;
}

template <class S> DEVICE Value get(const S* at) {
    if constexpr (IS_KEY) return to_value(*at);
    else return *at;
}

extern "C" __global__ void __launch_bounds__(THREADS, 4)
    box_columns(SOURCE_PARAMETERS, TARGET_PARAMETERS, Stash* stash, Columns g, Value offset, Fill fill,
                Prescale prescale) {
    OPEN_SOURCE;
    OPEN_TARGET;
    const Index job = Index(blockIdx.x) * THREADS + threadIdx.x, line = job / g.inner / g.segments;
    if (line >= g.count) return;
    const Index first = job / g.inner % g.segments * g.axis.size,
                outputs = lesser(g.axis.size, g.axis.out_length - first);
    const Index source = line * g.axis.length * g.inner + job % g.inner;
    const Index target = (line * g.axis.out_length + first) * g.inner + job % g.inner;
    const auto input = [&](Index k) {
        const Index i = source_index(first + k - g.axis.before, g.axis.length, g.border);
        return prescale.lowered(i < 0 ? fill_value(fill) : to_value(in[source + i * g.inner]));
    };

    const Value last = input(g.axis.size - 1);
    Value joined = last;
    for (Index k = g.axis.size - 1; k >= 0; --k) {
        if (k < g.axis.size - 1) joined = join(input(k), joined);
        if (k < outputs) put(stash + target + k * g.inner, joined);
    }
    joined = OPERATION == MEAN ? Value(0) : last;
    for (Index k = 0; k < outputs; ++k) {
        if (k) joined = join(joined, input(g.axis.size + k - 1));
        const Value window = join(get(stash + target + k * g.inner), joined);
        store(out, target + k * g.inner, from_value(finish_box(window, g.axis, g.border, first + k, offset, prescale)));
    }
}
