// What a Lanczos step does beside its product: the twin of `orthogonalised` in solvers/lanczos.py.
//
// Only real parts of inner products are needed, so a complex vector counts as twice as many reals.
#pragma once

#include <cmath>
#include <vector>

#include "packs.h"
#include "threads.h"

namespace jaxanyons {

// The reals of one task.
constexpr int64_t kBlock = 1 << 15;
// Sums that grow side by side, so that no addition waits for the one before.
constexpr int kSums = 4, kLanes = kRegisterBytes / sizeof(double);
using Doubles = VectorOf<double, kLanes>::type;

// Rounding grows only with the logarithm of the count.
inline double pairwise_sum(const double* terms, int64_t count) {
  if (count <= 1) return count ? terms[0] : 0;
  return pairwise_sum(terms, count / 2) + pairwise_sum(terms + count / 2, count - count / 2);
}

template <class Reals, int... kLane>
INLINE Doubles widened(Reals numbers, std::integer_sequence<int, kLane...>) {
  return Doubles{numbers[kLane]...};
}

// Σ_i term(i, like), in double precision. It gives the terms from i on, as many as `like` holds.
template <class Real, class Term>
double sum_over(int64_t first, int64_t last, Term term) {
  using Reals = typename VectorOf<Real, kLanes>::type;
  Doubles sums[kSums] = {};
  for (; first + kSums * kLanes <= last; first += kSums * kLanes) {
    UNROLLED for (int k = 0; k < kSums; ++k) {
      const Reals terms = term(first + k * kLanes, Reals());
      sums[k] += widened(terms, std::make_integer_sequence<int, kLanes>());
    }
  }
  double total = 0;
  for (; first < last; ++first) total += term(first, Real());
  for (int i = 0; i < kSums * kLanes; ++i) total += sums[i / kLanes][i % kLanes];
  return total;
}

// The same over all blocks, whatever the number of threads.
template <class Real, class Pool, class Term>
double sum_in_blocks(Pool& pool, int64_t count, bool backwards, Term term) {
  const int64_t blocks = (count + kBlock - 1) / kBlock;
  std::vector<double> sums(blocks);
  share_out(pool, blocks, [&](int64_t task) {
    const int64_t block = backwards ? blocks - 1 - task : task;
    sums[block] = sum_over<Real>(block * kBlock, std::min((block + 1) * kBlock, count), term);
  });
  return pairwise_sum(sums.data(), blocks);
}

// Σ x y. It runs backwards: the product before it and the update after it run forwards, so each
// starts with the blocks that are still in the cache.
template <class Pool, class Real>
Real dot(Pool& pool, const Real* x, const Real* y, int64_t count) {
  return sum_in_blocks<Real>(pool, count, true, [=](int64_t i, auto like) {
    return load<decltype(like)>(x + i) * load<decltype(like)>(y + i);
  });
}

// y = a y + b x. Returns the new ‖y‖.
template <class Pool, class Real>
Real update(Pool& pool, Real a, Real* y, Real b, const Real* x, int64_t count) {
  return std::sqrt(sum_in_blocks<Real>(pool, count, false, [=](int64_t i, auto like) {
    const auto updated = a * load<decltype(like)>(y + i) + b * load<decltype(like)>(x + i);
    store(y + i, updated);
    return updated * updated;
  }));
}

}  // namespace jaxanyons
