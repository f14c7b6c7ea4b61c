// Weighted sums of rows: the inner loops of every linear filter.
#pragma once

#include <numeric>
#include <vector>

#include "simd.hpp"

namespace gpufilt {

constexpr int kRowsAtOnce = 4;

// out[x] = start + sum of weights[i] * rows[i][x].
template <class T> ALWAYS_INLINE void weighted_sum(const T* const* rows, const T* weights, i64 count, T start, T* out,
                                                   i64 length, Ahead ahead = {}) {
    constexpr int lanes = kLanes<T>, vectors = 8;
    for_blocks<vectors * lanes>(length, [&](i64 x) INLINED {
        ahead.fetch<vectors * lanes>(x);
        Vec<T> sums[vectors];
        unrolled<vectors>([&](int v) INLINED { sums[v] = splat(start); });
        for (i64 i = 0; i < count; ++i) {
            const T* row = rows[i] + x;
            const Vec<T> weight = splat(weights[i]);
            unrolled<vectors>([&](int v) INLINED { sums[v] += weight * load(row + v * lanes); });
        }
        unrolled<vectors>([&](int v) INLINED { store(out + x + v * lanes, sums[v]); });
    });
}

// The same along one row, for an odd, symmetric mask: half as many multiplications.
template <class T> ALWAYS_INLINE void folded_sum(const T* row, i64 stride, const T* weights, i64 count, T start, T* out,
                                                 i64 length, Ahead ahead = {}) {
    constexpr int lanes = kLanes<T>, vectors = 8;
    const i64 radius = count / 2;
    for_blocks<vectors * lanes>(length, [&](i64 x) INLINED {
        ahead.fetch<vectors * lanes>(x);
        const T *left = row + x, *right = left + 2 * radius * stride;
        Vec<T> sums[vectors];
        unrolled<vectors>(
            [&](int v) INLINED { sums[v] = start + weights[radius] * load(left + radius * stride + v * lanes); });
        for (i64 i = 0; i < radius; ++i, left += stride, right -= stride) {
            const Vec<T> weight = splat(weights[i]);
            unrolled<vectors>([&](int v)
                                  INLINED { sums[v] += weight * (load(left + v * lanes) + load(right + v * lanes)); });
        }
        unrolled<vectors>([&](int v) INLINED { store(out + x + v * lanes, sums[v]); });
    });
}

// Keeps the compiler from loading a vector again for each use.
template <class V> ALWAYS_INLINE V in_register(V value) {
#if defined(__AVX2__) && GPUFILT_VECTOR_BYTES == 32
    asm("" : "+x"(value));
#endif
    return value;
}

constexpr int kChainedVectors = 8;

// `folded_sum` for a known radius and stride, on a row of at least kChainedVectors * Stride vectors.
// Outputs that lie kLanes pixels apart need the same unaligned vectors for taps kLanes apart, so
// those taps are taken together.
template <int Radius, int Stride, class T>
void chained_folded_sum(const T* row, const T* weights, T start, T* out, i64 length, Ahead ahead) {
    constexpr int lanes = kLanes<T>, vectors = kChainedVectors, block = vectors * lanes * Stride;
    for_blocks<block>(length, [&](i64 first) INLINED {
        ahead.fetch<block>(first);
#pragma GCC unroll 1
        for (i64 x = first; x < first + lanes * Stride; x += lanes) {
            const T* const from = row + x;
            const auto at = [&](int v, int tap)
                                INLINED { return in_register(load(from + (v * lanes + tap) * Stride)); };
            Vec<T> sums[vectors];
            unrolled<vectors>(
                [&](int v) INLINED { sums[v] = start + weights[Radius] * load(from + (v * lanes + Radius) * Stride); });
#pragma GCC unroll 8
            for (int tap = 0; tap < Radius; ++tap) {
                // The partner's mirror image is this tap of the next output, and the other way round.
                const int partner = 2 * Radius - lanes - tap;
                if (partner >= 0 && partner < tap) continue;
                if (partner <= tap || partner >= Radius) {
                    unrolled<vectors>(
                        [&](int v) INLINED { sums[v] += weights[tap] * (at(v, tap) + at(v, 2 * Radius - tap)); });
                    continue;
                }
                Vec<T> own = at(0, tap), partners = at(0, partner);
                unrolled<vectors>([&](int v) INLINED {
                    const Vec<T> next_own = at(v + 1, tap), next_partners = at(v + 1, partner);
                    sums[v] += weights[tap] * (own + next_partners);
                    sums[v] += weights[partner] * (partners + next_own);
                    own = next_own, partners = next_partners;
                });
            }
            unrolled<vectors>([&](int v) INLINED { store(out + x + v * lanes * Stride, sums[v]); });
        }
    });
}

// kRowsAtOnce consecutive output rows of a correlation, so that each load feeds them all.
// `weights` holds `columns` columns of `height` each, and `height` is at least kRowsAtOnce - 1.
template <class T> ALWAYS_INLINE void stacked_sums(const T* const* rows, const T* weights, i64 height, i64 columns,
                                                   i64 column_stride, T start, T* const* out, i64 length,
                                                   const Ahead* ahead = nullptr) {
    constexpr int lanes = kLanes<T>, vectors = kVectorBytes == 64 ? 4 : 2, stack = kRowsAtOnce;
    for_blocks<vectors * lanes>(length, [&](i64 x) INLINED {
        for (int r = 0; ahead && r < stack; ++r) ahead[r].fetch<vectors * lanes>(x);
        Vec<T> sums[stack][vectors];
        unrolled<stack>([&](int r) INLINED { unrolled<vectors>([&](int v) INLINED { sums[r][v] = splat(start); }); });
        for (i64 column = 0; column < columns; ++column) {
            const T* mask = weights + column * height;
            const i64 at = x + column * column_stride;
            // Weights slide through registers: output r uses the weight that output 0 used r rows ago.
            Vec<T> recent[stack] = {};
            const auto feed = [&](i64 row, auto first, auto last) INLINED {
                unrolled<stack - 1>([&](int r) INLINED { recent[stack - 1 - r] = recent[stack - 2 - r]; });
                if (first == 0) recent[0] = splat(mask[row]);
                unrolled<vectors>([&](int v) INLINED {
                    const Vec<T> value = load(rows[row] + at + v * lanes);
                    unrolled<stack>([&](int r) INLINED {
                        if (r >= first && r <= last) sums[r][v] += recent[r] * value;
                    });
                });
            };
            unrolled<stack - 1>([&](auto row) INLINED { feed(row, 0, row); });
#pragma GCC unroll 4
            for (i64 row = stack - 1; row < height; ++row) feed(row, 0, stack - 1);
            unrolled<stack - 1>([&](auto row) INLINED { feed(height + row, row + 1, stack - 1); });
        }
        unrolled<stack>([&](int r) INLINED {
            unrolled<vectors>([&](int v) INLINED { store(out[r] + x + v * lanes, sums[r][v]); });
        });
    });
}

// `stacked_sums` for one symmetric column of a known radius, whose rows stay in registers.
template <int Radius, class T>
void stacked_folded_sums(const T* const* from, const T* weights, T* const* to, i64 length) {
    constexpr int stack = kRowsAtOnce;
    const T* rows[2 * Radius + stack];
    T* out[stack];
    std::copy_n(from, 2 * Radius + stack, rows), std::copy_n(to, stack, out);
    for_blocks<kLanes<T>>(length, [&](i64 x) INLINED {
        Vec<T> values[2 * Radius + stack], sums[stack];
        unrolled<stack>([&](int r)
                            INLINED { sums[r] = weights[Radius] * (values[Radius + r] = load(rows[Radius + r] + x)); });
        unrolled<Radius>([&](int i) INLINED {
            const int above = Radius - 1 - i, below = Radius + 1 + i;
            values[above] = load(rows[above] + x), values[below + stack - 1] = load(rows[below + stack - 1] + x);
            const Vec<T> weight = splat(weights[above]);
            unrolled<stack>([&](int r) INLINED { sums[r] += weight * (values[above + r] + values[below + r]); });
        });
        unrolled<stack>([&](int r) INLINED { store(out[r] + x, sums[r]); });
    });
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
    }
    T sum() const { return std::accumulate(weights.begin(), weights.end(), T(0)); }
    i64 count() const { return i64(weights.size()); }

    std::vector<T> weights;
    std::vector<i64> positions;
    bool complete, folds;
};

}  // namespace gpufilt
