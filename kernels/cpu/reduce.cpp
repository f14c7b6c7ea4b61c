#include "reduce.hpp"

#include <cfenv>

#include "lanes.hpp"

namespace gpufilt {
namespace {

template <class Op, class T, class Finish>
ALWAYS_INLINE void reduce(const T* const* rows, i64 count, T* out, i64 length, Ahead ahead, Finish finish) {
    constexpr int lanes = kLanes<T>, vectors = 8;
    for_blocks<vectors * lanes>(length, [&](i64 x) INLINED {
        ahead.fetch<vectors * lanes>(x);
        Vec<T> totals[vectors];
        unrolled<vectors>([&](int v) INLINED { totals[v] = load(rows[0] + x + v * lanes); });
        for (i64 i = 1; i < count; ++i) {
            const T* row = rows[i] + x;
            unrolled<vectors>([&](int v) INLINED { totals[v] = Op::apply(totals[v], load(row + v * lanes)); });
        }
        unrolled<vectors>([&](int v) INLINED { store(out + x + v * lanes, finish(totals[v])); });
    });
}

// IEEE 754 says that an ordered comparison with NaN raises the flag, but not every emulator agrees.
bool comparisons_report_nan() {
    Rows<float> rows(2, 1);
    rows[0][0] = std::numeric_limits<float>::quiet_NaN();
    const float* const pair[] = {rows[0], rows[0] + 1};
    void (*volatile const minimum)(const float* const*, i64, float*, i64, Ahead) = reduce_rows<Min, float>;
    return parallel_for({}, 1, [&](i64) { minimum(pair, 2, rows[1], 1, {}); }) & FE_INVALID;
}

}  // namespace

template <class Op, class T> void reduce_rows(const T* const* rows, i64 count, T* out, i64 length, Ahead ahead) {
    reduce<Op>(rows, count, out, length, ahead, [](Vec<T> total) INLINED { return total; });
}

template <class T>
void average_rows(const T* const* rows, i64 count, T divisor, T offset, T* out, i64 length, Ahead ahead) {
    reduce<Add>(rows, count, out, length, ahead,
                [=, by = Divisor<T>(divisor)](Vec<T> total) INLINED { return by.of(total) + offset; });
}

bool try_without_keys(const Frame& frame, const std::function<void(void (*)())>& work) {
    if (frame.in_type != Type::f32 || !comparisons_report_nan()) return false;
    try {
        work([] {
            if (std::fetestexcept(FE_INVALID)) throw MetNan{};
        });
    } catch (const MetNan&) {
        return false;
    }
    return true;
}

#define INSTANTIATE(Op, T) template void reduce_rows<Op, T>(const T* const*, i64, T*, i64, Ahead);
#define INSTANTIATE_EXTREMES(T) \
    INSTANTIATE(Min, T)         \
    INSTANTIATE(Max, T)
INSTANTIATE(Add, float)
INSTANTIATE(Add, double)
INSTANTIATE(Add, u16)
INSTANTIATE_EXTREMES(float)
FOR_EACH_KEY_TYPE(INSTANTIATE_EXTREMES)
template void average_rows<float>(const float* const*, i64, float, float, float*, i64, Ahead);
template void average_rows<double>(const double* const*, i64, double, double, double*, i64, Ahead);

}  // namespace gpufilt
