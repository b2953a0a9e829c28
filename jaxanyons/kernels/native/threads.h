// Sharing out work on XLA's thread pool.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <memory>
#include <thread>

namespace jaxanyons {

// Older versions of XLA do not tell the size of their pool.
template <class Pool>
auto threads_of(Pool& pool, int) -> decltype(int64_t{pool.num_threads()}) {
  return pool.num_threads();
}

template <class Pool>
int64_t threads_of(Pool&, long) {
  return std::thread::hardware_concurrency();
}

// Calls task(0) .. task(count - 1), and returns whether none ran out of memory.
//
// The caller takes tasks too, and waits only for those under way, so a busy pool cannot block it.
// A helper that starts late finds no task left, and touches nothing but the shared counters.
template <class Pool, class Task>
bool share_out(Pool& pool, int64_t count, const Task& task) {
  struct Progress {
    std::atomic<int64_t> taken{0}, done{0};
    std::atomic<bool> failed{false};
  };
  const auto progress = std::make_shared<Progress>();
  const auto work = [progress, count, task = &task] {
    for (int64_t next; (next = progress->taken++) < count; ++progress->done) {
      try {
        (*task)(next);
      } catch (const std::bad_alloc&) {
        progress->failed = true;
      }
    }
  };
  for (int64_t i = count > 1 ? std::min(threads_of(pool, 0), count) : 1; i > 1; --i) {
    auto helper = work;
    pool.Schedule(std::move(helper));
  }
  work();
  while (progress->done < count) std::this_thread::yield();
  return !progress->failed;
}

}  // namespace jaxanyons
