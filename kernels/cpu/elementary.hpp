// exp, log, arctan2 and hypot without branches or calls, so that loops over them vectorise.
// Each reduces its argument to a short interval and sums a series there; the error is a few ulp.
#pragma once

#include <cmath>

#include "simd.hpp"

namespace gpufilt {

template <class T> struct Real {
    static constexpr bool is_single = sizeof(T) == 4;
    using Bits = std::conditional_t<is_single, u32, u64>;
    static constexpr int digits = std::numeric_limits<T>::digits - 1, bias = std::numeric_limits<T>::max_exponent - 1;
    static constexpr T infinity = std::numeric_limits<T>::infinity();
    // Adding this leaves a small number's nearest integer in the low bits.
    static constexpr T rounder = T(Bits(3) << (digits - 1));
    // ln 2 in two parts, of which the first times any exponent is exact.
    static constexpr T ln2_high = is_single ? T(0x1.62ep-1) : T(0x1.62e42fep-1);
    static constexpr T ln2_low = T(0.693147180559945309417232121458L - ln2_high);

    // 2^n, for a whole n within the normal range.
    static ALWAYS_INLINE T power_of_two(T n) { return bits_as<T>(Bits(bits_as<Bits>(n + (rounder + bias)) << digits)); }
};

// coefficient(0) + coefficient(1) x + ... in Terms terms.
template <int Terms, class T, class F> ALWAYS_INLINE T series(T x, F coefficient) {
    T sum = 0;
    unrolled<Terms>([&](auto i) INLINED {
        constexpr T next = T(coefficient(Terms - 1 - decltype(i)::value));
        sum = i == 0 ? next : sum * x + next;
    });
    return sum;
}

struct InverseFactorial {
    constexpr double operator()(int n) const { return n ? (*this)(n - 1) / n : 1; }
};
struct InverseOdd {
    constexpr double operator()(int n) const { return 1.0 / (2 * n + 1); }
};

template <class T> ALWAYS_INLINE T exponential(T x) {
    using R = Real<T>;
    constexpr T limit = R::is_single ? 105 : 750;
    x = x > limit ? limit : x < -limit ? -limit : x;
    const T n = (x * T(1.4426950408889634) + R::rounder) - R::rounder;
    const T rest = (x - n * R::ln2_high) - n * R::ln2_low;
    // Two factors, so that results overflow and become subnormal as they should.
    const T half = (n * T(0.5) + R::rounder) - R::rounder;
    return series<R::is_single ? 8 : 13>(rest, InverseFactorial{}) * R::power_of_two(half) * R::power_of_two(n - half);
}

template <class T> ALWAYS_INLINE T logarithm(T x) {
    using R = Real<T>;
    using Bits = typename R::Bits;
    const bool is_subnormal = x < std::numeric_limits<T>::min();
    const Bits bits = bits_as<Bits>(is_subnormal ? x * T(0x1p64) : x);
    // x = 2^n m, with m between sqrt(1/2) and sqrt(2).
    const Bits biased = (bits + (bits_as<Bits>(T(1)) - bits_as<Bits>(T(0.7071067811865476)))) >> R::digits;
    const T m = bits_as<T>(Bits(bits - ((biased - R::bias) << R::digits)));
    const T n =
        bits_as<T>(Bits(bits_as<Bits>(R::rounder) + biased)) - (R::rounder + R::bias) - (is_subnormal ? T(64) : T(0));
    const T s = (m - 1) / (m + 1);
    const T result = n * R::ln2_high + (2 * s * series<R::is_single ? 5 : 10>(s * s, InverseOdd{}) + n * R::ln2_low);
    const T unusual = x == 0 ? -R::infinity : x < 0 ? std::numeric_limits<T>::quiet_NaN() : x;
    return ((x > 0) & (x < R::infinity)) ? result : unusual;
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

template <class T> ALWAYS_INLINE T arctan_up_to_1(T t) {
    if constexpr (Real<T>::is_single) {
        return t * series<9>(t * t, FittedArctan{});
    } else {
        // Above 22.5 degrees, the angle is measured from the diagonal.
        const bool is_steep = t > 0.41421356237309503;
        t = (is_steep ? t - 1 : t) / (is_steep ? t + 1 : 1);
        return t * series<20>(-t * t, InverseOdd{}) + (is_steep ? 0.7853981633974483 : 0);
    }
}

template <class T> ALWAYS_INLINE T angle(T y, T x) {
    constexpr T pi = T(3.141592653589793);
    const T rise = std::fabs(y), run = std::fabs(x);
    const bool is_steep = rise > run;
    // Zeros and infinities have no quotient, and a NaN passes through it.
    const T quotient = (is_steep ? run : rise) / (is_steep ? rise : run);
    T result = arctan_up_to_1(rise == run ? (rise == 0 ? T(0) : T(1)) : quotient);
    result = is_steep ? pi / 2 - result : result;
    result = bits_as<std::make_signed_t<typename Real<T>::Bits>>(x) < 0 ? pi - result : result;
    return std::copysign(result, y);
}

template <class T> ALWAYS_INLINE T length(T a, T b) {
    using R = Real<T>;
    constexpr T large = R::is_single ? T(0x1p60) : T(0x1p500), scaling = R::is_single ? T(0x1p90) : T(0x1p600);
    const T high = greater(std::fabs(a), std::fabs(b));
    const T down = high > large ? 1 / scaling : high < 1 / large ? scaling : T(1);
    const T up = high > large ? scaling : high < 1 / large ? 1 / scaling : T(1);
    const T x = a * down, y = b * down, result = std::sqrt(x * x + y * y) * up;
    return std::fabs(a) == R::infinity ? R::infinity : std::fabs(b) == R::infinity ? R::infinity : result;
}

}  // namespace gpufilt
