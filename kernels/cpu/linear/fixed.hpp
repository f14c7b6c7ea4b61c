// Averages of whole rows of bytes, in 16-bit fixed point.
#pragma once

#include "vectors/types.hpp"

namespace gpufilt {

// With more, the rounding of the products could add up to a quarter of a level.
constexpr i64 kMostFixedRows = 16;

// The rows hold bytes, or else their values as i16. No weight is negative, and they sum to 1.
void average_in_fixed_point(const void* const* rows, bool are_bytes, const float* weights, i64 count, u8* out,
                            i64 length);

}  // namespace gpufilt
