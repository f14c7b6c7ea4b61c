// Packs a row whose pixels lie near each other, wherever their channels lie. Each vector of the result is
// shuffled together from a few loads, by a pattern that repeats.
#pragma once

#include <vector>

#include "vectors/loops.hpp"

namespace gpufilt {

class Gatherer {
public:
    // In bytes: where each channel lies from its pixel on, its size, and how far apart the pixels lie.
    Gatherer(std::vector<i64> channels, i64 size, i64 stride);

    // Without one, it moves an element at a time.
    bool has_pattern() const { return !period_.empty(); }
    void copy(const char* from, char* to, i64 count) const;

    static constexpr int kMostLoads = 4;
    // For each load, the byte or word that goes to each place. A top bit says that none does.
    struct Pattern {
        int count = 0;
        i64 starts[kMostLoads];
        u8 orders[kMostLoads][kVectorBytes];
    };

private:
    void shuffle(const char* from, char* to, i64 first, i64 periods) const;

    const std::vector<i64> channels_;
    const i64 size_, stride_;
    const bool moves_words_;
    i64 pixels_ = 1;              // Of one period.
    i64 before_ = 0, after_ = 0;  // So many pixels must lie on either side of one, for its loads to stay among them.
    std::vector<Pattern> period_;
};

}  // namespace gpufilt
