// Smoothing of bytes in 16-bit fixed point, which has twice the lanes of float32. Values have 6 bits after
// the point and weights 15, and each product is rounded.
#include "linear/fixed.hpp"

#include <cmath>

#include "base/kernels.hpp"
#include "linear/taps.hpp"
#include "rows/bands.hpp"

namespace gpufilt {
namespace {

constexpr int kFraction = 6, kShorts = kLanes<i16>;
using Shorts = Vec<i16>;

constexpr auto kProduct = [](Shorts weight, Shorts value) INLINED { return rounded_product(weight, value); };

// Rounds two vectors to nearest, ties to even.
ALWAYS_INLINE void store_bytes(u8* to, const Shorts* values) {
    const auto whole = [&](int v) INLINED {
        return (values[v] + ((values[v] >> kFraction) & 1) + i16((1 << (kFraction - 1)) - 1)) >> kFraction;
    };
    store_packed(to, whole(0), whole(1));
}

template <class Stored> ALWAYS_INLINE Shorts load_scaled(const void* row, i64 x) {
    return load_as<i16, Stored>(row, x) << kFraction;
}

template <int Radius> void short_column(const void* const* rows, const i16* weights, i16* const* out, i64 length) {
    fold_column<Radius, 1>(
        rows, weights, out, length, [](const void* row, i64 x) INLINED { return load_scaled<u8>(row, x); }, kProduct);
}

// The rows at one distance above and below the outputs slide through registers.
template <class Stored>
void any_column(const void* const* rows, const i16* weights, i64 radius, i16* const* out, i64 length) {
    constexpr int stack = kRowsAtOnce;
    for_aligned_vectors(out[0], length, [&](i64 x) INLINED {
        Shorts above[stack], below[stack], sums[stack];
        unrolled<stack>([&](int r) INLINED {
            above[r] = below[r] = load_scaled<Stored>(rows[radius + r], x);
            sums[r] = kProduct(splat(weights[radius]), above[r]);
        });
#pragma GCC unroll 4
        for (i64 i = radius - 1; i >= 0; --i) {
            unrolled<stack - 1>([&](int r)
                                    INLINED { above[stack - 1 - r] = above[stack - 2 - r], below[r] = below[r + 1]; });
            above[0] = load_scaled<Stored>(rows[i], x),
            below[stack - 1] = load_scaled<Stored>(rows[2 * radius + stack - 1 - i], x);
            unrolled<stack>([&](int r) INLINED { sums[r] += kProduct(splat(weights[i]), above[r] + below[r]); });
        }
        unrolled<stack>([&](int r) INLINED { store(out[r] + x, sums[r]); });
    });
}

template <int Radius> void short_row(const i16* row, i64 stride, const i16* weights, u8* out, i64 length, Ahead ahead) {
    Shorts mask[Radius + 1];
    unrolled<Radius + 1>([&](int i) INLINED { mask[i] = splat(weights[i]); });
    with_channels(stride, [&](auto spacing) INLINED {
        for_blocks<2 * kShorts>(length, [&](i64 x) INLINED {
            ahead.fetch<u8, 1>(x);
            Shorts sums[2];
            unrolled<2>([&](int v) INLINED {
                sums[v] = fold_row<Radius>(row + x + v * kShorts, spacing, mask, Shorts{}, kProduct);
            });
            store_bytes(out + x, sums);
        });
    });
}

void any_row(const i16* row, i64 stride, const i16* weights, i64 radius, u8* out, i64 length, Ahead ahead) {
    for_vectors<2 * kShorts, 4>(length, [&](auto pairs, i64 x) INLINED {
        constexpr int vectors = 2 * pairs;
        ahead.fetch<u8, pairs>(x);
        const i16 *left = row + x, *right = left + 2 * radius * stride;
        Shorts sums[vectors];
        unrolled<vectors>([&](int v) INLINED {
            sums[v] = kProduct(splat(weights[radius]), load(left + radius * stride + v * kShorts));
        });
        for (i64 i = 0; i < radius; ++i, left += stride, right -= stride)
            unrolled<vectors>([&](int v) INLINED {
                sums[v] += kProduct(splat(weights[i]), load(left + v * kShorts) + load(right + v * kShorts));
            });
        unrolled<pairs>([&](int pair) INLINED { store_bytes(out + x + 2 * pair * kShorts, sums + 2 * pair); });
    });
}

class FixedFilter : public BandFilter {
public:
    FixedFilter(const Frame& frame, const Tile& tile, const i16* down, const i16* across)
        : frame_(frame), down_(down), across_(across), depth_(frame.y.span(kRowsAtOnce)),
          bands_(frame, tile, depth_, kRowsAtOnce, Reading::widening), writer_(frame, tile, depth_, 1, kVectorBytes),
          rows_(depth_) {}

    bool filter_band(i64 first, i64 stop) override {
        for (i64 top = first; top < stop; top += kRowsAtOnce) {
            filter_down(top);
            for (i64 y = top; y < std::min(top + kRowsAtOnce, stop); ++y) filter_across(bands_.line(y - top), y);
        }
        return true;
    }

private:
    void filter_down(i64 top) {
        static constexpr auto columns = table_of<kLargestUnrolledRadius>([](auto n) { return short_column<n>; });
        const i64 radius = frame_.y.size / 2;
        const bool are_bytes = bands_.with_row_type([](auto stored) { return sizeof stored == 1; });
        i16* out[kRowsAtOnce];
        for (int r = 0; r < kRowsAtOnce; ++r) out[r] = bands_.line(r) + bands_.first;
        bands_.advance(top);
        bands_.list_rows(top, depth_, rows_.data());
        if (!are_bytes) any_column<i16>(rows_.data(), down_, radius, out, bands_.length);
        else if (u64(radius - 1) < columns.size()) columns[radius - 1](rows_.data(), down_, out, bands_.length);
        else any_column<u8>(rows_.data(), down_, radius, out, bands_.length);
        bands_.pad_lines(0, kRowsAtOnce, 0);
    }

    void filter_across(const i16* line, i64 y) {
        static constexpr auto lines = table_of<kLargestUnrolledRadius>([](auto n) { return short_row<n>; });
        const i64 radius = frame_.x.size / 2;
        const Ahead ahead = bands_.ahead(y + depth_);
        u8* const to = writer_.line(y);
        if (u64(radius - 1) < lines.size())
            lines[radius - 1](line, frame_.channels, across_, to, writer_.length, ahead);
        else any_row(line, frame_.channels, across_, radius, to, writer_.length, ahead);
        writer_.commit(y);
    }

    const Frame& frame_;
    const i16 *const down_, *const across_;
    const i64 depth_;
    Bands<i16> bands_;
    const Writer<u8> writer_;
    std::vector<const void*> rows_;
};

}  // namespace

std::optional<FixedMask> in_fixed_point(const Weights& mask) {
    constexpr double one = 1 << 15;
    const std::size_t radius = mask.size() / 2;
    const bool is_average = *std::min_element(mask.begin(), mask.end()) >= 0 &&
                            std::abs(std::accumulate(mask.begin(), mask.end(), 0.0) - 1) <= 1e-9;
    if (mask.size() % 2 == 0 || !is_average || !std::equal(mask.begin(), mask.end(), mask.rbegin())) return {};
    // Rounding the running sum keeps the total, so that the errors of the weights cancel.
    FixedMask fixed;
    double total = 0, given = 0, misses = 0;
    for (std::size_t i = 0; i <= radius; ++i) {
        total += mask[i] * one;
        const double weight = i < radius ? std::round(total) - given : std::min(one - 2 * given, one - 1);
        misses += (i < radius ? 2 : 1) * std::abs(weight - mask[i] * one) + (i == radius && given == 0);
        fixed.half.push_back(i16(weight)), given += weight;
    }
    fixed.error = double(radius + 1) / (2 << kFraction) + 255 * misses / 2 / one;
    return fixed;
}

void average_in_fixed_point(const void* const* rows, bool are_bytes, const float* weights, i64 count, u8* out,
                            i64 length) {
    // Rounding the running sum keeps the total.
    Shorts factors[kMostFixedRows];
    float total = 0;
    for (i32 i = 0, given = 0; i < count; ++i) {
        total += weights[i] * (1 << 15);
        const i32 own = std::min<i32>(i32(total + 0.5f) - given, kHighest<i16>);
        factors[i] = splat(i16(own));
        given += own;
    }
    const auto average = [&](auto stored) INLINED {
        for_blocks<2 * kShorts>(length, [&](i64 x) INLINED {
            Shorts sums[2] = {};
            for (i64 i = 0; i < count; ++i)
                unrolled<2>([&](int v) INLINED {
                    sums[v] += kProduct(factors[i], load_scaled<decltype(stored)>(rows[i], x + v * kShorts));
                });
            store_bytes(out + x, sums);
        });
    };
    if (are_bytes) average(u8{});
    else average(i16{});
}

Method smooth_bytes(const Frame& frame, const i16* down, const i16* across) {
    const Tiling tiling{strip_pixels(frame, frame.y.size + 4 * kRowsAtOnce, 1), kRowsAtOnce,
                        (frame.y.size + frame.x.size) / 2 + 4};
    return method_of<FixedFilter>(frame, tiling, down, across);
}

}  // namespace gpufilt
