// Direct correlation. Zero weights are no part of the window.
#pragma once

#include "base/methods.hpp"

namespace gpufilt {

// In float, double or i16. The weights must outlive it.
template <class T> Method dense_in(const Frame& frame, const double* weights, double offset);

}  // namespace gpufilt
