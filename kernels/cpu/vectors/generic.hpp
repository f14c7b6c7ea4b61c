// The definition of each operation that compilers do not find the short way for. An instruction set's file
// replaces those that it can do sooner, and `operations.hpp` chooses among the files.
#pragma once

#include "vectors/types.hpp"

namespace gpufilt::generic {

constexpr int kRegisters = 16;
// Whether `permuted`, `looked_up` and `shuffled_bytes` take an instruction or two. Otherwise kernels go another way.
constexpr bool kHasPermutations = false;
constexpr bool kHasFusedMultiply = false;

// Keeps the compiler from loading a vector again for each use.
template <class V> ALWAYS_INLINE V in_register(V value) { return value; }

// Loads

// A lane for each of the first bytes or unsigned shorts.
template <class Narrow> ALWAYS_INLINE Vec<i32> load_widened(const Narrow* from) {
    Vec<Narrow, kLanes<i32> * sizeof(Narrow)> packed;
    std::memcpy(&packed, from, sizeof packed);
    return __builtin_convertvector(packed, Vec<i32>);
}

ALWAYS_INLINE Vec<i16> load_shorts(const u8* from) {
    Vec<u8, kLanes<i16>> packed;
    std::memcpy(&packed, from, sizeof packed);
    return __builtin_convertvector(packed, Vec<i16>);
}

// A group of bytes from each of several places.
ALWAYS_INLINE Vec<u8> load_groups(const char* from, i64 stride) {
    Vec<u8> all;
    for (int i = 0; i < kVectorBytes / kGroupBytes; ++i)
        std::memcpy(reinterpret_cast<char*>(&all) + i * kGroupBytes, from + i * stride, kGroupBytes);
    return all;
}

// The vector `Offset` elements into a row. It may be cut from the two whole vectors that it lies in.
template <int Offset, class T> ALWAYS_INLINE Vec<T> load_shifted(const T* row) { return load(row + Offset); }

// Stores

// Four vectors as bytes or unsigned shorts, which saturate.
template <class Narrow> ALWAYS_INLINE void store_saturated(Narrow* to, const Vec<i32>* values) {
    const Vec<i32> highest = splat<i32>(std::numeric_limits<Narrow>::max());
    i32 held[4 * kLanes<i32>];
    for (int v = 0; v < 4; ++v) store(held + v * kLanes<i32>, lesser(greater(values[v], Vec<i32>{}), highest));
    for (int i = 0; i < 4 * kLanes<i32>; ++i) to[i] = Narrow(held[i]);
}

// Two vectors as bytes, which saturate.
ALWAYS_INLINE void store_packed(u8* to, Vec<i16> first, Vec<i16> second) {
    for (const Vec<i16> half : {first, second}) {
        const Vec<i16> within = lesser(greater(half, Vec<i16>{}), splat<i16>(255));
        const auto bytes = __builtin_convertvector(within, Vec<u8, kLanes<i16>>);
        std::memcpy(to, &bytes, sizeof bytes);
        to += sizeof bytes;
    }
}

// A boolean for each lane of a comparison's result.
template <class T> ALWAYS_INLINE void store_mask(u8* bytes, Vec<T> mask) {
    const auto ones = __builtin_convertvector(decltype(mask < mask)(mask) & 1, Vec<u8, kLanes<T>>);
    std::memcpy(bytes, &ones, kLanes<T>);
}

// Conversions

// From as many 32-bit lanes as a vector of T has.
template <class T, class V> ALWAYS_INLINE Vec<T> as_reals(V values) { return __builtin_convertvector(values, Vec<T>); }

// To nearest, ties to even, for values up to 2^22. NaN and negative values give no more than 0.
ALWAYS_INLINE Vec<i32> rounded(Vec<float> values) {
    constexpr float rounder = 0x1.8p23f;
    return Vec<i32>(greater(values, Vec<float>{}) + rounder) - bits_as<i32>(rounder);
}

// The same for two vectors.
ALWAYS_INLINE Vec<i32> rounded(Vec<double> first, Vec<double> second) {
    constexpr double rounder = 0x1.8p52;
    const Vec<i64> low = Vec<i64>(greater(first, Vec<double>{}) + rounder);
    const Vec<i64> high = Vec<i64>(greater(second, Vec<double>{}) + rounder);
    Vec<i32> both;
    for (int i = 0; i < kLanes<i64>; ++i) {
        both[i] = i32(low[i]);
        both[kLanes<i64> + i] = i32(high[i]);
    }
    return both;
}

// Arithmetic

// The greater of two, once the lesser is known.
template <class V> ALWAYS_INLINE V other(V a, V b, V /* least */) { return greater(a, b); }

// One more in each lane whose value is below its limit.
template <class Counts, class V> ALWAYS_INLINE Counts counted(Counts counts, V values, V limits) {
    return counts - Counts(values < limits);
}

// The upper half of each product.
ALWAYS_INLINE Vec<u16> high_product(Vec<u16> a, Vec<u16> b) {
    for (int i = 0; i < kLanes<u16>; ++i) a[i] = u16(u32(a[i]) * b[i] >> 16);
    return a;
}

// a * b / 2^15, rounded. Neither is negative.
ALWAYS_INLINE Vec<i16> rounded_product(Vec<i16> a, Vec<i16> b) {
    for (int i = 0; i < kLanes<i16>; ++i) a[i] = i16((a[i] * b[i] + (1 << 14)) >> 15);
    return a;
}

// The sum of the products of each two neighbouring lanes.
ALWAYS_INLINE Vec<i32> paired_products(Vec<i16> a, Vec<i16> b) {
    Vec<i32> sums;
    for (int i = 0; i < kLanes<i32>; ++i) sums[i] = a[2 * i] * b[2 * i] + a[2 * i + 1] * b[2 * i + 1];
    return sums;
}

template <class T> ALWAYS_INLINE Vec<T> square_root(Vec<T> value) {
    for (int i = 0; i < kLanes<T>; ++i) value[i] = std::sqrt(value[i]);
    return value;
}

// a - b * c, rounded once.
template <class V> ALWAYS_INLINE V exact_rest(V a, V b, V c) {
    for (unsigned i = 0; i < sizeof(V) / sizeof(a[0]); ++i) a[i] = std::fma(-b[i], c[i], a[i]);
    return a;
}

// Bits

// One bit per byte of a comparison's result.
template <class V> ALWAYS_INLINE u64 byte_mask(V comparison) {
    u64 mask = 0;
    for (unsigned i = 0; i < sizeof(V); i += 8) {
        u64 word;
        std::memcpy(&word, reinterpret_cast<const char*>(&comparison) + i, 8);
        mask |= ((word & 0x8080808080808080u) * 0x0002040810204081u >> 56) << i;
    }
    return mask;
}

// One bit for each lane whose value is less than its limit.
ALWAYS_INLINE u64 less_mask(Vec<u8> values, Vec<u8> limits) { return byte_mask(values < limits); }

struct SetBits {
    u8 position[256][8] = {};
    constexpr SetBits() {
        for (int byte = 0; byte < 256; ++byte)
            for (int bit = 0, found = 0; bit < 8; ++bit)
                if (byte >> bit & 1) position[byte][found++] = u8(bit);
    }
};
inline constexpr SetBits kSetBits;

// The position of set bit number `n`. Running counts find its byte, and a table the rest.
ALWAYS_INLINE u32 nth_set_bit(u64 bits, u64 n) {
    constexpr u64 ones = 0x0101010101010101u;
    u64 sums = bits - (bits >> 1 & 0x55 * ones);
    sums = (sums & 0x33 * ones) + (sums >> 2 & 0x33 * ones);
    sums = ((sums + (sums >> 4)) & 0x0f * ones) * ones;
    const u32 shift = __builtin_ctzll(~((n | 0x80) * ones - sums) & 0x80 * ones) - 7;
    return shift + kSetBits.position[bits >> shift & 0xff][n - (sums << 8 >> shift & 0xff)];
}

// Permutations whose order is known only at run time

// Only an index's low bits count.
ALWAYS_INLINE Vec<u32> permuted(Vec<u32> values, Vec<u32> order) {
    Vec<u32> result;
    for (int i = 0; i < kLanes<u32>; ++i) result[i] = values[order[i] % kLanes<u32>];
    return result;
}

// The lanes of two vectors are numbered one after the other.
ALWAYS_INLINE Vec<u32> permuted(Vec<u32> first, Vec<u32> second, Vec<u32> order) {
    return order < u32(kLanes<u32>) ? permuted(first, order) : permuted(second, order);
}

// Within each group, of one vector or of just one group. An index with its top bit set gives 0.
template <class V> ALWAYS_INLINE V shuffled_bytes(V values, V order) {
    V result;
    for (unsigned i = 0; i < sizeof(V); ++i)
        result[i] = order[i] & 0x80 ? 0 : values[i / kGroupBytes * kGroupBytes + order[i] % kGroupBytes];
    return result;
}

// table[index] for an index below 16, and 0 for any other.
ALWAYS_INLINE Vec<u8> looked_up(const u8* table, Vec<u8> index) {
    for (int i = 0; i < kVectorBytes; ++i) index[i] = index[i] < kGroupBytes ? table[index[i]] : 0;
    return index;
}

}  // namespace gpufilt::generic
