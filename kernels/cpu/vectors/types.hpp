// Vectors as wide as the instruction set that this file is compiled for, and what every compiler can do with them.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>
#include <utility>

#define ALWAYS_INLINE inline __attribute__((always_inline))
#define INLINED __attribute__((always_inline))

namespace gpufilt {

using u8 = std::uint8_t;
using u16 = std::uint16_t;
using u32 = std::uint32_t;
using u64 = std::uint64_t;
using i8 = std::int8_t;
using i16 = std::int16_t;
using i32 = std::int32_t;
using i64 = std::int64_t;

constexpr int kVectorBytes = GPUFILT_VECTOR_BYTES;
constexpr int kCacheLine = 64;
// Single bytes change places only within a group of so many.
constexpr int kGroupBytes = 16;

template <class T, int Bytes> struct VectorOf {
    typedef T type __attribute__((vector_size(Bytes)));
    typedef T unaligned __attribute__((vector_size(Bytes), aligned(sizeof(T))));
};
template <class T, int Bytes = kVectorBytes> using Vec = typename VectorOf<T, Bytes>::type;
template <class T> constexpr int kLanes = kVectorBytes / sizeof(T);
template <class V> using LaneOf = std::remove_cv_t<std::remove_reference_t<decltype(std::declval<V>()[0])>>;

template <class T> ALWAYS_INLINE Vec<T> load(const T* from) {
    return *reinterpret_cast<const typename VectorOf<T, kVectorBytes>::unaligned*>(from);
}
template <class T> ALWAYS_INLINE void store(T* to, Vec<T> value) {
    *reinterpret_cast<typename VectorOf<T, kVectorBytes>::unaligned*>(to) = value;
}
template <class T> ALWAYS_INLINE Vec<T> splat(T value) { return value - Vec<T>{}; }
template <class V> ALWAYS_INLINE V lesser(V a, V b) { return a < b ? a : b; }
template <class V> ALWAYS_INLINE V greater(V a, V b) { return a > b ? a : b; }

template <class To, class From> ALWAYS_INLINE To bits_as(From from) {
    static_assert(sizeof(To) == sizeof(From));
    To to;
    std::memcpy(&to, &from, sizeof to);
    return to;
}

// The lanes of two vectors, numbered one after the other, in this order.
template <int... Lanes, class V> ALWAYS_INLINE V shuffled(V a, V b) {
#if defined(__clang__)
    return __builtin_shufflevector(a, b, Lanes...);
#else
    return __builtin_shuffle(a, b, decltype(a < b){Lanes...});
#endif
}

}  // namespace gpufilt
