// The entry points that XLA calls. calls.py gives their arguments.
#include <string>
#include <utility>

#include "rows.h"
#include "threads.h"
#include "vectors.h"
#include "xla/ffi/api/ffi.h"

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace jaxanyons {
namespace {

namespace ffi = xla::ffi;
using Buffer = ffi::AnyBuffer;
using Result = ffi::Result<Buffer>;
using Type = ffi::DataType;

// A task is about this many multiplications: 50 µs, well above the cost of handing it out.
constexpr int64_t kWorkPerTask = 1 << 16;
// The integers of an entry: the `Entries` of ../pieces.py.
enum { kCoefficient, kFirstLayer, kLayers, kIsDiagonal, kFollowing, kConjugates, kFields };

template <class T>
T* data(const Buffer& buffer) {
  return static_cast<T*>(buffer.untyped_data());
}

int64_t count(const Buffer& buffer) { return buffer.element_count(); }

bool is(const Buffer& buffer, Type type) { return buffer.element_type() == type; }

int64_t item_bytes(const Buffer& buffer) { return buffer.size_bytes() / count(buffer); }

struct Table {
  Buffer starts, sources, numbers, entries, offsets, values;
  int64_t d, source_d, stride, source_rows;

  int64_t rows() const { return count(starts) - 1; }
  int64_t n_entries() const { return count(entries) / kFields; }
  bool is_double() const { return values.element_type() == Type::F64; }
  int64_t n_hops() const {
    return is(starts, Type::S64) ? data<int64_t>(starts)[rows()] : data<int32_t>(starts)[rows()];
  }
};

// The name of a buffer that the loops could not safely read, or null. The numbers of each hop are
// trusted, since checking them would cost as much as the product.
const char* invalid_buffer(const Table& t, const Buffer& x, int64_t n_coefficients) {
  if (t.d < 1 || t.source_d < 1 || t.stride < t.d || t.source_rows < 0) return "row length";
  if (!(is(t.starts, Type::S32) || is(t.starts, Type::S64)) || t.rows() < 0 || t.n_hops() < 0) {
    return "starts";
  }
  const int64_t padded = t.n_hops() + kAheadOfShortRows;
  if (!is(t.sources, Type::U32) || count(t.sources) < padded) return "sources";
  if (!(is(t.numbers, Type::U8) || is(t.numbers, Type::U16) || is(t.numbers, Type::U32)) ||
      count(t.numbers) < padded) {
    return "entry numbers";
  }
  if (!(t.is_double() || is(t.values, Type::F32))) return "values";
  // Offsets are in bytes, and the first layer is the identity, so they tell their precision.
  if (!is(t.offsets, Type::S32) || count(t.offsets) < t.stride ||
      data<int32_t>(t.offsets)[t.d - 1] !=
          (std::min(t.d, t.source_d) - 1) * (t.is_double() ? 16 : 8)) {
    return "offsets";
  }
  if (count(t.values) < 2 * t.stride) return "values";
  if (!is(t.entries, Type::S32) || t.n_entries() < 1) return "entries";
  const int64_t layers = std::min(count(t.offsets), count(t.values) / 2) / t.stride;
  for (int64_t n = 0; n < t.n_entries(); ++n) {
    const int32_t* entry = data<int32_t>(t.entries) + kFields * n;
    if (*std::min_element(entry, entry + kFields) < 0) return "entries";
    if (entry[kFollowing] >= t.n_entries()) return "entries";
    if (entry[kCoefficient] >= n_coefficients) return "coefficients";
    if (int64_t{entry[kFirstLayer]} + std::max(entry[kLayers], 1) > layers) return "layers";
    if (t.d != t.source_d && (entry[kIsDiagonal] || entry[kFollowing] || entry[kConjugates])) {
      return "entries";
    }
  }
  if (!is(x, t.is_double() ? Type::C128 : Type::C64) || count(x) < t.source_rows * t.source_d) {
    return "vector";
  }
  return nullptr;
}

ffi::Error refusal(const char* name) {
  return ffi::Error(ffi::ErrorCode::kInvalidArgument,
                    std::string("jaxanyons' native kernel got the wrong type or size of ") + name);
}

// A table in the form of rows.h, and the memory behind it.
template <class Real>
struct Prepared {
  std::vector<Entry<Real>> entries;
  std::vector<std::complex<Real>> folded;
  Hops<Real> hops;

  // Without `coefficients` they are all 1.
  Prepared(const Table& table, const Real* coefficients, const Buffer& x, int64_t d)
      : entries(table.n_entries()) {
    const int64_t stride = table.stride, bytes = item_bytes(table.numbers);
    bool staged = false, conjugates = false;
    for (size_t n = 0; n < entries.size(); ++n) {
      const int32_t* given = data<int32_t>(table.entries) + kFields * n;
      const Real one[2] = {1, 0}, *own = coefficients ? coefficients + 2 * given[kCoefficient] : one;
      entries[n] = {{own[0], own[1]},
                    {1, Real(given[kConjugates] ? -1 : 1)},
                    given[kFirstLayer] * stride,
                    given[kLayers],
                    given[kIsDiagonal],
                    given[kFollowing] ? &entries[given[kFollowing]] : nullptr};
      conjugates |= given[kConjugates] != 0;
      staged |= given[kFollowing] != 0;
    }
    hops = {d,
            table.source_d,
            stride,
            data<char>(table.starts),
            item_bytes(table.starts) == 8,
            data<uint32_t>(table.sources),
            data<char>(table.numbers),
            bytes,
            uint32_t((uint64_t{1} << (8 * bytes)) - 1),
            entries.data(),
            data<int32_t>(table.offsets),
            data<Real>(table.values),
            data<Real>(x),
            nullptr,
            staged,
            conjugates};
    folded = fold(hops, entries.size());
    hops.folded = reinterpret_cast<const Real*>(folded.data());
  }
};

// A large new array comes straight from the system, and small pages would each cost a fault.
void ask_for_large_pages(const Buffer& buffer) {
#ifdef MADV_HUGEPAGE
  constexpr uintptr_t kPage = 2 << 20;
  const uintptr_t begin = reinterpret_cast<uintptr_t>(buffer.untyped_data());
  const uintptr_t first = (begin + kPage - 1) / kPage * kPage;
  const uintptr_t last = (begin + buffer.size_bytes()) / kPage * kPage;
  if (last > first + 4 * kPage) madvise(reinterpret_cast<void*>(first), last - first, MADV_HUGEPAGE);
#endif
}

// Makes `result` hold `start`, which is usually the same memory. Returns whether there is a start.
bool begin_with(const Buffer& start, const Buffer& result) {
  if (count(start) && start.untyped_data() != result.untyped_data()) {
    std::memcpy(result.untyped_data(), start.untyped_data(), start.size_bytes());
  }
  return count(start);
}

template <class Real>
bool product(ffi::ThreadPool& pool, const Table& table, const Buffer& coefficients,
             const Buffer& x, const Buffer (&starts)[2], const Buffer (&results)[2], int64_t d,
             int64_t full_orbits) {
  const Prepared<Real> prepared(table, data<Real>(coefficients), x, d);
  const bool add[2] = {begin_with(starts[0], results[0]), begin_with(starts[1], results[1])};
  if (!add[0] && count(results[0])) {
    ask_for_large_pages(results[0]);
    Real* y = data<Real>(results[0]);
    std::fill(y + 2 * d * full_orbits, y + 2 * count(results[0]), 0);
  }
  const int64_t rows = table.rows(), work = prepared.hops.start(rows) * d + rows;
  const int64_t tasks = std::min(work / kWorkPerTask + 1, rows);
  return share_out(pool, tasks, [&](int64_t task) {
    // The full orbits go to the first result, and the short orbits to the second.
    const int64_t bounds[3] = {0, full_orbits, rows};
    for (int part = 0; part < 2; ++part) {
      const int64_t first = std::max(rows * task / tasks, bounds[part]);
      const int64_t last = std::min(rows * (task + 1) / tasks, bounds[part + 1]);
      if (first >= last) continue;
      Real* y = data<Real>(results[part]) + 2 * d * (first - bounds[part]);
      apply(prepared.hops, Block<Real>{first, last, y, add[part]});
    }
  });
}

// Each row of `result` sums a fixed share of the rows, so the answer does not depend on the threads.
template <class Real>
bool overlaps(ffi::ThreadPool& pool, const Table& table, const Buffer& u, const Buffer& x,
              const Buffer& result, int64_t d) {
  const Prepared<Real> prepared(table, nullptr, x, d);
  const int64_t rows = table.rows(), tasks = count(result) / table.n_entries();
  return share_out(pool, tasks, [&](int64_t task) {
    std::vector<std::complex<double>> sums(table.n_entries());
    const int64_t first = rows * task / tasks, last = rows * (task + 1) / tasks;
    add_overlaps(prepared.hops, {first, last, data<Real>(u) + 2 * d * first, false}, sums.data());
    std::transform(sums.begin(), sums.end(), data<std::complex<Real>>(result) + task * sums.size(),
                   [](std::complex<double> sum) { return std::complex<Real>(sum); });
  });
}

template <class Run>
ffi::Error guarded(const Buffer& x, Run run) {
  try {
    if (is(x, Type::C128) ? run(double()) : run(float())) return ffi::Error::Success();
  } catch (const std::bad_alloc&) {
  }
  return ffi::Error(ffi::ErrorCode::kResourceExhausted, "jaxanyons ran out of memory in H @ psi");
}

ffi::Error Product(ffi::ThreadPool pool, Buffer starts, Buffer sources, Buffer numbers,
                   Buffer entries, Buffer offsets, Buffer values, Buffer coefficients, Buffer x,
                   Buffer full_start, Buffer short_start, Result full, Result shorts, int64_t d,
                   int64_t stride, int64_t source_rows, int64_t source_d, int64_t full_orbits) {
  const Table table{starts, sources, numbers,  entries, offsets,
                    values, d,       source_d, stride,  source_rows};
  if (const char* name = invalid_buffer(table, x, count(coefficients))) return refusal(name);
  const Type type = x.element_type();
  if (!is(coefficients, type)) return refusal("coefficients");
  if (full_orbits < 0 || full_orbits > table.rows() || !is(*full, type) || !is(*shorts, type) ||
      count(*full) < d * full_orbits || count(*shorts) != d * (table.rows() - full_orbits)) {
    return refusal("result");
  }
  for (const auto& [start, result] : {std::pair(full_start, *full), {short_start, *shorts}}) {
    if (!is(start, type) || (count(start) && count(start) != count(result))) return refusal("start");
  }
  return guarded(x, [&](auto real) {
    return product<decltype(real)>(pool, table, coefficients, x, {full_start, short_start},
                                   {*full, *shorts}, d, full_orbits);
  });
}

ffi::Error Overlaps(ffi::ThreadPool pool, Buffer starts, Buffer sources, Buffer numbers,
                    Buffer entries, Buffer offsets, Buffer values, Buffer u, Buffer x,
                    Result result, int64_t d, int64_t stride, int64_t source_rows,
                    int64_t source_d) {
  const Table table{starts, sources, numbers,  entries, offsets,
                    values, d,       source_d, stride,  source_rows};
  if (const char* name = invalid_buffer(table, x, INT64_MAX)) return refusal(name);
  if (!is(u, x.element_type()) || count(u) < d * table.rows()) return refusal("bra");
  if (!is(*result, x.element_type()) || !count(*result) || count(*result) % table.n_entries()) {
    return refusal("result");
  }
  return guarded(x,
                 [&](auto real) { return overlaps<decltype(real)>(pool, table, u, x, *result, d); });
}

// Whether x and y are complex vectors of one kind, and `numbers` has `size` reals of their precision.
bool match(const Buffer& x, const Buffer& y, const Buffer& numbers, int64_t size) {
  const bool is_double = is(x, Type::C128);
  return (is_double || is(x, Type::C64)) && is(y, x.element_type()) && count(y) == count(x) &&
         is(numbers, is_double ? Type::F64 : Type::F32) && count(numbers) == size;
}

ffi::Error Dot(ffi::ThreadPool pool, Buffer x, Buffer y, Result result) {
  if (!match(x, y, *result, 1)) return refusal("vectors");
  return guarded(x, [&](auto real) {
    using Real = decltype(real);
    *data<Real>(*result) = dot(pool, data<Real>(x), data<Real>(y), 2 * count(x));
    return true;
  });
}

ffi::Error Update(ffi::ThreadPool pool, Buffer start, Buffer x, Buffer factors, Result y,
                  Result norm) {
  if (!match(x, start, factors, 2) || !match(x, *y, *norm, 1)) return refusal("vectors or factors");
  begin_with(start, *y);
  return guarded(x, [&](auto real) {
    using Real = decltype(real);
    const Real a = data<Real>(factors)[0], b = data<Real>(factors)[1];
    *data<Real>(*norm) = update(pool, a, data<Real>(*y), b, data<Real>(x), 2 * count(x));
    return true;
  });
}

auto with_vectors() { return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Arg<Buffer>().Arg<Buffer>(); }

auto with_table() {
  return ffi::Ffi::Bind()
      .Ctx<ffi::ThreadPool>()
      .Arg<Buffer>()
      .Arg<Buffer>()
      .Arg<Buffer>()
      .Arg<Buffer>()
      .Arg<Buffer>()
      .Arg<Buffer>();
}

}  // namespace

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxanyons_product, Product,
                              with_table()
                                  .Arg<Buffer>()
                                  .Arg<Buffer>()
                                  .Arg<Buffer>()
                                  .Arg<Buffer>()
                                  .Ret<Buffer>()
                                  .Ret<Buffer>()
                                  .Attr<int64_t>("d")
                                  .Attr<int64_t>("stride")
                                  .Attr<int64_t>("source_rows")
                                  .Attr<int64_t>("source_d")
                                  .Attr<int64_t>("full_orbits"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxanyons_overlaps, Overlaps,
                              with_table()
                                  .Arg<Buffer>()
                                  .Arg<Buffer>()
                                  .Ret<Buffer>()
                                  .Attr<int64_t>("d")
                                  .Attr<int64_t>("stride")
                                  .Attr<int64_t>("source_rows")
                                  .Attr<int64_t>("source_d"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxanyons_dot, Dot, with_vectors().Ret<Buffer>());

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxanyons_update, Update,
                              with_vectors().Arg<Buffer>().Ret<Buffer>().Ret<Buffer>());

}  // namespace jaxanyons
