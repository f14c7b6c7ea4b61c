// Runs a grid, one block at a time. A warp always advances the lanes that are furthest behind, so
// those that a branch has parted meet again.
#include <xmmintrin.h>

#include <algorithm>
#include <climits>
#include <span>

#include "machine.hpp"

extern "C" {
alignas(256) u8 hostgpu_parameters[32 << 10];
}

namespace {

constexpr u32 kPlainFloats = 0x1f80;
constexpr int kFirstConstant = 15;

Lanes guarded(const Instruction& instruction, const Warp& warp, Lanes lanes) {
    if (!instruction.guard) return lanes;
    Lanes set = 0;
    for (int lane = 0; lane < kWarp; ++lane) set |= Lanes(warp.registers[instruction.guard][lane] & 1) << lane;
    return lanes & (instruction.guard_is_negated ? ~set : set);
}

Lanes lanes_at(const Warp& warp, Lanes among, int at) {
    Lanes found = 0;
    for_lanes(among, [&](int lane) { found |= Lanes(warp.next[lane] == at) << lane; });
    return found;
}

int earliest(const Warp& warp, Lanes among) {
    int least = INT_MAX;
    for_lanes(among, [&](int lane) { least = std::min(least, warp.next[lane]); });
    return least;
}

void send(Warp& warp, Lanes lanes, int to) {
    for_lanes(lanes, [&](int lane) { warp.next[lane] = to; });
}

// Until they stop, or catch up with other lanes.
void advance_earliest(const Instruction* code, Warp& warp) {
    int at = earliest(warp, warp.runnable);
    Lanes lanes = lanes_at(warp, warp.runnable, at);
    for (int others = earliest(warp, warp.runnable & ~lanes); lanes && at < others; ++at) {
        const Instruction& instruction = code[at];
        const Lanes active = guarded(instruction, warp, lanes);
        if (!active) continue;
        instruction.executions += __builtin_popcount(active);
        if (instruction.flow == LANEWISE) {
            if (instruction.float_control) _mm_setcsr(kPlainFloats | instruction.float_control);
            instruction.operation(instruction, warp, active);
            if (instruction.float_control) _mm_setcsr(kPlainFloats);
        } else if (instruction.flow == BRANCH && active == lanes) {
            at = instruction.immediate - 1;
        } else if (instruction.flow == BRANCH) {
            send(warp, active, instruction.immediate);
            lanes &= ~active, others = std::min<int>(others, instruction.immediate);
        } else {
            send(warp, active, at + (instruction.flow == BLOCK_BARRIER));
            lanes &= ~active, warp.runnable &= ~active;
            if (instruction.flow == EXIT) warp.live &= ~active;
            if (instruction.flow == WARP_COLLECTIVE) warp.at_collective |= active;
        }
    }
    send(warp, lanes, at);
}

void finish_collectives(const Instruction* code, Warp& warp) {
    for (Lanes waiting = warp.at_collective; waiting;) {
        const int lane = __builtin_ctz(waiting), at = warp.next[lane];
        const Lanes arrived = lanes_at(warp, waiting, at), wanted = warp.read<u32>(code[at].registers[5], lane);
        waiting &= ~arrived;
        if (wanted & warp.live & ~arrived) continue;
        code[at].operation(code[at], warp, arrived);
        send(warp, arrived, at + 1);
        warp.at_collective &= ~arrived, warp.runnable |= arrived;
    }
}

void run_block(const Program& program, std::vector<Warp>& warps, Block& block) {
    for (bool is_alive = true; is_alive;) {
        is_alive = false;
        for (Warp& warp : warps) {
            for (warp.runnable = warp.live; warp.runnable; finish_collectives(program.code, warp))
                advance_earliest(program.code, warp);
            if (warp.at_collective) throw Fault("a shuffle, vote or warp barrier that some of its lanes never reach");
            is_alive |= warp.live != 0;
        }
        block.verdict = block.votes, block.votes = 0;
    }
}

}  // namespace

Counts execute(const Program& program, const u32 (&grid)[3], const u32 (&size)[3], u32 shared_bytes, void** arguments) {
    for (int i = 0; i < program.parameter_count; ++i)
        std::memcpy(hostgpu_parameters + program.parameters[2 * i], arguments[i], program.parameters[2 * i + 1]);
    alignas(256) static u8 shared[256 << 10];
    static std::vector<u64> registers;
    const int threads = size[0] * size[1] * size[2];
    std::vector<Warp> warps((threads + kWarp - 1) / kWarp);
    std::vector<u8> local(warps.size() * kWarp * program.local_bytes);
    registers.resize(std::max(registers.size(), warps.size() * kWarp * program.register_count));
    Block block{shared, std::size_t(program.shared_bytes) + shared_bytes, 0, 0};

    for (std::size_t w = 0; w < warps.size(); ++w) {
        Warp& warp = warps[w];
        warp.registers = reinterpret_cast<u64(*)[kWarp]>(registers.data()) + w * program.register_count;
        warp.local_bytes = program.local_bytes, warp.local = local.data() + w * kWarp * warp.local_bytes;
        warp.block = &block;
        for (int lane = 0; lane < kWarp; ++lane) {
            const u32 thread = w * kWarp + lane;
            const u64 fixed[] = {1,
                                 thread % size[0],
                                 thread / size[0] % size[1],
                                 thread / size[0] / size[1],
                                 size[0],
                                 size[1],
                                 size[2],
                                 grid[0],
                                 grid[1],
                                 grid[2],
                                 u64(shared),
                                 u64(warp.local + lane * warp.local_bytes)};
            for (std::size_t i = 0; i < std::size(fixed); ++i) warp.registers[i][lane] = fixed[i];
            for (int i = 0; i < program.constant_count; ++i)
                warp.registers[kFirstConstant + i][lane] = program.constants[i];
        }
    }

    const std::span code(program.code, program.length);
    for (const Instruction& instruction : code) instruction.executions = 0;
    start_counting_sectors();
    for (u64 number = 0; number < u64(grid[0]) * grid[1] * grid[2]; ++number) {
        const u64 index[] = {number % grid[0], number / grid[0] % grid[1], number / grid[0] / grid[1]};
        std::memset(shared, 0xa5, block.shared_bytes);
        for (std::size_t w = 0; w < warps.size(); ++w) {
            for (int axis = 0; axis < 3; ++axis)
                std::fill_n(warps[w].registers[kFirstConstant - 3 + axis], kWarp, index[axis]);
            warps[w].live = ~0u >> std::max<int>((w + 1) * kWarp - threads, 0);
            send(warps[w], ~0u, 0);
        }
        run_block(program, warps, block);
    }
    Counts counts{0, 0, counted_sectors()};
    for (const Instruction& instruction : code) {
        counts.instructions += instruction.cost * instruction.executions;
        counts.float64_instructions += instruction.is_float64 * instruction.executions;
    }
    return counts;
}
