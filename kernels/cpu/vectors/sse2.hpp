// What every x86-64 processor does sooner than `generic.hpp`.
#pragma once

#include <emmintrin.h>

#include "vectors/generic.hpp"

// Few processors still need this level, so loops for special cases are not worth its build time.
#define GPUFILT_IS_LEAN 1

namespace gpufilt::native {

using namespace generic;

template <class Narrow> ALWAYS_INLINE Vec<i32> load_widened(const Narrow* from) {
    __m128i lanes{};
    std::memcpy(&lanes, from, 4 * sizeof(Narrow));
    if constexpr (sizeof(Narrow) == 1) lanes = _mm_unpacklo_epi8(lanes, __m128i{});
    return Vec<i32>(_mm_unpacklo_epi16(lanes, __m128i{}));
}

ALWAYS_INLINE Vec<i16> load_shorts(const u8* from) {
    return Vec<i16>(_mm_unpacklo_epi8(_mm_loadl_epi64((const __m128i*)from), __m128i{}));
}

template <class Narrow> ALWAYS_INLINE void store_saturated(Narrow* to, const Vec<i32>* values) {
    if constexpr (sizeof(Narrow) == 1) {
        const __m128i first = _mm_packs_epi32(__m128i(values[0]), __m128i(values[1]));
        const __m128i second = _mm_packs_epi32(__m128i(values[2]), __m128i(values[3]));
        _mm_storeu_si128((__m128i*)to, _mm_packus_epi16(first, second));
    } else {
        generic::store_saturated(to, values);
    }
}

ALWAYS_INLINE void store_packed(u8* to, Vec<i16> first, Vec<i16> second) {
    _mm_storeu_si128((__m128i*)to, _mm_packus_epi16(__m128i(first), __m128i(second)));
}

ALWAYS_INLINE Vec<u16> high_product(Vec<u16> a, Vec<u16> b) {
    return Vec<u16>(_mm_mulhi_epu16(__m128i(a), __m128i(b)));
}

ALWAYS_INLINE Vec<i16> rounded_product(Vec<i16> a, Vec<i16> b) {
    const Vec<u16> doubled = high_product(Vec<u16>(a) << 1, Vec<u16>(b) << 1);
    return Vec<i16>(_mm_avg_epu16(__m128i(doubled), __m128i{}));
}

ALWAYS_INLINE Vec<i32> paired_products(Vec<i16> a, Vec<i16> b) {
    return Vec<i32>(_mm_madd_epi16(__m128i(a), __m128i(b)));
}

template <class V> ALWAYS_INLINE u64 byte_mask(V comparison) {
    u64 mask = 0;
    for (unsigned i = 0; i < sizeof(V) / 16; ++i)
        mask |= u64(_mm_movemask_epi8(_mm_loadu_si128((const __m128i*)&comparison + i))) << 16 * i;
    return mask;
}

// Only signed bytes can be compared.
ALWAYS_INLINE u64 less_mask(Vec<u8> values, Vec<u8> limits) {
    return byte_mask(Vec<i8>(values ^ 128) < Vec<i8>(limits ^ 128));
}

}  // namespace gpufilt::native
