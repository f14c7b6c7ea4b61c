// Conversions, roots and quotients of whole vectors, where compilers do not find the short way.
#pragma once

#include <cmath>

#include "simd.hpp"

namespace gpufilt {

template <class Narrow> ALWAYS_INLINE Vec<i32> load_widened(const Narrow* from) {
    static_assert(std::is_same_v<Narrow, u8> || std::is_same_v<Narrow, u16>);
    constexpr bool is_byte = sizeof(Narrow) == 1;
#if defined(__AVX512F__)
    if constexpr (is_byte) return Vec<i32>(_mm512_maskz_cvtepu8_epi32(0xffff, _mm_loadu_si128((const __m128i*)from)));
    else return Vec<i32>(_mm512_maskz_cvtepu16_epi32(0xffff, _mm256_loadu_si256((const __m256i*)from)));
#elif defined(__AVX2__) && GPUFILT_VECTOR_BYTES == 32
    if constexpr (is_byte) return Vec<i32>(_mm256_cvtepu8_epi32(_mm_loadl_epi64((const __m128i*)from)));
    else return Vec<i32>(_mm256_cvtepu16_epi32(_mm_loadu_si128((const __m128i*)from)));
#elif defined(__SSE2__) && GPUFILT_VECTOR_BYTES == 16
    __m128i packed{};
    std::memcpy(&packed, from, 4 * sizeof(Narrow));
    return Vec<i32>(_mm_unpacklo_epi16(is_byte ? _mm_unpacklo_epi8(packed, __m128i{}) : packed, __m128i{}));
#else
    (void)is_byte;
    Vec<Narrow, kLanes<i32> * sizeof(Narrow)> packed;
    std::memcpy(&packed, from, sizeof packed);
    return __builtin_convertvector(packed, Vec<i32>);
#endif
}

// Rounds four vectors to nearest, ties to even, and saturates. NaN becomes 0.
template <class Narrow> ALWAYS_INLINE void store_rounded(Narrow* to, const Vec<float>* values) {
    constexpr int lanes = kLanes<float>;
    const Vec<float> highest = splat(float(std::numeric_limits<Narrow>::max()));
    // NaN and large negatives convert to INT_MIN, which packs to 0.
#if defined(__AVX512F__)
    const auto whole = [&](int v) INLINED {
        return _mm512_maskz_cvtps_epi32(0xffff, _mm512_maskz_min_ps(0xffff, highest, values[v]));
    };
    if constexpr (sizeof(Narrow) == 1) {
        const __m512i packed =
            _mm512_packus_epi16(_mm512_packs_epi32(whole(0), whole(1)), _mm512_packs_epi32(whole(2), whole(3)));
        const __m512i order = _mm512_setr_epi32(0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15);
        _mm512_storeu_si512(to, _mm512_maskz_permutexvar_epi32(0xffff, order, packed));
    } else {
        const __m512i order = _mm512_setr_epi64(0, 2, 4, 6, 1, 3, 5, 7);
        for (int v = 0; v < 4; v += 2)
            _mm512_storeu_si512(to + v * lanes, _mm512_maskz_permutexvar_epi64(
                                                    0xff, order, _mm512_packus_epi32(whole(v), whole(v + 1))));
    }
#elif defined(__AVX2__) && GPUFILT_VECTOR_BYTES == 32
    const auto whole = [&](int v) INLINED { return _mm256_cvtps_epi32(_mm256_min_ps(highest, values[v])); };
    if constexpr (sizeof(Narrow) == 1) {
        const __m256i packed =
            _mm256_packus_epi16(_mm256_packs_epi32(whole(0), whole(1)), _mm256_packs_epi32(whole(2), whole(3)));
        _mm256_storeu_si256((__m256i*)to,
                            _mm256_permutevar8x32_epi32(packed, _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7)));
    } else {
        for (int v = 0; v < 4; v += 2)
            _mm256_storeu_si256((__m256i*)(to + v * lanes),
                                _mm256_permute4x64_epi64(_mm256_packus_epi32(whole(v), whole(v + 1)), 0xd8));
    }
#else
    i32 whole[4 * lanes];
    for (int v = 0; v < 4; ++v)
        store(whole + v * lanes, Vec<i32>(lesser(greater(values[v], Vec<float>{}), highest) + 0x1.8p23f));
    for (int i = 0; i < 4 * lanes; ++i) to[i] = Narrow(whole[i]);
#endif
}

// Stores two vectors of numbers that are not negative, and saturates.
ALWAYS_INLINE void store_packed(u8* to, Vec<i16> first, Vec<i16> second) {
#if defined(__AVX512F__)
    const __m512i packed = _mm512_packus_epi16(__m512i(first), __m512i(second));
    _mm512_storeu_si512(to, _mm512_maskz_permutexvar_epi64(0xff, _mm512_setr_epi64(0, 2, 4, 6, 1, 3, 5, 7), packed));
#elif defined(__AVX2__) && GPUFILT_VECTOR_BYTES == 32
    const __m256i packed = _mm256_packus_epi16(__m256i(first), __m256i(second));
    _mm256_storeu_si256((__m256i*)to, _mm256_permute4x64_epi64(packed, 0xd8));
#elif defined(__SSE2__) && GPUFILT_VECTOR_BYTES == 16
    _mm_storeu_si128((__m128i*)to, _mm_packus_epi16(__m128i(first), __m128i(second)));
#else
    for (int v = 0; v < 2; ++v) {
        const auto bytes = __builtin_convertvector(lesser(v ? second : first, splat<i16>(255)), Vec<u8, kLanes<i16>>);
        std::memcpy(to + v * kLanes<i16>, &bytes, kLanes<i16>);
    }
#endif
}

#if defined(__AVX512F__) || (defined(__AVX2__) && GPUFILT_VECTOR_BYTES == 32)
ALWAYS_INLINE Vec<u32> permuted(Vec<u32> values, Vec<u32> order) {
#if defined(__AVX512F__)
    return Vec<u32>(_mm512_maskz_permutexvar_epi32(0xffff, __m512i(order), __m512i(values)));
#else
    return Vec<u32>(_mm256_permutevar8x32_epi32(__m256i(values), __m256i(order)));
#endif
}
#endif

// One more in each lane whose value is below its limit.
template <class Counts, class V> ALWAYS_INLINE Counts counted(Counts counts, V values, V limits) {
#if defined(__AVX512F__)
    return values < limits ? counts + 1 : counts;
#else
    return counts - Counts(values < limits);
#endif
}

// The upper half of each product.
ALWAYS_INLINE Vec<u16> high_product(Vec<u16> a, Vec<u16> b) {
#if defined(__AVX512F__)
    return Vec<u16>(_mm512_mulhi_epu16(__m512i(a), __m512i(b)));
#elif defined(__AVX2__) && GPUFILT_VECTOR_BYTES == 32
    return Vec<u16>(_mm256_mulhi_epu16(__m256i(a), __m256i(b)));
#elif defined(__SSE2__) && GPUFILT_VECTOR_BYTES == 16
    return Vec<u16>(_mm_mulhi_epu16(__m128i(a), __m128i(b)));
#else
    for (int i = 0; i < kLanes<u16>; ++i) a[i] = u16(u32(a[i]) * b[i] >> 16);
    return a;
#endif
}

// From as many 32-bit lanes as a vector of T has.
template <class T, class V> ALWAYS_INLINE Vec<T> as_reals(V values) {
    [[maybe_unused]] constexpr bool is_whole = std::is_integral_v<std::remove_reference_t<decltype(values[0])>>;
#if defined(__AVX512F__)
    if constexpr (sizeof(T) == 8 && is_whole) return _mm512_maskz_cvtepi32_pd(0xff, __m256i(values));
    else if constexpr (sizeof(T) == 8) return _mm512_maskz_cvtps_pd(0xff, values);
    else
#elif defined(__AVX2__) && GPUFILT_VECTOR_BYTES == 32
    if constexpr (sizeof(T) == 8 && is_whole) return _mm256_cvtepi32_pd(__m128i(values));
    else if constexpr (sizeof(T) == 8) return _mm256_cvtps_pd(values);
    else
#endif
        return __builtin_convertvector(values, Vec<T>);
}

// A vector of T, from values that may be stored in a narrower type.
template <class T, class Stored> ALWAYS_INLINE Vec<T> load_as(const void* row, i64 x) {
    const Stored* const from = static_cast<const Stored*>(row) + x;
    using Packed = typename VectorOf<Stored, kLanes<T> * sizeof(Stored)>::unaligned;
    if constexpr (std::is_same_v<Stored, T>) return load(from);
    else if constexpr (std::is_same_v<T, float>) return as_reals<T>(load_widened(from));
    else if constexpr (std::is_same_v<T, double>)
        return as_reals<T>(Vec<Stored, sizeof(Packed)>(*reinterpret_cast<const Packed*>(from)));
    else {
        static_assert(sizeof(T) == 2 && std::is_same_v<Stored, u8>);
#if defined(__AVX512F__)
        return Vec<T>(_mm512_maskz_cvtepu8_epi16(~0u, _mm256_loadu_si256((const __m256i*)from)));
#elif defined(__AVX2__) && GPUFILT_VECTOR_BYTES == 32
        return Vec<T>(_mm256_cvtepu8_epi16(_mm_loadu_si128((const __m128i*)from)));
#elif defined(__SSE2__) && GPUFILT_VECTOR_BYTES == 16
        return Vec<T>(_mm_unpacklo_epi8(_mm_loadl_epi64((const __m128i*)from), __m128i{}));
#else
        return __builtin_convertvector(Vec<u8, sizeof(Packed)>(*reinterpret_cast<const Packed*>(from)), Vec<T>);
#endif
    }
}

template <class T> ALWAYS_INLINE Vec<T> square_root(Vec<T> value) {
    for (int i = 0; i < kLanes<T>; ++i) value[i] = std::sqrt(value[i]);
    return value;
}
#if defined(__AVX512F__)
template <> ALWAYS_INLINE Vec<float> square_root<float>(Vec<float> value) {
    return _mm512_maskz_sqrt_ps(0xffff, value);
}
template <> ALWAYS_INLINE Vec<double> square_root<double>(Vec<double> value) {
    return _mm512_maskz_sqrt_pd(0xff, value);
}
#elif defined(__AVX2__) && GPUFILT_VECTOR_BYTES == 32
template <> ALWAYS_INLINE Vec<float> square_root<float>(Vec<float> value) { return _mm256_sqrt_ps(value); }
template <> ALWAYS_INLINE Vec<double> square_root<double>(Vec<double> value) { return _mm256_sqrt_pd(value); }
#endif

// Between booleans in bytes, and lanes that have all of their bits set or none.
template <class T> ALWAYS_INLINE Vec<T> mask_from(const u8* bytes) {
    if constexpr (sizeof(T) == 4) return Vec<T>(load_widened(bytes) != 0);
    u64 word = 0;
    std::memcpy(&word, bytes, std::min(kLanes<T>, 8));
    Vec<u64> own;
    for (int i = 0; i < kLanes<u64>; ++i) own[i] = u64(0xff) << 8 * i;
    return Vec<T>((own & word) != 0);
}

template <class T> ALWAYS_INLINE void store_mask(u8* bytes, Vec<T> mask) {
#if defined(__AVX512F__)
    const __mmask16 bits = sizeof(T) == 4 ? _mm512_movepi32_mask(__m512i(mask)) : _mm512_movepi64_mask(__m512i(mask));
    const __m128i ones = _mm_maskz_set1_epi8(bits, 1);
#elif defined(__AVX2__) && GPUFILT_VECTOR_BYTES == 32
    // The product puts each of four bits into a byte of its own.
    const auto spread = [](u64 bits) { return bits * 0x204081 & 0x01010101; };
    const int bits = sizeof(T) == 4 ? _mm256_movemask_ps(__m256(mask)) : _mm256_movemask_pd(__m256d(mask));
    const u64 ones = spread(bits & 15) | spread(bits >> 4) << 32;
#else
    const auto ones = __builtin_convertvector(decltype(mask < mask)(mask) & 1, Vec<u8, kLanes<T>>);
#endif
    std::memcpy(bytes, &ones, kLanes<T>);
}

// a - b * c, rounded once.
#if defined(__AVX512F__)
ALWAYS_INLINE Vec<float> exact_rest(Vec<float> a, Vec<float> b, Vec<float> c) { return _mm512_fnmadd_ps(b, c, a); }
ALWAYS_INLINE Vec<double> exact_rest(Vec<double> a, Vec<double> b, Vec<double> c) { return _mm512_fnmadd_pd(b, c, a); }
#elif defined(__FMA__) && GPUFILT_VECTOR_BYTES == 32
ALWAYS_INLINE Vec<float> exact_rest(Vec<float> a, Vec<float> b, Vec<float> c) { return _mm256_fnmadd_ps(b, c, a); }
ALWAYS_INLINE Vec<double> exact_rest(Vec<double> a, Vec<double> b, Vec<double> c) { return _mm256_fnmadd_pd(b, c, a); }
#endif

// Divides by a positive number that is known in advance. With FMA, a product and one correction give the
// same quotient several times sooner.
template <class T> class Divisor {
public:
    explicit Divisor(T value) : value_(value), reciprocal_(1 / value) {}

    ALWAYS_INLINE Vec<T> of_finite(Vec<T> dividend) const {
#if defined(__AVX512F__) || (defined(__FMA__) && GPUFILT_VECTOR_BYTES == 32)
        const Vec<T> near = dividend * reciprocal_;
        return near + exact_rest(dividend, near, splat(value_)) * reciprocal_;
#else
        return dividend / value_;
#endif
    }

    ALWAYS_INLINE Vec<T> of(Vec<T> dividend) const {
        const Vec<T> quotient = of_finite(dividend);
        return quotient == quotient ? quotient : dividend;  // The correction makes NaN of an infinity.
    }

private:
    T value_, reciprocal_;
};

}  // namespace gpufilt
