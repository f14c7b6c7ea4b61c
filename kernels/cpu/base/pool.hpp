// A thread pool that serves several callers at once, survives fork and can be interrupted.
#pragma once

#include <cstdint>
#include <functional>

#include "vectors/flags.hpp"

namespace gpufilt {

struct Interrupted {};

struct Threads {
    int count = 1;
    // Asked now and then on the calling thread; true abandons the work. May be null.
    bool (*interrupted)() = nullptr;
    bool is_within_a_task = false;

    // For work within a task. It stays on that thread, and is abandoned along with the task's job.
    static Threads within_a_task() { return {1, nullptr, true}; }
};

// Runs task(0) to task(count - 1). Returns the floating-point flags that they raised, and
// rethrows the first exception once every thread has let go.
int parallel_for(const Threads& threads, std::int64_t count, const std::function<void(std::int64_t)>& task);

// Tasks report their rough count of operations here. Throws if the work has been abandoned.
void checkpoint(std::int64_t operations);

}  // namespace gpufilt
