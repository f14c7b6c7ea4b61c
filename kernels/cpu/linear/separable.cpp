#include "linear/separable.hpp"

#include <cmath>
#include <numeric>

#include "rows/patches.hpp"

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

template <class T> class SeparableFilter : public BandFilter {
public:
    SeparableFilter(const Frame& frame, const Tile& tile, const Bank* bank, const std::vector<TermTaps<T>>& terms,
                    i64 cost)
        : frame_(frame), tile_(tile), bank_(*bank), shrinks_(frame.border == Border::shrink),
          is_plain_(terms.size() == 1 && !bank->magnitude && !shrinks_ && bank->keep == 0),
          is_down_only_(is_plain_ && frame.x.step == 1 && bank->terms[0].across == Weights{1} && bank->offset == 0),
          rows_(frame, tile, terms),
          writer_(frame, tile, cost, is_down_only_ ? kRowsAtOnce : 1, kVectorsAlong * kVectorBytes),
          scratch_(is_plain_ ? 0 : 2, writer_.length), shares_(shrinks_ ? 1 : 0, writer_.length) {
        for (i64 x = 0; shrinks_ && x < tile.pixels; ++x) {
            const T share = T(share_inside(bank->terms[0].across, frame.x, tile.x + x));
            std::fill_n(shares_[0] + x * frame.channels, frame.channels, share);
        }
    }

    bool filter_band(i64 first, i64 stop) override {
        for (i64 top = first; top < stop; top += kRowsAtOnce) {
            if (is_down_only_) rows_.filter_down_into(top, writer_);
            else rows_.filter_down(top);
            for (i64 y = top; y < std::min(top + kRowsAtOnce, stop); ++y) {
                if (!is_plain_) combine(y, y - top, writer_.line(y));
                else if (!is_down_only_) rows_.filter_across(0, y - top, T(bank_.offset), writer_.line(y));
                writer_.commit(y);
            }
        }
        return true;
    }

private:
    void combine(i64 y, i64 row, T* __restrict out) {
        const T keep = T(bank_.keep), offset = T(bank_.offset);
        const i64 length = writer_.length, channels = frame_.channels;
        const bool has_two_terms = bank_.terms.size() > 1;
        T* __restrict total = scratch_[0], * __restrict part = scratch_[1];
        if (shrinks_ && frame_.y.inside(tile_.y + y) < frame_.y.size)
            rows_.divide_line(row, T(share_inside(bank_.terms[0].down, frame_.y, tile_.y + y)));
        rows_.filter_across(0, row, T(0), total);
        if (has_two_terms) rows_.filter_across(1, row, T(0), part);
        if constexpr (std::is_floating_point_v<T>) {
            if (bank_.magnitude) {
                for (i64 x = 0; x < length; ++x) out[x] = length_of(total[x], part[x]) + offset;
                return;
            }
            for_shrunk_windows(frame_, tile_.x, tile_.pixels, [&](i64 x, i64) {
                for (i64 at = x * channels; at < (x + 1) * channels; ++at) total[at] /= shares_[0][at];
            });
        }
        if (has_two_terms)
            for (i64 x = 0; x < length; ++x) total[x] += part[x];
        if (keep != 0) rows_.add_centre(row, keep, offset, total, out);
        else
            for (i64 x = 0; x < length; ++x) out[x] = total[x] + offset;
    }

    const Frame& frame_;
    const Tile tile_;
    const Bank& bank_;
    const bool shrinks_, is_plain_, is_down_only_;
    SeparableRows<T> rows_;
    const Writer<T> writer_;
    Rows<T> scratch_, shares_;
};

// Neighbours differ in few bits, so their differences are exact, and sums of those mostly are too.
enum class Order { across_first, down_first, magnitude, sum };

// A window of 3 x 3 needs no row between its passes: they take place in registers.
template <class T, Order order> class ThreeByThree : public PatchFilter<T> {
public:
    ThreeByThree(const Frame& frame, const Tile& tile, const Bank* bank)
        : PatchFilter<T>(frame, tile, 16), offset_(T(bank->offset)) {
        for (int term = 0; term < kTerms; ++term) {
            std::copy_n(bank->terms[term].down.data(), 3, down_[term]);
            std::copy_n(bank->terms[term].across.data(), 3, across_[term]);
        }
    }

private:
    static constexpr int kTerms = order == Order::magnitude || order == Order::sum ? 2 : 1;

    void filter(typename PatchFilter<T>::Patches patches) override {
        Vec<T> down[kTerms][3], across[kTerms][3];
        unrolled<kTerms * 3>([&](int i) INLINED {
            down[i / 3][i % 3] = splat(down_[i / 3][i % 3]);
            across[i / 3][i % 3] = splat(across_[i / 3][i % 3]);
        });
        const T offset = offset_;
        const i64 channels = this->frame_.channels;
        const auto sum = [](const Vec<T>* mask, Vec<T> a, Vec<T> b, Vec<T> c)
                             INLINED { return mask[0] * a + mask[2] * c + mask[1] * b; };
        for (const Patch<T>& patch : patches) {
            for_threes(patch, channels, [&](const auto& threes) INLINED {
                Vec<T> lines[kPatchRows + 2][order == Order::down_first ? 3 : kTerms];
                unrolled<kPatchRows + 2>([&](auto r) INLINED {
                    Vec<T> taps[3];
                    unrolled<3>([&](int i) INLINED { taps[i] = in_register(threes.tap(r, i)); });
                    if constexpr (order == Order::down_first) std::copy_n(taps, 3, lines[r]);
                    else
                        unrolled<kTerms>([&](int t)
                                             INLINED { lines[r][t] = sum(across[t], taps[0], taps[1], taps[2]); });
                    if constexpr (r >= 2) {
                        const auto column = [&](int t, int i) INLINED {
                            return sum(down[t], lines[r - 2][i], lines[r - 1][i], lines[r][i]);
                        };
                        Vec<T> result = column(0, 0);
                        if constexpr (order == Order::down_first)
                            result = sum(across[0], result, column(0, 1), column(0, 2));
                        if constexpr (order == Order::sum) result += column(1, 1);
                        if constexpr (order == Order::magnitude)
                            result = square_root<T>(result * result + column(1, 1) * column(1, 1));
                        threes.put(r - 2, result + offset);
                    }
                });
            });
        }
    }

    T down_[kTerms][3], across_[kTerms][3];
    const T offset_;
};

// Sobel's operator and its kin on bytes: a central difference one way, and a symmetric mask the other.
template <bool IsAcross> class SlopeOfBytes : public PatchFilter<i16, u8> {
public:
    SlopeOfBytes(const Frame& frame, const Tile& tile, const Weights* smoothing, double slope)
        : PatchFilter(frame, tile, 16), side_(i16((*smoothing)[0] * slope)), middle_(i16((*smoothing)[1] * slope)) {}

private:
    void filter(Patches patches) override {
        const i64 channels = frame_.channels;
        const auto smooth = [outer = splat(side_), inner = splat(middle_)](Vec<i16> a, Vec<i16> b, Vec<i16> c)
                                INLINED { return outer * (a + c) + inner * b; };
        for (const Patch<i16, u8>& patch : patches) {
            for_threes(patch, channels, [&](const auto& threes) INLINED {
                Vec<i16> lines[kPatchRows + 2];
                unrolled<kPatchRows + 2>([&](int r) INLINED {
                    const auto tap = [&](int i) INLINED { return threes.tap(r, i); };
                    lines[r] = IsAcross ? tap(2) - tap(0) : smooth(tap(0), tap(1), tap(2));
                });
                unrolled<kPatchRows>([&](int r) INLINED {
                    threes.put(r, IsAcross ? smooth(lines[r], lines[r + 1], lines[r + 2]) : lines[r + 2] - lines[r]);
                });
            });
        }
    }

    const i16 side_, middle_;
};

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
           frame.border != Border::shrink && bank.keep == 0 && (bank.terms.size() == 2 || !bank.magnitude);
}

template <class T> std::optional<Method> in_registers(const Frame& frame, const Bank& bank, bool has_nan) {
    if (!is_three_by_three(frame, bank)) return {};
    const Tiling tiling{strip_pixels(frame, 20, sizeof(T)), kBandRows, 4 * sizeof(T)};
    const auto& [down, across] = bank.terms[0];
    if constexpr (std::is_floating_point_v<T>) {
        if (bank.magnitude && has_nan) return {};  // Its lengths do not mind infinities.
        if (bank.magnitude) return spoilt_by_nan(method_of<ThreeByThree<T, Order::magnitude>>(frame, tiling, &bank));
        if (bank.terms.size() == 2) return method_of<ThreeByThree<T, Order::sum>>(frame, tiling, &bank);
        if (is_float(frame.in_type) && down[0] == -down[2])
            return method_of<ThreeByThree<T, Order::down_first>>(frame, tiling, &bank);
        return method_of<ThreeByThree<T, Order::across_first>>(frame, tiling, &bank);
    }
    if (bank.terms.size() == 2) return {};
    if (is_slope_of_bytes(frame, bank, across, down))
        return method_of<SlopeOfBytes<true>>(frame, tiling, &down, across[2]);
    if (is_slope_of_bytes(frame, bank, down, across))
        return method_of<SlopeOfBytes<false>>(frame, tiling, &across, down[2]);
    return {};
}

}  // namespace

Method separable(const Frame& frame, const Bank& bank, Arithmetic arithmetic, bool has_nan) {
    return with_type_of(arithmetic, [&](auto real) {
        using T = decltype(real);
        if (std::optional<Method> method = in_registers<T>(frame, bank, has_nan))
            return at_risk<T>(*method, Risk::sums);
        const i64 cost = i64(bank.terms.size()) * (frame.y.size + frame.x.size) + 8;
        const Tiling tiling{strip_pixels(frame, frame.y.span(2 * kRowsAtOnce), sizeof(T)), kRowsAtOnce, cost};
        return at_risk<T>(method_of<SeparableFilter<T>>(frame, tiling, &bank, taps_of<T>(bank), cost), Risk::sums);
    });
}

}  // namespace gpufilt
