// Mean, minimum and maximum over a box. Only exact integers are ever subtracted, so a sum cannot
// drift and a NaN reaches only its own windows.
#include <cmath>

#include "base/kernels.hpp"
#include "boxes/box_cover.hpp"
#include "boxes/box_down.hpp"
#include "rows/patches.hpp"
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

// The extremes along each line of a band, where `Count` neighbours are all of a window's row.
template <int Count, class Op, class T>
void extremes_along(const Bands<T>& bands, const Writer<T>& writer, i64 top, i64 rows, i64 channels, i64 depth) {
    for (i64 row = 0; row < rows; ++row) {
        const T* const line = bands.line(row);
        T* const out = writer.line(top + row);
        const Ahead ahead = bands.ahead(top + row + depth);
        for_blocks<kLanes<T>>(writer.length, [&](i64 x) INLINED {
            ahead.fetch<T, 1>(x);
            Vec<T> extreme = load(line + x);
            unrolled<Count - 1>([&](int i)
                                    INLINED { extreme = Op::apply(extreme, load(line + x + (i + 1) * channels)); });
            store(out + x, extreme);
        });
        writer.commit(top + row);
    }
}

// For boxes that are too narrow to gain from spans.
template <class Op, class T> class NarrowBox : public BandFilter {
public:
    static constexpr int kWidest = 7;

    NarrowBox(const Frame& frame, const Tile& tile, const Reduction<T>& reduction, T nan)
        : frame_(frame), columns_(frame, tile, reduction, nan), writer_(frame, tile, 8, 1, kVectorBytes) {}

    bool filter_band(i64 first, i64 stop) override {
        static constexpr auto loops = table_of<kWidest>([](auto count) { return extremes_along<count, Op, T>; });
        const i64 height = columns_.height;
        for (i64 top = first; top < stop; top += height) {
            columns_.reduce(top);
            loops[frame_.x.size - 1](columns_.bands, writer_, top, std::min(height, stop - top), frame_.channels,
                                     frame_.y.span(height));
        }
        return true;
    }

private:
    const Frame& frame_;
    BoxColumns<T> columns_;
    const Writer<T> writer_;
};

template <class T, class Out> class BoxFilter : public BandFilter {
public:
    BoxFilter(const Frame& frame, const Tile& tile, const Cover& cover, const Reduction<T>& reduction, T nan,
              const Finish<T, Out>& finish)
        : frame_(frame), tile_(tile), cover_(cover), reduction_(reduction), finish_(finish),
          columns_(frame, tile, reduction, nan), writer_(frame, tile, 8, 1, kVectorBytes),
          levels_(cover.levels, columns_.bands.line_length),
          rows_(std::max<std::size_t>(cover.spans.size(), cover.radix)) {}

    bool filter_band(i64 first, i64 stop) override {
        for (i64 top = first; top < stop; top += columns_.height) {
            columns_.reduce(top);
            for (i64 y = top; y < std::min(top + columns_.height, stop); ++y)
                reduce_along(columns_.bands.line(y - top), y);
        }
        return true;
    }

private:
    void reduce_along(const T* line, i64 y) {
        const Bands<T>& bands = columns_.bands;
        const i64 channels = frame_.channels, radix = cover_.radix;
        const auto level_row = [&](i64 level) { return level ? levels_[level - 1] : line; };
        for (i64 level = 0, step = channels; level < cover_.levels; ++level, step *= radix) {
            for (i64 i = 0; i < radix; ++i) rows_[i] = level_row(level) + i * step;
            reduction_.of_lines(rows_.data(), radix, levels_[level], bands.line_length - radix * step + channels, {});
        }
        const void** next = rows_.data();
        for (const auto [level, x] : cover_.spans) *next++ = level_row(level) + x * channels;
        finish_({tile_.y + y, tile_.x, tile_.pixels, rows_.data(), i64(cover_.spans.size()), writer_.line(y),
                 writer_.length, bands.ahead(y + columns_.height + frame_.y.size - 1)});
        writer_.commit(y);
    }

    const Frame& frame_;
    const Tile tile_;
    const Cover& cover_;
    const Reduction<T>& reduction_;
    const Finish<T, Out>& finish_;
    BoxColumns<T> columns_;
    const Writer<Out> writer_;
    Rows<T> levels_;
    std::vector<const void*> rows_;
};

template <class T> Tiling tiling_for(const Frame& frame, i64 row_multiple) {
    return {strip_pixels(frame, frame.y.size + 2 * kTallestBand, sizeof(T)), row_multiple, 8 * i64(sizeof(T))};
}

template <class T, class Out>
Method by_spans(const Frame& frame, Reduction<T> reduction, T nan, Finish<T, Out> finish) {
    const Tiling tiling = tiling_for<T>(frame, reduction.adds ? BoxColumns<T>::period(frame) : kTallestBand);
    return method_of<BoxFilter<T, Out>>(frame, tiling, cover_of(frame.x.size, !reduction.adds), reduction, nan,
                                        std::move(finish));
}

// A box of 3 x 3 stays in registers. `finish` turns a vector of totals into results.
template <class Op, class T, class F> class SmallBox : public PatchFilter<T> {
public:
    SmallBox(const Frame& frame, const Tile& tile, T nan, F finish)
        : PatchFilter<T>(frame, tile, 8, nan), finish_(finish) {}

private:
    void filter(typename PatchFilter<T>::Patches patches) override {
        const i64 channels = this->frame_.channels;
        const F finish = finish_;
        for (const Patch<T>& patch : patches) {
            for_threes(patch, channels, [&](const auto& threes) INLINED {
                Vec<T> lines[kPatchRows + 2];
                unrolled<kPatchRows + 2>([&](int r) INLINED {
                    lines[r] = Op::apply(Op::apply(threes.tap(r, 0), threes.tap(r, 2)), threes.tap(r, 1));
                });
                unrolled<kPatchRows / 2>([&](int pair) INLINED {
                    const Vec<T> shared = Op::apply(lines[2 * pair + 1], lines[2 * pair + 2]);
                    threes.put(2 * pair, finish(Op::apply(shared, lines[2 * pair])));
                    threes.put(2 * pair + 1, finish(Op::apply(shared, lines[2 * pair + 3])));
                });
            });
        }
    }

    const F finish_;
};

bool is_small(const Frame& frame) { return frame.y.size == 3 && frame.x.size == 3 && frame.border != Border::shrink; }

template <class Op, class T, class F> Method in_registers(const Frame& frame, T nan, F finish) {
    const Tiling tiling{strip_pixels(frame, 20, sizeof(T)), kBandRows, 3 * sizeof(T)};
    return method_of<SmallBox<Op, T, F>>(frame, tiling, nan, finish);
}

template <class Op, class T> Method extreme_of(const Frame& frame, T nan) {
    if (is_small(frame)) return in_registers<Op>(frame, nan, [](Vec<T> extreme) INLINED { return extreme; });
    if (frame.x.size <= NarrowBox<Op, T>::kWidest)
        return method_of<NarrowBox<Op, T>>(frame, tiling_for<T>(frame, kTallestBand), reduction_of<Op, T>(), nan);
    return by_spans<T, T>(frame, reduction_of<Op, T>(), nan, [](const LastPass<T, T>& pass) {
        reduce_rows<Op, T>(pass.rows, pass.count, pass.out, pass.length, pass.ahead);
    });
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
// two results, a multiplication and a shift can stand in for the division, if one is exact.
std::optional<Method> mean_of_bytes(const Frame& frame, double offset) {
    const u32 count = u32(std::min<i64>(frame.y.size * frame.x.size, 256));
    if (frame.in_type != Type::u8 || frame.out_type != Type::u8 || frame.border > Border::constant || frame.fill != 0)
        return {};
    const double bias = (offset + 0.5) * count;
    if (count < 3 || count > 255 || !(std::fabs(offset) < 255) || std::fabs(bias - std::rint(bias)) < 0.25) return {};
    const u32 shift = 31 - __builtin_clz(count - 1), one = 1u << (16 + shift), factor = one / count + 1;
    if (u64(factor * count - one) * (256 * count) >= one) return {};
    const i32 whole_bias = i32(std::floor(bias));
    return by_spans<u16, u8>(frame, reduction_of<Add, u16>(), 0, [=](const LastPass<u16, u8>& pass) {
        static constexpr auto loops = table_of<kMostSpans>([](auto n) { return divide_to_bytes<n>; });
        loops[pass.count - 1](pass, whole_bias, u16(factor), int(shift));
    });
}

template <class T> Method mean_of_reals(const Frame& frame, T offset, bool has_nan) {
    // Its quotient makes NaN of an infinity.
    const auto average = [offset, by = Divisor<T>(9)](Vec<T> sum) INLINED { return by.of_finite(sum) + offset; };
    if (is_small(frame) && !has_nan) return spoilt_by_nan(in_registers<Add>(frame, T(0), average));
    return by_spans<T, T>(frame, reduction_of<Add, T>(), 0, [&frame, offset](const LastPass<T, T>& pass) {
        const i64 height = frame.border == Border::shrink ? frame.y.inside(pass.y) : frame.y.size;
        average_rows(pass.rows, pass.count, T(height * frame.x.size), offset, pass.out, pass.length, pass.ahead);
        for_shrunk_windows(frame, pass.x, pass.pixels, [&](i64 x, i64 width) {
            for (i64 at = x * frame.channels; at < (x + 1) * frame.channels; ++at) {
                T sum = 0;
                for (i64 i = 0; i < pass.count; ++i) sum += static_cast<const T*>(pass.rows[i])[at];
                pass.out[at] = sum / T(height * width) + offset;
            }
        });
    });
}

}  // namespace

Method box_mean(const Frame& frame, double offset, bool precise, bool has_nan) {
    if (std::optional<Method> method = mean_of_bytes(frame, offset)) return *method;
    if (std::optional<Method> method = mean_by_running_sums(frame, offset, precise)) return *method;
    return precise ? mean_of_reals(frame, offset, has_nan)
                   : at_risk<float>(mean_of_reals(frame, float(offset), has_nan), Risk::sums);
}

Method box_extreme(const Frame& frame, bool maximum, bool omit_nan, bool has_nan) {
    if (!has_nan && frame.window_elements() > 1 && may_do_without_keys(frame))
        return spoilt_by_nan(maximum ? extreme_of<Max>(frame, 0.0f) : extreme_of<Min>(frame, 0.0f));
    return with_extreme(frame.in_type, maximum, omit_nan,
                        [&](auto op, auto nan) { return extreme_of<decltype(op)>(frame, nan); });
}

}  // namespace gpufilt
