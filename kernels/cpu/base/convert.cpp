#include "base/convert.hpp"

#include <cmath>

#include "vectors/lanes.hpp"

namespace gpufilt {
namespace {

struct Half {
    u16 bits;
};
struct Bool {
    u8 byte;  // Pillow stores true as 255.
};

template <class F> auto with_stored_type(Type type, F&& body) {
    switch (type) {
        case Type::boolean: return body(Bool{});
        case Type::u8: return body(u8{});
        case Type::i8: return body(i8{});
        case Type::u16: return body(u16{});
        case Type::i16: return body(i16{});
        case Type::u32: return body(u32{});
        case Type::i32: return body(i32{});
        case Type::u64: return body(u64{});
        case Type::i64: return body(i64{});
        case Type::f16: return body(Half{});
        case Type::f32: return body(float{});
        default: return body(double{});
    }
}

float widen(Half half) {
    const u32 magnitude = half.bits & 0x7fff, sign = u32(half.bits & 0x8000) << 16;
    const u32 subnormal = bits_as<u32>(float(i32(magnitude)) * 0x1p-24f);
    const u32 normal = (magnitude << 13) + (magnitude >= 0x7c00 ? 224u << 23 : 112u << 23);
    return bits_as<float>(sign | (magnitude < 0x400 ? subnormal : normal));
}

// Straight from double, so that it rounds once.
Half narrow(double value) {
    const u16 sign = u16(bits_as<u64>(value) >> 48) & 0x8000;
    const double magnitude = std::fabs(value);
    if (!(magnitude < 65520.0)) return {u16(sign | (value != value ? 0x7e00 : 0x7c00))};
    // Adding a power of two whose last place is the half's last place does the rounding.
    const u64 exponent = std::max<u64>(bits_as<u64>(magnitude) >> 52, 1023 - 14);
    const u64 magic = (exponent + 42) << 52;
    const u64 mantissa = bits_as<u64>(magnitude + bits_as<double>(magic)) - magic;
    return {u16(sign | (((exponent - (1023 - 14)) << 10) + mantissa))};
}

template <class Real, class Stored> ALWAYS_INLINE Real to_real(Stored value) {
    if constexpr (std::is_same_v<Stored, Half>) return widen(value);
    else if constexpr (std::is_same_v<Stored, Bool>) return Real(i32(value.byte != 0));
    else return Real(value);
}

// Rounds to nearest, ties to even, and saturates. NaN becomes 0.
template <class Stored, class Real> ALWAYS_INLINE Stored from_real(Real value) {
    if constexpr (std::is_same_v<Stored, Half>) {
        return narrow(value);
    } else if constexpr (std::is_same_v<Stored, Bool>) {
        return {u8(value > Real(0.5))};
    } else if constexpr (std::is_floating_point_v<Stored>) {
        return Stored(value);
    } else if constexpr (sizeof(Stored) <= 2) {
        constexpr Real rounder = sizeof(Real) == 4 ? 0x1.8p23 : 0x1.8p52;
        using Bits = std::conditional_t<sizeof(Real) == 4, u32, u64>;
        if (std::is_signed_v<Stored>) value = value == value ? value : Real(0);
        return Stored(bits_as<Bits>(lesser(greater(value, Real(kLowest<Stored>)), Real(kHighest<Stored>)) + rounder));
    } else {
        if (value >= Real(kHighest<Stored>)) return kHighest<Stored>;
        if (value > Real(kLowest<Stored>)) return Stored(std::rint(value));
        return value == value ? kLowest<Stored> : 0;
    }
}

template <class Real, class Stored> bool load_real(const char* bytes, Real* __restrict to, i64 count, Real) {
    const Stored* __restrict from = reinterpret_cast<const Stored*>(bytes);
    i64 i = 0;
    if constexpr (std::is_same_v<Real, float> && (std::is_same_v<Stored, u8> || std::is_same_v<Stored, u16>))
        if (count >= 4 * kLanes<float>) {
            for_blocks<4 * kLanes<float>>(count, [&](i64 x) INLINED {
                unrolled<4>([&](int v) INLINED {
                    store(to + x + v * kLanes<float>, as_reals<float>(load_widened(from + x + v * kLanes<float>)));
                });
            });
            return false;
        }
    // Compilers widen in several steps, with shuffles between.
    if constexpr (std::is_same_v<Real, double> && (std::is_same_v<Stored, u8> || std::is_same_v<Stored, u16>))
        for (; i + kLanes<i32> <= count; i += kLanes<i32>) {
            const auto halves = bits_as<std::array<Vec<i32, kVectorBytes / 2>, 2>>(load_widened(from + i));
            store(to + i, as_reals<double>(halves[0]));
            store(to + i + kLanes<double>, as_reals<double>(halves[1]));
        }
    for (; i < count; ++i) to[i] = to_real<Real>(from[i]);
    return false;
}

template <class Real, class Stored> void store_real(const Real* __restrict from, char* bytes, i64 count) {
    Stored* __restrict to = reinterpret_cast<Stored*>(bytes);
    i64 i = 0;
    constexpr bool is_narrow = std::is_same_v<Stored, u8> || std::is_same_v<Stored, u16>;
    if constexpr (is_narrow && std::is_same_v<Real, float>)
        if (count >= 4 * kLanes<float>)
            return for_blocks<4 * kLanes<float>>(count, [&](i64 x) INLINED {
                Vec<float> values[4];
                unrolled<4>([&](int v) INLINED { values[v] = load(from + x + v * kLanes<float>); });
                store_rounded(to + x, values);
            });
    // Compilers do not find the saturating packs.
    if constexpr (is_narrow && std::is_same_v<Real, double>)
        for (; i + 4 * kLanes<i32> <= count; i += 4 * kLanes<i32>) {
            const auto capped = [&](int v)
                                    INLINED { return lesser(splat(65535.0), load(from + i + v * kLanes<Real>)); };
            Vec<i32> whole[4];
            unrolled<4>([&](int v) INLINED { whole[v] = rounded(capped(2 * v), capped(2 * v + 1)); });
            store_saturated(to + i, whole);
        }
    for (; i < count; ++i) to[i] = from_real<Stored>(from[i]);
}

template <class Short, class Stored> bool load_byte(const char* bytes, Short* __restrict to, i64 count, Short) {
    const Stored* __restrict from = reinterpret_cast<const Stored*>(bytes);
    for (i64 i = 0; i < count; ++i) to[i] = to_real<Short>(from[i]);
    return false;
}

template <class Stored> void store_short(const i16* __restrict from, char* bytes, i64 count) {
    Stored* __restrict to = reinterpret_cast<Stored*>(bytes);
    for (i64 i = 0; i < count; ++i) {
        if constexpr (std::is_integral_v<Stored> && sizeof(Stored) == 1)
            to[i] = Stored(lesser<i16>(greater<i16>(from[i], kLowest<Stored>), kHighest<Stored>));
        else if constexpr (std::is_integral_v<Stored>)
            to[i] = Stored(std::is_signed_v<Stored> ? from[i] : greater<i16>(from[i], 0));
        else to[i] = from_real<Stored>(float(from[i]));
    }
}

template <class Stored> constexpr bool kIsFloat = std::is_floating_point_v<Stored> || std::is_same_v<Stored, Half>;

// Stored bits to key and back. Negative floats have their magnitude reversed; the top bit flips
// where the stored type and the key disagree about being signed.
template <class Key, class Stored> struct KeyCode {
    using Signed = std::make_signed_t<Key>;
    static constexpr Signed flip =
        (kIsFloat<Stored> || std::is_signed_v<Stored>) != std::is_signed_v<Key> ? kLowest<Signed> : 0;

    static ALWAYS_INLINE Signed order(Signed bits) {
        return kIsFloat<Stored> ? Signed(bits ^ ((bits >> (8 * sizeof(Key) - 1)) & kHighest<Signed>)) : bits;
    }
    static ALWAYS_INLINE Key encode(Signed bits) { return Key(order(bits) ^ flip); }
    static ALWAYS_INLINE Signed decode(Key key) { return order(Signed(key ^ flip)); }
};

template <class Key, class Stored> bool load_keys(const char* bytes, Key* __restrict to, i64 count, Key nan) {
    using Code = KeyCode<Key, Stored>;
    using Signed = typename Code::Signed;
    const Signed* __restrict from = reinterpret_cast<const Signed*>(bytes);
    if constexpr (std::is_same_v<Stored, Bool>) {
        for (i64 i = 0; i < count; ++i) to[i] = lesser(Key(from[i]), Key(1));
    } else if constexpr (std::is_same_v<Stored, Key>) {
        std::memcpy(to, from, count * sizeof(Key));
    } else if constexpr (!kIsFloat<Stored>) {
        for (i64 i = 0; i < count; ++i) to[i] = Code::encode(from[i]);
    } else {
        constexpr Signed infinity = Signed(sizeof(Key) == 2 ? 0x7c00 : sizeof(Key) == 4 ? 0x7f800000 : 0x7ffll << 52);
        Signed largest = 0;
        for (i64 i = 0; i < count; ++i) {
            to[i] = Code::encode(from[i]);
            largest = greater(largest, Signed(from[i] & kHighest<Signed>));
        }
        if (largest <= infinity) return false;
        for (i64 i = 0; i < count; ++i) to[i] = Signed(from[i] & kHighest<Signed>) > infinity ? nan : to[i];
        return true;
    }
    return false;
}

template <class Key, class Stored> void store_keys(const Key* __restrict from, char* bytes, i64 count) {
    using Code = KeyCode<Key, Stored>;
    auto* __restrict to = reinterpret_cast<typename Code::Signed*>(bytes);
    for (i64 i = 0; i < count; ++i) to[i] = Code::decode(from[i]);
}

}  // namespace

template <class T> Loader<T> loader_for(Type type) {
    return with_stored_type(type, [](auto stored) -> Loader<T> {
        if constexpr (std::is_floating_point_v<T>) return load_real<T, decltype(stored)>;
        else if constexpr (sizeof(T) == 2 && sizeof(stored) == 1) return load_byte<T, decltype(stored)>;
        else if constexpr (sizeof(stored) == sizeof(T) && !kIsArithmetic<T>) return load_keys<T, decltype(stored)>;
        else return nullptr;
    });
}

template <class T> Storer<T> storer_for(Type type) {
    return with_stored_type(type, [](auto stored) -> Storer<T> {
        if constexpr (std::is_floating_point_v<T>) return store_real<T, decltype(stored)>;
        else if constexpr (kIsArithmetic<T>) return store_short<decltype(stored)>;
        else if constexpr (sizeof(stored) == sizeof(T)) return store_keys<T, decltype(stored)>;
        else return nullptr;
    });
}

#define INSTANTIATE(T)                      \
    template Loader<T> loader_for<T>(Type); \
    template Storer<T> storer_for<T>(Type);
FOR_EACH_WORKING_TYPE(INSTANTIATE)

}  // namespace gpufilt
