// Ranks within one sorted tile, after Weiss (2025). A window keeps only a pivot among the sorted places, and
// the count of its pixels below it. A row of windows slides down together, one per lane. Each then finds its
// rank by testing 64 places at a time, from its pivot on, for whether they are in it.
#pragma once

#include "base/frame.hpp"

namespace gpufilt {

// Positions in a tile are two bytes: the row, with the planes one after another, and x.
constexpr i64 kLongestTileSide = 256, kMostPlaces = 65535 - 128;

// A box, or in one plane a footprint whose rows are each one run.
struct Outline {
    Outline(const Frame& frame, const u8* footprint);
    static bool exists(i64 planes, i64 height, i64 width, const u8* footprint);

    i64 planes, height, width;
    bool is_box;
    std::vector<Offset> all, entering, leaving;  // The last two as it moves down, from the old position.
    alignas(16) u8 starts[kLongestTileSide] = {}, lengths[kLongestTileSide] = {};
};

class Pivots {
public:
    // `rank_for_count` has an entry for each count of numbers in a window.
    Pivots(const Outline& outline, const i32* rank_for_count, bool omit_nan, i64 most_places);

    // The tile's positions go here in sorted order, with NaN last.
    u16* positions() const { return positions_[0]; }
    void prepare(i64 planes, i64 rows, i64 pixels, i64 numbers);
    // For the windows that start in one plane, the place of each result, row by row. NaN is the last place.
    void select(i64 plane, u16* places);

private:
    template <class Members> void select_with(i64 plane, u16* places, Members members);
    void count(const std::vector<i32>& offsets, const std::vector<i32>* leaving, i64 from);

    const Outline& outline_;
    const i32* const rank_for_count_;
    const bool omit_nan_;
    i64 planes_ = 0, rows_ = 0, pixels_ = 0, numbers_ = 0;
    Rows<u16> positions_;
    Rows<i16> places_;  // Of each position, and like the pivots with the top bit flipped.
    Rows<u8> coordinates_;
    Rows<i16> windows_;
    std::vector<i32> all_, entering_, leaving_;
};

}  // namespace gpufilt
