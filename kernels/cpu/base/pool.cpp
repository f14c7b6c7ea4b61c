#include "base/pool.hpp"

#include <pthread.h>
#include <sched.h>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

namespace gpufilt {
namespace {

using Clock = std::chrono::steady_clock;
constexpr auto kPollInterval = std::chrono::milliseconds(50);
// Sleeping costs more than the last task of a short job.
constexpr auto kSpinBeforeSleep = std::chrono::microseconds(200);
// Waking costs more than a short job, and the next pass or call is often close behind.
constexpr auto kLinger = std::chrono::microseconds(300);
constexpr std::int64_t kOperationsPerCheck = 1 << 20;
constexpr int kWatchedFlags = kOverflow | kUnderflow | kInvalid;

struct Job {
    const std::function<void(std::int64_t)>& task;
    const std::int64_t count;
    bool (*const interrupted)();
    int vacancies;
    Clock::time_point polled{};  // The clock is first read once a job has run for a while.
    std::atomic<std::int64_t> next{0};
    std::atomic<int> helpers{0}, flags{0};
    std::atomic<bool> abandoned{false};
    std::exception_ptr error{};

    void abandon(std::exception_ptr cause) {
        if (!abandoned.exchange(true)) error = cause;
    }
    void poll() {
        if (!interrupted || abandoned) return;
        if (polled == Clock::time_point{}) polled = Clock::now();
        if (Clock::now() - polled < kPollInterval) return;
        if (interrupted()) abandon(std::make_exception_ptr(Interrupted{}));
        polled = Clock::now();
    }
};

struct WorkerState {
    Job* job = nullptr;
    bool is_caller = false;
    std::int64_t operations = 0;
};
thread_local WorkerState worker;

void work(Job& job, bool is_caller) {
    const WorkerState outer = worker;  // A signal handler may filter while its thread is in here.
    worker = {&job, is_caller, 0};
    const DefaultModes modes;
    try {
        for (std::int64_t index; !job.abandoned && (index = job.next++) < job.count;) job.task(index);
    } catch (...) {
        job.abandon(std::current_exception());
    }
    job.flags |= raised_flags(kWatchedFlags);
    worker = outer;
}

// Linux often wakes a helper on the CPU of the thread that woke it, above all after an idle spell, and the two
// then take turns there for many milliseconds. A helper that finds itself there stays off that CPU.
class Aversion {
public:
#if defined(__linux__)
    static int own_cpu() { return sched_getcpu(); }

    void avoid(int cpu) {
        cpu_set_t allowed;
        if (cpu < 0 || cpu >= CPU_SETSIZE || own_cpu() != cpu || sched_getaffinity(0, sizeof allowed, &allowed)) return;
        if (avoided_ >= 0 && CPU_EQUAL(&allowed, &chosen_)) CPU_SET(avoided_, &allowed);
        CPU_CLR(cpu, &allowed);
        if (sched_setaffinity(0, sizeof allowed, &allowed) == 0) chosen_ = allowed, avoided_ = cpu;
    }

private:
    cpu_set_t chosen_{};
    int avoided_ = -1;
#else
    static int own_cpu() { return -1; }
    void avoid(int) {}
#endif
};

class Pool {
public:
    void offer(Job& job) {
        std::lock_guard<std::mutex> lock(mutex_);
        try {
            for (; workers_ < job.vacancies; ++workers_) std::thread([this] { serve(); }).detach();
        } catch (const std::system_error&) {
            // The system has no more threads to give. Fewer compute the same result.
        }
        open_.push_back(&job);
        has_offers_ = true, callers_cpu_ = Aversion::own_cpu();
        for (int i = 0; i < std::min(job.vacancies - lingering_, sleeping_); ++i) offered_.notify_one();
    }

    void withdraw(Job& job) {
        std::unique_lock<std::mutex> lock(mutex_);
        open_.erase(std::remove(open_.begin(), open_.end(), &job), open_.end());
        has_offers_ = !open_.empty();
        lock.unlock();
        for (const auto start = Clock::now(); job.helpers && Clock::now() - start < kSpinBeforeSleep;)
            std::this_thread::yield();
        while (job.helpers) {
            lock.lock();
            left_.wait_for(lock, kPollInterval, [&] { return job.helpers == 0; });
            lock.unlock();
            job.poll();
        }
    }

private:
    void serve() {
        Aversion aversion;
        std::unique_lock<std::mutex> lock(mutex_);
        for (;;) {
            ++lingering_;
            lock.unlock();
            aversion.avoid(callers_cpu_);
            for (const auto start = Clock::now(); !(has_offers_ && lock.try_lock()) && Clock::now() - start < kLinger;)
                std::this_thread::yield();
            if (!lock) lock.lock();
            --lingering_, ++sleeping_;
            const bool sleeps = open_.empty();
            if (sleeps) offered_.wait(lock);
            --sleeping_;
            if (sleeps) continue;  // It may have to change CPUs, and no caller should wait for that.
            Job& job = *open_.front();
            if (--job.vacancies == 0) open_.erase(open_.begin());
            has_offers_ = !open_.empty();
            ++job.helpers;
            lock.unlock();
            work(job, false);
            lock.lock();
            --job.helpers;
            left_.notify_all();
        }
    }

    std::mutex mutex_;
    std::condition_variable offered_, left_;
    std::vector<Job*> open_;
    std::atomic<bool> has_offers_{false};
    std::atomic<int> callers_cpu_{-1};
    int workers_ = 0, lingering_ = 0, sleeping_ = 0;
};

// Never destroyed: its threads outlive static destructors. A forked child has none of those
// threads and may have inherited a held lock, so it starts over with a new pool.
Pool* pool = [] {
    pthread_atfork(nullptr, nullptr, [] { pool = new Pool; });
    return new Pool;
}();

}  // namespace

int parallel_for(const Threads& threads, std::int64_t count, const std::function<void(std::int64_t)>& task) {
    if (threads.is_within_a_task) {
        if (raised_flags(kWatchedFlags)) clear_flags(kWatchedFlags);
        for (std::int64_t index = 0; index < count; ++index) task(index);
        return raised_flags(kWatchedFlags);
    }
    const int helpers = int(std::min<std::int64_t>(threads.count, count)) - 1;
    Job job{task, count, threads.interrupted, helpers};
    if (helpers > 0) pool->offer(job);
    work(job, true);
    if (helpers > 0) pool->withdraw(job);
    if (job.error) std::rethrow_exception(job.error);
    return job.flags;
}

void checkpoint(std::int64_t operations) {
    WorkerState& mine = worker;
    if ((mine.operations += operations) < kOperationsPerCheck || !mine.job) return;
    mine.operations = 0;
    if (mine.is_caller) mine.job->poll();
    if (mine.job->abandoned) throw Interrupted{};
}

}  // namespace gpufilt
