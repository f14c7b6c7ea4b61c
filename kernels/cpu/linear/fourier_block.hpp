// Whether a dense mask is better applied by transforms, and in which blocks.
#pragma once

#include "base/kernels.hpp"
#include "base/region.hpp"

namespace gpufilt {

// `window` and `outputs` have the outer axes, the rows and the pixels. Empty unless a transform beats `taps` products.
std::optional<FourierBlock> fourier_block(i64 taps, const Shape& window, const Shape& outputs, i64 channels);

}  // namespace gpufilt
