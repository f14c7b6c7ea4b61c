// The bilateral filter as its direct sum. Channels are dealt into planes, and each weight is computed, since a
// short series takes less time than a lookup in a table. Differences are summed, so a flat region stays as it is.
#include "copied_rows.hpp"
#include "elementary.hpp"
#include "kernels.hpp"

namespace gpufilt {
namespace {

constexpr double kLog2OfE = 1.4426950408889634, kLeastExponent = -44 * kLog2OfE;
constexpr int kMostChannels = 64;

// 2^x, for x up to 0. A NaN stays.
template <class T> ALWAYS_INLINE Vec<T> weight_of(Vec<T> x) {
    using R = Real<T>;
    x = greater(splat(T(kLeastExponent)), x);
    const Vec<T> raised = x + (R::rounder + R::bias), rest = x - (raised - (R::rounder + R::bias));
    Vec<T> sum{};
    if constexpr (R::is_single) {  // The quartic with the least relative error, 3e-6, from -1/2 to 1/2.
        sum = (((rest * 0.00958227f + 0.05590677f) * rest + 0.24024115f) * rest + 0.69312414f) * rest + 1;
    } else {
        unrolled<12>([&](int i) INLINED { sum = sum * (rest * (1 / kLog2OfE)) + InverseFactorial{}(11 - i); });
    }
    return sum * Vec<T>(typename R::Bits(raised) << R::digits);
}

template <class T> struct Tap {
    const T* values;  // In the first channel's plane.
    T exponent;
};

// With 0 for `Colors`, any channels. Otherwise so many, which are their own guide.
template <class T, int Colors, int Vectors> void filter_row(const std::vector<Tap<T>>& taps, const T* own, i64 pitch,
                                                            const BilateralWeights& given, T* out, i64 pixels) {
    constexpr int lanes = kLanes<T>, most = Colors ? Colors : kMostChannels;
    const int colors = Colors ? Colors : int(given.colors), guides = Colors ? 0 : int(given.guides);
    const bool weighted = !Colors && given.weighted;
    const T steepness = T(kLog2OfE / 2 / given.sigma / given.sigma);
    for (i64 x = 0; x < pixels; x += Vectors * lanes) {
        Vec<T> totals[most][Vectors], weights[Vectors];
        unrolled<Vectors>([&](int v) INLINED {
            weights[v] = Vec<T>{};
            for (int c = 0; c < colors; ++c) totals[c][v] = Vec<T>{};
        });
        for (const Tap<T>& tap : taps)
            unrolled<Vectors>([&](int v) INLINED {
                const i64 at = x + v * lanes;
                const auto step = [&](int c) INLINED {
                    return load(tap.values + c * pitch + at) - load(own + c * pitch + at);
                };
                const int first = guides ? colors : 0;
                Vec<T> square = step(first) * step(first);
                for (int c = first + 1; c < colors + guides; ++c) square += step(c) * step(c);
                Vec<T> weight = weight_of<T>(tap.exponent - square * steepness);
                if (weighted) weight *= load(tap.values + (colors + guides) * pitch + at);
                weights[v] += weight;
                for (int c = 0; c < colors; ++c) totals[c][v] += weight * step(c);
            });
        unrolled<Vectors>([&](int v) INLINED {
            for (i64 c = 0, at = x + v * lanes; c < colors; ++c, at += pitch)
                store(out + at, load(own + at) + totals[c][v] / weights[v]);
        });
        checkpoint(16 * Vectors * lanes * i64(taps.size()));
    }
}

template <class T> void filter_tile(const Frame& frame, const Tile& tile, const BilateralWeights& given) {
    const i64 channels = frame.channels, width = frame.x.size, span = frame.x.span(tile.pixels);
    const i64 pitch = round_up(span, 4 * kLanes<T>) + 5 * kLanes<T>;
    CopiedRows<T> rows(frame, tile, channels * pitch);
    const Writer<T> writer(frame, tile, 1);
    Rows<T> planes(1, channels * pitch);
    i64 own_line = 0;
    for (const Axis& axis : frame.outer) own_line = own_line * axis.size + axis.before;
    own_line = own_line * frame.y.size + frame.y.before;
    auto filter = filter_row<T, 0, 2>;
    if constexpr (sizeof(T) == 4)
        if (channels == given.colors)
            filter = channels == 1 ? filter_row<T, 1, 4> : channels == 3 ? filter_row<T, 3, 2> : filter;
    std::vector<Tap<T>> taps;
    for (i64 y = 0; y < tile.rows; ++y) {
        rows.advance(y, [&](const T* from, T* to) {
            for (i64 c = 0; c < channels; ++c) copy_channel(from + c, channels, to + c * pitch, 1, span);
        });
        taps.clear();
        const double* exponent = given.exponents.data();
        for (i64 line = 0; line < frame.window_planes() * frame.y.size; ++line) {
            const T* const row = rows[line];
            for (i64 x = 0; x < width; ++x, ++exponent)
                if (*exponent > -Real<double>::infinity)
                    taps.push_back({row + x, T(std::max(*exponent * kLog2OfE, 2 * kLeastExponent))});
        }
        filter(taps, rows[own_line] + frame.x.before, pitch, given, planes[0], tile.pixels);
        for (i64 c = 0; c < channels; ++c)
            copy_channel(planes[0] + c * pitch, 1, writer.line(y) + c, channels, tile.pixels);
        writer.commit(y);
    }
}

}  // namespace

void bilateral(const Frame& frame, const BilateralWeights& weights, bool precise) {
    with_real_type(precise, [&](auto real) {
        const i64 pixels = strip_pixels(frame, frame.window_planes() * frame.y.size + 3, sizeof real);
        for_tiles(frame, {pixels, 1, 12 * frame.window_elements()},
                  [&](const Tile& tile) { filter_tile<decltype(real)>(frame, tile, weights); });
    });
}

}  // namespace gpufilt
