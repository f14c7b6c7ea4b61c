// What AVX2 with FMA does sooner than `generic.hpp`.
#pragma once

#include <immintrin.h>

#include "vectors/generic.hpp"

namespace gpufilt::native {

using namespace generic;

constexpr bool kHasPermutations = true;
constexpr bool kHasFusedMultiply = true;

template <class V> ALWAYS_INLINE V in_register(V value) {
    asm("" : "+v"(value));
    return value;
}

template <class Narrow> ALWAYS_INLINE Vec<i32> load_widened(const Narrow* from) {
    if constexpr (sizeof(Narrow) == 1) return Vec<i32>(_mm256_cvtepu8_epi32(_mm_loadl_epi64((const __m128i*)from)));
    else return Vec<i32>(_mm256_cvtepu16_epi32(_mm_loadu_si128((const __m128i*)from)));
}

ALWAYS_INLINE Vec<i16> load_shorts(const u8* from) {
    return Vec<i16>(_mm256_cvtepu8_epi16(_mm_loadu_si128((const __m128i*)from)));
}

ALWAYS_INLINE Vec<u8> load_groups(const char* from, i64 stride) {
    return Vec<u8>(_mm256_loadu2_m128i((const __m128i*)(from + stride), (const __m128i*)from));
}

// Packs work within each group, and a permutation then puts the groups in order.
template <class Narrow> ALWAYS_INLINE void store_saturated(Narrow* to, const Vec<i32>* values) {
    if constexpr (sizeof(Narrow) == 1) {
        const __m256i first = _mm256_packs_epi32(__m256i(values[0]), __m256i(values[1]));
        const __m256i second = _mm256_packs_epi32(__m256i(values[2]), __m256i(values[3]));
        const __m256i order = _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7);
        _mm256_storeu_si256((__m256i*)to, _mm256_permutevar8x32_epi32(_mm256_packus_epi16(first, second), order));
    } else {
        for (int half = 0; half < 2; ++half) {
            const __m256i packed = _mm256_packus_epi32(__m256i(values[2 * half]), __m256i(values[2 * half + 1]));
            _mm256_storeu_si256((__m256i*)to + half, _mm256_permute4x64_epi64(packed, 0xd8));
        }
    }
}

ALWAYS_INLINE void store_packed(u8* to, Vec<i16> first, Vec<i16> second) {
    const __m256i packed = _mm256_packus_epi16(__m256i(first), __m256i(second));
    _mm256_storeu_si256((__m256i*)to, _mm256_permute4x64_epi64(packed, 0xd8));
}

template <class T> ALWAYS_INLINE void store_mask(u8* bytes, Vec<T> mask) {
    // The product puts each of four bits into a byte of its own.
    const auto spread = [](u64 bits) { return bits * 0x204081 & 0x01010101; };
    const int bits = sizeof(T) == 4 ? _mm256_movemask_ps(__m256(mask)) : _mm256_movemask_pd(__m256d(mask));
    const u64 ones = spread(bits & 15) | spread(bits >> 4) << 32;
    std::memcpy(bytes, &ones, kLanes<T>);
}

template <class T, class V> ALWAYS_INLINE Vec<T> as_reals(V values) {
    if constexpr (sizeof(T) == 4) return generic::as_reals<T>(values);
    else if constexpr (std::is_integral_v<LaneOf<V>>) return _mm256_cvtepi32_pd(__m128i(values));
    else return _mm256_cvtps_pd(values);
}

// NaN converts to the least integer.
ALWAYS_INLINE Vec<i32> rounded(Vec<float> values) { return Vec<i32>(_mm256_cvtps_epi32(values)); }

ALWAYS_INLINE Vec<i32> rounded(Vec<double> first, Vec<double> second) {
    return Vec<i32>(_mm256_set_m128i(_mm256_cvtpd_epi32(second), _mm256_cvtpd_epi32(first)));
}

ALWAYS_INLINE Vec<u16> high_product(Vec<u16> a, Vec<u16> b) {
    return Vec<u16>(_mm256_mulhi_epu16(__m256i(a), __m256i(b)));
}

ALWAYS_INLINE Vec<i16> rounded_product(Vec<i16> a, Vec<i16> b) {
    return Vec<i16>(_mm256_mulhrs_epi16(__m256i(a), __m256i(b)));
}

ALWAYS_INLINE Vec<i32> paired_products(Vec<i16> a, Vec<i16> b) {
    return Vec<i32>(_mm256_madd_epi16(__m256i(a), __m256i(b)));
}

template <class T> ALWAYS_INLINE Vec<T> square_root(Vec<T> value) {
    if constexpr (sizeof(T) == 4) return _mm256_sqrt_ps(value);
    else return _mm256_sqrt_pd(value);
}

template <class V> ALWAYS_INLINE V exact_rest(V a, V b, V c) {
    if constexpr (sizeof(LaneOf<V>) == 4) return _mm256_fnmadd_ps(b, c, a);
    else return _mm256_fnmadd_pd(b, c, a);
}

template <class V> ALWAYS_INLINE u64 byte_mask(V comparison) {
    if constexpr (sizeof(V) == 32) return u32(_mm256_movemask_epi8(__m256i(comparison)));
    else return generic::byte_mask(comparison);
}

// Only signed bytes can be compared.
ALWAYS_INLINE u64 less_mask(Vec<u8> values, Vec<u8> limits) {
    return byte_mask(Vec<i8>(values ^ 128) < Vec<i8>(limits ^ 128));
}

ALWAYS_INLINE Vec<u32> permuted(Vec<u32> values, Vec<u32> order) {
    return Vec<u32>(_mm256_permutevar8x32_epi32(__m256i(values), __m256i(order)));
}

ALWAYS_INLINE Vec<u32> permuted(Vec<u32> first, Vec<u32> second, Vec<u32> order) {
    return Vec<i32>(order) < kLanes<u32> ? permuted(first, order) : permuted(second, order);
}

template <class V> ALWAYS_INLINE V shuffled_bytes(V values, V order) {
    if constexpr (sizeof(V) == kGroupBytes) return V(_mm_shuffle_epi8(__m128i(values), __m128i(order)));
    else return V(_mm256_shuffle_epi8(__m256i(values), __m256i(order)));
}

// The sum sets the top bit of any index from 16 on.
ALWAYS_INLINE Vec<u8> looked_up(const u8* table, Vec<u8> index) {
    const __m256i entries = _mm256_broadcastsi128_si256(_mm_loadu_si128((const __m128i*)table));
    return Vec<u8>(_mm256_shuffle_epi8(entries, _mm256_adds_epu8(__m256i(index), _mm256_set1_epi8(0x70))));
}

}  // namespace gpufilt::native
