// Sums, minima and maxima of whole rows.
#pragma once

#include "convert.hpp"

namespace gpufilt {

struct Add {
    template <class V> static ALWAYS_INLINE V apply(V a, V b) { return a + b; }
};
struct Min {
    template <class V> static ALWAYS_INLINE V apply(V a, V b) { return lesser(a, b); }
};
struct Max {
    template <class V> static ALWAYS_INLINE V apply(V a, V b) { return greater(a, b); }
};

// `out` is none of the rows.
template <class Op, class T> void reduce_rows(const T* const* rows, i64 count, T* out, i64 length) {
    constexpr int lanes = kLanes<T>, vectors = 8;
    for_blocks<vectors * lanes>(length, [&](i64 x) INLINED {
        Vec<T> totals[vectors];
        unrolled<vectors>([&](int v) INLINED { totals[v] = load(rows[0] + x + v * lanes); });
        for (i64 i = 1; i < count; ++i) {
            const T* row = rows[i] + x;
            unrolled<vectors>([&](int v) INLINED { totals[v] = Op::apply(totals[v], load(row + v * lanes)); });
        }
        unrolled<vectors>([&](int v) INLINED { store(out + x + v * lanes, totals[v]); });
    });
}

// For scratch rows, whose slack it may use. `out` may be `a` or `b`.
template <class Op, class T> ALWAYS_INLINE void reduce_pair(const T* a, const T* b, T* out, i64 length) {
    for (i64 x = 0; x < length; x += 2 * kLanes<T>)
        unrolled<2>([&](int v) INLINED {
            const i64 at = x + v * kLanes<T>;
            store(out + at, Op::apply(load(a + at), load(b + at)));
        });
}

// Calls body(Op, key for NaN). NaN takes the winning key to propagate, the losing one to be omitted.
template <class F> void with_extreme(Type type, bool maximum, bool omit_nan, F&& body) {
    with_key_type(type, [&](auto key) {
        using Key = decltype(key);
        const Key nan = maximum != omit_nan ? kHighest<Key> : kLowest<Key>;
        if (maximum) body(Max{}, nan);
        else body(Min{}, nan);
    });
}

}  // namespace gpufilt
