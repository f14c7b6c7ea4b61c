// Sorts the keys of a small tile, as 16-bit positions.
#pragma once

#include <vector>

#include "base/convert.hpp"

namespace gpufilt {

// Radix passes over the leading bits of the keys' range, then comparisons among those that they leave tied.
template <class Key> class TileSorter {
public:
    // Position (row << 8 | x) is keys[row * pixels + x]. With `has_nan`, the highest key is no part of the range.
    void sort(const Key* keys, i64 rows, i64 pixels, bool has_nan, u16* positions);

private:
    void settle_ties(const Key* keys, i64 pixels, i64 count, Key low, int dropped, u16* positions) const;

    std::vector<u32> memory_;
};

}  // namespace gpufilt
