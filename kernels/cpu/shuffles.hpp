// Takes every nth pixel of a row, or repeats each, with one permutation for each vector.
#pragma once

#include <vector>

#include "simd.hpp"

namespace gpufilt {

class Resampler {
public:
    // Pixel i of a result is pixel i * step / repeat of its source.
    Resampler(i64 pixel_bytes, i64 step, i64 repeat);

    // Does the first of `count` pixels, as far as whole vectors go without reading beyond the source's
    // `available` pixels, and says how many those are. It does none where there is no such permutation.
    i64 copy(const char* from, i64 available, char* to, i64 count) const;

private:
    struct Permutation {
        i64 from;  // In bytes. It chooses among the two vectors from there.
        u32 words[kLanes<u32>];
    };

    const i64 pixel_bytes_;
    i64 pixels_ = 0, source_pixels_ = 0;  // Of one period.
    std::vector<Permutation> period_;
};

}  // namespace gpufilt
