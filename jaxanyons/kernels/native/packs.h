// A few complex numbers in one vector register, as (real, imaginary) pairs.
//
// These are the vector extensions of GCC and Clang, so one code gives SSE, AVX2, AVX-512 or NEON.
// Intrinsics appear only where GCC would otherwise load and shuffle in two steps.
#pragma once

#include <cstdint>
#include <cstring>
#include <type_traits>
#include <utility>

#ifdef __AVX__
#include <immintrin.h>
#endif

#define INLINE inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 8")

#if defined(__clang__) || __GNUC__ >= 12
#define HAS_SHUFFLEVECTOR
#endif

namespace jaxanyons {

#if defined(__AVX512F__) && defined(__AVX512DQ__) && defined(__AVX512VL__)
#define HAS_AVX512
constexpr int kRegisterBytes = 64;
#elif defined(__AVX__)
constexpr int kRegisterBytes = 32;
#else
constexpr int kRegisterBytes = 16;
#endif

template <class Number, int kCount>
struct VectorOf {
  typedef Number type __attribute__((vector_size(kCount * sizeof(Number))));
};

template <class T>
INLINE T load(const void* from) {
  T value;
  std::memcpy(&value, from, sizeof value);
  return value;
}

template <class T>
INLINE void store(void* to, T value) {
  std::memcpy(to, &value, sizeof value);
}

template <class Real, int kWidth>
class Pack {
  using Lanes = std::make_integer_sequence<int, 2 * kWidth>;
  static constexpr bool kDouble = sizeof(Real) == 8;

 public:
  using Vector = typename VectorOf<Real, 2 * kWidth>::type;

  // Loads limit the speed, so this keeps the compiler from repeating one at each use.
  static INLINE Vector load_once(const Real* from) {
    Vector value = load<Vector>(from);
#ifdef __AVX__
    if constexpr (sizeof(Vector) >= 16) asm("" : "+v"(value));
#endif
    return value;
  }

  // (a, b) -> (b, a) in every pair.
  static INLINE Vector swapped(Vector v) { return swapped(v, Lanes()); }

  // (-1, 1) in every pair, so that i v = signs() * swapped(v).
  static INLINE Vector signs() { return signs(Lanes()); }

  // One complex number in every pair.
  static INLINE Vector repeated(const Real* number) {
#ifdef HAS_AVX512
    if constexpr (kDouble && kWidth == 4) return _mm512_broadcast_f64x2(_mm_loadu_pd(number));
#endif
    return repeated(number, Lanes());
  }

  // The numbers at those byte offsets from `row`.
  static INLINE Vector gather(const Real* row, const int32_t* offsets) {
    const char* bytes = reinterpret_cast<const char*>(row);
    if constexpr (kWidth == 1) {
      return load<Vector>(bytes + offsets[0]);
    } else if constexpr (!kDouble) {
      return gather_singles(bytes, offsets, std::make_integer_sequence<int, kWidth>());
    } else {
#ifdef __AVX__  // nothing else has room for two complex128
      using Half = Pack<Real, kWidth / 2>;
      const auto low = Half::gather(row, offsets), high = Half::gather(row, offsets + kWidth / 2);
      if constexpr (kWidth == 2) return _mm256_insertf128_pd(_mm256_castpd128_pd256(low), high, 1);
#ifdef HAS_AVX512
      if constexpr (kWidth == 4) return _mm512_insertf64x4(_mm512_castpd256_pd512(low), high, 1);
#endif
#endif
    }
  }

  // Σ a b of complex numbers, with the shuffles that form it left until the end.
  struct Sum {
    Vector straight{}, crossed{};

    static INLINE Sum of(Vector a, Vector b) { return {a * b, a * swapped(b)}; }
    INLINE void add(Vector a, Vector b) { add(a, a, b); }
    // With -a as the second, it adds the conjugate of a b.
    INLINE void add(Vector a, Vector a_crossed, Vector b) {
      straight += a * b;
      crossed += a_crossed * swapped(b);
    }
    INLINE Vector total() const {
      return interleaved<0>(straight, crossed, Lanes()) +
             signs() * interleaved<1>(straight, crossed, Lanes());
    }
  };

 private:
  template <int... kLane>
  static INLINE Vector shuffled(Vector a, Vector b) {
#ifdef HAS_SHUFFLEVECTOR
    return __builtin_shufflevector(a, b, kLane...);
#else
    using Index = std::conditional_t<kDouble, int64_t, int32_t>;
    return __builtin_shuffle(a, b, typename VectorOf<Index, 2 * kWidth>::type{kLane...});
#endif
  }

  template <int... kLane>
  static INLINE Vector swapped(Vector v, std::integer_sequence<int, kLane...>) {
    return shuffled<(kLane ^ 1)...>(v, v);
  }

  template <int... kLane>
  static INLINE Vector signs(std::integer_sequence<int, kLane...>) {
    return Vector{Real(kLane % 2 ? 1 : -1)...};
  }

  template <int... kLane>
  static INLINE Vector repeated(const Real* number, std::integer_sequence<int, kLane...>) {
    return Vector{number[kLane % 2]...};
  }

  // Part 0 or 1 of each pair of a, beside that of b.
  template <int kPart, int... kLane>
  static INLINE Vector interleaved(Vector a, Vector b, std::integer_sequence<int, kLane...>) {
    return shuffled<(kLane / 2 * 2 + kPart + kLane % 2 * 2 * kWidth)...>(a, b);
  }

  // A complex64 moves as one 64-bit word.
  template <int... kPlace>
  static INLINE Vector gather_singles(const char* row, const int32_t* offsets,
                                      std::integer_sequence<int, kPlace...>) {
    return (Vector) typename VectorOf<double, kWidth>::type{load<double>(row + offsets[kPlace])...};
  }
};

}  // namespace jaxanyons
