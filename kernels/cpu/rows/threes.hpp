// For kernels whose window of 3 x 3 stays in registers. They read the image in place where they can,
// and the few outputs at either end of a row come from a short copy with its border.
#pragma once

#include "rows/rows.hpp"

namespace gpufilt {

constexpr int kThreesHeight = 4;

template <class T, class Stored = T> struct Threes {
    const Stored* rows[kThreesHeight + 2];
    T* out[kThreesHeight];
    i64 length;  // The kernel may overrun it by a cache line, if it is shorter than that.
    Ahead ahead[kThreesHeight];

    ALWAYS_INLINE void fetch(i64 x) const {
        unrolled<kThreesHeight>([&](int r) INLINED { Ahead{ahead[r].row, ahead[0].element_bytes}.fetch<T, 1>(x); });
    }
};

template <class T, class Stored> struct ThreesKernel {
    using type = std::function<void(const Threes<T, Stored>&)>;
};

// False if keys were made of a NaN, in which case it has stopped.
template <class T, class Stored = T>
bool filter_threes(const Frame& frame, const Tile& tile, const typename ThreesKernel<T, Stored>::type& kernel);

}  // namespace gpufilt
