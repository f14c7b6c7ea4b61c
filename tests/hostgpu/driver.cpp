// The calls that CuPy makes of CUDA's driver (cu...) and runtime (host_cuda...). All work is done
// at once, so streams and events are only numbers.
#include <cstdio>
#include <cstdlib>
#include <mutex>

#include "machine.hpp"

// These two are mirrored in __init__.py.
struct Settings {
    s32 devices, capability, multiprocessors, shared_limit, is_dry;
    const Program* (*assemble)(const char* ptx, const char* name);
};

struct Record {
    const char* name;
    u64 blocks, threads, shared_bytes;
    Counts counts;
};

namespace {

enum Status { SUCCESS = 0, INVALID_VALUE = 1, OUT_OF_MEMORY = 2, INVALID_PTX = 218, LAUNCH_FAILED = 719 };
constexpr int kDefaultShared = 48 << 10, kMostThreads = 1024;
constexpr u64 kMemory = u64(16) << 30;

struct Function {
    std::string name;
    const std::string& ptx;
    const Program* program;  // Assembled at the first launch that is not dry.
    int shared_limit;
};

std::mutex mutex;
std::vector<Record> records;
std::string last_fault;
thread_local int current_device;

int new_handle(u64* handle) {
    static u64 last = 4096;
    const std::lock_guard lock(mutex);
    *handle = last += 16;
    return SUCCESS;
}

}  // namespace

extern "C" {

Settings hostgpu_settings;
u64 hostgpu_waits;

void* hostgpu_allocate(std::size_t bytes) {
    const std::lock_guard lock(mutex);
    return allocate(bytes);
}

const Record* hostgpu_record(std::size_t index) { return index < records.size() ? &records[index] : nullptr; }
std::size_t hostgpu_record_count() { return records.size(); }

int cuModuleLoadData(std::string** module, const char* ptx) { return *module = new std::string(ptx), SUCCESS; }
int cuModuleUnload(std::string*) { return SUCCESS; }  // Records keep their functions.
int cuModuleGetFunction(Function** function, std::string* module, const char* name) {
    return *function = new Function{name, *module, nullptr, kDefaultShared}, SUCCESS;
}

int cuFuncGetAttribute(int* value, int attribute, Function* function) {
    enum { MAX_THREADS_PER_BLOCK = 0, MAX_DYNAMIC_SHARED_SIZE_BYTES = 8 };
    *value = attribute == MAX_THREADS_PER_BLOCK ? kMostThreads : 0;
    if (attribute == MAX_DYNAMIC_SHARED_SIZE_BYTES) *value = function->shared_limit;
    return SUCCESS;
}

int cuFuncSetAttribute(Function* function, int, int shared_limit) {
    if (shared_limit > hostgpu_settings.shared_limit) return INVALID_VALUE;
    return function->shared_limit = shared_limit, SUCCESS;
}

int cuLaunchKernel(Function* function, u32 gx, u32 gy, u32 gz, u32 bx, u32 by, u32 bz, u32 shared_bytes, void*,
                   void** arguments, void**) {
    if (int(shared_bytes) > function->shared_limit || bx * by * bz > kMostThreads || gy > 65535 || gz > 65535)
        return INVALID_VALUE;
    const bool is_dry = hostgpu_settings.is_dry;
    if (!is_dry && !function->program)
        function->program = hostgpu_settings.assemble(function->ptx.c_str(), function->name.c_str());
    if (!is_dry && !function->program) return INVALID_PTX;
    const std::lock_guard lock(mutex);
    try {
        const Counts counts =
            is_dry ? Counts{} : execute(*function->program, {gx, gy, gz}, {bx, by, bz}, shared_bytes, arguments);
        records.push_back({function->name.c_str(), u64(gx) * gy * gz, bx * by * bz, shared_bytes, counts});
    } catch (const Fault& fault) {
        last_fault = function->name + " made " + fault.what();
        return LAUNCH_FAILED;
    }
    return SUCCESS;
}

int cuGetErrorString(int status, const char** text) {
    *text = status == LAUNCH_FAILED ? last_fault.c_str()
            : status == INVALID_PTX ? "PTX that cannot be run here"
                                    : "invalid argument";
    return SUCCESS;
}
int cuGetErrorName(int, const char** text) { return *text = "CUDA_ERROR", SUCCESS; }
int cuCtxGetCurrent(u64* context) { return *context = 1, SUCCESS; }
int cuCtxGetDevice(int* device) { return *device = current_device, SUCCESS; }

int host_cudaDriverGetVersion(int* version) { return *version = 13020, SUCCESS; }
int host_cudaGetDeviceCount(int* count) { return *count = hostgpu_settings.devices, SUCCESS; }
int host_cudaGetDevice(int* device) { return *device = current_device, SUCCESS; }
int host_cudaSetDevice(int device) { return current_device = device, SUCCESS; }
int host_cudaDeviceCanAccessPeer(int* can) { return *can = 0, SUCCESS; }

int host_cudaDeviceGetAttribute(int* value, int attribute) {
    switch (attribute) {
        case 1: *value = kMostThreads; break;
        case 8: *value = kDefaultShared; break;
        case 10: *value = kWarp; break;
        case 16: *value = hostgpu_settings.multiprocessors; break;
        case 75: *value = hostgpu_settings.capability / 10; break;
        case 76: *value = hostgpu_settings.capability % 10; break;
        case 97: *value = hostgpu_settings.shared_limit; break;
        default: *value = 0;
    }
    return SUCCESS;
}

// The start of cudaDeviceProp. CuPy hands over a larger one.
struct Properties {
    char name[256], identifiers[32];
    u64 memory, shared_bytes;
    int registers, warp;
    char rest[400];
};

int host_cudaGetDeviceProperties(Properties* properties) {
    *properties = {"host interpreter (no real timings)", {}, kMemory, kDefaultShared, 1 << 16, kWarp, {}};
    return SUCCESS;
}

int host_cudaMalloc(void** pointer, std::size_t bytes) {
    if (bytes > kMemory || !(*pointer = hostgpu_allocate(bytes))) return OUT_OF_MEMORY;
    if (!hostgpu_settings.is_dry) std::memset(*pointer, 0xa5, bytes);
    return SUCCESS;
}

int host_cudaFree(void* pointer) {
    const std::lock_guard lock(mutex);
    return release(pointer), SUCCESS;
}

int host_cudaHostAlloc(void** pointer, std::size_t bytes) {
    return posix_memalign(pointer, 512, bytes) ? OUT_OF_MEMORY : SUCCESS;
}
int host_cudaFreeHost(void* pointer) { return std::free(pointer), SUCCESS; }
int host_cudaMemGetInfo(u64* free, u64* total) { return *free = *total = kMemory, SUCCESS; }
int host_cudaPointerGetAttributes(char* attributes) { return std::memset(attributes, 0, 24), SUCCESS; }

int host_cudaMemcpyAsync(void* to, const void* from, std::size_t bytes, int direction) {
    constexpr int kWithinDevice = 3;
    if (!hostgpu_settings.is_dry || direction != kWithinDevice) std::memmove(to, from, bytes);
    const std::lock_guard lock(mutex);
    if (direction == kWithinDevice) records.push_back({"copy", 0, 0, 0, {0, 0, 2 * ((bytes + 31) / 32)}});
    return SUCCESS;
}
int host_cudaMemcpy(void* to, const void* from, std::size_t bytes, int direction) {
    return ++hostgpu_waits, host_cudaMemcpyAsync(to, from, bytes, direction);
}
int host_cudaMemcpyPeerAsync(void* to, int, const void* from, int, std::size_t bytes) {
    return std::memmove(to, from, bytes), SUCCESS;
}

int host_cudaMemsetAsync(void* to, int value, std::size_t bytes) {
    if (!hostgpu_settings.is_dry || bytes < 4096) std::memset(to, value, bytes);
    const std::lock_guard lock(mutex);
    return records.push_back({"memset", 0, 0, 0, {0, 0, (bytes + 31) / 32}}), SUCCESS;
}
int host_cudaMemset(void* to, int value, std::size_t bytes) { return host_cudaMemsetAsync(to, value, bytes); }

int host_cudaStreamIsCapturing(void*, int* is_capturing) { return *is_capturing = 0, SUCCESS; }
int host_cudaEventElapsedTime(float* milliseconds) { return *milliseconds = 1, SUCCESS; }

#define CREATES(name) \
    int host_##name(u64* handle) { return new_handle(handle); }
#define WAITS(name) \
    int host_##name() { return ++hostgpu_waits, SUCCESS; }
#define SUCCEEDS(name) \
    int host_##name() { return SUCCESS; }

CREATES(cudaStreamCreate)
CREATES(cudaStreamCreateWithFlags)
CREATES(cudaStreamCreateWithPriority)
CREATES(cudaEventCreate)
CREATES(cudaEventCreateWithFlags)
WAITS(cudaStreamSynchronize)
WAITS(cudaEventSynchronize)
WAITS(cudaDeviceSynchronize)
SUCCEEDS(cudaStreamDestroy)
SUCCEEDS(cudaStreamQuery)
SUCCEEDS(cudaStreamWaitEvent)
SUCCEEDS(cudaEventDestroy)
SUCCEEDS(cudaEventRecord)
SUCCEEDS(cudaEventQuery)
SUCCEEDS(cudaGetLastError)
}
