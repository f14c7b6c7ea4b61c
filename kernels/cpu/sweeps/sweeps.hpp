// The kernels that take whole, contiguous arrays of any number of dimensions.
#pragma once

#include <memory>

#include "base/frame.hpp"

namespace gpufilt {

// As `gpufilt._graph.primitives` has them. The result is float32 or float64.
struct Envelope {
    const char* in;
    char* out;
    Type in_type, out_type;
    std::vector<i64> shape, axes;
    std::vector<double> curvatures;
    bool maximum, root;
};
void envelope(const Envelope& given, const Threads& threads);

// For `count` flat images, of any type but float16.
struct Reconstruction {
    const char *marker, *bound;
    char* out;
    Type type;
    i64 count, length;
    std::vector<i64> offsets;
    bool maximum;
};
void reconstruct(const Reconstruction& given, const Threads& threads);

}  // namespace gpufilt
