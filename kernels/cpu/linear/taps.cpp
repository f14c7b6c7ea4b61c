#include "linear/taps.hpp"

namespace gpufilt {
namespace {

constexpr auto kProduct = [](auto weight, auto value) INLINED { return weight * value; };
constexpr int kMostUnrolledTaps = 9;

template <int Count, class Stored, class T>
void short_weighted_sum(const void* const* given, const T* weights, T start, T* out, i64 length, Ahead ahead) {
    const void* rows[Count];
    Vec<T> mask[Count];
    unrolled<Count>([&](int i) INLINED { rows[i] = given[i], mask[i] = splat(weights[i]); });
    for_blocks<kVectorsAlong * kLanes<T>>(length, [&](i64 first) INLINED {
        ahead.fetch<T, kVectorsAlong>(first);
        unrolled<kVectorsAlong>([&](int v) INLINED {
            const i64 x = first + v * kLanes<T>;
            Vec<T> sum = splat(start);
            unrolled<Count>([&](int i) INLINED { sum += mask[i] * load_as<T, Stored>(rows[i], x); });
            store(out + x, sum);
        });
    });
}

template <int Radius, class T>
void short_folded_sum(const T* row, i64 stride, const T* weights, T start, T* out, i64 length, Ahead ahead) {
    Vec<T> mask[Radius + 1];
    unrolled<Radius + 1>([&](int i) INLINED { mask[i] = splat(weights[i]); });
    constexpr int vectors = kVectorsAlong;
    with_channels(stride, [&](auto spacing) INLINED {
        for_blocks<vectors * kLanes<T>>(length, [&](i64 first) INLINED {
            ahead.fetch<T, vectors>(first);
            Vec<T> sums[vectors];
            unrolled<vectors>([&](int v) INLINED {
                sums[v] = fold_row<Radius>(row + first + v * kLanes<T>, spacing, mask, splat(start), kProduct);
            });
            unrolled<vectors>([&](int v) INLINED { store(out + first + v * kLanes<T>, sums[v]); });
        });
    });
}

template <int Radius, int Step, class Stored, class T, bool IsOdd = false>
void short_folded_column(const void* const* rows, const T* weights, T* const* out, i64 length) {
    const auto load_row = [](const void* row, i64 x) INLINED { return load_as<T, Stored>(row, x); };
    fold_column<Radius, Step, IsOdd>(rows, weights, out, length, load_row, kProduct);
}

}  // namespace

template <class Stored, class T>
void weighted_sum(const void* const* rows, const T* weights, i64 count, T start, T* out, i64 length, Ahead ahead) {
    constexpr int lanes = kLanes<T>,
                  unrolled_taps = sizeof(T) == 8 || sizeof(Stored) < sizeof(T) ? 3 : kMostUnrolledTaps;
    static constexpr auto loops = table_of<unrolled_taps>([](auto n) { return short_weighted_sum<n, Stored, T>; });
    if (count > 0 && count <= unrolled_taps && length >= kVectorsAlong * lanes)
        return loops[count - 1](rows, weights, start, out, length, ahead);
    for_vectors<lanes, 8>(length, [&](auto vectors, i64 x) INLINED {
        ahead.fetch<T, vectors>(x);
        report_if_long(count, vectors * lanes);
        Vec<T> sums[vectors];
        unrolled<vectors>([&](int v) INLINED { sums[v] = splat(start); });
        for (i64 i = 0; i < count; ++i) {
            const Stored* const row = static_cast<const Stored*>(rows[i]) + x;
            const Vec<T> weight = splat(weights[i]);
            unrolled<vectors>([&](int v) INLINED { sums[v] += weight * load_as<T, Stored>(row, v * lanes); });
        }
        unrolled<vectors>([&](int v) INLINED { store(out + x + v * lanes, sums[v]); });
    });
}

template <class Stored, class T>
void odd_sum(const void* const* rows, const T* weights, i64 count, T start, T* out, i64 length, Ahead ahead) {
    constexpr int lanes = kLanes<T>;
    for_vectors<lanes, 8>(length, [&](auto vectors, i64 x) INLINED {
        ahead.fetch<T, vectors>(x);
        report_if_long(count, vectors * lanes);
        Vec<T> sums[vectors];
        unrolled<vectors>([&](int v) INLINED { sums[v] = Vec<T>{}; });
        for (i64 i = 0; 2 * i < count; ++i) {
            const Stored* const left = static_cast<const Stored*>(rows[i]) + x;
            const Stored* const right = static_cast<const Stored*>(rows[count - 1 - i]) + x;
            const Vec<T> weight = splat(weights[i]);
            unrolled<vectors>([&](int v) INLINED {
                sums[v] += weight * (load_as<T, Stored>(left, v * lanes) - load_as<T, Stored>(right, v * lanes));
            });
        }
        unrolled<vectors>([&](int v) INLINED { store(out + x + v * lanes, sums[v] + start); });
    });
}

template <class T>
void folded_sum(const T* row, i64 stride, const T* weights, i64 radius, T start, T* out, i64 length, Ahead ahead) {
    constexpr int lanes = kLanes<T>, unrolled_radius = std::is_same_v<T, float> ? kLargestUnrolledRadius : 1;
    static constexpr auto loops = table_of<unrolled_radius>([](auto n) { return short_folded_sum<n, T>; });
    if (radius > 0 && radius <= unrolled_radius)
        return loops[radius - 1](row, stride, weights, start, out, length, ahead);
    for_vectors<lanes, 8>(length, [&](auto vectors, i64 x) INLINED {
        ahead.fetch<T, vectors>(x);
        report_if_long(2 * radius, vectors * lanes);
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

template <class T>
void chained_sum(const T* row, const T* weights, i64 count, T start, T* out, i64 length, Ahead ahead) {
    constexpr int lanes = kLanes<T>;
    for_vectors<lanes, 8>(length, [&](auto vectors, i64 x) INLINED {
        ahead.fetch<T, vectors>(x);
        report_if_long(count, vectors * lanes);
        Vec<T> sums[vectors];
        unrolled<vectors>([&](int v) INLINED { sums[v] = splat(start); });
        for (i64 group = 0; group < count; group += 2 * lanes) {
            const i64 stop = std::min(group + lanes, count), paired = std::clamp(count - lanes, group, stop);
            for (i64 tap = group; tap < paired; ++tap) {
                const Vec<T> own = splat(weights[tap]), partner = splat(weights[tap + lanes]);
                Vec<T> value = load(row + x + tap);
                unrolled<vectors>([&](int v) INLINED {
                    sums[v] += own * value;
                    sums[v] += partner * (value = in_register(load(row + x + tap + (v + 1) * lanes)));
                });
            }
            for (i64 tap = paired; tap < stop; ++tap)
                unrolled<vectors>([&](int v) INLINED { sums[v] += weights[tap] * load(row + x + tap + v * lanes); });
        }
        unrolled<vectors>([&](int v) INLINED { store(out + x + v * lanes, sums[v]); });
    });
}

template <class Stored, class T, bool IsOdd>
void stacked_sums(const Column<T>* columns, i64 count, T start, T* const* out, i64 length, const Ahead* ahead) {
    constexpr int lanes = kLanes<T>, stack = kRowsAtOnce;
    for_vectors<lanes, kRegisters / 8>(length, [&](auto block, i64 x) INLINED {
        constexpr int vectors = block;
        for (int r = 0; ahead && r < stack; ++r) ahead[r].fetch<T, vectors>(x);
        report_if_long(count * columns->height, stack * vectors * lanes);
        Vec<T> sums[stack][vectors];
        unrolled<stack>([&](int r) INLINED { unrolled<vectors>([&](int v) INLINED { sums[r][v] = splat(start); }); });
        for (const Column<T>* column = columns; column < columns + count; ++column) {
            const void* const* const rows = column->rows;
            const T* const mask = column->weights;
            const i64 at = column->offset + x, height = column->height;
            // Weights slide through registers: output r uses the weight that output 0 used r rows ago.
            Vec<T> recent[stack] = {};
            Vec<T> references[vectors];
            unrolled<IsOdd * vectors>([&](int v) INLINED {
                const Vec<T> shared = load_as<T, Stored>(rows[stack - 1], at + v * lanes);
                references[v] = shared - shared == 0 ? shared : Vec<T>{};
            });
            const auto feed = [&](i64 row, int first, int last) INLINED {
                unrolled<stack - 1>([&](int r) INLINED { recent[stack - 1 - r] = recent[stack - 2 - r]; });
                if (first == 0) recent[0] = splat(mask[row]);
                const Stored* const values = static_cast<const Stored*>(rows[row]) + at;
                unrolled<vectors>([&](int v) INLINED {
                    const Vec<T> loaded = load_as<T, Stored>(values, v * lanes);
                    const Vec<T> value = in_register(IsOdd ? loaded - references[v] : loaded);
                    unrolled<stack>([&](int r) INLINED {
                        if (r >= first && r <= last) sums[r][v] += recent[r] * value;
                    });
                });
            };
            unrolled<stack - 1>([&](int row) INLINED { feed(row, 0, row); });
#pragma GCC unroll 2
            for (i64 row = stack - 1; row < height; ++row) feed(row, 0, stack - 1);
            unrolled<stack - 1>([&](int row) INLINED { feed(height + row, row + 1, stack - 1); });
        }
        unrolled<stack>([&](int r) INLINED {
            T* const to = out[r] + x;
            unrolled<vectors>([&](int v) INLINED { store(to + v * lanes, sums[r][v]); });
        });
    });
}

template <class Stored, class T> FoldedColumn<T> folded_column(i64 radius, i64 step, bool is_odd) {
    if constexpr (std::is_same_v<Stored, float> && std::is_same_v<T, float>) {
        static constexpr auto odd =
            table_of<kLargestUnrolledRadius>([](auto n) { return short_folded_column<n, 1, T, T, true>; });
        if (is_odd && step == 1 && u64(radius - 1) < odd.size()) return odd[radius - 1];
    }
    if (is_odd) return nullptr;
    if constexpr (std::is_same_v<T, i16>)
        if (radius == 1 && step == 1) return short_folded_column<1, 1, Stored, T>;
    if constexpr (std::is_same_v<T, float>) {
        static constexpr auto plain =
            table_of<kLargestUnrolledRadius>([](auto n) { return short_folded_column<n, 1, Stored, T>; });
        static constexpr auto halving =
            table_of<kLargestUnrolledRadius / 2>([](auto n) { return short_folded_column<n, 2, Stored, T>; });
        if (step == 1 && u64(radius - 1) < plain.size()) return plain[radius - 1];
        if (step == 2 && u64(radius - 1) < halving.size()) return halving[radius - 1];
    }
    return nullptr;
}

#define INSTANTIATE_STORED(Stored, T)                                                              \
    template void weighted_sum<Stored, T>(const void* const*, const T*, i64, T, T*, i64, Ahead);   \
    template void odd_sum<Stored, T>(const void* const*, const T*, i64, T, T*, i64, Ahead);        \
    template void stacked_sums<Stored, T>(const Column<T>*, i64, T, T* const*, i64, const Ahead*); \
    template FoldedColumn<T> folded_column<Stored, T>(i64, i64, bool);
#define INSTANTIATE(T)                                                        \
    INSTANTIATE_STORED(T, T)                                                  \
    template void chained_sum<T>(const T*, const T*, i64, T, T*, i64, Ahead); \
    template void folded_sum<T>(const T*, i64, const T*, i64, T, T*, i64, Ahead);
INSTANTIATE(i16)
INSTANTIATE(float)
INSTANTIATE(double)
template void stacked_sums<float, float, true>(const Column<float>*, i64, float, float* const*, i64, const Ahead*);
INSTANTIATE_STORED(u8, i16)
INSTANTIATE_STORED(u8, float)
INSTANTIATE_STORED(u16, float)
INSTANTIATE_STORED(float, double)

}  // namespace gpufilt
