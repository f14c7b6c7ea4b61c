// How a box's row is put together from shorter spans.
#pragma once

#include "base/frame.hpp"

namespace gpufilt {

constexpr std::size_t kMostSpans = 8;  // For a size up to 255, whose bits are as many at most.

// Along a row: spans of radix, radix^2... pixels are built from each other and cover the window.
struct Cover {
    struct Span {
        i64 level, x;
    };

    i64 radix, levels;
    std::vector<Span> spans;

    i64 span(i64 level) const { return level ? radix * span(level - 1) : 1; }
    // In loads, where a store counts as three.
    i64 cost() const { return levels * (radix + 3) + i64(spans.size()); }
};

// Extremes may count a pixel twice, so one overlapping span finishes them.
inline Cover cover_of(i64 size, bool may_overlap) {
    Cover best{};
    for (i64 radix = 2; radix <= 7; ++radix)
        for (i64 levels = 0, widest = 1; widest <= size; ++levels, widest *= radix) {
            if (size / widest > 2 * radix) continue;
            Cover cover{radix, levels, {}};
            for (i64 level = levels, span = widest, covered = 0; covered < size; --level, span /= radix) {
                for (; covered + span <= size; covered += span) cover.spans.push_back({level, covered});
                if (may_overlap && covered < size) cover.spans.push_back({level, size - span}), covered = size;
            }
            const bool is_better = best.spans.empty() || cover.cost() < best.cost();
            if (is_better && (size > 255 || cover.spans.size() <= kMostSpans)) best = cover;
        }
    return best;
}

}  // namespace gpufilt
