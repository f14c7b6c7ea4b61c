// Halves a row of interleaved pixels, with a permutation or two for each vector.
#pragma once

#include "linear/taps.hpp"

namespace gpufilt {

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
