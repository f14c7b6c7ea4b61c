#include "pointwise/elementwise.hpp"

#include "base/convert.hpp"
#include "vectors/elementary.hpp"

namespace gpufilt {
namespace {

using Pointer = void (*)(void*, const void*, const void*, const void*, i64);
template <class T> constexpr bool kIsReal = std::is_floating_point_v<T>;

// out[i] = value(i), where the narrowest type has `Bytes`. Compilers end such a loop with many single elements, and
// align nothing. So it goes by whole vectors that overlap at the ends, unless each element takes long.
template <int Bytes, bool IsCheap, class Out, class F>
ALWAYS_INLINE void fill(Out* __restrict out, i64 count, F value) {
    constexpr int block = kVectorBytes / Bytes;
    if (!IsCheap || count < block) {
        for (i64 i = 0; i < count; i = IsCheap ? opaque(i + 1) : i + 1) out[i] = value(i);
        return;
    }
    const i64 past = std::uintptr_t(out) % kVectorBytes / sizeof(Out);
    for (i64 first = 0, blocks = past ? 1 : count / block;;) {
#pragma GCC unroll 2
        for (i64 i = 0; i < blocks * block; ++i) out[first + i] = value(first + i);
        const i64 done = first + blocks * block;
        if (done == count) return;
        first = std::min(first == 0 ? done - past : done, count - block);
        blocks = (count - first) / block;
    }
}

template <class Op, class T> void unary(void* to, const void* first, const void*, const void*, i64 count) {
    using Out = decltype(Op::of(T{}));
    const T* const __restrict a = static_cast<const T*>(first);
    fill<std::min(sizeof(T), sizeof(Out)), Op::is_cheap>(static_cast<Out*>(to), count,
                                                         [a](i64 i) INLINED { return Op::of(a[i]); });
}

template <class Op, class T> void binary(void* to, const void* first, const void* second, const void*, i64 count) {
    using Out = decltype(Op::of(T{}, T{}));
    const T *const a = static_cast<const T*>(first), *const b = static_cast<const T*>(second);
    fill<sizeof(Out), Op::is_cheap>(static_cast<Out*>(to), count, [a, b](i64 i) INLINED { return Op::of(a[i], b[i]); });
}

template <class Op, class T> void by_batches(void* to, const void* first, const void* second, const void*, i64 count) {
    constexpr int block = kBatch * kLanes<T>;
    const T *a = static_cast<const T*>(first), *b = static_cast<const T*>(second);
    T* const out = static_cast<T*>(to);
    const bool is_short = count < block;
    T copies[3][block];
    if (is_short) {
        std::fill(std::copy_n(a, count, copies[0]), std::end(copies[0]), T(1));
        std::fill(std::copy_n(b, count, copies[1]), std::end(copies[1]), T(1));
        a = copies[0], b = copies[1];
    }
    T* const results = is_short ? copies[2] : out;
    for_blocks<block>(count, [&](i64 x) INLINED {
        const auto from = [x](const T* row)
                              INLINED { return each<T>([&](int v) INLINED { return load(row + x + v * kLanes<T>); }); };
        // A series takes so long that the processor would not reach the next loads in time.
        Ahead{std::uintptr_t(a) + 2048, sizeof(T)}.fetch<T, kBatch>(x);
        const Batch<T> batch = Op::template of<T>(from(a), from(b));
        unrolled<kBatch>([&](int v) INLINED { store(results + x + v * kLanes<T>, batch[v]); });
    });
    if (is_short) std::copy_n(results, count, out);
}

// Float32 powers go through the logarithm in float64, which has digits to spare. Whatever that makes NaN of, such as a
// negative base, is left to the C library.
void power_of_singles(void* to, const void* first, const void* second, const void*, i64 count) {
    constexpr int block = kBatch * kLanes<double>;
    const float *const bases = static_cast<const float*>(first), *const exponents = static_cast<const float*>(second);
    float* const out = static_cast<float*>(to);
    const auto raise = [](const float* a, const float* b, float* results) INLINED {
        const Batch<double> logs = logarithm<double>(
            each<double>([&](int v) INLINED { return load_as<double, float>(a, v * kLanes<double>); }));
        const Batch<double> powers = exponential<double>(
            each<double>([&](int v) INLINED { return logs[v] * load_as<double, float>(b, v * kLanes<double>); }));
        unrolled<kBatch>([&](int v) INLINED {
            const auto narrow = __builtin_convertvector(powers[v], Vec<float, kVectorBytes / 2>);
            std::memcpy(results + v * kLanes<double>, &narrow, sizeof narrow);
        });
    };
    for (i64 x = 0; x < count; x += block) {
        float a[block], b[block], results[block];
        const i64 own = std::min<i64>(block, count - x);
        const bool is_whole = own == block;
        if (!is_whole) {
            std::fill(std::copy_n(bases + x, own, a), a + block, 1.0f);
            std::fill(std::copy_n(exponents + x, own, b), b + block, 1.0f);
        }
        raise(is_whole ? bases + x : a, is_whole ? exponents + x : b, is_whole ? out + x : results);
        if (!is_whole) std::copy_n(results, own, out + x);
    }
    const auto is_odd = [&](i64 i) INLINED { return (out[i] != out[i]) | (bits_as<i32>(bases[i]) < 0); };
    int any_odd = 0;
    for (i64 i = 0; i < count; ++i) any_odd |= is_odd(i);
    for (i64 i = 0; any_odd && i < count; ++i)
        if (is_odd(i)) out[i] = std::pow(bases[i], exponents[i]);
}

template <class T> void select(void* to, const void* tests, const void* first, const void* second, i64 count) {
    const u8* const test = static_cast<const u8*>(tests);
    const T *const a = static_cast<const T*>(first), *const b = static_cast<const T*>(second);
    fill<1, true>(static_cast<T*>(to), count, [=](i64 i) INLINED {
        const T if_true = a[i], if_false = b[i];
        return test[i] ? if_true : if_false;
    });
}

// Integers wrap round in this type, where small ones would be promoted to a signed one.
template <class T> using Wrapping = std::conditional_t<kIsReal<T>, T, std::conditional_t<sizeof(T) == 8, u64, u32>>;

template <class T> T floor_remainder(T a, T b) {
    if constexpr (kIsReal<T>) {
        const T rest = std::fmod(a, b);
        return rest == 0 ? std::copysign(T(0), b) : (rest < 0) != (b < 0) ? rest + b : rest;
    } else {
        const T rest = b == 0 || (std::is_signed_v<T> && b == T(-1)) ? 0 : a % b;
        return rest != 0 && (rest < 0) != (b < 0) ? T(rest + b) : rest;
    }
}

template <class T> T floor_quotient(T a, T b) {
    if constexpr (kIsReal<T>) {
        if (b == 0) return a / b;
        const T rest = std::fmod(a, b), quotient = (a - rest) / b - (rest != 0 && (rest < 0) != (b < 0));
        return quotient == 0 ? std::copysign(T(0), a / b)
                             : std::floor(quotient) + (quotient - std::floor(quotient) > T(0.5));
    } else {
        if (b == 0 || (std::is_signed_v<T> && b == T(-1))) return b == 0 ? 0 : T(0 - Wrapping<T>(a));
        return T(a / b - (a % b != 0 && (a < 0) != (b < 0)));
    }
}

template <class T> T raised(T a, T b) {
    if constexpr (kIsReal<T>) {
        return std::pow(a, b);
    } else {
        Wrapping<T> result = 1, square = a;
        for (; b > 0; b >>= 1, square *= square) result *= b & 1 ? square : 1;
        return T(result);
    }
}

template <class T> ALWAYS_INLINE T magnitude(T a) {
    if constexpr (kIsReal<T>) return std::fabs(a);
    else return a < 0 ? T(0 - Wrapping<T>(a)) : a;
}

template <class T> constexpr bool is_short_shift(T b) { return std::make_unsigned_t<T>(b) < 8 * sizeof(T); }

// Out of range, x86 and so NumPy give the least integer.
template <class To, class T> ALWAYS_INLINE To truncated(T a) {
    return To(std::fabs(a) < -T(kLowest<To>) ? a : T(kLowest<To>));
}

#define OPERATION(Name, is_cheap_, parameters, arity, expression)                         \
    struct Name {                                                                         \
        static constexpr bool is_cheap = is_cheap_;                                       \
        template <class T> static ALWAYS_INLINE auto of parameters { return expression; } \
        template <class T> static constexpr Pointer loop = arity<Name, T>;                \
    };
#define UNARY(Name, expression) OPERATION(Name, true, (T a), unary, expression)
#define BINARY(Name, expression) OPERATION(Name, true, (T a, T b), binary, expression)
#define SLOW_UNARY(Name, expression) OPERATION(Name, false, (T a), unary, expression)
#define SLOW_BINARY(Name, expression) OPERATION(Name, false, (T a, T b), binary, expression)
#define BATCH_BINARY(Name, expression)                                                                               \
    struct Name {                                                                                                    \
        template <class T> static ALWAYS_INLINE Batch<T> of(const Batch<T>& a, [[maybe_unused]] const Batch<T>& b) { \
            return expression;                                                                                       \
        }                                                                                                            \
        template <class T> static constexpr Pointer loop = by_batches<Name, T>;                                      \
    };
#define BATCH_UNARY(Name, expression) BATCH_BINARY(Name, expression)

// X(NumPy's name, arity, expression), by the types that each has a loop for.
#define FOR_EACH_SIGNLESS(X)                                \
    X(add, BINARY, T(Wrapping<T>(a) + Wrapping<T>(b)))      \
    X(subtract, BINARY, T(Wrapping<T>(a) - Wrapping<T>(b))) \
    X(multiply, BINARY, T(Wrapping<T>(a) * Wrapping<T>(b))) \
    X(negative, UNARY, T(-Wrapping<T>(a)))                  \
    X(equal, BINARY, u8(a == b))                            \
    X(not_equal, BINARY, u8(a != b))
#define FOR_EACH_ORDERED(X)                            \
    X(less, BINARY, u8(a < b))                         \
    X(less_equal, BINARY, u8(a <= b))                  \
    X(minimum, BINARY, T(a != a ? a : lesser(a, b)))   \
    X(maximum, BINARY, T(a != a ? a : greater(a, b)))  \
    X(absolute, UNARY, magnitude(a))                   \
    X(floor_divide, SLOW_BINARY, floor_quotient(a, b)) \
    X(remainder, SLOW_BINARY, floor_remainder(a, b))   \
    X(power, SLOW_BINARY, raised(a, b))
#define FOR_EACH_BITWISE(X)          \
    X(bitwise_and, BINARY, T(a& b))  \
    X(bitwise_or, BINARY, T(a | b))  \
    X(bitwise_xor, BINARY, T(a ^ b)) \
    X(left_shift, SLOW_BINARY, T(is_short_shift(b) ? Wrapping<T>(a) << b : 0))
// clang-format off
#define FOR_EACH_REAL(X) \
    X(divide, BINARY, a / b) \
    X(hypot, BATCH_BINARY, length<T>(a, b)) \
    X(arctan2, BATCH_BINARY, angle<T>(a, b)) \
    X(copysign, BINARY, std::copysign(a, b)) \
    X(exp, BATCH_UNARY, exponential<T>(a)) \
    X(log, BATCH_UNARY, logarithm<T>(a)) \
    X(sqrt, UNARY, std::sqrt(a)) \
    X(floor, SLOW_UNARY, std::floor(a)) \
    X(ceil, SLOW_UNARY, std::ceil(a)) \
    X(trunc, SLOW_UNARY, std::trunc(a)) \
    X(rint, SLOW_UNARY, std::rint(a)) \
    X(expm1, SLOW_UNARY, std::expm1(a)) \
    X(log1p, SLOW_UNARY, std::log1p(a)) \
    X(log2, SLOW_UNARY, std::log2(a)) \
    X(log10, SLOW_UNARY, std::log10(a)) \
    X(sin, SLOW_UNARY, std::sin(a)) \
    X(cos, SLOW_UNARY, std::cos(a)) \
    X(tan, SLOW_UNARY, std::tan(a)) \
    X(arcsin, SLOW_UNARY, std::asin(a)) \
    X(arccos, SLOW_UNARY, std::acos(a)) \
    X(arctan, BATCH_UNARY, angle<T>(a, each<T>([](int) { return splat(T(1)); }))) \
    X(sinh, SLOW_UNARY, std::sinh(a)) \
    X(cosh, SLOW_UNARY, std::cosh(a)) \
    X(tanh, SLOW_UNARY, std::tanh(a)) \
    X(arcsinh, SLOW_UNARY, std::asinh(a)) \
    X(arccosh, SLOW_UNARY, std::acosh(a)) \
    X(arctanh, SLOW_UNARY, std::atanh(a))
// clang-format on

#define DEFINE(name, ARITY, expression) ARITY(Op_##name, expression)
FOR_EACH_SIGNLESS(DEFINE)
FOR_EACH_ORDERED(DEFINE)
FOR_EACH_BITWISE(DEFINE)
FOR_EACH_REAL(DEFINE)
SLOW_BINARY(RightShift, T(is_short_shift(b) ? a >> b : a < 0 ? -1 : 0))
UNARY(ToInt32, truncated<i32>(a))
SLOW_UNARY(ToInt64, truncated<i64>(a))

template <class To> struct Wrapped {
    static constexpr bool is_cheap = sizeof(To) < 8;
    template <class T> static ALWAYS_INLINE To of(T a) { return To(a); }
};

template <class F> Pointer with_unsigned(Type type, F&& body) { return with_word(size_of(type), body); }

template <class F> Pointer with_integer(Type type, F&& body) {
    const bool is_signed = type == Type::i8 || type == Type::i16 || type == Type::i32 || type == Type::i64;
    return with_unsigned(
        type, [&](auto bits) { return is_signed ? body(std::make_signed_t<decltype(bits)>{}) : body(bits); });
}

template <class F> Pointer with_real(Type type, F&& body) { return type == Type::f32 ? body(float{}) : body(double{}); }

constexpr int kUNARY = 1, kBINARY = 2, kSLOW_UNARY = 1, kSLOW_BINARY = 2, kBATCH_UNARY = 1, kBATCH_BINARY = 2;

// `type` is every operand's.
Pointer arithmetic_loop(const std::string& name, std::size_t arity, Type type) {
    const bool is_real = is_float(type);
    if (name == "power" && arity == 2 && type == Type::f32) return power_of_singles;
#define LOOP(op) [](auto sample) -> Pointer { return op::loop<decltype(sample)>; }
#define MATCHES(op, ARITY) name == #op&& arity == k##ARITY
#define SIGNLESS(op, ARITY, _) \
    if (MATCHES(op, ARITY)) return is_real ? with_real(type, LOOP(Op_##op)) : with_unsigned(type, LOOP(Op_##op));
#define ORDERED(op, ARITY, _) \
    if (MATCHES(op, ARITY)) return is_real ? with_real(type, LOOP(Op_##op)) : with_integer(type, LOOP(Op_##op));
#define BITWISE(op, ARITY, _) \
    if (MATCHES(op, ARITY) && !is_real) return with_unsigned(type, LOOP(Op_##op));
#define REAL(op, ARITY, _) \
    if (MATCHES(op, ARITY) && is_real) return with_real(type, LOOP(Op_##op));
    FOR_EACH_SIGNLESS(SIGNLESS)
    FOR_EACH_ORDERED(ORDERED)
    FOR_EACH_BITWISE(BITWISE)
    FOR_EACH_REAL(REAL)
    return MATCHES(right_shift, BINARY) && !is_real ? with_integer(type, LOOP(RightShift)) : nullptr;
}

template <class T> Loop loading(Type from) {
    return [load = loader_for<T>(from)](void* out, const void* a, const void*, const void*, i64 count) {
        load(static_cast<const char*>(a), static_cast<T*>(out), count, 0);
    };
}

template <class T> Loop storing(Type to) {
    return [store = storer_for<T>(to)](void* out, const void* a, const void*, const void*, i64 count) {
        store(static_cast<const T*>(a), static_cast<char*>(out), count);
    };
}

Loop conversion_loop(Type from, Type to, bool rounds) {
    const bool is_from_real = from == Type::f32 || from == Type::f64;
    if (to == Type::f32) return loading<float>(from);
    if (to == Type::f64) return loading<double>(from);
    if (is_from_real && (rounds || to == Type::f16))
        return from == Type::f32 ? storing<float>(to) : storing<double>(to);
    if (is_from_real && to == Type::i32) return with_real(from, LOOP(ToInt32));
    if (is_from_real && to == Type::i64) return with_real(from, LOOP(ToInt64));
    if (is_float(from) || is_float(to)) return nullptr;
    return with_integer(from, [&](auto source) {
        return with_unsigned(to, [](auto result) -> Pointer {
            using From = decltype(source);
            using To = decltype(result);
            // Only widening depends on the sign.
            return unary<Wrapped<To>,
                         std::conditional_t<(sizeof(To) > sizeof(From)), From, std::make_unsigned_t<From>>>;
        });
    });
}

}  // namespace

Loop loop_for(const std::string& name, const std::vector<Type>& operands, Type result) {
    if (operands.empty()) return nullptr;
    const Type type = operands.back();
    if (name == "cast" || name == "convert")
        return operands.size() == 1 ? conversion_loop(type, result, name == "convert") : nullptr;
    if (name == "where") {
        if (operands != std::vector{Type::boolean, result, result}) return nullptr;
        return with_unsigned(result, [](auto bits) -> Pointer { return select<decltype(bits)>; });
    }
    const bool compares = name == "equal" || name == "not_equal" || name == "less" || name == "less_equal";
    if (operands[0] != type || type == Type::f16 || result != (compares ? Type::boolean : type)) return nullptr;
    return arithmetic_loop(name, operands.size(), type);
}

}  // namespace gpufilt
