// The bilateral filter as its direct sum. Channels are dealt into planes, and each weight is computed, since a
// short series takes less time than a lookup in a table. Differences are summed, so a flat region stays as it is.
#include "base/kernels.hpp"
#include "rows/copied_rows.hpp"
#include "vectors/elementary.hpp"

namespace gpufilt {
namespace {

constexpr double kLog2OfE = 1.4426950408889634, kLeastExponent = -44 * kLog2OfE;
constexpr int kMostChannels = 64;
constexpr i64 kMostKeptWeights = 80 << 10, kNarrowestStrip = 96;

constexpr double term_of_exp2(int power) { return power ? term_of_exp2(power - 1) / kLog2OfE / power : 1; }

// 2^x, for x up to 0. A NaN stays.
template <class T> ALWAYS_INLINE Vec<T> weight_of(Vec<T> x) {
    using R = Real<T>;
    x = greater(splat(T(kLeastExponent)), x);
    const Vec<T> raised = x + (R::rounder + R::bias), rest = x - (raised - (R::rounder + R::bias));
    Vec<T> sum{};
    if constexpr (R::is_single) {  // The quartic with the least relative error, 3e-6, from -1/2 to 1/2.
        sum = (((rest * 0.00958227f + 0.05590677f) * rest + 0.24024115f) * rest + 0.69312414f) * rest + 1;
    } else {
        // Its terms up to the tenth power leave 2e-13. Even and odd ones do not wait for each other.
        const Vec<T> square = rest * rest;
        Vec<T> even = splat(term_of_exp2(10)), odd = splat(term_of_exp2(9));
        unrolled<4>([&](auto i) INLINED {
            constexpr double next_even = term_of_exp2(8 - 2 * i), next_odd = term_of_exp2(7 - 2 * i);
            even = even * square + next_even;
            odd = odd * square + next_odd;
        });
        sum = (even * square + 1) + odd * rest;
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

template <class T> T exponent_of(double natural) { return T(std::max(natural * kLog2OfE, 2 * kLeastExponent)); }

// A pixel and one after it in reading order. The weights that it keeps start at `first_row`.
struct Pair {
    i64 down, across, first_row;
    double exponent;
};

i64 rows_for(const std::vector<Pair>& pairs) {
    return pairs.empty() ? 0 : pairs.back().first_row + pairs.back().down + 1;
}

// Those of a symmetric 2-D window, or none.
std::vector<Pair> pairs_of(const Frame& frame, const BilateralWeights& given) {
    const std::vector<double>& exponents = given.exponents;
    const bool is_centred = frame.y.size == 2 * frame.y.before + 1 && frame.x.size == 2 * frame.x.before + 1;
    if (frame.channels != given.colors || (given.colors != 1 && given.colors != 3) || frame.window_planes() > 1 ||
        !is_centred || !std::equal(exponents.begin(), exponents.end(), exponents.rbegin()) ||
        exponents[exponents.size() / 2] != 0)
        return {};
    std::vector<Pair> pairs;
    for (i64 at = i64(exponents.size()) / 2 + 1; at < i64(exponents.size()); ++at)
        if (exponents[at] > -Real<double>::infinity)
            pairs.push_back({at / frame.x.size - frame.y.before, at % frame.x.size - frame.x.before, rows_for(pairs),
                             exponent_of<double>(exponents[at])});
    return pairs;
}

// In a plane, two pixels give each other the same weight. It is computed for the earlier one, and kept for the later.
template <class T> class SharedWeights {
public:
    SharedWeights(const Frame& frame, const std::vector<Pair>& pairs, double sigma, i64 pixels, i64 pitch)
        : frame_(frame), pairs_(pairs), steepness_(T(kLog2OfE / 2 / sigma / sigma)), pixels_(pixels), pitch_(pitch),
          kept_(rows_for(pairs), pixels + frame.x.before), taps_(2 * pairs.size()) {}

    // Rows are taken in order.
    template <int Colors> void filter_row(const CopiedRows<T>& rows, i64 y, T* out) {
        const auto row = [&](i64 down) { return rows[frame_.y.before + down] + frame_.x.before; };
        for (std::size_t i = 0; i < pairs_.size(); ++i) {
            const i64 down = pairs_[i].down, across = pairs_[i].across, first_row = pairs_[i].first_row;
            const i64 lead = std::max<i64>(across, 0), depth = down + 1;
            const auto kept = [&](i64 back) { return kept_[first_row + (y + depth - back) % depth] + lead; };
            for (i64 back = y ? 0 : down; back >= 0; --back)
                weigh<Colors>(row(-back) - lead, row(down - back) + across - lead, T(pairs_[i].exponent),
                              kept(back) - lead, pixels_ + std::abs(across));
            taps_[2 * i] = {row(down) + across, kept(0)};
            taps_[2 * i + 1] = {row(-down) - across, kept(down) - across};
        }
        sum<Colors>(row(0), out);
        checkpoint(16 * pixels_ * i64(taps_.size()));
    }

private:
    struct Weighted {
        const T *values, *weights;
    };

    template <int Colors> void weigh(const T* a, const T* b, T exponent, T* out, i64 count) const {
        const T steepness = steepness_;
        const i64 pitch = pitch_;
#pragma GCC unroll 2
        for (i64 x = 0; x < count; x += kLanes<T>) {
            const auto step = [&](int c) INLINED { return load(a + c * pitch + x) - load(b + c * pitch + x); };
            Vec<T> square = step(0) * step(0);
            unrolled<Colors - 1>([&](int c) INLINED { square += step(c + 1) * step(c + 1); });
            store(out + x, weight_of<T>(exponent - square * steepness));
        }
    }

    template <int Colors> void sum(const T* own, T* out) const {
        constexpr int lanes = kLanes<T>, vectors = Colors == 1 ? 4 : 2;
        const i64 pitch = pitch_;
        for (i64 x = 0; x < pixels_; x += vectors * lanes) {
            Vec<T> totals[vectors][Colors] = {}, weights[vectors];
            unrolled<vectors>([&](int v) INLINED { weights[v] = splat(T(1)); });
            for (const auto& tap : taps_)
                unrolled<vectors>([&](int v) INLINED {
                    const i64 at = x + v * lanes;
                    const Vec<T> weight = in_register(load(tap.weights + at));
                    weights[v] += weight;
                    unrolled<Colors>([&](int c) INLINED {
                        totals[v][c] += weight * (load(own + c * pitch + at) - load(tap.values + c * pitch + at));
                    });
                });
            unrolled<vectors>([&](int v) INLINED {
                unrolled<Colors>([&](int c) INLINED {
                    const i64 at = c * pitch + x + v * lanes;
                    store(out + at, load(own + at) - totals[v][c] / weights[v]);
                });
            });
        }
    }

    const Frame& frame_;
    const std::vector<Pair>& pairs_;
    const T steepness_;
    const i64 pixels_, pitch_;
    Rows<T> kept_;
    std::vector<Weighted> taps_;
};

template <class T> void deal(const T* __restrict from, T* __restrict to, i64 channels, i64 pitch, i64 pixels) {
    if (channels == 3)
        for (i64 x = 0; x < pixels; ++x) unrolled<3>([&](int c) INLINED { to[c * pitch + x] = from[3 * x + c]; });
    else
        for (i64 c = 0; c < channels; ++c) copy_channel(from + c, channels, to + c * pitch, 1, pixels);
}

template <class T> void interleave(const T* __restrict from, T* __restrict to, i64 channels, i64 pitch, i64 pixels) {
    if (channels == 3)
        for (i64 x = 0; x < pixels; ++x) unrolled<3>([&](int c) INLINED { to[3 * x + c] = from[c * pitch + x]; });
    else
        for (i64 c = 0; c < channels; ++c) copy_channel(from + c * pitch, 1, to + c, channels, pixels);
}

// Calls filter_row(the window's rows, y, planes for the result) for each row, with channels `pitch` apart.
template <class T, class F> void by_planes(const Frame& frame, const Tile& tile, i64 pitch, F&& filter_row) {
    const i64 channels = frame.channels, span = frame.x.span(tile.pixels);
    CopiedRows<T> rows(frame, tile, channels * pitch);
    const Writer<T> writer(frame, tile, 1);
    Rows<T> planes(1, channels * pitch);
    for (i64 y = 0; y < tile.rows; ++y) {
        rows.advance(y, [&](const T* from, T* to) { deal(from, to, channels, pitch, span); });
        filter_row(rows, y, planes[0]);
        interleave(planes[0], writer.line(y), channels, pitch, tile.pixels);
        writer.commit(y);
    }
}

template <class T> i64 pitch_for(const Frame& frame, const Tile& tile) {
    return round_up(frame.x.span(tile.pixels), 4 * kLanes<T>) + 5 * kLanes<T>;
}

template <class T>
void filter_by_pairs(const Frame& frame, const Tile& tile, const std::vector<Pair>& pairs, double sigma) {
    const i64 pitch = pitch_for<T>(frame, tile);
    SharedWeights<T> shared(frame, pairs, sigma, tile.pixels, pitch);
    by_planes<T>(frame, tile, pitch, [&](const CopiedRows<T>& rows, i64 y, T* out) {
        frame.channels == 1 ? shared.template filter_row<1>(rows, y, out) : shared.template filter_row<3>(rows, y, out);
    });
}

template <class T> void filter_tile(const Frame& frame, const Tile& tile, const BilateralWeights& given) {
    const i64 channels = frame.channels, width = frame.x.size, pitch = pitch_for<T>(frame, tile);
    i64 own_line = 0;
    for (const Axis& axis : frame.outer) own_line = own_line * axis.size + axis.before;
    own_line = own_line * frame.y.size + frame.y.before;
    auto filter = filter_row<T, 0, 2>;
    if constexpr (sizeof(T) == 4)
        if (channels == given.colors)
            filter = channels == 1 ? filter_row<T, 1, 4> : channels == 3 ? filter_row<T, 3, 2> : filter;
    std::vector<Tap<T>> taps;
    by_planes<T>(frame, tile, pitch, [&](const CopiedRows<T>& rows, i64, T* out) {
        taps.clear();
        const double* exponent = given.exponents.data();
        for (i64 line = 0; line < frame.window_planes() * frame.y.size; ++line) {
            const T* const row = rows[line];
            for (i64 x = 0; x < width; ++x, ++exponent)
                if (*exponent > -Real<double>::infinity) taps.push_back({row + x, exponent_of<T>(*exponent)});
        }
        filter(taps, rows[own_line] + frame.x.before, pitch, given, out, tile.pixels);
    });
}

}  // namespace

void bilateral(const Frame& frame, const BilateralWeights& weights, bool precise) {
    const auto pairs = pairs_of(frame, weights);
    const i64 widest = kMostKeptWeights / std::max<i64>(rows_for(pairs), 1) / 32 * 32;
    if (!pairs.empty() && widest >= kNarrowestStrip) {
        for_tiles(frame, {std::min<i64>(widest, 512), 1, 8 * frame.window_elements()}, [&](const Tile& tile) {
            (precise ? filter_by_pairs<double> : filter_by_pairs<float>)(frame, tile, pairs, weights.sigma);
        });
        return;
    }
    with_real_type(precise, [&](auto real) {
        const i64 pixels = strip_pixels(frame, frame.window_planes() * frame.y.size + 3, sizeof real);
        for_tiles(frame, {pixels, 1, 12 * frame.window_elements()},
                  [&](const Tile& tile) { filter_tile<decltype(real)>(frame, tile, weights); });
    });
}

}  // namespace gpufilt
