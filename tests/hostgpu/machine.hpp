// What the interpreter runs, and on what. assembler.py makes the instructions from PTX.
#pragma once

#include <array>
#include <bit>
#include <cstdint>
#include <cstring>
#include <stdexcept>
#include <string>
#include <vector>

using u8 = std::uint8_t;
using u16 = std::uint16_t;
using u32 = std::uint32_t;
using u64 = std::uint64_t;
using s8 = std::int8_t;
using s16 = std::int16_t;
using s32 = std::int32_t;
using s64 = std::int64_t;
using Lanes = u32;  // A set of a warp's threads.

constexpr int kWarp = 32;

struct Instruction;
struct Warp;
using Operation = void (*)(const Instruction&, Warp&, Lanes);

// These four are mirrored in assembler.py.
enum Flow : s32 { LANEWISE, BRANCH, EXIT, BLOCK_BARRIER, WARP_COLLECTIVE };
enum Space : s32 { GENERIC, SHARED, LOCAL, UNCHECKED };

struct Instruction {
    Operation operation;
    s64 immediate;  // A branch's target, or an address's offset.
    Flow flow;
    Space space;
    s32 alignment;
    s32 guard, guard_is_negated;  // Register 0 always holds true.
    s32 float_control;            // Rounding and flushing, as bits of MXCSR.
    s32 cost, is_float64;
    mutable u64 executions;  // By threads, in the last launch.
    s32 registers[6];        // The result's first. A collective's last names the lanes that take part.
};

// Registers 1 to 14 hold the thread's coordinates and addresses, and the constants follow.
struct Program {
    const Instruction* code;
    const u64* constants;
    const s32* parameters;  // The offset and size of each.
    s32 length, constant_count, register_count, parameter_count, shared_bytes, local_bytes;
};

struct Counts {
    u64 instructions, float64_instructions, sectors;
};

struct Block {
    u8* shared;
    std::size_t shared_bytes;
    int votes, verdict;  // Of the barrier ahead, and of the one behind.
};

template <class T> using Bits = std::conditional_t<sizeof(T) == 2, u16, std::conditional_t<sizeof(T) == 4, u32, u64>>;

template <class T> T value_of(u64 bits) {
    if constexpr (std::is_integral_v<T>) return T(bits);
    else return std::bit_cast<T>(Bits<T>(bits));
}

// Integers fill the register, so that a narrow load can be read as a wider type.
template <class T> u64 bits_of(T value) {
    if constexpr (std::is_integral_v<T>) return u64(value);
    else return std::bit_cast<Bits<T>>(value);
}

struct Warp {
    u64 (*registers)[kWarp];
    u8* local;
    std::size_t local_bytes;  // For each lane.
    Block* block;
    int next[kWarp];
    Lanes live, runnable, at_collective;

    template <class T> T read(int index, int lane) const { return value_of<T>(registers[index][lane]); }
    template <class T> void write(int index, int lane, T value) { registers[index][lane] = bits_of(value); }
};

template <class Visit> void for_lanes(Lanes lanes, Visit visit) {
    for (; lanes; lanes &= lanes - 1) visit(__builtin_ctz(lanes));
}

struct Fault : std::runtime_error {
    using std::runtime_error::runtime_error;
};

// memory.cpp
void* allocate(std::size_t bytes);
void release(void* pointer);
void start_counting_sectors();
u64 counted_sectors();
using Addresses = std::array<u64, kWarp>;
Addresses locate(const Instruction& instruction, const Warp& warp, Lanes lanes, std::size_t bytes, bool is_store);

// execution.cpp
Counts execute(const Program& program, const u32 (&grid)[3], const u32 (&size)[3], u32 shared_bytes, void** arguments);
