#include "linear/separable.hpp"

#include <cfenv>
#include <cmath>
#include <numeric>

#include "rows/threes.hpp"

namespace gpufilt {

namespace {

// The share of a mask's sum that is inside the image. Each pass divides by its own, so that ones stay ones.
double share_inside(const Weights& mask, const Axis& axis, i64 output) {
    if (axis.inside(output) == axis.size) return 1;
    const auto first = mask.begin() + std::max<i64>(-axis.first_input(output), 0);
    const double inside = std::accumulate(first, first + axis.inside(output), 0.0);
    return inside != 0 ? inside / std::accumulate(mask.begin(), mask.end(), 0.0) : HUGE_VAL;
}

// As `hypot` has it, an infinity outweighs a NaN.
template <class T> ALWAYS_INLINE T length_of(T a, T b) {
    constexpr T infinity = std::numeric_limits<T>::infinity();
    const T length = std::sqrt(a * a + b * b);
    return std::fabs(a) == infinity ? infinity : std::fabs(b) == infinity ? infinity : length;
}

template <class T> void filter_tile(const Frame& frame, const Tile& tile, const Bank& bank,
                                    const std::vector<TermTaps<T>>& terms, i64 cost) {
    SeparableRows<T> rows(frame, tile, terms);
    const bool shrink = frame.border == Border::shrink;
    const T keep = T(bank.keep), offset = T(bank.offset);
    const bool is_plain = terms.size() == 1 && !bank.magnitude && !shrink && keep == 0;
    const bool is_down_only = is_plain && frame.x.step == 1 && bank.terms[0].across == Weights{1} && offset == 0;
    const Writer<T> writer(frame, tile, cost, is_down_only ? kRowsAtOnce : 1, kVectorsAlong * kVectorBytes);
    const i64 length = writer.length;
    Rows<T> scratch(is_plain ? 0 : 2, length), shares(shrink, length);
    for (i64 x = 0; shrink && x < tile.pixels; ++x)
        std::fill_n(shares[0] + x * frame.channels, frame.channels,
                    T(share_inside(bank.terms[0].across, frame.x, tile.x + x)));
    const auto combine = [&](i64 y, i64 row, T* __restrict out) {
        T* __restrict total = scratch[0], * __restrict part = scratch[1];
        if (shrink && frame.y.inside(tile.y + y) < frame.y.size)
            rows.divide_line(row, T(share_inside(bank.terms[0].down, frame.y, tile.y + y)));
        rows.filter_across(0, row, T(0), total);
        if (terms.size() > 1) rows.filter_across(1, row, T(0), part);
        if constexpr (std::is_floating_point_v<T>) {
            if (bank.magnitude) {
                for (i64 x = 0; x < length; ++x) out[x] = length_of(total[x], part[x]) + offset;
                return;
            }
            for_shrunk_windows(frame, tile.x, tile.pixels, [&](i64 x, i64) {
                for (i64 at = x * frame.channels; at < (x + 1) * frame.channels; ++at) total[at] /= shares[0][at];
            });
        }
        if (terms.size() > 1)
            for (i64 x = 0; x < length; ++x) total[x] += part[x];
        if (keep != 0) rows.add_centre(row, keep, offset, total, out);
        else
            for (i64 x = 0; x < length; ++x) out[x] = total[x] + offset;
    };
    for (i64 y = 0; y < tile.rows; y += kRowsAtOnce) {
        const i64 count = std::min<i64>(kRowsAtOnce, tile.rows - y);
        if (is_down_only) rows.filter_down_into(y, writer);
        else rows.filter_down(y);
        for (i64 row = 0; row < count; ++row) {
            if (!is_plain) combine(y + row, row, writer.line(y + row));
            else if (!is_down_only) rows.filter_across(0, row, offset, writer.line(y + row));
            writer.commit(y + row);
        }
    }
}

// Neighbours differ in few bits, so their differences are exact, and sums of those mostly are too.
enum class Order { across_first, down_first, magnitude };

// A window of 3 x 3 needs no row between its passes: they take place in registers.
template <class T, Order order> void filter_three_by_three(const Frame& frame, const Tile& tile, const Bank& bank) {
    constexpr bool Magnitude = order == Order::magnitude;
    constexpr int height = kThreesHeight, Terms = 1 + Magnitude;
    filter_threes<T>(frame, tile, [&](const Threes<T>& given) {
        const Threes<T> band = given;
        Vec<T> down[Terms][3], across[Terms][3];
        unrolled<Terms * 3>([&](int i) INLINED {
            const Term& term = bank.terms[i / 3];
            down[i / 3][i % 3] = splat(T(term.down[i % 3])), across[i / 3][i % 3] = splat(T(term.across[i % 3]));
        });
        const T offset = T(bank.offset);
        const i64 channels = frame.channels;
        const auto sum = [](const Vec<T>* mask, Vec<T> a, Vec<T> b, Vec<T> c)
                             INLINED { return mask[0] * a + mask[2] * c + mask[1] * b; };
        for_aligned_vectors(band.out[0], band.length, [&](i64 x) INLINED {
            band.fetch(x);
            Vec<T> lines[height + 2][order == Order::down_first ? 3 : Terms];
            unrolled<height + 2>([&](auto r) INLINED {
                const Vec<T> left = in_register(load(band.rows[r] + x)),
                             middle = in_register(load(band.rows[r] + x + channels)),
                             right = in_register(load(band.rows[r] + x + 2 * channels));
                if constexpr (order == Order::down_first) lines[r][0] = left, lines[r][1] = middle, lines[r][2] = right;
                else unrolled<Terms>([&](int t) INLINED { lines[r][t] = sum(across[t], left, middle, right); });
                if constexpr (r >= 2) {
                    const auto column = [&](int t, int i) INLINED {
                        return sum(down[t], lines[r - 2][i], lines[r - 1][i], lines[r][i]);
                    };
                    Vec<T> result = column(0, 0);
                    if constexpr (order == Order::down_first)
                        result = sum(across[0], result, column(0, 1), column(0, 2));
                    if constexpr (Magnitude) result = square_root<T>(result * result + column(1, 1) * column(1, 1));
                    store(band.out[r - 2] + x, result + offset);
                }
            });
        });
    });
}

// Sobel's operator and its kin on bytes: a central difference one way, and a symmetric mask the other.
template <bool IsAcross> void differentiate_bytes(const Frame& frame, const Tile& tile, const Bank& bank) {
    constexpr int height = kThreesHeight;
    const Term& term = bank.terms[0];
    const Weights &smoothing = IsAcross ? term.down : term.across, &slope = IsAcross ? term.across : term.down;
    const i16 side = i16(smoothing[0] * slope[2]), middle = i16(smoothing[1] * slope[2]);
    filter_threes<i16, u8>(frame, tile, [&](const Threes<i16, u8>& given) {
        const Threes<i16, u8> band = given;
        const i64 channels = frame.channels;
        const auto smooth = [outer = splat(side), inner = splat(middle)](Vec<i16> a, Vec<i16> b, Vec<i16> c)
                                INLINED { return outer * (a + c) + inner * b; };
        for_aligned_vectors(band.out[0], band.length, [&](i64 x) INLINED {
            band.fetch(x);
            Vec<i16> lines[height + 2];
            unrolled<height + 2>([&](int r) INLINED {
                const auto tap = [&](int i) INLINED { return load_as<i16, u8>(band.rows[r], x + i * channels); };
                lines[r] = IsAcross ? tap(2) - tap(0) : smooth(tap(0), tap(1), tap(2));
            });
            unrolled<height>([&](int r) INLINED {
                store(band.out[r] + x,
                      IsAcross ? smooth(lines[r], lines[r + 1], lines[r + 2]) : lines[r + 2] - lines[r]);
            });
        });
    });
}

bool is_slope_of_bytes(const Frame& frame, const Bank& bank, const Weights& slope, const Weights& smoothing) {
    return frame.in_type == Type::u8 && frame.fill == 0 && bank.offset == 0 && slope[0] == -slope[2] && slope[1] == 0 &&
           smoothing[0] == smoothing[2];
}

bool is_three_by_three(const Frame& frame, const Bank& bank) {
    const auto has_zero = [](const Weights& mask) { return std::count(mask.begin(), mask.end(), 0.0) > 0; };
    const bool may_skip = bank.skip_zeros && (is_float(frame.in_type) || !std::isfinite(frame.fill));
    // That kernel multiplies before it subtracts, which leaves a rest unless the products are exact.
    const auto leaves_a_rest = [&](const Weights& mask) {
        int exponent;
        const bool is_exact =
            std::fabs(std::frexp(mask[0], &exponent)) == 0.5 ||
            (size_of(frame.in_type) == 1 && mask[0] == std::rint(mask[0]) && std::fabs(mask[0]) < 256);
        return mask[0] == -mask.back() && !is_exact;
    };
    for (const Term& term : bank.terms)
        for (const Weights* mask : {&term.down, &term.across})
            if ((may_skip && has_zero(*mask)) || leaves_a_rest(*mask)) return false;
    return frame.y.size == 3 && frame.x.size == 3 && frame.y.step == 1 && frame.x.step == 1 &&
           frame.border != Border::shrink && bank.keep == 0 && bank.terms.size() == 1u + bank.magnitude;
}

using TileKernel = void (*)(const Frame&, const Tile&, const Bank&);

template <class T> TileKernel kernel_in_registers(const Frame& frame, const Bank& bank) {
    const auto& [down, across] = bank.terms[0];
    if constexpr (std::is_floating_point_v<T>) {
        if (bank.magnitude) return filter_three_by_three<T, Order::magnitude>;
        if (is_float(frame.in_type) && down[0] == -down[2]) return filter_three_by_three<T, Order::down_first>;
        return filter_three_by_three<T, Order::across_first>;
    }
    if (is_slope_of_bytes(frame, bank, across, down)) return differentiate_bytes<true>;
    return is_slope_of_bytes(frame, bank, down, across) ? differentiate_bytes<false> : nullptr;
}

}  // namespace

int separable(const Frame& frame, const Bank& bank, Arithmetic arithmetic) {
    return with_type_of(arithmetic, [&](auto real) {
        using T = decltype(real);
        if (const auto kernel = is_three_by_three(frame, bank) ? kernel_in_registers<T>(frame, bank) : nullptr) {
            const int flags = for_tiles(frame, {strip_pixels(frame, 20, sizeof(T)), kRowsAtOnce, 4 * sizeof(T)},
                                        [&](const Tile& tile) { kernel(frame, tile, bank); });
            if (!(bank.magnitude && flags & FE_INVALID)) return flags;  // Its lengths do not mind infinities.
        }
        const auto terms = taps_of<T>(bank);
        const i64 count = i64(terms.size()), cost = count * (frame.y.size + frame.x.size) + 8;
        const i64 pixels = strip_pixels(frame, frame.y.span(2 * kRowsAtOnce), sizeof(T));
        return for_tiles(frame, {pixels, kRowsAtOnce, cost},
                         [&](const Tile& tile) { filter_tile(frame, tile, bank, terms, cost); });
    });
}

}  // namespace gpufilt
