#include "rows/reduce.hpp"

#include "vectors/lanes.hpp"

namespace gpufilt {
namespace {

constexpr int kMostUnrolledRows = 8;

template <int Count, class Op, class Stored, class T, class Finish>
void reduce_few(const void* const* given, T* out, i64 length, Ahead ahead, Finish finish) {
    const void* rows[Count];
    std::copy_n(given, Count, rows);
    for_blocks<2 * kLanes<T>>(length, [&](i64 first) INLINED {
        ahead.fetch<T, 2>(first);
        unrolled<2>([&](int v) INLINED {
            const i64 x = first + v * kLanes<T>;
            Vec<T> total = load_as<T, Stored>(rows[0], x);
            unrolled<Count - 1>([&](int i) INLINED { total = Op::apply(total, load_as<T, Stored>(rows[i + 1], x)); });
            store(out + x, finish(total));
        });
    });
}

template <class Op, class Stored, class T, class Finish>
ALWAYS_INLINE void reduce(const void* const* rows, i64 count, T* out, i64 length, Ahead ahead, Finish finish) {
    constexpr int lanes = kLanes<T>;
    if constexpr (std::is_same_v<Stored, T>) {
        static constexpr auto loops =
            table_of<kMostUnrolledRows>([](auto n) { return reduce_few<n, Op, T, T, Finish>; });
        if (count <= kMostUnrolledRows && length >= 2 * lanes)
            return loops[count - 1](rows, out, length, ahead, finish);
    }
    for_vectors<lanes, 8>(length, [&](auto vectors, i64 x) INLINED {
        ahead.fetch<T, vectors>(x);
        const auto row = [&](i64 i) INLINED { return static_cast<const Stored*>(rows[i]) + x; };
        Vec<T> totals[vectors];
        unrolled<vectors>([&, first = row(0)](int v) INLINED { totals[v] = load_as<T, Stored>(first, v * lanes); });
        for (i64 i = 1; i < count; ++i)
            unrolled<vectors>([&, next = row(i)](int v)
                                  INLINED { totals[v] = Op::apply(totals[v], load_as<T, Stored>(next, v * lanes)); });
        unrolled<vectors>([&](int v) INLINED { store(out + x + v * lanes, finish(totals[v])); });
    });
}

// IEEE 754 says that an ordered comparison with NaN raises the flag, but not every emulator agrees.
bool comparisons_report_nan() {
    Rows<float> rows(2, 1);
    rows[0][0] = std::numeric_limits<float>::quiet_NaN();
    const void* const pair[] = {rows[0], rows[0] + 1};
    void (*volatile const minimum)(const void* const*, i64, float*, i64, Ahead) = reduce_rows<Min, float, float>;
    return parallel_for({}, 1, [&](i64) { minimum(pair, 2, rows[1], 1, {}); }) & kInvalid;
}

}  // namespace

template <class Op, class Stored, class T>
void reduce_rows(const void* const* rows, i64 count, T* out, i64 length, Ahead ahead) {
    reduce<Op, Stored>(rows, count, out, length, ahead, [](Vec<T> total) INLINED { return total; });
}

template <class T>
void average_rows(const void* const* rows, i64 count, T divisor, T offset, T* out, i64 length, Ahead ahead) {
    reduce<Add, T>(rows, count, out, length, ahead,
                   [=, by = Divisor<T>(divisor)](Vec<T> total) INLINED { return by.of(total) + offset; });
}

bool may_do_without_keys(const Frame& frame) {
    static const bool is_reported = comparisons_report_nan();
    return frame.in_type == Type::f32 && is_reported;
}

#define INSTANTIATE_STORED(Op, Stored, T) \
    template void reduce_rows<Op, Stored, T>(const void* const*, i64, T*, i64, Ahead);
#define INSTANTIATE(Op, T) INSTANTIATE_STORED(Op, T, T)
#define INSTANTIATE_EXTREMES(T) \
    INSTANTIATE(Min, T)         \
    INSTANTIATE(Max, T)
INSTANTIATE(Add, float)
INSTANTIATE(Add, double)
INSTANTIATE(Add, u16)
INSTANTIATE_STORED(Add, u8, u16)
INSTANTIATE_STORED(Add, u8, float)
INSTANTIATE_STORED(Add, u16, float)
INSTANTIATE_STORED(Add, float, double)
INSTANTIATE_EXTREMES(float)
FOR_EACH_KEY_TYPE(INSTANTIATE_EXTREMES)
template void average_rows<float>(const void* const*, i64, float, float, float*, i64, Ahead);
template void average_rows<double>(const void* const*, i64, double, double, double*, i64, Ahead);

}  // namespace gpufilt
