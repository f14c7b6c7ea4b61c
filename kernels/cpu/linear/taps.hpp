// Weighted sums of rows: the inner loops of every linear filter.
#pragma once

#include <numeric>
#include <vector>

#include "base/pool.hpp"
#include "vectors/lanes.hpp"

namespace gpufilt {

constexpr int kRowsAtOnce = 4;
// Masks up to this radius have loops of their own, whose weights and pointers stay in registers.
constexpr int kLargestUnrolledRadius = GPUFILT_IS_LEAN ? 2 : 8;

// With a long mask, one row takes too long to wait for before Ctrl-C is noticed.
constexpr i64 kFewestReportedTaps = 1024;
ALWAYS_INLINE void report_if_long(i64 taps, i64 outputs) {
    if (taps >= kFewestReportedTaps) checkpoint(taps * outputs);
}

// out[x] = start + sum of weights[i] * rows[i][x], for rows of type `Stored`.
template <class Stored, class T>
void weighted_sum(const void* const* rows, const T* weights, i64 count, T start, T* out, i64 length, Ahead ahead);

// The same for a mask that is its own mirror image, negated. Its pairs are subtracted first, so flat gives 0.
template <class Stored, class T>
void odd_sum(const void* const* rows, const T* weights, i64 count, T start, T* out, i64 length, Ahead ahead);

// The same along one row, for a symmetric mask with a middle: half as many multiplications.
template <class T>
void folded_sum(const T* row, i64 stride, const T* weights, i64 radius, T start, T* out, i64 length, Ahead ahead);

// The same for any long mask on one channel. Neighbouring vectors of outputs need the same loads for taps
// kLanes apart, so those taps are taken together.
template <class T> constexpr i64 kFewestChainedTaps = std::max(18, 3 * kLanes<T> / 2);
template <class T>
void chained_sum(const T* row, const T* weights, i64 count, T start, T* out, i64 length, Ahead ahead);

// Output r takes weights[i] times rows[r + i], from `offset` on. There are at least kRowsAtOnce - 1 weights.
template <class T> struct Column {
    const void* const* rows;
    i64 offset;
    const T* weights;
    i64 height;
};

// kRowsAtOnce consecutive output rows of a correlation, so that each load feeds them all. `IsOdd` is for one
// column of at least as many weights, and sums differences from a row that all the outputs see.
template <class Stored, class T, bool IsOdd = false>
void stacked_sums(const Column<T>* columns, i64 count, T start, T* const* out, i64 length, const Ahead* ahead);

// The same for one symmetric or odd column, whose outputs lie `step` rows apart. Null if there is no such loop.
template <class T> using FoldedColumn = void (*)(const void* const* rows, const T* weights, T* const* out, i64 length);
template <class Stored, class T> FoldedColumn<T> folded_column(i64 radius, i64 step, bool is_odd);

// The body of a FoldedColumn. `load_row(row, x)` gives a vector, and `times(weight, vector)` a product.
template <int Radius, int Step, bool IsOdd = false, class T, class Load, class Times>
ALWAYS_INLINE void fold_column(const void* const* given, const T* weights, T* const* to, i64 length, Load load_row,
                               Times times) {
    constexpr int stack = kRowsAtOnce, depth = 2 * Radius + 1 + (stack - 1) * Step;
    const void* rows[depth];
    T* out[stack];
    Vec<T> mask[Radius + 1];
    std::copy_n(given, depth, rows), std::copy_n(to, stack, out);
    unrolled<Radius + 1>([&](int i) INLINED { mask[i] = splat(weights[i]); });
    for_aligned_vectors(out[0], length, [&](i64 x) INLINED {
        Vec<T> values[depth], sums[stack];
        // From the middle outwards, few rows are live at a time.
        unrolled<Radius + 1>([&](int distance) INLINED {
            unrolled<stack>([&](int r) INLINED {
                const int above = r * Step + Radius - distance, below = r * Step + Radius + distance;
                if (distance < (Step + 2) / 2 || r == 0) values[above] = in_register(load_row(rows[above], x));
                if (distance && (2 * distance < Step || r == stack - 1))
                    values[below] = in_register(load_row(rows[below], x));
            });
            unrolled<stack>([&](int r) INLINED {
                const int middle = r * Step + Radius;
                if (distance == 0) sums[r] = times(mask[Radius], values[middle]);
                else if (IsOdd)
                    sums[r] += times(mask[Radius - distance], values[middle - distance] - values[middle + distance]);
                else sums[r] += times(mask[Radius - distance], values[middle - distance] + values[middle + distance]);
            });
        });
        unrolled<stack>([&](int r) INLINED { store(out[r] + x, sums[r]); });
    });
}

template <int Tap, class T, class Stride> ALWAYS_INLINE Vec<T> load_tap(const T* row, Stride stride) {
    if constexpr (std::is_same_v<Stride, i64> || sizeof(T) != 4 || Tap > 5) return load(row + Tap * stride);
    else return load_shifted<Tap * Stride::value>(row);
}

// The sum of times(weight, values) over a symmetric mask of a known radius, from `row` on. It may read a
// vector further than that.
template <int Radius, class T, class Stride, class Times>
ALWAYS_INLINE Vec<T> fold_row(const T* row, Stride stride, const Vec<T>* mask, Vec<T> start, Times times) {
    Vec<T> sum = start + times(mask[Radius], load(row + Radius * stride));
    unrolled<Radius>([&](auto i) INLINED {
        sum += times(mask[i], load_tap<i>(row, stride) + load(row + (2 * Radius - i) * stride));
    });
    return sum;
}

// A mask's weights with their positions.
template <class T> struct Taps {
    Taps(const double* mask, i64 size, bool skip_zeros) : complete(true) {
        for (i64 i = 0; i < size; ++i) {
            if (skip_zeros && mask[i] == 0) {
                complete = false;
            } else {
                weights.push_back(T(mask[i]));
                positions.push_back(i);
            }
        }
        folds = complete && size % 2 && std::equal(weights.begin(), weights.end(), weights.rbegin());
        const auto are_opposite = [](T a, T b) { return a == -b; };
        is_odd = std::is_floating_point_v<T> && !folds && count() > 1 &&
                 std::equal(weights.begin(), weights.end(), weights.rbegin(), are_opposite);
    }
    T sum() const { return std::accumulate(weights.begin(), weights.end(), T(0)); }
    i64 count() const { return i64(weights.size()); }

    std::vector<T> weights;
    std::vector<i64> positions;
    bool complete, folds, is_odd;
};

}  // namespace gpufilt
