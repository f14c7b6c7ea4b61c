// Weighted averages across the channels of interleaved pixels, as instructions of a pointwise program.
#pragma once

#include "pointwise/elementwise.hpp"

namespace gpufilt {

// From pixels of 2 to 4 channels, in uint8, uint16 or float32, to float32; or from bytes to bytes. Empty for other
// types. A pixel whose channels are equal gives just that value.
Loop channel_average(Type source, Type result, const std::vector<double>& weights);

}  // namespace gpufilt
