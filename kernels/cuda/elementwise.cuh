// NumPy's ufuncs on one element, for generated code. Functions of the maths library are used as they
// are. A bool is an unsigned char, and a float16 its bits.

template <class T> constexpr bool IS_REAL = T(1) / T(2) != T(0);
template <class T> constexpr bool IS_SIGNED = T(-1) < T(0);

// Unsigned arithmetic wraps round, where signed overflow would be undefined.
template <class T> DEVICE auto wrapping(T value) {
    if constexpr (sizeof(T) == 8) return (unsigned long long)value;
    else return unsigned(value);
}

// The intrinsics are never contracted, so that a * b - a * b is zero.
DEVICE float np_add(float a, float b) { return __fadd_rn(a, b); }
DEVICE float np_subtract(float a, float b) { return __fsub_rn(a, b); }
DEVICE float np_multiply(float a, float b) { return __fmul_rn(a, b); }
DEVICE double np_add(double a, double b) { return __dadd_rn(a, b); }
DEVICE double np_subtract(double a, double b) { return __dsub_rn(a, b); }
DEVICE double np_multiply(double a, double b) { return __dmul_rn(a, b); }
template <class T> DEVICE T np_add(T a, T b) { return T(wrapping(a) + wrapping(b)); }
template <class T> DEVICE T np_subtract(T a, T b) { return T(wrapping(a) - wrapping(b)); }
template <class T> DEVICE T np_multiply(T a, T b) { return T(wrapping(a) * wrapping(b)); }

template <class T> DEVICE T np_negative(T a) {
    if constexpr (IS_REAL<T>) return -a;
    else return np_subtract(T(0), a);
}

template <class T> DEVICE T np_absolute(T a) {
    if constexpr (IS_REAL<T>) return fabs(a);
    else return a < 0 ? np_negative(a) : a;
}

template <class T> DEVICE T np_minimum(T a, T b) { return a < b || a != a ? a : b; }
template <class T> DEVICE T np_maximum(T a, T b) { return a > b || a != a ? a : b; }

// With the divisor's sign.
template <class T> DEVICE T np_remainder(T a, T b) {
    T rest;
    if constexpr (IS_REAL<T>) rest = fmod(a, b), rest = rest == 0 ? copysign(rest, b) : rest;
    else rest = b == 0 || (IS_SIGNED<T> && b == T(-1)) ? T(0) : T(a % b);
    return IS_SIGNED<T> && rest != 0 && (rest < T(0)) != (b < T(0)) ? T(rest + b) : rest;
}

template <class T> DEVICE T np_floor_divide(T a, T b) {
    if constexpr (IS_REAL<T>) {
        if (b == 0) return a / b;
        const T rest = fmod(a, b), quotient = (a - rest) / b - T(rest != 0 && (rest < 0) != (b < 0));
        return quotient == 0 ? copysign(quotient, a / b) : floor(quotient) + T(quotient - floor(quotient) > T(0.5));
    } else {
        if (b == 0) return 0;
        if (IS_SIGNED<T> && b == T(-1)) return np_negative(a);
        return T(a / b - (IS_SIGNED<T> && a % b != 0 && (a < T(0)) != (b < T(0))));
    }
}

template <class T> DEVICE T np_power(T a, T b) {
    if constexpr (IS_REAL<T>) return pow(a, b);
    else {
        T result = 1;
        for (; b > 0; b >>= 1, a = np_multiply(a, a))
            if (b & 1) result = np_multiply(result, a);
        return result;
    }
}

template <class T> DEVICE T np_left_shift(T a, T b) { return wrapping(b) < 8 * sizeof(T) ? T(wrapping(a) << b) : T(0); }
template <class T> DEVICE T np_right_shift(T a, T b) {
    return wrapping(b) < 8 * sizeof(T) ? T(a >> b) : IS_SIGNED<T> && a < T(0) ? T(-1) : T(0);
}

// Toward zero. What does not fit gives the least value, as on x86.
template <class To, class T> DEVICE To truncated(T value) {
    constexpr To lowest = To(~0ull << (8 * sizeof(To) - 1));
    return value >= T(lowest) && value < -T(lowest) ? To(value) : lowest;
}

// Rounds to nearest, ties to even, and saturates. NaN becomes 0.
template <class To, class T> DEVICE To saturated(T value) {
    constexpr To highest = To(~0ull >> (64 - 8 * sizeof(To) + IS_SIGNED<To>)), lowest = To(~highest);
    if constexpr (sizeof(To) <= 2 && sizeof(T) == 4) return To(rounded_within<int(lowest), int(highest)>(value));
    if (value >= T(highest)) return highest;
    return To(rounded(value > T(lowest) ? value : value == value ? T(lowest) : T(0)));
}

// Float32 with an odd last bit wherever digits were lost, so that the second rounding is as if it were the only one.
DEVICE unsigned narrow_to_half(double value) {
    const float near = float(value);
    const unsigned bits = __float_as_uint(near);
    if (double(near) == value || value != value || bits & 1) return narrow_to_half(near);
    return narrow_to_half(__uint_as_float(fabs(double(near)) < fabs(value) ? bits + 1 : bits - 1));
}

template <class T> DEVICE T from_bits(Out bits) {
    if constexpr (!IS_REAL<T>) return T(bits);
    else if constexpr (sizeof(T) == 4) return __uint_as_float(bits);
    else return __longlong_as_double(bits);
}

template <class T> DEVICE In to_bits(T value) {
    if constexpr (!IS_REAL<T>) return In(value);
    else if constexpr (sizeof(T) == 4) return In(__float_as_uint(value));
    else return In(__double_as_longlong(value));
}
