// Stored bits to Value and back. Ranks compare integer keys, because CuPy compiles with
// -ftz=true and a float comparison would take subnormals for zero.

constexpr In IN_MAGNITUDE = In(top_bit<In>() - 1);
constexpr In IN_INFINITY = In(sizeof(In) == 2 ? 0x7c00ull : sizeof(In) == 4 ? 0x7f800000ull : 0x7ffull << 52);
constexpr bool IN_IS_FLOAT = IN_KIND == FLOAT;

DEVICE float widen_half(unsigned half) {
    const unsigned magnitude = half & 0x7fff;
    const unsigned subnormal = __float_as_uint(float(int(magnitude)) * 5.9604644775390625e-8f);
    const unsigned normal = (magnitude << 13) + (magnitude >= 0x7c00 ? 224u << 23 : 112u << 23);
    return __uint_as_float((half & 0x8000) << 16 | (magnitude < 0x400 ? subnormal : normal));
}

// Adding a power of two whose last place is the half's last place does the rounding.
DEVICE unsigned narrow_to_half(float value) {
    const unsigned bits = __float_as_uint(value), sign = bits >> 16 & 0x8000, magnitude = bits & 0x7fffffff;
    if (magnitude >= 0x477ff000) return sign | (magnitude > 0x7f800000 ? 0x7e00 : 0x7c00);
    const unsigned exponent = greater(magnitude >> 23, 127u - 14), magic = (exponent + 13) << 23;
    const unsigned mantissa = __float_as_uint(__uint_as_float(magnitude) + __uint_as_float(magic)) - magic;
    return sign | (((exponent - (127 - 14)) << 10) + mantissa);
}

template <class T> DEVICE T to_real(In bits) {
    if (IN_KIND == BOOLEAN) return T(bits != 0);
    if (IN_KIND == UNSIGNED) return T(bits);
    if (IN_KIND == SIGNED)
        return sizeof(In) == 1   ? T((signed char)bits)
               : sizeof(In) == 2 ? T(short(bits))
               : sizeof(In) == 4 ? T(int(bits))
                                 : T((long long)bits);
    return sizeof(In) == 2   ? T(widen_half(bits))
           : sizeof(In) == 4 ? T(__uint_as_float(bits))
                             : T(__longlong_as_double(bits));
}

DEVICE float rounded(float value) { return rintf(value); }
DEVICE double rounded(double value) { return rint(value); }

// The conversions saturate, and make 0 of NaN.
template <int LOWEST, int HIGHEST> DEVICE int rounded_within(float value) {
#ifdef __CUDA_ARCH__
    unsigned narrow;
    if (LOWEST == 0 && HIGHEST == 0xff) asm("cvt.rni.u8.f32 %0, %1;" : "=r"(narrow) : "f"(value));
    if (LOWEST == 0 && HIGHEST == 0xffff) asm("cvt.rni.u16.f32 %0, %1;" : "=r"(narrow) : "f"(value));
    if (LOWEST == 0) return narrow;
#endif
    if (LOWEST == 0) return lesser<unsigned>(__float2uint_rn(value), HIGHEST);
    return lesser(greater(__float2int_rn(value), LOWEST), HIGHEST);
}

constexpr Out OUT_HIGHEST = OUT_KIND == SIGNED ? Out(top_bit<Out>() - 1) : Out(~Out(0));

// Rounds to nearest, ties to even, and saturates. NaN becomes 0.
template <class T> DEVICE Out from_real(T value) {
    if (OUT_KIND == BOOLEAN) return value > T(0.5);
    if (OUT_KIND == FLOAT)
        return sizeof(Out) == 2   ? Out(narrow_to_half(float(value)))
               : sizeof(Out) == 4 ? Out(__float_as_uint(float(value)))
                                  : Out(__double_as_longlong(value));
    constexpr T lowest = OUT_KIND == SIGNED ? -T(top_bit<Out>()) : T(0);
    if constexpr (sizeof(Out) <= 2 && sizeof(T) == 4) return Out(rounded_within<int(lowest), OUT_HIGHEST>(value));
    if (value >= T(OUT_HIGHEST)) return OUT_HIGHEST;
    value = rounded(value > lowest ? value : value == value ? lowest : T(0));
    if (sizeof(Out) <= 2) return Out(int(value));
    return OUT_KIND == SIGNED ? Out((long long)value) : Out((unsigned long long)value);
}

// A fixed-point sum, in units of 1 / DENOMINATOR. If it is TRUNCATED it goes toward zero, but for a
// last NUDGE, and wraps round. Otherwise its offset holds the half that rounds it, and it saturates.
template <class T> DEVICE Out from_fixed(T sum) {
#ifdef DENOMINATOR
    if (TRUNCATED) return Out((sum + T(sum < 0 ? -NUDGE : NUDGE)) / T(DENOMINATOR));
    constexpr T lowest = OUT_KIND == SIGNED ? -T(top_bit<Out>()) : 0;
    sum = lesser(greater(OUT_KIND == SIGNED ? floor_quotient(sum, T(DENOMINATOR)) : sum / T(DENOMINATOR), lowest),
                 T(OUT_HIGHEST));
#endif
    return Out(sum);
}

template <class Key> DEVICE Key to_key(In bits) {
    if (IN_KIND == BOOLEAN) return bits != 0;
    if (IN_KIND == UNSIGNED) return bits;
    if (IN_KIND == SIGNED) return In(bits ^ top_bit<In>());
    if ((bits & IN_MAGNITUDE) > IN_INFINITY) return NAN_KEY_IS_TOP ? ~Key(0) : Key(0);
    if (OPERATION == PIXEL_RANK && !(bits & IN_MAGNITUDE)) bits = 0;  // -0.0 equals 0.0.
    return In(bits & top_bit<In>() ? ~bits : bits ^ top_bit<In>());
}

template <class Key> DEVICE In from_key(Key key) {
    if (IN_KIND == BOOLEAN || IN_KIND == UNSIGNED) return In(key);
    return In(IN_KIND == SIGNED || key & top_bit<In>() ? key ^ top_bit<In>() : ~key);
}

template <class V = Value> DEVICE V to_value(In bits) {
    if constexpr (IS_KEY) return to_key<V>(bits);
    else return to_real<V>(bits);
}

template <class V> DEVICE Out from_value(V value) {
    if constexpr (IS_KEY) return Out(from_key(value));
    else if constexpr (IS_FIXED) return from_fixed(value);
    else return from_real(value);
}

// What stands outside the image: a number for arithmetic, stored bits for keys.
template <class F> DEVICE Value fill_value(F fill) {
    if constexpr (IS_KEY) return to_value(In(fill));
    else return Value(fill);
}

// Joining it changes nothing. A compiler may drop the addition of -0.0, but not that of 0.0.
constexpr Value NEUTRAL = OPERATION == MINIMUM ? Value(-1) : Value(-0.0);

// A pixel in fixed point fits 32 bits, which spares half of the multiplications.
DEVICE Value product(Value weight, Value pixel) { return weight * (IS_FIXED ? Value(int(pixel)) : pixel); }

DEVICE Value join(Value a, Value b) {
    return OPERATION == MINIMUM ? lesser(a, b) : OPERATION == MAXIMUM ? greater(a, b) : a + b;
}

// Float32 input is scaled down by a power of two while it is summed, so that values near the
// type's maximum cannot overflow on the way to a result that fits.
struct Prescale {
    static constexpr bool needed = IN_IS_FLOAT && sizeof(In) == 4 && sizeof(Value) == 4 && !IS_KEY;
    float down, up;

    DEVICE Value lowered(Value value) const { return needed ? Value(value * down) : value; }
    DEVICE Value raised(Value value) const {
        if (!needed) return value;
        constexpr float largest = 3.4028234664e38f;
        const float limit = largest * down, size = greater(float(value), -float(value));
        if (size > limit && size < limit * 1.00001f) return Value(float(value) < 0 ? -largest : largest);
        return Value(value * up);
    }
};
