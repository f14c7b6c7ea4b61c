// Halves or doubles a row of interleaved pixels, with a permutation or two for each vector.
#pragma once

#include "linear/taps.hpp"

namespace gpufilt {

// Repeats each pixel.
class Doubler {
public:
    explicit Doubler(i64 pixel_bytes);

    // Doubles the first of `count` pixels, as far as whole vectors go without reading beyond the last, and
    // says how many those are. It does none where there is no such permutation.
    i64 copy(const char* from, char* to, i64 count) const;

private:
    struct Permutation {
        i64 from;  // In bytes. It chooses among the two vectors from there.
        u32 words[kLanes<u32>];
    };

    const i64 pixel_bytes_;
    i64 pixels_ = 0;  // Of the source, in one period.
    std::vector<Permutation> period_;
};

// A mask along a row, at every other pixel. Even pixels take the even taps and odd ones the odd taps, where
// they lie, so that only the sums have to be dealt apart.
template <class T> class Halver {
public:
    Halver(const Taps<T>& taps, i64 channels);

    static bool serves(const Taps<T>& taps, i64 channels);
    // It reads up to nine vectors beyond the line, and writes just `length` elements.
    void filter(const T* line, T start, T* out, i64 length, Ahead ahead, Ahead further) const;

private:
    const i64 channels_;
    std::vector<T> weights_;  // A vector for each pair of taps.
    u32 last_pair_[kLanes<u32>], even_[kLanes<u32>], odd_[kLanes<u32>];
};

}  // namespace gpufilt
