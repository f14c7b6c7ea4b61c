// Runs a kernel's threads as fibres, one block at a time, and watches every memory access.
//
// Kernels are compiled with -fsanitize=thread but linked against this file, not the sanitiser's
// library. The compiler's hook before each load and store thereby lands here.
#include <ucontext.h>

#include <algorithm>
#include <cstdint>
#include <cstdio>
#include <cstring>
#include <numeric>
#include <random>
#include <unordered_set>
#include <vector>

#if defined(__SSE2__)
#include <xmmintrin.h>
#endif

using std::uintptr_t;

struct uint3 {
    unsigned x, y, z;
};

struct Range {
    uintptr_t begin, end;
    bool holds(uintptr_t address, std::size_t bytes) const { return address >= begin && address + bytes <= end; }
};

// Mirrored in kernel.py.
struct Launch {
    void (*entry)(void**);
    void** arguments;
    uint3 grid, block;
    Range* arrays;
    std::int64_t array_count;
    Range shared, module, argument_bytes;
    std::int64_t order, count_traffic;
    std::int64_t bytes_read, bytes_written;
    char error[256];
};

enum Order { FORWARD, BACKWARD, SHUFFLED };

constexpr int kWarp = 32, kMostThreads = 1024, kMostShared = 228 << 10;
constexpr std::size_t kStackBytes = 128 << 10;

extern "C" {
alignas(1024) unsigned char cudasim_dynamic_shared[kMostShared];
}

namespace {

enum State { RUNNABLE, AT_BLOCK_BARRIER, AT_WARP_BARRIER, FINISHED };

struct Fibre {
    void* resume[5];
    State state;
    int site;
    bool started;
};

// The last access of one kind to a byte of shared memory. Accesses with no barrier between them
// have the same epoch.
struct Touch {
    std::uint64_t block_epoch, warp_epoch;
    int thread;
    bool several_lanes, several_warps;
};

Launch* launch;
Fibre fibres[kMostThreads];
alignas(64) char stacks[kMostThreads][kStackBytes];
void* scheduler[5];
int current, votes, verdict;
uint3 block_index;
std::uint64_t block_epoch = 1, warp_epochs[kMostThreads / kWarp];
std::unordered_set<uintptr_t> read_by_block;  // Its cache serves these again.
Touch last_write[kMostShared], last_read[kMostShared], last_atomic[kMostShared];

[[noreturn]] __attribute__((noinline)) void jump(void** to) { __builtin_longjmp(to, 1); }

// Its callers must not learn which registers it leaves alone, since other fibres run meanwhile.
__attribute__((noipa)) void pause_as(State state, int site) {
    Fibre& me = fibres[current];
    me.state = state, me.site = site;
    if (!__builtin_setjmp(me.resume)) jump(scheduler);
}

void fibre_main() {
    for (;;) {
        launch->entry(launch->arguments);
        pause_as(FINISHED, 0);
    }
}

__attribute__((noinline)) void run_fibre(int thread) {
    current = thread;
    if (__builtin_setjmp(scheduler)) return;
    if (fibres[current].started) jump(fibres[current].resume);
    fibres[current].started = true;
    static ucontext_t context;
    getcontext(&context);
    context.uc_stack = {stacks[current], 0, kStackBytes};
    makecontext(&context, fibre_main, 0);
    setcontext(&context);
}

void report(const char* what, const char* detail) {
    std::snprintf(launch->error, sizeof launch->error, "%s: %s, in thread %d of block (%u, %u, %u)", what, detail,
                  current, block_index.x, block_index.y, block_index.z);
}

[[noreturn]] void fail(const char* what, const char* detail) {
    report(what, detail);
    jump(scheduler);
}

bool is_unordered(const Touch& touch) {
    if (touch.block_epoch != block_epoch) return false;
    if (touch.several_warps || touch.thread / kWarp != current / kWarp) return true;
    return touch.warp_epoch == warp_epochs[current / kWarp] && (touch.several_lanes || touch.thread != current);
}

enum Access { READ, WRITE, ATOMIC };

void watch_shared(std::size_t offset, Access access) {
    if (is_unordered(last_write[offset]) || (access != READ && is_unordered(last_read[offset])) ||
        (access != ATOMIC && is_unordered(last_atomic[offset])))
        fail("missing barrier", "two threads race on shared memory");
    Touch& touch = (access == READ ? last_read : access == WRITE ? last_write : last_atomic)[offset];
    const std::uint64_t warp_epoch = warp_epochs[current / kWarp];
    const bool same_epoch = touch.block_epoch == block_epoch;
    touch = {block_epoch, warp_epoch, current,
             same_epoch && touch.warp_epoch == warp_epoch && (touch.several_lanes || touch.thread != current),
             same_epoch && (touch.several_warps || touch.thread / kWarp != current / kWarp)};
}

void watch(const void* pointer, std::size_t bytes, std::size_t alignment, bool is_write) {
    const auto address = reinterpret_cast<uintptr_t>(pointer);
    if (address - reinterpret_cast<uintptr_t>(stacks[current]) < kStackBytes) return;
    const char* kind = is_write ? "a write" : "a read";
    if (address & (alignment - 1)) fail("misaligned access", kind);
    if (launch->shared.holds(address, bytes)) {
        // Kernels view memory in several types, whose words may hold two threads' halves.
        for (std::size_t part = 0; part < bytes; part += 2)
            watch_shared(address + part - launch->shared.begin, is_write ? WRITE : READ);
        return;
    }
    for (const Range* array = launch->arrays; array < launch->arrays + launch->array_count; ++array) {
        if (!array->holds(address, bytes)) continue;
        if (is_write) launch->bytes_written += bytes;
        else if (launch->count_traffic && read_by_block.insert(address).second) launch->bytes_read += bytes;
        return;
    }
    if (is_write || !(launch->module.holds(address, bytes) || launch->argument_bytes.holds(address, bytes)))
        fail("out-of-bounds access", kind);
}

// Lets the threads in [first, last) past a barrier if all wait at the same one. Otherwise it is an
// error, unless they have all finished or none of them waits in this way.
bool release(int first, int last, State waiting) {
    const Fibre* one = std::find_if(fibres + first, fibres + last, [&](const Fibre& f) { return f.state == waiting; });
    if (one == fibres + last) return false;
    for (current = first; current < last; ++current)
        if (fibres[current].state != waiting || fibres[current].site != one->site) {
            report("divergent barrier", "not every thread reaches the same one");
            return false;
        }
    for (int thread = first; thread < last; ++thread) fibres[thread].state = RUNNABLE;
    return true;
}

void run_block(std::vector<int>& order, std::mt19937& random) {
    const int threads = int(order.size());
    std::memset(reinterpret_cast<void*>(launch->shared.begin), 0xa5, launch->shared.end - launch->shared.begin);
    for (int thread = 0; thread < threads; ++thread) fibres[thread].state = RUNNABLE;
    ++block_epoch, votes = 0, read_by_block.clear();
    for (bool progress = true; progress && !launch->error[0];) {
        if (launch->order == SHUFFLED) std::shuffle(order.begin(), order.end(), random);
        for (const int thread : order)
            if (fibres[thread].state == RUNNABLE && !launch->error[0]) run_fibre(thread);
        progress = false;
        for (int first = 0; first < threads && !launch->error[0]; first += kWarp)
            if (release(first, std::min(first + kWarp, threads), AT_WARP_BARRIER))
                progress = true, ++warp_epochs[first / kWarp];
        if (!progress && !launch->error[0] && (progress = release(0, threads, AT_BLOCK_BARRIER))) {
            ++block_epoch, verdict = votes, votes = 0;
        }
    }
}

// CuPy compiles with -ftz=true. The host's switch covers float64 too, so it is a little stricter.
struct FlushSubnormals {
#if defined(__SSE2__)
    const unsigned saved = _mm_getcsr();
    FlushSubnormals() { _mm_setcsr(saved | 0x8040); }
    ~FlushSubnormals() { _mm_setcsr(saved); }
#endif
};

}  // namespace

extern "C" {

void cudasim_run(Launch* requested) {
    launch = requested;
    [[maybe_unused]] const FlushSubnormals flush;
    const uint3 grid = launch->grid;
    std::vector<int> order(launch->block.x * launch->block.y * launch->block.z);
    std::iota(order.begin(), order.end(), 0);
    if (launch->order == BACKWARD) std::reverse(order.begin(), order.end());
    std::mt19937 random(1);
    const std::uint64_t blocks = std::uint64_t(grid.x) * grid.y * grid.z;
    for (std::uint64_t i = 0; i < blocks && !launch->error[0]; ++i) {
        const std::uint64_t block = launch->order == BACKWARD ? blocks - 1 - i : i;
        block_index = {unsigned(block % grid.x), unsigned(block / grid.x % grid.y), unsigned(block / grid.x / grid.y)};
        run_block(order, random);
    }
    // Fibres that stopped in mid-kernel cannot be resumed.
    if (launch->error[0])
        for (Fibre& fibre : fibres) fibre.started = false;
}

uint3 cudasim_thread_index() {
    const uint3 size = launch->block;
    if (size.y == 1 && size.z == 1) return {unsigned(current), 0, 0};
    return {current % size.x, current / size.x % size.y, current / size.x / size.y};
}
uint3 cudasim_block_index() { return block_index; }
uint3 cudasim_block_size() { return launch->block; }
uint3 cudasim_grid_size() { return launch->grid; }

int cudasim_block_barrier(int site, int predicate) {
    votes |= predicate;
    pause_as(AT_BLOCK_BARRIER, site);
    return verdict;
}
void cudasim_warp_barrier(int site) { pause_as(AT_WARP_BARRIER, site); }
int atomicAdd(int* shared, int value) {
    const auto address = reinterpret_cast<uintptr_t>(shared);
    if (!launch->shared.holds(address, sizeof value)) fail("out-of-bounds access", "an atomic");
    watch_shared(address - launch->shared.begin, ATOMIC);
    return (*shared += value) - value;
}

int cudasim_shuffle_up(int site, int value, int distance) {
    static int offered[2][kMostThreads];
    // Lanes that have had their answer may already offer the next value.
    const int turn = warp_epochs[current / kWarp] % 2;
    offered[turn][current] = value;
    pause_as(AT_WARP_BARRIER, site);
    return current % kWarp < distance ? value : offered[turn][current - distance];
}

#define HOOK(name, bytes, is_write) \
    void name(const void* address) { watch(address, bytes, bytes, is_write); }
#define HOOKS(bytes)                                 \
    HOOK(__tsan_read##bytes, bytes, false)           \
    HOOK(__tsan_write##bytes, bytes, true)           \
    HOOK(__tsan_unaligned_read##bytes, bytes, false) \
    HOOK(__tsan_unaligned_write##bytes, bytes, true)
HOOKS(1)
HOOKS(2)
HOOKS(4)
HOOKS(8)
HOOKS(16)

void __tsan_read_range(const void* address, std::size_t bytes) { watch(address, bytes, 1, false); }
void __tsan_write_range(const void* address, std::size_t bytes) { watch(address, bytes, 1, true); }
void __tsan_init() {}
void __tsan_func_entry(void*) {}
void __tsan_func_exit() {}
}
