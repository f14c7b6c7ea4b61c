#include "separable.hpp"

#include <cmath>
#include <numeric>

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
    const Writer<T> writer(frame, tile, cost);
    const i64 length = writer.length;
    const bool shrink = frame.border == Border::shrink;
    const T keep = T(bank.keep), offset = T(bank.offset);
    if (terms.size() == 1 && !bank.magnitude && !shrink && keep == 0) {
        for (i64 y = 0; y < tile.rows; ++y) {
            rows.advance(y);
            rows.filter_across(0, offset, writer.line(y));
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

}  // namespace

int separable(const Frame& frame, const Bank& bank) {
    return with_real_type(bank.precise, [&](auto real) {
        using T = decltype(real);
        const auto terms = taps_of<T>(bank);
        const i64 count = i64(terms.size()), cost = count * (frame.y.size + frame.x.size) + 8;
        const i64 pixels = strip_pixels(frame, frame.y.size + kRowsAtOnce * (count + 1), sizeof(T));
        return for_tiles(frame, {pixels, kRowsAtOnce, cost},
                         [&](const Tile& tile) { filter_tile(frame, tile, bank, terms, cost); });
    });
}

}  // namespace gpufilt
