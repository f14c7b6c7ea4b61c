// Drives the thread pool from several callers at once, for ThreadSanitizer: `make test-sanitizers`.
#include <atomic>
#include <cstdio>
#include <stdexcept>
#include <thread>
#include <vector>

#include "base/pool.hpp"

using namespace gpufilt;

namespace {

std::atomic<int> faults{0};

void check(bool holds) { faults += !holds; }

void call_repeatedly(int threads) {
    for (int round = 0; round < 300; ++round) {
        // Plain memory: the sanitiser objects unless the pool orders these writes before the reads.
        std::vector<int> runs(1 + round % 40);
        try {
            parallel_for({threads}, std::int64_t(runs.size()), [&](std::int64_t task) {
                checkpoint(1 << 20);
                if (round % 7 == 0 && task == 0) throw std::runtime_error("a task failed");
                ++runs[task];
            });
            check(round % 7 != 0);
            for (const int count : runs) check(count == 1);
        } catch (const std::runtime_error&) {
            check(round % 7 == 0);
        }
    }
    try {
        parallel_for({threads, [] { return true; }}, 1 << 30, [](std::int64_t) { checkpoint(1 << 20); });
        check(false);
    } catch (const Interrupted&) {
    }
}

}  // namespace

int main() {
    std::vector<std::thread> callers;
    for (int threads = 1; threads <= 8; ++threads) callers.emplace_back(call_repeatedly, threads);
    for (std::thread& caller : callers) caller.join();
    std::printf("thread pool: %d faults\n", faults.load());
    return faults != 0;
}
