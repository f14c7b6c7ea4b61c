// What each instruction does, under the name that assembler.py gives it.
#include <algorithm>
#include <cmath>
#include <limits>
#include <map>
#include <utility>

#include "machine.hpp"

namespace {

std::map<std::string, Operation> operations;

template <class F, class R, class... A, std::size_t... I>
void apply(R (F::*)(A...) const, std::index_sequence<I...>, const Instruction& instruction, Warp& warp, Lanes lanes) {
    const u64* const operands[] = {warp.registers[instruction.registers[I + 1]]...};
    u64* const results = warp.registers[instruction.registers[0]];
    const auto one = [&](int lane) { results[lane] = bits_of(F{}(value_of<A>(operands[I][lane])...)); };
    if (~lanes) return for_lanes(lanes, one);
#pragma GCC ivdep
    for (int lane = 0; lane < kWarp; ++lane) one(lane);
}

template <class F, class R, class... A> constexpr auto operand_numbers(R (F::*)(A...) const) {
    return std::index_sequence_for<A...>{};
}

// An instruction that is a function of each lane's operands.
template <class F> void define(const std::string& name, F) {
    operations[name] = [](const Instruction& instruction, Warp& warp, Lanes lanes) {
        apply(&F::operator(), operand_numbers(&F::operator()), instruction, warp, lanes);
    };
}

// `relations` has a bit for each of less, equal, greater and unordered.
template <class T> void define_comparison(const std::string& type) {
    define("setp" + type, [](T a, T b, u32 relations) {
        return relations >> (a < b ? 0 : a == b ? 1 : a > b ? 2 : 3) & 1;
    });
}

template <class T, class Wide> void define_integer(const std::string& type) {
    static constexpr u32 bits = 8 * sizeof(T);
    using Unsigned = std::make_unsigned_t<T>;
    define_comparison<T>(type);
    define("add" + type, [](T a, T b) { return T(u64(a) + b); });
    define("sub" + type, [](T a, T b) { return T(u64(a) - b); });
    define("mul" + type, [](T a, T b) { return T(u64(a) * b); });
    define("mad" + type, [](T a, T b, T c) { return T(u64(a) * b + c); });
    define("mul.hi" + type, [](T a, T b) { return T(Wide(a) * b >> bits); });
    define("mad.hi" + type, [](T a, T b, T c) { return T((Wide(a) * b >> bits) + c); });
    define("mul.wide" + type, [](T a, T b) { return u64(a) * b; });
    define("mad.wide" + type, [](T a, T b, u64 c) { return u64(a) * b + c; });
    define("carry" + type, [](Unsigned a, Unsigned b, u32 c) { return u32((__uint128_t(a) + b + c) >> bits); });
    define("div" + type, [](T a, T b) { return b ? T(Wide(a) / b) : T(-1); });
    define("rem" + type, [](T a, T b) { return b ? T(Wide(a) % b) : a; });
    define("min" + type, [](T a, T b) { return a < b ? a : b; });
    define("max" + type, [](T a, T b) { return a < b ? b : a; });
    define("neg" + type, [](T a) { return T(-u64(a)); });
    define("abs" + type, [](T a) { return a > 0 ? a : T(-u64(a)); });
    define("shr" + type, [](T a, u32 n) { return T(Wide(a) >> std::min(n, bits)); });
    define("bfe" + type, [](T a, u32 at, u32 n) { return n ? T(T(Wide(a) >> at << (bits - n)) >> (bits - n)) : T(0); });
    if constexpr (std::is_unsigned_v<T>) {
        define("and" + type, [](T a, T b) { return T(a & b); });
        define("or" + type, [](T a, T b) { return T(a | b); });
        define("xor" + type, [](T a, T b) { return T(a ^ b); });
        define("not" + type, [](T a) { return T(~a); });
        define("shl" + type, [](T a, u32 n) { return n < bits ? T(u64(a) << n) : T(0); });
        define("popc" + type, [](T a) { return __builtin_popcountll(a); });
        define("clz" + type, [](T a) { return a ? __builtin_clzll(a) + bits - 64 : bits; });
        define("bfind.shiftamt" + type, [](T a) { return a ? __builtin_clzll(a) + bits - 64 : ~0u; });
        define("bfi" + type, [](T field, T into, u32 at, u32 n) {
            const T mask = T(((Wide(1) << n) - 1) << at);
            return T((into & ~mask) | (u64(field) << at & mask));
        });
        define("brev" + type, [](T a) {
            T reversed = 0;
            for (u32 i = 0; i < bits; ++i) reversed = reversed << 1 | (a >> i & 1);
            return reversed;
        });
    }
}

template <class T> void define_float(const std::string& type) {
    define_comparison<T>(type);
    define("add" + type, [](T a, T b) { return a + b; });
    define("sub" + type, [](T a, T b) { return a - b; });
    define("mul" + type, [](T a, T b) { return a * b; });
    define("div" + type, [](T a, T b) { return a / b; });
    define("fma" + type, [](T a, T b, T c) { return std::fma(a, b, c); });
    define("min" + type, [](T a, T b) { return std::fmin(a, b); });
    define("max" + type, [](T a, T b) { return std::fmax(a, b); });
    define("neg" + type, [](T a) { return -a; });
    define("abs" + type, [](T a) { return std::fabs(a); });
    define("rcp" + type, [](T a) { return 1 / a; });
    define("sqrt" + type, [](T a) { return std::sqrt(a); });
    define("rsqrt" + type, [](T a) { return 1 / std::sqrt(a); });
    define("ex2" + type, [](T a) { return std::exp2(a); });
    define("lg2" + type, [](T a) { return std::log2(a); });
    define("copysign" + type, [](T sign, T a) { return std::copysign(a, sign); });
    define("testp.finite" + type, [](T a) { return std::isfinite(a); });
    define("testp.infinite" + type, [](T a) { return std::isinf(a); });
    define("testp.notanumber" + type, [](T a) { return std::isnan(a); });
}

// A conversion goes through the widest type of its source's kind.
template <class T> void define_conversions(const std::string& type) {
    define("widen" + type, [](T a) { return std::conditional_t<std::is_integral_v<T>, u64, double>(a); });
    define("from_u" + type, [](u64 a) { return T(a); });
    define("from_s" + type, [](s64 a) { return T(a); });
    define("from_f" + type, [](double a) {
        if constexpr (std::is_integral_v<T>) {
            using Limits = std::numeric_limits<T>;
            if (a != a) return T(sizeof(T) == 8 ? u64(1) << 63 : 0);
            if (a <= double(Limits::min())) return Limits::min();
            if (a >= double(Limits::max())) return Limits::max();
        }
        return T(a);
    });
}

template <class T> void define_access(const std::string& type) {
    operations["ld" + type] = [](const Instruction& instruction, Warp& warp, Lanes lanes) {
        const Addresses addresses = locate(instruction, warp, lanes, sizeof(T), false);
        u64* const values = warp.registers[instruction.registers[0]];
        for_lanes(lanes, [&](int lane) { values[lane] = bits_of(*reinterpret_cast<T*>(addresses[lane])); });
    };
    operations["st" + type] = [](const Instruction& instruction, Warp& warp, Lanes lanes) {
        const Addresses addresses = locate(instruction, warp, lanes, sizeof(T), true);
        const u64* const values = warp.registers[instruction.registers[0]];
        for_lanes(lanes, [&](int lane) { *reinterpret_cast<T*>(addresses[lane]) = value_of<T>(values[lane]); });
    };
}

template <class T, class F> void define_atomic(const std::string& name, F) {
    operations["atom." + name] = [](const Instruction& instruction, Warp& warp, Lanes lanes) {
        const Addresses addresses = locate(instruction, warp, lanes, sizeof(T), true);
        for_lanes(lanes, [&](int lane) {
            T& cell = *reinterpret_cast<T*>(addresses[lane]);
            const T changed =
                F{}(cell, warp.read<T>(instruction.registers[2], lane), warp.read<T>(instruction.registers[3], lane));
            warp.write(instruction.registers[0], lane, std::exchange(cell, changed));
        });
    };
}

template <class T> void define_atomics(const std::string& type) {
    define_atomic<T>("add" + type, [](T old, T a, T) { return old + a; });
    define_atomic<T>("min" + type, [](T old, T a, T) { return std::min(old, a); });
    define_atomic<T>("max" + type, [](T old, T a, T) { return std::max(old, a); });
    define_atomic<T>("cas" + type, [](T old, T expected, T a) { return old == expected ? a : old; });
}

// Two 16-bit values in a register.
template <class T> void define_pairs(const std::string& type) {
    struct Pair {
        T low, high;
    };
    define("min" + type, [](Pair a, Pair b) { return Pair{std::min(a.low, b.low), std::min(a.high, b.high)}; });
    define("max" + type, [](Pair a, Pair b) { return Pair{std::max(a.low, b.low), std::max(a.high, b.high)}; });
}

void define_words() {
    define("mov", [](u64 a) { return a; });
    define("selp", [](u64 a, u64 b, u32 is_first) { return is_first ? a : b; });
    define("round", [](double a) { return std::nearbyint(a); });
    define("saturate", [](double a) { return a > 0 ? std::min(a, 1.0) : 0; });
    define("shf.l.wrap.u32", [](u32 low, u32 high, u32 n) { return u32((u64(high) << 32 | low) << n % 32 >> 32); });
    define("shf.r.wrap.u32", [](u32 low, u32 high, u32 n) { return u32((u64(high) << 32 | low) >> n % 32); });
    define("shf.l.clamp.u32",
           [](u32 low, u32 high, u32 n) { return u32((u64(high) << 32 | low) << std::min(n, 32u) >> 32); });
    define("shf.r.clamp.u32",
           [](u32 low, u32 high, u32 n) { return u32((u64(high) << 32 | low) >> std::min(n, 32u)); });
    define("prmt.u32", [](u32 low, u32 high, u32 choices) {
        u32 result = 0;
        for (int i = 0; i < 4; ++i, choices >>= 4) {
            const s8 byte = (u64(high) << 32 | low) >> 8 * (choices & 7);
            result |= u32(u8(choices & 8 ? byte >> 7 : byte)) << 8 * i;
        }
        return result;
    });
}

enum Shuffle { UP, DOWN, BUTTERFLY, INDEXED };

// The registers are the result, the value, the lane or distance, the bounds, and the predicate result.
template <Shuffle mode> void shuffle(const Instruction& instruction, Warp& warp, Lanes lanes) {
    const s32* const r = instruction.registers;
    u64 values[kWarp];
    std::copy_n(warp.registers[r[1]], kWarp, values);
    for_lanes(lanes, [&](int lane) {
        const int by = warp.read<u32>(r[2], lane) & 31, bounds = warp.read<u32>(r[3], lane), segment = bounds >> 8 & 31;
        const int first = lane & segment, limit = first | (bounds & 31 & ~segment);
        const int from = mode == UP          ? lane - by
                         : mode == DOWN      ? lane + by
                         : mode == BUTTERFLY ? lane ^ by
                                             : first | (by & ~segment);
        const bool is_inside = mode == UP ? from >= limit : from <= limit;
        warp.write(r[0], lane, values[is_inside ? from : lane]);
        warp.write(r[4], lane, is_inside);
    });
}

void define_collectives() {
    operations["shfl.up"] = shuffle<UP>, operations["shfl.down"] = shuffle<DOWN>;
    operations["shfl.bfly"] = shuffle<BUTTERFLY>, operations["shfl.idx"] = shuffle<INDEXED>;
    operations["ballot"] = [](const Instruction& instruction, Warp& warp, Lanes lanes) {
        Lanes votes = 0;
        for_lanes(lanes, [&](int lane) { votes |= (warp.read<u32>(instruction.registers[1], lane) & 1) << lane; });
        for_lanes(lanes, [&](int lane) { warp.write(instruction.registers[0], lane, votes); });
    };
    operations["cast_vote"] = [](const Instruction& instruction, Warp& warp, Lanes lanes) {
        for_lanes(lanes, [&](int lane) { warp.block->votes += warp.read<u32>(instruction.registers[1], lane); });
    };
    operations["read_verdict"] = [](const Instruction& instruction, Warp& warp, Lanes lanes) {
        for_lanes(lanes, [&](int lane) { warp.write(instruction.registers[0], lane, warp.block->verdict); });
    };
    operations["trap"] = [](const Instruction&, Warp&, Lanes) { throw Fault("a trap"); };
}

template <class T> void define_stored(const std::string& type) { define_conversions<T>(type), define_access<T>(type); }

void define_all() {
    define_integer<u16, u64>(".u16"), define_integer<u32, u64>(".u32"), define_integer<u64, __uint128_t>(".u64");
    define_integer<s16, s64>(".s16"), define_integer<s32, s64>(".s32"), define_integer<s64, __int128_t>(".s64");
    define_float<float>(".f32"), define_float<double>(".f64");
    define_stored<u8>(".u8"), define_stored<u16>(".u16"), define_stored<u32>(".u32"), define_stored<u64>(".u64");
    define_stored<s8>(".s8"), define_stored<s16>(".s16"), define_stored<s32>(".s32"), define_stored<s64>(".s64");
    define_stored<_Float16>(".f16"), define_stored<float>(".f32"), define_stored<double>(".f64");
    define_atomics<u32>(".u32"), define_atomics<s32>(".s32"), define_atomics<u64>(".u64");
    define_atomics<float>(".f32"), define_atomics<double>(".f64");
    define_comparison<_Float16>(".f16");
    define_pairs<_Float16>(".f16x2"), define_pairs<u16>(".u16x2");
    define_words(), define_collectives();
}

}  // namespace

extern "C" Operation hostgpu_operation(const char* name) {
    if (operations.empty()) define_all();
    const auto found = operations.find(name);
    return found == operations.end() ? nullptr : found->second;
}
