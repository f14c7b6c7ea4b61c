// Mean, minimum and maximum over a box. Only exact integers are ever subtracted, so a sum cannot
// drift and a NaN reaches only its own windows.
#include <cmath>

#include "base/kernels.hpp"
#include "boxes/box_cover.hpp"
#include "boxes/box_down.hpp"
#include "vectors/lanes.hpp"

namespace gpufilt {
namespace {

// One output row, about to be reduced from a few lines.
template <class T, class Out> struct LastPass {
    i64 y, x, pixels;
    const void* const* rows;
    i64 count;
    Out* out;
    i64 length;
    Ahead ahead;
};

template <class T, class Out> using Finish = std::function<void(const LastPass<T, Out>&)>;

template <class T, class Out> void filter_tile(const Frame& frame, const Tile& tile, const Cover& cover,
                                               const Reduction<T>& reduction, T nan, const Finish<T, Out>& finish) {
    BoxColumns<T> columns(frame, tile, reduction, nan);
    const Bands<T>& bands = columns.bands;
    const Writer<Out> writer(frame, tile, 8, 1, kVectorBytes);
    Rows<T> levels(cover.levels, bands.line_length);
    std::vector<const void*> rows(std::max<std::size_t>(cover.spans.size(), cover.radix));
    const i64 channels = frame.channels;
    for (i64 y = 0, row = 0; y < tile.rows; ++y, row = row + 1 < columns.height ? row + 1 : 0) {
        if (row == 0) columns.reduce(y);
        const auto level_row = [&](i64 level) { return level ? levels[level - 1] : bands.line(row); };
        for (i64 level = 0, step = channels; level < cover.levels; ++level, step *= cover.radix) {
            for (i64 i = 0; i < cover.radix; ++i) rows[i] = level_row(level) + i * step;
            reduction.of_lines(rows.data(), cover.radix, levels[level],
                               bands.line_length - cover.radix * step + channels, {});
        }
        const void** next = rows.data();
        for (const auto [level, x] : cover.spans) *next++ = level_row(level) + x * channels;
        finish({tile.y + y, tile.x, tile.pixels, rows.data(), i64(cover.spans.size()), writer.line(y), writer.length,
                bands.ahead(y + columns.height + frame.y.size - 1)});
        writer.commit(y);
    }
}

template <class T, class Out> int filter_box(
    const Frame& frame, const Reduction<T>& reduction, T nan, const Finish<T, Out>& finish,
    void (*after_tile)() = [] {}) {
    const Cover cover = cover_of(frame.x.size, !reduction.adds);
    const i64 pixels = strip_pixels(frame, frame.y.size + 2 * kTallestBand, sizeof(T));
    const Tiling tiling{pixels, reduction.adds ? BoxColumns<T>::period(frame) : kTallestBand, 8 * i64(sizeof(T))};
    return for_tiles(frame, tiling, [&](const Tile& tile) {
        filter_tile(frame, tile, cover, reduction, nan, finish);
        after_tile();
    });
}

template <class Op, class T> void filter_extreme(const Frame& frame, T nan, void (*after_tile)() = [] {}) {
    const auto finish = [](const LastPass<T, T>& pass) {
        reduce_rows<Op, T>(pass.rows, pass.count, pass.out, pass.length, pass.ahead);
    };
    filter_box<T, T>(frame, reduction_of<Op, T>(), nan, finish, after_tile);
}

// out = (the sum of the rows + bias) * factor >> (16 + shift), where the sum and the quotient saturate.
template <int Count> void divide_to_bytes(const LastPass<u16, u8>& pass, i32 bias, u16 factor, int shift) {
    const u16* rows[Count];
    unrolled<Count>([&](int i) INLINED { rows[i] = static_cast<const u16*>(pass.rows[i]); });
    const Vec<u16> least = splat(u16(std::max(-bias, 0))), most = splat(u16(kHighest<u16> - std::max(bias, 0)));
    const bool may_wrap = bias < 0 || bias > 255;
    u8* const out = pass.out;
    const Ahead ahead = pass.ahead;
    for_blocks<kVectorBytes>(pass.length, [&](i64 x) INLINED {
        const auto quotients = [&](i64 at) INLINED {
            Vec<u16> sum = load(rows[0] + at);
            unrolled<Count - 1>([&](int i) INLINED { sum += load(rows[i + 1] + at); });
            if (__builtin_expect(may_wrap, false)) sum = lesser(greater(sum, least), most);
            return Vec<i16>(high_product(sum + u16(bias), splat(factor)) >> shift);
        };
        ahead.fetch<u8, 1>(x);
        store_packed(out + x, quotients(x), quotients(x + kLanes<u16>));
    });
}

// Sums of up to 255 bytes fit in 16 bits, which is twice the lanes. Where no mean lies halfway between
// two results, a multiplication and a shift can stand in for the division. False if none is exact.
bool try_mean_of_bytes(const Frame& frame, double offset) {
    const u32 count = u32(std::min<i64>(frame.y.size * frame.x.size, 256));
    if (frame.in_type != Type::u8 || frame.out_type != Type::u8 || frame.border > Border::constant || frame.fill != 0)
        return false;
    const double bias = (offset + 0.5) * count;
    if (count < 3 || count > 255 || !(std::fabs(offset) < 255) || std::fabs(bias - std::rint(bias)) < 0.25)
        return false;
    const u32 shift = 31 - __builtin_clz(count - 1), one = 1u << (16 + shift), factor = one / count + 1;
    if (u64(factor * count - one) * (256 * count) >= one) return false;
    const i32 whole_bias = i32(std::floor(bias));
    filter_box<u16, u8>(frame, reduction_of<Add, u16>(), 0, [=](const LastPass<u16, u8>& pass) {
        static constexpr auto loops = table_of<kMostSpans>([](auto n) { return divide_to_bytes<n>; });
        loops[pass.count - 1](pass, whole_bias, u16(factor), int(shift));
    });
    return true;
}

}  // namespace

int box_mean(const Frame& frame, double offset, bool precise) {
    if (try_mean_of_bytes(frame, offset)) return 0;
    if (try_mean_by_running_sums(frame, offset, precise)) return 0;
    return with_real_type(precise, [&](auto real) {
        using T = decltype(real);
        const bool shrink = frame.border == Border::shrink;
        const i64 channels = frame.channels;
        return filter_box<T, T>(frame, reduction_of<Add, T>(), 0, [&](const LastPass<T, T>& pass) {
            const i64 height = shrink ? frame.y.inside(pass.y) : frame.y.size;
            average_rows(pass.rows, pass.count, T(height * frame.x.size), T(offset), pass.out, pass.length, pass.ahead);
            for_shrunk_windows(frame, pass.x, pass.pixels, [&](i64 x, i64 width) {
                for (i64 at = x * channels; at < (x + 1) * channels; ++at) {
                    T sum = 0;
                    for (i64 i = 0; i < pass.count; ++i) sum += static_cast<const T*>(pass.rows[i])[at];
                    pass.out[at] = sum / T(height * width) + T(offset);
                }
            });
        });
    });
}

void box_extreme(const Frame& frame, bool maximum, bool omit_nan) {
    const auto on_floats = [&](auto after_tile) {
        if (maximum) filter_extreme<Max>(frame, 0.0f, after_tile);
        else filter_extreme<Min>(frame, 0.0f, after_tile);
    };
    if (frame.window_elements() > 1 && try_without_keys(frame, on_floats)) return;
    with_extreme(frame.in_type, maximum, omit_nan,
                 [&](auto op, auto nan) { filter_extreme<decltype(op)>(frame, nan); });
}

}  // namespace gpufilt
