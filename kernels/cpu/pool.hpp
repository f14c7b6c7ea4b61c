// A thread pool that serves several callers at once, survives fork and can be interrupted.
#pragma once

#include <cstdint>
#include <functional>

namespace gpufilt {

struct Interrupted {};

struct Threads {
    int count = 1;
    // Asked now and then on the calling thread; true abandons the work. May be null.
    bool (*interrupted)() = nullptr;
};

// Runs task(0) to task(count - 1). Returns the floating-point flags that they raised, and
// rethrows the first exception once every thread has let go.
int parallel_for(const Threads& threads, std::int64_t count, const std::function<void(std::int64_t)>& task);

// Tasks report their rough count of operations here. Throws if the work has been abandoned.
void checkpoint(std::int64_t operations);

}  // namespace gpufilt
