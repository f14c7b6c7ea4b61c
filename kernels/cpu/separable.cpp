#include "separable.hpp"

#include <cmath>
#include <numeric>

#include "lanes.hpp"

namespace gpufilt {

template class SeparableRows<float>;
template class SeparableRows<double>;

namespace {

// What restores a mask's sum where part of it hangs outside the image.
double shrink_gain(const Weights& mask, const Axis& axis, i64 output) {
    if (axis.inside(output) == axis.size) return 1;
    const auto first = mask.begin() + std::max<i64>(-axis.first_input(output), 0);
    const double inside = std::accumulate(first, first + axis.inside(output), 0.0);
    return inside != 0 ? std::accumulate(mask.begin(), mask.end(), 0.0) / inside : 0;
}

template <class T> void filter_tile(const Frame& frame, const Tile& tile, const Bank& bank,
                                    const std::vector<TermTaps<T>>& terms, i64 cost) {
    SeparableRows<T> rows(frame, tile, terms);
    const bool is_down_only =
        frame.y.size > 1 && frame.x.step == 1 && bank.terms[0].across == Weights{1} && bank.offset == 0;
    const Writer<T> writer(frame, tile, cost, is_down_only ? kRowsAtOnce : 1);
    const i64 length = writer.length;
    const bool shrink = frame.border == Border::shrink;
    const T keep = T(bank.keep), offset = T(bank.offset);
    if (terms.size() == 1 && !bank.magnitude && !shrink && keep == 0) {
        if (is_down_only) rows.filter_down_into(writer);
        for (i64 y = 0; y < tile.rows; ++y) {
            rows.advance(y);
            if (!is_down_only) rows.filter_across(0, offset, writer.line(y));
            writer.commit(y);
        }
        return;
    }

    Rows<T> scratch(3, length);
    T* __restrict total = scratch[0], * __restrict part = scratch[1], * __restrict gains = scratch[2];
    for (i64 x = 0; shrink && x < tile.pixels; ++x)
        std::fill_n(gains + x * frame.channels, frame.channels,
                    T(shrink_gain(bank.terms[0].across, frame.x, tile.x + x)));
    for (i64 y = 0; y < tile.rows; ++y) {
        rows.advance(y);
        rows.filter_across(0, T(0), total);
        T* __restrict out = writer.line(y);
        if (terms.size() > 1) rows.filter_across(1, T(0), part);
        if (bank.magnitude) {
            for (i64 x = 0; x < length; ++x) out[x] = std::sqrt(total[x] * total[x] + part[x] * part[x]) + offset;
        } else {
            const T gain = shrink ? T(shrink_gain(bank.terms[0].down, frame.y, tile.y + y)) : 1;
            if (shrink)
                for (i64 x = 0; x < length; ++x) total[x] *= gain * gains[x];
            if (terms.size() > 1)
                for (i64 x = 0; x < length; ++x) total[x] += part[x];
            const T* __restrict centre = rows.centre();
            if (keep != 0)
                for (i64 x = 0; x < length; ++x) out[x] = total[x] + keep * centre[x] + offset;
            else
                for (i64 x = 0; x < length; ++x) out[x] = total[x] + offset;
        }
        writer.commit(y);
    }
}

// A window of 3 x 3 needs no row between its passes. Each input row is filtered across once, in
// registers, for all the outputs that see it.
template <class T, bool Magnitude> void filter_three_by_three(const Frame& frame, const Tile& tile, const Bank& bank) {
    constexpr int depth = kRowsAtOnce, Terms = 1 + Magnitude;
    Ring<T> ring(frame, tile, depth + 2);
    T down[Terms][3], across[Terms][3];
    for (int term = 0; term < Terms; ++term)
        for (int i = 0; i < 3; ++i)
            down[term][i] = T(bank.terms[term].down[i]), across[term][i] = T(bank.terms[term].across[i]);
    const i64 channels = frame.channels;
    const T offset = T(bank.offset);
    for_groups_of_rows<depth>(frame, tile, ring, [&](const auto& rows, const auto& out, const auto& ahead) INLINED {
        for_blocks<kLanes<T>>(tile.pixels * channels, [&](i64 x) INLINED {
            for (const Ahead row : ahead)
                __builtin_prefetch(reinterpret_cast<const char*>(row.row + x * row.element_bytes), 0, 2);
            Vec<T> lines[depth + 2][Terms];
            unrolled<depth + 2>([&](auto r) INLINED {
                const Vec<T> left = load(rows[r] + x), middle = load(rows[r] + x + channels),
                             right = load(rows[r] + x + 2 * channels);
                Vec<T> sums[Terms];
                unrolled<Terms>([&](int t) INLINED {
                    lines[r][t] = across[t][0] * left + across[t][2] * right + across[t][1] * middle;
                    if constexpr (r >= 2)
                        sums[t] =
                            down[t][0] * lines[r - 2][t] + down[t][2] * lines[r][t] + down[t][1] * lines[r - 1][t];
                });
                if constexpr (r >= 2 && Magnitude)
                    store(out[r - 2] + x, square_root<T>(sums[0] * sums[0] + sums[1] * sums[1]) + offset);
                else if constexpr (r >= 2) store(out[r - 2] + x, sums[0] + offset);
            });
        });
    });
}

bool is_three_by_three(const Frame& frame, const Bank& bank) {
    const auto has_zero = [](const Weights& mask) { return std::count(mask.begin(), mask.end(), 0.0) > 0; };
    const bool may_skip = bank.skip_zeros && (is_float(frame.in_type) || !std::isfinite(frame.fill));
    for (const Term& term : bank.terms)
        if (may_skip && (has_zero(term.down) || has_zero(term.across))) return false;
    return frame.y.size == 3 && frame.x.size == 3 && frame.y.step == 1 && frame.x.step == 1 &&
           frame.border != Border::shrink && bank.keep == 0 && bank.terms.size() == 1u + bank.magnitude;
}

}  // namespace

int separable(const Frame& frame, const Bank& bank) {
    return with_real_type(bank.precise, [&](auto real) {
        using T = decltype(real);
        if (is_three_by_three(frame, bank))
            return for_tiles(frame, {strip_pixels(frame, 48, sizeof(T)), kRowsAtOnce, 16}, [&](const Tile& tile) {
                if (bank.magnitude) filter_three_by_three<T, true>(frame, tile, bank);
                else filter_three_by_three<T, false>(frame, tile, bank);
            });
        const auto terms = taps_of<T>(bank);
        const i64 count = i64(terms.size()), cost = count * (frame.y.size + frame.x.size) + 8;
        const i64 pixels = strip_pixels(frame, frame.y.size + kRowsAtOnce * (count + 1), sizeof(T));
        return for_tiles(frame, {pixels, kRowsAtOnce, cost},
                         [&](const Tile& tile) { filter_tile(frame, tile, bank, terms, cost); });
    });
}

}  // namespace gpufilt
