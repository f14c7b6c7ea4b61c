// What can be told from a weighted sum's masks. It is here because it is needed again for each new sigma.
#pragma once

#include "base/kernels.hpp"

namespace gpufilt {

// Whether every weight, and every sum of bytes and of the `fill` outside, is a short integer.
bool fits_int16(const Bank& bank, double fill);
bool fits_int16(const Weights& weights, double offset, double fill);

// Puts an average on the grid of `gpufilt._engines.flatness`, and leaves anything else as it is.
void put_on_grid(Bank& bank, Arithmetic arithmetic);

// How many taps can be taken off both ends, because they are zero.
std::size_t zeros_at_ends(const Weights& mask);

}  // namespace gpufilt
