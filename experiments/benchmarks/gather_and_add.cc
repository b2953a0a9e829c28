// The limit of the native kernel: y[row] = Σ_hops x[source] in complex128, with no arithmetic.
// It has the same threads and prefetches, and the advantage of knowing D, the length of a row.
#include "rows.h"
#include "threads.h"
#include "xla/ffi/api/ffi.h"

namespace ffi = xla::ffi;
using namespace jaxanyons;

constexpr int kWidth = D >= kRegisterBytes / 16 ? kRegisterBytes / 16 : D >= 2 ? 2 : 1;
constexpr int kCount = (D + kWidth - 1) / kWidth;
constexpr int kDistance = D <= 2                       ? kAheadOfShortRows
                          : kCount <= kMostInRegisters ? kAheadInRegisters
                                                       : kAhead;
using Vector = Pack<double, kWidth>::Vector;

static void add_rows(const int32_t* starts, const uint32_t* sources, const double* x, double* y,
                     int64_t first, int64_t last) {
  for (int64_t row = first; row < last; ++row) {
    Vector sums[kCount] = {};
    for (int64_t hop = starts[row]; hop < starts[row + 1]; ++hop) {
      const double* ahead = x + int64_t{2 * D} * sources[hop + kDistance];
      for (int i = 0; i < 2 * D + (D > 2 ? 6 : 0); i += 8) __builtin_prefetch(ahead + i);
      const double* source = x + int64_t{2 * D} * sources[hop];
#pragma GCC unroll 64
      for (int v = 0; v < kCount; ++v) {
        sums[v] += load<Vector>(source + 2 * std::min(v * kWidth, D - kWidth));
      }
    }
#pragma GCC unroll 64
    for (int v = 0; v < kCount; ++v) {
      store(y + 2 * (D * row + std::min(v * kWidth, D - kWidth)), sums[v]);
    }
  }
}

static ffi::Error GatherAndAdd(ffi::ThreadPool pool, ffi::Buffer<ffi::S32> starts,
                               ffi::Buffer<ffi::U32> sources, ffi::AnyBuffer x,
                               ffi::Result<ffi::AnyBuffer> y) {
  const int64_t rows = y->element_count() / D, tasks = sources.element_count() * D / 65536 + 1;
  share_out(pool, tasks, [&](int64_t task) {
    add_rows(starts.typed_data(), sources.typed_data(), static_cast<double*>(x.untyped_data()),
             static_cast<double*>(y->untyped_data()), rows * task / tasks, rows * (task + 1) / tasks);
  });
  return ffi::Error::Success();
}

XLA_FFI_DEFINE_HANDLER_SYMBOL(gather_and_add, GatherAndAdd,
                              ffi::Ffi::Bind()
                                  .Ctx<ffi::ThreadPool>()
                                  .Arg<ffi::Buffer<ffi::S32>>()
                                  .Arg<ffi::Buffer<ffi::U32>>()
                                  .Arg<ffi::AnyBuffer>()
                                  .Ret<ffi::AnyBuffer>());
