// Finds a set bit by its number.
#pragma once

#include "simd.hpp"

namespace gpufilt {

struct SelectTable {
    u8 position[256][8] = {};
    constexpr SelectTable() {
        for (int byte = 0; byte < 256; ++byte)
            for (int bit = 0, found = 0; bit < 8; ++bit)
                if (byte >> bit & 1) position[byte][found++] = u8(bit);
    }
};
inline constexpr SelectTable kSelect;

// The position of set bit number `n`. PDEP is microcoded on AMD processors older than AVX-512.
ALWAYS_INLINE u32 nth_set_bit(u64 bits, u64 n) {
#if defined(__AVX512F__)
    return __builtin_ctzll(_pdep_u64(u64(1) << n, bits));
#else
    constexpr u64 ones = 0x0101010101010101u;
    u64 sums = bits - (bits >> 1 & 0x55 * ones);
    sums = (sums & 0x33 * ones) + (sums >> 2 & 0x33 * ones);
    sums = ((sums + (sums >> 4)) & 0x0f * ones) * ones;
    const u32 shift = __builtin_ctzll(~((n | 0x80) * ones - sums) & 0x80 * ones) - 7;
    return shift + kSelect.position[bits >> shift & 0xff][n - (sums << 8 >> shift & 0xff)];
#endif
}

}  // namespace gpufilt
