// Sums, minima and maxima of whole rows.
#pragma once

#include "base/convert.hpp"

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

// Of rows whose type is `Stored`. `out` is none of them, unless `length` is a multiple of two vectors.
template <class Op, class Stored, class T>
void reduce_rows(const void* const* rows, i64 count, T* out, i64 length, Ahead ahead = {});

// Their sum, over `divisor`, plus `offset`.
template <class T>
void average_rows(const void* const* rows, i64 count, T divisor, T offset, T* out, i64 length, Ahead ahead);

// `out` is neither `a` nor `b`.
template <class Op, class T> ALWAYS_INLINE void reduce_pair(const T* a, const T* b, T* out, i64 length) {
    for_blocks<4 * kLanes<T>>(length, [&](i64 x) INLINED {
        unrolled<4>([&](int v) INLINED {
            const i64 at = x + v * kLanes<T>;
            store(out + at, Op::apply(load(a + at), load(b + at)));
        });
    });
}

// Whether values can be compared as the floats that they are, with no conversion to keys. Such a method is spoilt by
// a NaN, and this processor says when it has met one.
bool may_do_without_keys(const Frame& frame);

// Calls body(Op, key for NaN). NaN takes the winning key to propagate, the losing one to be omitted.
template <class F> auto with_extreme(Type type, bool maximum, bool omit_nan, F&& body) {
    return with_key_type(type, [&](auto key) {
        using Key = decltype(key);
        const Key nan = maximum != omit_nan ? kHighest<Key> : kLowest<Key>;
        return maximum ? body(Max{}, nan) : body(Min{}, nan);
    });
}

}  // namespace gpufilt
