// Erosion by a structure with heights; a dilation erodes the negated image. Rows of the structure that are
// equal are joined first, and so are mirrored taps of equal height, which saves most of a ball's work.
#include <map>

#include "base/kernels.hpp"
#include "linear/taps.hpp"
#include "rows/copied_rows.hpp"

namespace gpufilt {
namespace {

template <class T> struct Line {
    struct Pair {
        i64 first, second;
        T height;
    };
    std::vector<i64> rows;
    std::vector<Pair> pairs;
};

template <class T> std::vector<Line<T>> lines_of(const Frame& frame, const u8* footprint, const double* heights) {
    std::vector<Line<T>> lines;
    std::map<std::vector<u64>, std::size_t> known;
    const i64 width = frame.x.size;
    for (i64 row = 0; row < frame.window_planes() * frame.y.size; ++row, footprint += width, heights += width) {
        Line<T> line{{row}, {}};
        std::vector<u64> key;
        for (i64 x = 0; x < width; ++x) {
            const i64 mirror = width - 1 - x;
            const bool is_paired = footprint[mirror] && heights[mirror] == heights[x];
            if (!footprint[x] || (is_paired && mirror < x)) continue;
            line.pairs.push_back({x * frame.channels, (is_paired ? mirror : x) * frame.channels, T(heights[x])});
            key.push_back(2 * x + is_paired), key.push_back(bits_as<u64>(heights[x]));
        }
        if (key.empty()) continue;
        const auto [place, is_new] = known.emplace(std::move(key), lines.size());
        if (is_new) lines.push_back(std::move(line));
        else lines[place->second].rows.push_back(row);
    }
    return lines;
}

template <bool MindsNan, class T> void erode_row(const CopiedRows<T>& rows, const std::vector<Line<T>>& lines,
                                                 i64 row_length, T* joined, T* best, i64 length) {
    constexpr int lanes = kLanes<T>, vectors = MindsNan ? 1 : 6;
    const auto least = [](Vec<T> a, Vec<T> b) INLINED { return MindsNan ? (a != a ? a : lesser(a, b)) : lesser(a, b); };
    std::fill_n(best, length, std::numeric_limits<T>::infinity());
    for (const Line<T>& line : lines) {
        const T* row = rows[line.rows[0]];
        for (std::size_t i = 1; i < line.rows.size(); ++i, row = joined) {
            const T* const other = rows[line.rows[i]];
            for (i64 x = 0; x < row_length; x += lanes) store(joined + x, least(load(row + x), load(other + x)));
        }
        for (i64 x = 0; x < length; x += vectors * lanes) {
            Vec<T> held[vectors];
            unrolled<vectors>([&](int v) INLINED { held[v] = load(best + x + v * lanes); });
            for (const auto& pair : line.pairs) {
                const T *const first = row + x + pair.first, *const second = row + x + pair.second;
                unrolled<vectors>([&](int v) INLINED {
                    held[v] = least(held[v], least(load(first + v * lanes), load(second + v * lanes)) - pair.height);
                });
            }
            unrolled<vectors>([&](int v) INLINED { store(best + x + v * lanes, held[v]); });
            report_if_long(2 * i64(line.pairs.size()), vectors * lanes);
        }
        checkpoint(length * i64(line.pairs.size() + line.rows.size()));
    }
}

template <class T> void filter(const Frame& frame, const u8* footprint, const double* heights, T sign) {
    const auto lines = lines_of<T>(frame, footprint, heights);
    const bool are_finite =
        std::all_of(heights, heights + frame.window_elements(), [](double h) { return h - h == 0; });
    const Tiling tiling{strip_pixels(frame, frame.window_planes() * frame.y.size + 3, sizeof(T)), 1,
                        frame.window_elements()};
    for_tiles(frame, tiling, [&](const Tile& tile) {
        const i64 row_length = frame.x.span(tile.pixels) * frame.channels;
        CopiedRows<T> rows(frame, tile, row_length);
        const Writer<T> writer(frame, tile, 1);
        Rows<T> scratch(2, row_length);
        int has_nan = !are_finite;
        for (i64 y = 0; y < tile.rows; ++y) {
            rows.advance(y, [&](const T* __restrict from, T* __restrict to) {
                int found = 0;
                for (i64 x = 0; x < row_length; ++x) to[x] = sign * from[x], found |= from[x] != from[x];
                has_nan |= found;
            });
            T* const best = scratch[1];
            (has_nan ? erode_row<true, T> : erode_row<false, T>)(rows, lines, row_length, scratch[0], best,
                                                                 writer.length);
            for (i64 x = 0; x < writer.length; ++x) best[x] *= sign;
            writer.write(y, best);
        }
    });
}

}  // namespace

void non_flat(const Frame& frame, const u8* footprint, const double* heights, bool maximum) {
    with_real_type(frame.out_type == Type::f64,
                   [&](auto real) { filter<decltype(real)>(frame, footprint, heights, maximum ? -1 : 1); });
}

}  // namespace gpufilt
