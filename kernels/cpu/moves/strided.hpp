// Copies from views whose rows are not contiguous: transposed ones, planes seen as channels, BGR seen as RGB...
#pragma once

#include "base/region.hpp"

namespace gpufilt {

// `to` has packed rows. False if there is no method for these strides, in which case nothing was done.
bool try_copy_strided(const View& from, const View& to, const Box& box, std::size_t row_axis, i64 element_bytes);

}  // namespace gpufilt
