// Conversions and quotients of whole vectors, made of the named operations.
#pragma once

#include "vectors/loops.hpp"

namespace gpufilt {

// A vector of T, from values that may be stored in a narrower type.
template <class T, class Stored> ALWAYS_INLINE Vec<T> load_as(const void* row, i64 x) {
    const Stored* const from = static_cast<const Stored*>(row) + x;
    using Packed = typename VectorOf<Stored, kLanes<T> * sizeof(Stored)>::unaligned;
    if constexpr (std::is_same_v<Stored, T>) return load(from);
    else if constexpr (std::is_same_v<T, float>) return as_reals<T>(load_widened(from));
    else if constexpr (std::is_same_v<T, double>)
        return as_reals<T>(Vec<Stored, sizeof(Packed)>(*reinterpret_cast<const Packed*>(from)));
    else return Vec<T>(load_shorts(from));
}

// Rounds four vectors to nearest, ties to even, and saturates. NaN becomes 0.
template <class Narrow> ALWAYS_INLINE void store_rounded(Narrow* to, const Vec<float>* values) {
    const Vec<float> highest = splat(float(std::numeric_limits<Narrow>::max()));
    Vec<i32> whole[4];
    unrolled<4>([&](int v) INLINED { whole[v] = rounded(lesser(highest, values[v])); });
    store_saturated(to, whole);
}

// From booleans in bytes, to lanes that have all of their bits set or none.
template <class T> ALWAYS_INLINE Vec<T> mask_from(const u8* bytes) {
    if constexpr (sizeof(T) == 4) return Vec<T>(load_widened(bytes) != 0);
    u64 word = 0;
    std::memcpy(&word, bytes, std::min(kLanes<T>, 8));
    Vec<u64> own;
    for (int i = 0; i < kLanes<u64>; ++i) own[i] = u64(0xff) << 8 * i;
    return Vec<T>((own & word) != 0);
}

// Divides by a positive number that is known in advance. With FMA, a product and one correction give the
// same quotient several times sooner.
template <class T> class Divisor {
public:
    explicit Divisor(T value) : value_(value), reciprocal_(1 / value) {}

    ALWAYS_INLINE Vec<T> of_finite(Vec<T> dividend) const {
        if constexpr (!kHasFusedMultiply) return dividend / value_;
        const Vec<T> near = dividend * reciprocal_;
        return near + exact_rest(dividend, near, splat(value_)) * reciprocal_;
    }

    ALWAYS_INLINE Vec<T> of(Vec<T> dividend) const {
        const Vec<T> quotient = of_finite(dividend);
        return quotient == quotient ? quotient : dividend;  // The correction makes NaN of an infinity.
    }

private:
    T value_, reciprocal_;
};

}  // namespace gpufilt
