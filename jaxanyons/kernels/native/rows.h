// y[row] += Σ_hops coefficient · matrix · x[source], for the hop lists of ../hop_list.py.
//
// A row is d complex numbers. A matrix is a sum of layers, each with one value and one source offset
// for every entry of the row. Some entries conjugate matrix · x[source], before their coefficient.
// Each row is summed by one thread in one order, so results repeat exactly.
#pragma once

#include <algorithm>
#include <complex>
#include <vector>

#include "packs.h"

namespace jaxanyons {

// How many hops ahead a source row is prefetched. The lists are padded by the largest number.
constexpr int kAhead = 8, kAheadInRegisters = 24, kAheadOfShortRows = 192;
// Up to this many vectors, a row's sums stay in registers.
constexpr int kMostInRegisters = 6;

template <class Real>
constexpr int kWidest = kRegisterBytes / (2 * sizeof(Real));

template <class Real>
struct Entry {
  Real coefficient[2];
  Real signs[2];     // (1, -1) if it conjugates, and otherwise (1, 1)
  int64_t first;     // where its layers start, in numbers
  int32_t layers;    // none if the matrix is the identity
  int32_t diagonal;  // whether the first layer is
  const Entry* next;  // the next stage of a word that is not multiplied out
};

template <class Real>
struct Hops {
  int64_t d, source_d;  // the numbers in a row of y and of x
  int64_t stride;       // from one layer to the next
  const char* starts;
  bool wide_starts;
  const uint32_t* sources;
  const char* numbers;  // of each hop's entry, `number_bytes` wide
  int64_t number_bytes;
  uint32_t number_mask;
  const Entry<Real>* entries;
  const int32_t* offsets;
  const Real* values;
  const Real* x;
  const Real* folded;  // for d ≤ 2; see `fold`
  bool staged;         // whether any entry has a next one, which needs d ≥ 8
  bool conjugates;     // whether any entry does

  INLINE int64_t start(int64_t row) const {
    return wide_starts ? load<int64_t>(starts + 8 * row) : load<int32_t>(starts + 4 * row);
  }
  INLINE uint32_t number(int64_t hop) const {
    return load<uint32_t>(numbers + hop * number_bytes) & number_mask;
  }
  INLINE const Real* source(int64_t hop) const { return x + 2 * source_d * sources[hop]; }
};

// Rows `first` to `last`, whose amplitudes start at y. Unless they `add`, y is overwritten.
template <class Real>
struct Block {
  int64_t first, last;
  Real* y;
  bool add;
};

// Calls visit(i, j, matrix[i, j]) for an entry's matrix, one number at a time.
template <class Real, class Visit>
void for_each_element(const Hops<Real>& hops, const Entry<Real>& entry, Visit visit) {
  for (int layer = 0; layer < std::max(entry.layers, 1); ++layer) {
    const int64_t first = entry.first + layer * hops.stride;
    for (int64_t i = 0; i < hops.d; ++i) {
      const Real* value = hops.values + 2 * (first + i);
      visit(i, hops.offsets[first + i] / (2 * sizeof(Real)), std::complex<Real>(value[0], value[1]));
    }
  }
}

// For d ≤ 2 every entry becomes a dense matrix M, coefficient included, so that no hop branches.
// The order is [entry][k][j] = M[j xor k, j], which multiplies a source row with no shuffle.
// Where any entry conjugates, each has two: for the straight and the crossed products of a `Sum`.
template <class Real>
std::vector<std::complex<Real>> fold(const Hops<Real>& hops, int64_t n_entries) {
  const int64_t d = hops.d, size = d * d * (1 + hops.conjugates);
  const bool small = d <= 2 && hops.source_d == d;
  std::vector<std::complex<Real>> folded(small ? n_entries * size : 0);
  for (int64_t n = 0; small && n < n_entries; ++n) {
    const Entry<Real>& entry = hops.entries[n];
    const std::complex<Real> coefficient(entry.coefficient[0], entry.coefficient[1]);
    const bool conjugates = entry.signs[1] < 0;
    for_each_element(hops, entry, [&](int64_t i, int64_t j, std::complex<Real> value) {
      std::complex<Real>* place = &folded[n * size + (i ^ j) * d + j];
      value = conjugates ? conj(coefficient) * value : coefficient * value;
      place[0] += value;
      if (hops.conjugates) place[d * d] += conjugates ? -value : value;
    });
  }
  return folded;
}

template <class Real, int kD, bool kConjugates>
void folded_rows(const Hops<Real> hops, const Block<Real> block) {
  constexpr int kWidth = 2 * kD * sizeof(Real) <= kRegisterBytes ? kD : 1;
  constexpr int kSize = 2 * kD * kD, kCrossed = kConjugates * kSize;
  using P = Pack<Real, kWidth>;
  using Vector = typename P::Vector;
  Real* y = block.y;
  for (int64_t row = block.first; row < block.last; ++row, y += 2 * kD) {
    int64_t hop = hops.start(row);
    const int64_t end = hops.start(row + 1);
    if (hop == end && block.add) continue;
    typename P::Sum sums[kD][kD / kWidth];
    for (; hop < end; ++hop) {
      __builtin_prefetch(hops.x + 2 * kD * int64_t{hops.sources[hop + kAheadOfShortRows]});
      const Real* x = hops.x + 2 * kD * int64_t{hops.sources[hop]};
      const Real* matrix = hops.folded + (kSize + kCrossed) * int64_t{hops.number(hop)};
      UNROLLED for (int j = 0; j < kD; j += kWidth) {
        const Vector amplitudes = P::load_once(x + 2 * j);
        UNROLLED for (int k = 0; k < kD; ++k) {
          const Real* own = matrix + 2 * (k * kD + j);
          sums[k][j / kWidth].add(load<Vector>(own), load<Vector>(own + kCrossed), amplitudes);
        }
      }
    }
    Real parts[kD][2 * kD];
    UNROLLED for (int k = 0; k < kD; ++k) {
      UNROLLED for (int j = 0; j < kD; j += kWidth) {
        store(parts[k] + 2 * j, sums[k][j / kWidth].total());
      }
    }
    UNROLLED for (int i = 0; i < 2 * kD; ++i) {
      Real total = block.add ? y[i] : 0;
      UNROLLED for (int k = 0; k < kD; ++k) total += parts[k][i ^ (2 * k)];
      y[i] = total;
    }
  }
}

// Rows of kCount vectors. The last vector ends with the row, and so may overlap the one before.
template <class Real, int kWidth, int kCount, bool kConjugates>
void rows_in_registers(const Hops<Real> hops, const Block<Real> block) {
  using P = Pack<Real, kWidth>;
  using Vector = typename P::Vector;
  const int64_t last = hops.d - kWidth;
  const auto at = [last](int v) { return v == kCount - 1 ? last : v * kWidth; };
  alignas(64) Real scaled[2 * kWidth * kCount];
  Real* y = block.y;
  for (int64_t row = block.first; row < block.last; ++row, y += 2 * hops.d) {
    int64_t hop = hops.start(row);
    const int64_t end = hops.start(row + 1);
    if (hop == end && block.add) continue;
    typename P::Sum sums[kCount];
    for (; hop < end; ++hop) {
      const Real* ahead = hops.source(hop + kAheadInRegisters);
      UNROLLED for (size_t byte = 0; byte < sizeof scaled; byte += 64) {
        __builtin_prefetch(reinterpret_cast<const char*>(ahead) + byte);
      }
      __builtin_prefetch(ahead + 2 * hops.d - 1);
      const Real* x = hops.source(hop);
      const Entry<Real>& entry = hops.entries[hops.number(hop)];
      const auto load_signed = [&](const Real* from) __attribute__((always_inline)) {
        return kConjugates ? P::load_once(from) * P::repeated(entry.signs) : P::load_once(from);
      };
      if (entry.layers == 0) {
        const Vector coefficient = P::repeated(entry.coefficient);
        UNROLLED for (int v = 0; v < kCount; ++v) {
          sums[v].add(load_signed(x + 2 * at(v)), coefficient);
        }
        continue;
      }
      const Real real = entry.coefficient[0];
      const Vector imaginary = P::signs() * entry.coefficient[1];
      const Real* values = hops.values + 2 * entry.first;
      const bool diagonal = entry.diagonal;
      UNROLLED for (int v = 0; v < kCount; ++v) {
        Vector part = load_signed(x + 2 * at(v));
        part = part * real + P::swapped(part) * imaginary;
        store(scaled + 2 * at(v), part);
        if (diagonal) sums[v].add(part, load_signed(values + 2 * at(v)));
      }
      for (int64_t layer = diagonal; layer < entry.layers; ++layer) {
        const int64_t first = entry.first + layer * hops.stride;
        UNROLLED for (int v = 0; v < kCount; ++v) {
          sums[v].add(P::gather(scaled, hops.offsets + first + at(v)),
                      load_signed(hops.values + 2 * (first + at(v))));
        }
      }
    }
    Vector totals[kCount];
    UNROLLED for (int v = 0; v < kCount; ++v) {
      totals[v] = sums[v].total() + (block.add ? load<Vector>(y + 2 * at(v)) : Vector{});
    }
    UNROLLED for (int v = 0; v < kCount; ++v) store(y + 2 * at(v), totals[v]);
  }
}

// sum += (kLayers layers) · x, with the coefficient and the conjugation of `factor`.
// `sum` has a place of its own for the last vector.
template <class Real, int kWidth, int kLayers, bool kDiagonal>
INLINE void add_layers(const Hops<Real>& hops, int64_t first, const Entry<Real>& factor,
                       const Real* x, const Real* ahead, Real* sum) {
  using P = Pack<Real, kWidth>;
  using Vector = typename P::Vector;
  const Vector signs = P::repeated(factor.signs), real = signs * factor.coefficient[0];
  const Vector imaginary = P::signs() * P::swapped(signs) * factor.coefficient[1];
  const int64_t d = hops.d, stride = hops.stride;
  const Real* values = hops.values + 2 * first;
  const int32_t* offsets = hops.offsets + first;
  const auto add = [&](int64_t i, Real* to) __attribute__((always_inline)) {
    __builtin_prefetch(ahead + 2 * i);
    Vector part = kLayers == 0 || kDiagonal ? P::load_once(x + 2 * i) : P::gather(x, offsets + i);
    if constexpr (kLayers > 0) {
      auto product = P::Sum::of(part, P::load_once(values + 2 * i));
      UNROLLED for (int layer = 1; layer < kLayers; ++layer) {
        const int64_t place = layer * stride + i;
        product.add(P::gather(x, offsets + place), P::load_once(values + 2 * place));
      }
      part = product.total();
    }
    store(to, load<Vector>(to) + part * real + P::swapped(part) * imaginary);
  };
  int64_t i = 0;
  for (; i < d - kWidth; i += kWidth) add(i, sum + 2 * i);
  add(d - kWidth, sum + 2 * i);
  __builtin_prefetch(ahead + 2 * d - 1);
}

// The same for a whole matrix, up to three layers in each pass over the row.
template <class Real, int kWidth>
INLINE void add_matrix(const Hops<Real>& hops, const Entry<Real>& entry, const Entry<Real>& factor,
                       const Real* x, const Real* ahead, Real* sum) {
  int64_t first = entry.first;
  int left = entry.layers;
#define ADD(count, diagonal) \
  add_layers<Real, kWidth, count, diagonal>(hops, first, factor, x, ahead, sum)
  if (left == 0) return ADD(0, false);
  if (entry.diagonal) {
    if (left == 1) return ADD(1, true);
    if (left == 2) return ADD(2, true);
    ADD(3, true);
    left -= 3, first += 3 * hops.stride;
  }
  for (; left >= 3; left -= 3, first += 3 * hops.stride) ADD(3, false);
  if (left == 2) ADD(2, false);
  if (left == 1) ADD(1, false);
#undef ADD
}

// Applies all the stages of a word but the last, back and forth between two buffers.
template <class Real, int kWidth>
class Stages {
  using Vector = typename Pack<Real, kWidth>::Vector;
  const Hops<Real>& hops;
  const int64_t count;
  std::vector<Vector> buffers;

 public:
  explicit Stages(const Hops<Real>& hops)
      : hops(hops), count((hops.d + kWidth - 1) / kWidth), buffers(hops.staged * 2 * count) {}

  // Moves `entry` on to the last stage, and returns what that one acts on.
  __attribute__((noinline)) const Real* run(const Entry<Real>*& entry, const Real* x) {
    const Entry<Real> one = {{1, 0}, {1, 1}};
    for (int turn = 0; entry->next; entry = entry->next, turn ^= 1) {
      Vector* buffer = buffers.data() + turn * count;
      std::fill_n(buffer, count, Vector{});
      Real* result = reinterpret_cast<Real*>(buffer);
      add_matrix<Real, kWidth>(hops, *entry, one, x, x, result);
      store(result + 2 * (hops.d - kWidth), buffer[count - 1]);
      x = result;
    }
    return x;
  }
};

template <class Real, int kWidth>
void long_rows(const Hops<Real> hops, const Block<Real> block) {
  using Vector = typename Pack<Real, kWidth>::Vector;
  const int64_t count = (hops.d + kWidth - 1) / kWidth;
  std::vector<Vector> sum(count);
  Stages<Real, kWidth> stages(hops);
  Real* y = block.y;
  for (int64_t row = block.first; row < block.last; ++row, y += 2 * hops.d) {
    int64_t hop = hops.start(row);
    const int64_t end = hops.start(row + 1);
    if (hop == end && block.add) continue;
    const auto at = [&](int64_t v) { return y + 2 * std::min(v * kWidth, hops.d - kWidth); };
    for (int64_t v = 0; v < count; ++v) sum[v] = block.add ? load<Vector>(at(v)) : Vector{};
    for (; hop < end; ++hop) {
      const Entry<Real>*first = hops.entries + hops.number(hop), *last = first;
      const Real* x = first->next ? stages.run(last, hops.source(hop)) : hops.source(hop);
      add_matrix<Real, kWidth>(hops, *last, *first, x, hops.source(hop + kAhead),
                               reinterpret_cast<Real*>(sum.data()));
    }
    for (int64_t v = 0; v < count; ++v) store(at(v), sum[v]);
  }
}

// Between rows of two lengths. Each vector of a row is summed in a register, over all its hops.
template <class Real, int kWidth = kWidest<Real>>
void unequal_rows(const Hops<Real> hops, const Block<Real> block) {
  if constexpr (kWidth > 1) {
    if (hops.d < kWidth) return unequal_rows<Real, kWidth / 2>(hops, block);
  }
  using P = Pack<Real, kWidth>;
  using Vector = typename P::Vector;
  const int64_t last = hops.d - kWidth, source_bytes = 2 * sizeof(Real) * hops.source_d;
  Real* y = block.y;
  for (int64_t row = block.first; row < block.last; ++row, y += 2 * hops.d) {
    const int64_t begin = hops.start(row), end = hops.start(row + 1);
    if (begin == end && block.add) continue;
    const auto sum_at = [&](int64_t i) __attribute__((always_inline)) {
      typename P::Sum sum;
      for (int64_t hop = begin; hop < end; ++hop) {
        const char* ahead = reinterpret_cast<const char*>(hops.source(hop + kAhead));
        for (int64_t byte = 0; i == last && byte < source_bytes; byte += 64) {
          __builtin_prefetch(ahead + byte);
        }
        const Entry<Real>& entry = hops.entries[hops.number(hop)];
        const Real* x = hops.source(hop);
        typename P::Sum image;
        for (int64_t layer = 0, at = entry.first + i; layer < entry.layers; ++layer) {
          image.add(P::gather(x, hops.offsets + at), P::load_once(hops.values + 2 * at));
          at += hops.stride;
        }
        sum.add(image.total(), P::repeated(entry.coefficient));
      }
      return sum.total() + (block.add ? load<Vector>(y + 2 * i) : Vector{});
    };
    // The last vector ends with the row, so it reads y before the one that it overlaps is stored.
    const Vector ending = sum_at(last);
    for (int64_t i = 0; i < last; i += kWidth) store(y + 2 * i, sum_at(i));
    store(y + 2 * last, ending);
  }
}

// Picks the widest vector that fits in a row, and the routine for that many of them.
template <class Real, bool kConjugates, int kWidth = kWidest<Real>, int kCount = 1>
void apply_rows(const Hops<Real>& hops, const Block<Real>& block) {
  constexpr bool kFull = kWidth == kWidest<Real>;
  if constexpr (kFull && kCount == 1) {
    if (hops.source_d != hops.d) return unequal_rows(hops, block);
    if (hops.staged) return long_rows<Real, kWidth>(hops, block);
    if (hops.d == 1) return folded_rows<Real, 1, kConjugates>(hops, block);
    if (hops.d == 2) return folded_rows<Real, 2, kConjugates>(hops, block);
  }
  if constexpr (kWidth > 2 && kCount == 1) {
    if (hops.d < kWidth) return apply_rows<Real, kConjugates, kWidth / 2>(hops, block);
  }
  if (hops.d <= kWidth * kCount) {
    return rows_in_registers<Real, kWidth, kCount, kConjugates>(hops, block);
  }
  if constexpr (kCount < (kFull ? kMostInRegisters : 2)) {
    apply_rows<Real, kConjugates, kWidth, kCount + 1>(hops, block);
  } else if constexpr (kFull) {
    long_rows<Real, kWidth>(hops, block);
  }
}

template <class Real>
void apply(const Hops<Real>& hops, const Block<Real>& block) {
  hops.conjugates ? apply_rows<Real, true>(hops, block) : apply_rows<Real, false>(hops, block);
}

// sums[entry] += u[row] · matrix · x[source] over a block's hops, with u in the place of y.
template <class Real>
void add_overlaps(const Hops<Real>& hops, const Block<Real>& block, std::complex<double>* sums) {
  const Real* u = block.y;
  Stages<Real, kWidest<Real>> stages(hops);
  for (int64_t row = block.first; row < block.last; ++row, u += 2 * hops.d) {
    for (int64_t hop = hops.start(row), end = hops.start(row + 1); hop < end; ++hop) {
      const Entry<Real>* last = hops.entries + hops.number(hop);
      const Real* x = last->next ? stages.run(last, hops.source(hop)) : hops.source(hop);
      __builtin_prefetch(hops.source(hop + kAhead));
      std::complex<double> total = 0;
      for_each_element(hops, *last, [&](int64_t i, int64_t j, auto value) {
        using Complex = std::complex<Real>;
        total += Complex(u[2 * i], u[2 * i + 1]) * value * Complex(x[2 * j], x[2 * j + 1]);
      });
      sums[hops.number(hop)] += total;
    }
  }
}

}  // namespace jaxanyons
