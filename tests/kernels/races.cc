// The native kernel's threads on a pool of plain threads, for the thread sanitiser.
// Every row gathers its two neighbours on a ring, so the right answer is known.
#include <functional>
#include <vector>

#include "rows.h"
#include "threads.h"
#include "vectors.h"

using namespace jaxanyons;

struct Pool {
  std::vector<std::thread> threads;
  int64_t num_threads() const { return 4; }
  void Schedule(std::function<void()> task) { threads.emplace_back(std::move(task)); }
  ~Pool() {
    for (auto& thread : threads) thread.join();
  }
};

int main() {
  Pool pool;  // outlives each product, as XLA's does
  const int64_t rows = 2000, tasks = 37;
  for (const int64_t d : {1, 2, 3, 7, 18, 47}) {
    std::vector<int32_t> starts(rows + 1), offsets(2 * d);
    std::vector<uint32_t> sources(2 * rows + kAheadOfShortRows);
    std::vector<uint8_t> numbers(sources.size());
    std::vector<double> values(4 * d), x(2 * rows * d), y(x.size());
    for (int64_t row = 0; row < rows; ++row) {
      starts[row + 1] = 2 * row + 2;
      sources[2 * row] = (row + 1) % rows, sources[2 * row + 1] = (row + rows - 1) % rows;
      numbers[2 * row + 1] = 1;
    }
    // Layer 0 is the identity, and layer 1 reverses a row.
    for (int64_t i = 0; i < d; ++i) {
      offsets[i] = 16 * i, offsets[d + i] = 16 * (d - 1 - i), values[2 * i] = values[2 * (d + i)] = 1;
    }
    for (size_t i = 0; i < x.size(); ++i) x[i] = i % 101;
    const Entry<double> entries[2] = {{{2, 0}, 0, 0, 0, nullptr}, {{3, 0}, d, 1, 0, nullptr}};
    Hops<double> hops{d, d, d, reinterpret_cast<char*>(starts.data()), false, sources.data(),
                      reinterpret_cast<char*>(numbers.data()), 1, 0xff, entries, offsets.data(),
                      values.data(), x.data(), nullptr, false};
    const auto folded = fold(hops, 2);
    hops.folded = reinterpret_cast<const double*>(folded.data());
    for (const bool add : {false, true}) {
      share_out(pool, tasks, [&](int64_t task) {
        const int64_t first = rows * task / tasks, last = rows * (task + 1) / tasks;
        apply(hops, Block<double>{first, last, y.data() + 2 * d * first, add});
      });
    }
    for (int64_t row = 0; row < rows; ++row) {
      for (int64_t i = 0; i < 2 * d; ++i) {
        const double next = x[2 * d * sources[2 * row] + i];
        const double before = x[2 * d * sources[2 * row + 1] + 2 * (d - 1 - i / 2) + i % 2];
        if (y[2 * d * row + i] != 2 * (2 * next + 3 * before)) return 1;
      }
    }
  }
  const int64_t root = 601, count = root * root;  // eleven blocks and a bit
  std::vector<double> x(count, 1), y(count, 2);
  if (dot(pool, x.data(), y.data(), count) != 2 * count) return 1;
  if (update(pool, 2.0, y.data(), 3.0, x.data(), count) != 7 * root) return 1;
}
