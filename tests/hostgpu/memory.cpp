// Device memory, and the distinct 32-byte sectors of it that a launch reads and writes.
#include <cstdlib>
#include <map>

#include "machine.hpp"

namespace {

constexpr std::size_t kSector = 32;

struct Allocation {
    u64 start, bytes;
    u32 (*last_launch)[2];  // That read, and that wrote, each sector.

    bool holds(u64 address, std::size_t count) const { return address >= start && address + count <= start + bytes; }
};

std::map<u64, Allocation> allocations;
Allocation recent[2];
u32 launch;
u64 sectors;

void touch(u64 address, std::size_t bytes, bool is_store) {
    Allocation& found = recent[is_store];
    if (!found.holds(address, bytes)) {
        auto after = allocations.upper_bound(address);
        if (after == allocations.begin() || !(--after)->second.holds(address, bytes))
            throw Fault("an access outside device memory");
        found = after->second;
    }
    u32& last = found.last_launch[(address - found.start) / kSector][is_store];
    sectors += last != launch;
    last = launch;
}

}  // namespace

void* allocate(std::size_t bytes) {
    void* pointer;
    if (posix_memalign(&pointer, 512, bytes + 1)) return nullptr;
    auto* const marks = static_cast<u32(*)[2]>(std::calloc(bytes / kSector + 1, 2 * sizeof(u32)));
    allocations[u64(pointer)] = {u64(pointer), bytes, marks};
    return pointer;
}

void release(void* pointer) {
    if (!pointer) return;
    std::free(allocations.at(u64(pointer)).last_launch);
    allocations.erase(u64(pointer));
    recent[0] = recent[1] = {};
    std::free(pointer);
}

void start_counting_sectors() { ++launch, sectors = 0; }
u64 counted_sectors() { return sectors; }

Addresses locate(const Instruction& instruction, const Warp& warp, Lanes lanes, std::size_t bytes, bool is_store) {
    const u64 *const given = warp.registers[instruction.registers[1]], offset = instruction.immediate;
    const u64 shared = u64(warp.block->shared), shared_bytes = warp.block->shared_bytes;
    Addresses addresses;
    u64 bits = 0;
    for_lanes(lanes, [&](int lane) {
        u64 address = given[lane] + offset;
        const u64 local = u64(warp.local) + lane * warp.local_bytes;
        bits |= address;
        if (instruction.space == SHARED) {
            if (u32(address) + bytes > shared_bytes) throw Fault("an access outside shared memory");
            address = shared + u32(address);
        } else if (instruction.space == LOCAL) {
            if (address + bytes > warp.local_bytes) throw Fault("an access outside local memory");
            address += local;
        } else if (instruction.space == GENERIC && address - shared >= shared_bytes &&
                   address - local >= warp.local_bytes) {
            touch(address, bytes, is_store);
        }
        addresses[lane] = address;
    });
    if (bits & (instruction.alignment - 1)) throw Fault("a misaligned access");
    return addresses;
}
