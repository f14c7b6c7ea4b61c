// What AVX-512 (F, BW, DQ and VL) does sooner than `generic.hpp`. Intrinsics take a mask of all lanes, since GCC 12
// warns of an uninitialised value in those without one.
#pragma once

#include <immintrin.h>

#include "vectors/generic.hpp"

namespace gpufilt::native {

using namespace generic;

constexpr int kRegisters = 32;
constexpr bool kHasPermutations = true;
constexpr bool kHasFusedMultiply = true;

template <class V> ALWAYS_INLINE V in_register(V value) {
    asm("" : "+v"(value));
    return value;
}

template <class Narrow> ALWAYS_INLINE Vec<i32> load_widened(const Narrow* from) {
    if constexpr (sizeof(Narrow) == 1)
        return Vec<i32>(_mm512_maskz_cvtepu8_epi32(0xffff, _mm_loadu_si128((const __m128i*)from)));
    else return Vec<i32>(_mm512_maskz_cvtepu16_epi32(0xffff, _mm256_loadu_si256((const __m256i*)from)));
}

ALWAYS_INLINE Vec<i16> load_shorts(const u8* from) {
    return Vec<i16>(_mm512_maskz_cvtepu8_epi16(~0u, _mm256_loadu_si256((const __m256i*)from)));
}

ALWAYS_INLINE Vec<u8> load_groups(const char* from, i64 stride) {
    const auto group = [&](int i) INLINED { return _mm_loadu_si128((const __m128i*)(from + i * stride)); };
    __m512i all = _mm512_maskz_broadcast_i32x4(0xffff, group(0));
    all = _mm512_mask_broadcast_i32x4(all, 0x00f0, group(1));
    all = _mm512_mask_broadcast_i32x4(all, 0x0f00, group(2));
    return Vec<u8>(_mm512_mask_broadcast_i32x4(all, 0xf000, group(3)));
}

// Each load at an offset would span two cache lines, and neighbouring taps need the same two vectors.
template <int Offset, class T> ALWAYS_INLINE Vec<T> load_shifted(const T* row) {
    constexpr int bytes = Offset * sizeof(T), rest = bytes % kVectorBytes;
    if constexpr (rest == 0 || rest % 4 != 0) {
        return load(row + Offset);
    } else {
        const T* const whole = row + (bytes - rest) / sizeof(T);
        const __m512i first = __m512i(load(whole)), second = __m512i(load(whole + kLanes<T>));
        return Vec<T>(_mm512_maskz_alignr_epi32(0xffff, second, first, rest / 4));
    }
}

// Packs work within each group, and a permutation then puts the groups in order.
ALWAYS_INLINE __m512i unpaired(__m512i packed) {
    return _mm512_maskz_permutexvar_epi64(0xff, _mm512_setr_epi64(0, 2, 4, 6, 1, 3, 5, 7), packed);
}

template <class Narrow> ALWAYS_INLINE void store_saturated(Narrow* to, const Vec<i32>* values) {
    if constexpr (sizeof(Narrow) == 1) {
        const __m512i first = _mm512_packs_epi32(__m512i(values[0]), __m512i(values[1]));
        const __m512i second = _mm512_packs_epi32(__m512i(values[2]), __m512i(values[3]));
        const __m512i order = _mm512_setr_epi32(0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15);
        _mm512_storeu_si512(to, _mm512_maskz_permutexvar_epi32(0xffff, order, _mm512_packus_epi16(first, second)));
    } else {
        for (int half = 0; half < 2; ++half) {
            const __m512i packed = _mm512_packus_epi32(__m512i(values[2 * half]), __m512i(values[2 * half + 1]));
            _mm512_storeu_si512(to + half * kLanes<Narrow>, unpaired(packed));
        }
    }
}

ALWAYS_INLINE void store_packed(u8* to, Vec<i16> first, Vec<i16> second) {
    _mm512_storeu_si512(to, unpaired(_mm512_packus_epi16(__m512i(first), __m512i(second))));
}

template <class T> ALWAYS_INLINE void store_mask(u8* bytes, Vec<T> mask) {
    const __mmask16 bits = sizeof(T) == 4 ? _mm512_movepi32_mask(__m512i(mask)) : _mm512_movepi64_mask(__m512i(mask));
    const __m128i ones = _mm_maskz_set1_epi8(bits, 1);
    std::memcpy(bytes, &ones, kLanes<T>);
}

template <class T, class V> ALWAYS_INLINE Vec<T> as_reals(V values) {
    if constexpr (sizeof(T) == 4) return generic::as_reals<T>(values);
    else if constexpr (std::is_integral_v<LaneOf<V>>) return _mm512_maskz_cvtepi32_pd(0xff, __m256i(values));
    else return _mm512_maskz_cvtps_pd(0xff, values);
}

// NaN converts to the least integer.
ALWAYS_INLINE Vec<i32> rounded(Vec<float> values) { return Vec<i32>(_mm512_maskz_cvtps_epi32(0xffff, values)); }

ALWAYS_INLINE Vec<i32> rounded(Vec<double> first, Vec<double> second) {
    const __m512i low = _mm512_maskz_broadcast_i32x8(0xffff, _mm512_maskz_cvtpd_epi32(0xff, first));
    return Vec<i32>(_mm512_maskz_inserti32x8(0xffff, low, _mm512_maskz_cvtpd_epi32(0xff, second), 1));
}

// Intel's cores have one port for integer extremes of 512 bits, and two for logic.
template <class V> ALWAYS_INLINE V other(V a, V b, V least) {
    constexpr int exclusive_or_of_three = 0x96;
    if constexpr (std::is_floating_point_v<LaneOf<V>>) return greater(a, b);
    else return V(_mm512_ternarylogic_epi32(__m512i(a), __m512i(b), __m512i(least), exclusive_or_of_three));
}

template <class Counts, class V> ALWAYS_INLINE Counts counted(Counts counts, V values, V limits) {
    return values < limits ? counts + 1 : counts;
}

ALWAYS_INLINE Vec<u16> high_product(Vec<u16> a, Vec<u16> b) {
    return Vec<u16>(_mm512_mulhi_epu16(__m512i(a), __m512i(b)));
}

ALWAYS_INLINE Vec<i16> rounded_product(Vec<i16> a, Vec<i16> b) {
    return Vec<i16>(_mm512_mulhrs_epi16(__m512i(a), __m512i(b)));
}

ALWAYS_INLINE Vec<i32> paired_products(Vec<i16> a, Vec<i16> b) {
    return Vec<i32>(_mm512_madd_epi16(__m512i(a), __m512i(b)));
}

template <class T> ALWAYS_INLINE Vec<T> square_root(Vec<T> value) {
    if constexpr (sizeof(T) == 4) return _mm512_maskz_sqrt_ps(0xffff, value);
    else return _mm512_maskz_sqrt_pd(0xff, value);
}

template <class V> ALWAYS_INLINE V exact_rest(V a, V b, V c) {
    if constexpr (sizeof(LaneOf<V>) == 4) return _mm512_fnmadd_ps(b, c, a);
    else return _mm512_fnmadd_pd(b, c, a);
}

template <class V> ALWAYS_INLINE u64 byte_mask(V comparison) {
    if constexpr (sizeof(V) == 64) return _mm512_movepi8_mask(__m512i(comparison));
    else if constexpr (sizeof(V) == 32) return u32(_mm256_movemask_epi8(__m256i(comparison)));
    else return generic::byte_mask(comparison);
}

ALWAYS_INLINE u64 less_mask(Vec<u8> values, Vec<u8> limits) {
    return _mm512_cmplt_epu8_mask(__m512i(values), __m512i(limits));
}

// AVX2 has this instruction too, but it is microcoded on AMD's processors before those with AVX-512.
ALWAYS_INLINE u32 nth_set_bit(u64 bits, u64 n) { return __builtin_ctzll(_pdep_u64(u64(1) << n, bits)); }

ALWAYS_INLINE Vec<u32> permuted(Vec<u32> values, Vec<u32> order) {
    return Vec<u32>(_mm512_maskz_permutexvar_epi32(0xffff, __m512i(order), __m512i(values)));
}

ALWAYS_INLINE Vec<u32> permuted(Vec<u32> first, Vec<u32> second, Vec<u32> order) {
    return Vec<u32>(_mm512_permutex2var_epi32(__m512i(first), __m512i(order), __m512i(second)));
}

template <class V> ALWAYS_INLINE V shuffled_bytes(V values, V order) {
    if constexpr (sizeof(V) == kGroupBytes) return V(_mm_shuffle_epi8(__m128i(values), __m128i(order)));
    else return V(_mm512_shuffle_epi8(__m512i(values), __m512i(order)));
}

// The sum sets the top bit of any index from 16 on.
ALWAYS_INLINE Vec<u8> looked_up(const u8* table, Vec<u8> index) {
    const __m512i entries = _mm512_maskz_broadcast_i32x4(0xffff, _mm_loadu_si128((const __m128i*)table));
    return Vec<u8>(_mm512_shuffle_epi8(entries, _mm512_adds_epu8(__m512i(index), _mm512_set1_epi8(0x70))));
}

}  // namespace gpufilt::native
