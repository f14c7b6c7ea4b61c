// exp, log, arctan2 and hypot of whole vectors. Each reduces its argument to a short interval and sums a
// series there; the error is a few ulp. A lane's result does not depend on the other lanes.
//
// They take a few vectors at a time, since each step of a series waits for the one before it.
#pragma once

#include "vectors/lanes.hpp"

namespace gpufilt {

template <class T> struct Real {
    static constexpr bool is_single = sizeof(T) == 4;
    using Word = std::conditional_t<is_single, u32, u64>;
    using Bits = Vec<Word>;
    static constexpr int digits = std::numeric_limits<T>::digits - 1, bias = std::numeric_limits<T>::max_exponent - 1;
    static constexpr Word sign = Word(1) << (8 * sizeof(T) - 1);
    static constexpr T infinity = std::numeric_limits<T>::infinity(), least = std::numeric_limits<T>::min();
    // Adding this leaves a small number's nearest integer in the low bits.
    static constexpr T rounder = T(Word(3) << (digits - 1));
    // ln 2 in two parts, of which the first times any exponent is exact.
    static constexpr T ln2_high = is_single ? T(0x1.62ep-1) : T(0x1.62e42fep-1);
    static constexpr T ln2_low = T(0.693147180559945309417232121458L - ln2_high);

    static ALWAYS_INLINE Vec<T> magnitude(Vec<T> x) { return Vec<T>(Bits(x) & ~sign); }
    // 2^n, for a whole n within the normal range.
    static ALWAYS_INLINE Vec<T> power_of_two(Vec<T> n) { return Vec<T>(Bits(n + (rounder + bias)) << digits); }
};

constexpr int kBatch = kRegisters > 16 ? 4 : 3;
template <class T> using Batch = std::array<Vec<T>, kBatch>;

template <class T, class F> ALWAYS_INLINE Batch<T> each(F&& value) {
    Batch<T> batch;
    unrolled<kBatch>([&](int v) INLINED { batch[v] = value(v); });
    return batch;
}

// Whether every lane is from `low` to below `high`. Positive numbers are ordered as their bits are.
template <class T> ALWAYS_INLINE bool are_within(const Batch<T>& values, T low, T high) {
    using R = Real<T>;
    const auto from = bits_as<typename R::Word>(low), span = bits_as<typename R::Word>(high) - from;
    typename R::Bits signs{};
    unrolled<kBatch>([&](int v) INLINED {
        const auto offset = typename R::Bits(values[v]) - from;
        signs |= offset | (span - 1 - offset);
    });
    return !(byte_mask(signs) & (sizeof(T) == 4 ? 0x8888888888888888u : 0x8080808080808080u));
}

// coefficient(0) + coefficient(1) x + ... in Terms terms.
template <int Terms, class T, class F> ALWAYS_INLINE Batch<T> series(const Batch<T>& x, F coefficient) {
    Batch<T> sums{};
    unrolled<Terms>([&](auto i) INLINED {
        constexpr T next = T(coefficient(Terms - 1 - decltype(i)::value));
        sums = each<T>([&](int v) INLINED { return i == 0 ? splat(next) : sums[v] * x[v] + next; });
    });
    return sums;
}

struct InverseFactorial {
    constexpr double operator()(int n) const { return n ? (*this)(n - 1) / n : 1; }
};
template <int Numerator> struct OverOdd {
    constexpr double operator()(int n) const { return double(Numerator) / (2 * n + 1); }
};

template <class T> ALWAYS_INLINE Batch<T> exponential(Batch<T> x) {
    using R = Real<T>;
    using Bits = typename R::Bits;
    constexpr T limit = R::is_single ? 105 : 750, usual = R::is_single ? 86 : 700;
    const bool is_usual = are_within<T>(each<T>([&](int v) INLINED { return R::magnitude(x[v]); }), 0, usual);
    if (!is_usual) x = each<T>([&](int v) INLINED { return lesser(splat(limit), greater(splat(-limit), x[v])); });
    const auto raised = each<T>([&](int v) INLINED { return x[v] * T(1.4426950408889634) + R::rounder; });
    const auto n = each<T>([&](int v) INLINED { return raised[v] - R::rounder; });
    const auto rest = each<T>([&](int v) INLINED { return (x[v] - n[v] * R::ln2_high) - n[v] * R::ln2_low; });
    const auto near_1 = series<R::is_single ? 8 : 13, T>(rest, InverseFactorial{});
    if (is_usual)
        return each<T>([&](int v) INLINED { return Vec<T>(Bits(near_1[v]) + (Bits(raised[v]) << R::digits)); });
    return each<T>([&](int v) INLINED {
        // Two factors, so that results overflow and become subnormal as they should. An underflow is slow.
        const Vec<T> half = (n[v] * T(0.5) + R::rounder) - R::rounder, kept = x[v] == -limit ? Vec<T>{} : near_1[v];
        return in_register(kept) * R::power_of_two(half) * R::power_of_two(n[v] - half);
    });
}

template <class T> ALWAYS_INLINE Batch<T> logarithm(const Batch<T>& x) {
    using R = Real<T>;
    using Bits = typename R::Bits;
    using Word = typename R::Word;
    const bool is_usual = are_within<T>(x, R::least, R::infinity);
    Batch<T> normal = x;
    if (!is_usual) normal = each<T>([&](int v) INLINED { return x[v] < R::least ? x[v] * T(0x1p64) : x[v]; });
    // x = 2^n m, with m between sqrt(1/2) and sqrt(2).
    const Word root = bits_as<Word>(T(0.7071067811865476));
    Batch<T> n;
    const auto s = each<T>([&](int v) INLINED {
        const Bits shifted = Bits(normal[v]) + (bits_as<Word>(T(1)) - root);
        const Vec<T> m = Vec<T>((shifted & ((Word(1) << R::digits) - 1)) + root);
        n[v] = Vec<T>((shifted >> R::digits) + bits_as<Word>(R::rounder)) - (R::rounder + R::bias);
        return (m - 1) / (m + 1);
    });
    if (!is_usual) n = each<T>([&](int v) INLINED { return x[v] < R::least ? n[v] - 64 : n[v]; });
    const auto odd =
        series<R::is_single ? 5 : 10, T>(each<T>([&](int v) INLINED { return s[v] * s[v]; }), OverOdd<2>{});
    const auto result =
        each<T>([&](int v) INLINED { return n[v] * R::ln2_high + (s[v] * odd[v] + in_register(n[v] * R::ln2_low)); });
    if (is_usual) return result;
    return each<T>([&](int v) INLINED {
        const Vec<T> unusual = x[v] == 0  ? splat(-R::infinity)
                               : x[v] < 0 ? splat(std::numeric_limits<T>::quiet_NaN())
                                          : x[v];
        return ((x[v] > 0) & (x[v] < R::infinity)) ? result[v] : unusual;
    });
}

// The series of arctan(t) / t in t^2, refitted so that its largest error from 0 to 1 is least.
struct FittedArctan {
    constexpr double operator()(int n) const {
        constexpr double coefficients[] = {1,
                                           -0.3333315274,
                                           0.1999377281,
                                           -0.1421105509,
                                           0.1066600371,
                                           -0.07552212173,
                                           0.04321183433,
                                           -0.01636791077,
                                           0.002920687693};
        return coefficients[n];
    }
};

template <class T> ALWAYS_INLINE Batch<T> arctan_up_to_1(const Batch<T>& t) {
    if constexpr (Real<T>::is_single) {
        const auto sums = series<9, T>(each<T>([&](int v) INLINED { return t[v] * t[v]; }), FittedArctan{});
        return each<T>([&](int v) INLINED { return t[v] * sums[v]; });
    } else {
        // Above 22.5 degrees, the angle is measured from the diagonal.
        const auto is_steep = [&](int v) INLINED { return t[v] > 0.41421356237309503; };
        const auto u = each<T>([&](int v) INLINED { return is_steep(v) ? (t[v] - 1) / (t[v] + 1) : t[v]; });
        const auto sums = series<20, T>(each<T>([&](int v) INLINED { return -u[v] * u[v]; }), OverOdd<1>{});
        return each<T>([&](int v)
                           INLINED { return u[v] * sums[v] + (is_steep(v) ? splat(0.7853981633974483) : Vec<T>{}); });
    }
}

template <class T> ALWAYS_INLINE Batch<T> angle(const Batch<T>& y, const Batch<T>& x) {
    using R = Real<T>;
    using Bits = typename R::Bits;
    constexpr T pi = T(3.141592653589793);
    const auto shallow = arctan_up_to_1<T>(each<T>([&](int v) INLINED {
        // Two zeros or two infinities have no quotient, and a NaN passes through it.
        const Vec<T> rise = R::magnitude(y[v]), run = R::magnitude(x[v]);
        return rise == run ? (rise == 0 ? rise : splat(T(1))) : lesser(run, rise) / greater(rise, run);
    }));
    return each<T>([&](int v) INLINED {
        const Vec<T> acute = R::magnitude(y[v]) > R::magnitude(x[v]) ? pi / 2 - shallow[v] : shallow[v];
        const Vec<T> upper = decltype(acute < acute)(x[v]) < 0 ? pi - acute : acute;
        return Vec<T>(Bits(upper) | (Bits(y[v]) & R::sign));
    });
}

template <class T> ALWAYS_INLINE Batch<T> length(const Batch<T>& y, const Batch<T>& x) {
    using R = Real<T>;
    constexpr T large = R::is_single ? T(0x1p60) : T(0x1p500), scaling = R::is_single ? T(0x1p90) : T(0x1p600);
    return each<T>([&](int v) INLINED {
        const Vec<T> a = R::magnitude(y[v]), b = R::magnitude(x[v]), high = greater(a, b), one = splat(T(1));
        const Vec<T> down = high > large ? one / scaling : high < 1 / large ? one * scaling : one;
        const Vec<T> up = high > large ? one * scaling : high < 1 / large ? one / scaling : one;
        const Vec<T> root = square_root<T>((a * down) * (a * down) + (b * down) * (b * down));
        return ((a == R::infinity) | (b == R::infinity)) ? splat(R::infinity) : root * up;
    });
}

}  // namespace gpufilt
