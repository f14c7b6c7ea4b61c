// Canny's first half in one pass: gradient, strength, suppression of non-maxima, thresholds.
// `gpufilt._graph.primitives.Ridges` states the rule and why it has a tolerance.
#include <cmath>

#include "linear/separable.hpp"

namespace gpufilt {
namespace {

template <class T> void find_ridges(const Frame& frame, const Tile& tile, const std::vector<TermTaps<T>>& terms, T low,
                                    T high, bool euclidean) {
    constexpr T tan_22_5 = T(13573.0 / 32768), above = T(1 + 1e-11), nearly = T(1 - 1e-11);
    const i64 top = std::max<i64>(tile.y - 1, 0), bottom = std::min(tile.y + tile.rows + 1, frame.y.out_length);
    const i64 left = std::max<i64>(tile.x - 1, 0), right = std::min(tile.x + tile.pixels + 1, frame.x.out_length);
    const i64 length = right - left, skip = tile.x - left;
    SeparableRows<T> gradient(frame, {tile.plane, top, bottom - top, left, length}, terms);
    const Writer<u8> writer(frame, tile, 32);
    // Strengths have a zero on either side; the fourth row stands for rows outside the image.
    Rows<T> strengths(4, length + 2), slopes(4, length), kinds(1, length);
    const auto strength = [&](i64 y) { return strengths[y < top || y >= bottom ? 3 : y % 3] + 1; };
    const auto store_bytes = storer_for<T>(Type::u8);
    const auto magnitude = [](Vec<T> v) INLINED { return greater(v, -v); };

    for (i64 next = top; next <= tile.y + tile.rows; ++next) {
        if (next < bottom) {
            T* __restrict dy = slopes[next % 2], * __restrict dx = slopes[2 + next % 2], * __restrict out = strength(next);
            const i64 row = (next - top) % kRowsAtOnce;
            if (row == 0) gradient.filter_down(next - top);
            gradient.filter_across(0, row, T(0), dy);
            gradient.filter_across(1, row, T(0), dx);
            if (euclidean)
                for (i64 x = 0; x < length; ++x) out[x] = dy[x] * dy[x] + dx[x] * dx[x];
            else
                for (i64 x = 0; x < length; ++x) out[x] = std::fabs(dy[x]) + std::fabs(dx[x]);
        }
        const i64 y = next - 1;
        if (y < tile.y) continue;
        const T *up = strength(y - 1) + skip, *here = strength(y) + skip, *down = strength(y + 1) + skip;
        const T *dys = slopes[y % 2] + skip, *dxs = slopes[2 + y % 2] + skip;
        T* const kind = kinds[0];
        for (i64 x = 0; x < tile.pixels; x += kLanes<T>) {
            const Vec<T> own = load(here + x);
            if (!byte_mask(own > low)) {
                store(kind + x, Vec<T>{});
                continue;
            }
            const Vec<T> dy = load(dys + x), dx = load(dxs + x);
            const Vec<T> rise = magnitude(dy), run = magnitude(dx), shallow = run * tan_22_5;
            const auto level = rise<shallow, steep = rise - run - run> shallow, falling = dy * dx < 0;
            const Vec<T> first = level     ? load(here + x - 1)
                                 : steep   ? load(up + x)
                                 : falling ? load(up + x + 1)
                                           : load(up + x - 1);
            const Vec<T> second = level     ? load(here + x + 1)
                                  : steep   ? load(down + x)
                                  : falling ? load(down + x - 1)
                                            : load(down + x + 1);
            const auto peak =
                (own > first * above) & ((own > second * above) | ((level | steep) & (own >= second * nearly)));
            store(kind + x,
                  (peak & (own > low)) ? own > high ? splat(T(strong_ridge)) : splat(T(weak_ridge)) : Vec<T>{});
        }
        store_bytes(kind, reinterpret_cast<char*>(writer.line(y - tile.y)), tile.pixels);
        writer.commit(y - tile.y);
    }
}

}  // namespace

void ridges(const Frame& frame, const Bank& gradient, bool precise, double low, double high, bool euclidean) {
    with_real_type(precise, [&](auto real) {
        using T = decltype(real);
        const auto terms = taps_of<T>(gradient);
        for_tiles(frame, {strip_pixels(frame, frame.y.size + 40, sizeof(T)), 1, 48},
                  [&](const Tile& tile) { find_ridges<T>(frame, tile, terms, T(low), T(high), euclidean); });
    });
}

}  // namespace gpufilt
