// Twins of `_least_in`, `_enter` and `locate` of `Orbits` in ../orbits.py.
//
// They cover one hard-core species. Like those, they treat many configurations side by side, in
// loops that a compiler vectorises.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <numeric>
#include <vector>

namespace jaxanyons {

constexpr int kLanes = 32;
#define EACH_LANE for (int lane = 0; lane < kLanes; ++lane)

using Lanes = std::array<int16_t, kLanes>;
// sites[anyon][lane]
using Configurations = std::vector<Lanes>;

struct Numbering {
  int64_t n_anyons, n_sites, line, cell, minor, n_shifts;
};

struct Index {
  const int16_t* ranked;
  int64_t last_rank;
  const int64_t* by_site;
  int32_t* rows;
  int16_t* shifts;
};

// Processors have no vector instruction for integer division. This is exact below 2^13.
inline Lanes quotient(const Lanes numbers, int16_t divisor) {
  const float inverse = 1.0f / divisor;
  Lanes result;
  EACH_LANE result[lane] = int32_t((numbers[lane] + 0.5f) * inverse);
  return result;
}

inline Lanes remainder(const Lanes numbers, int16_t divisor) {
  Lanes result = quotient(numbers, divisor);
  EACH_LANE result[lane] = numbers[lane] - result[lane] * divisor;
  return result;
}

// The shift that takes the first period to that of an anyon.
class Anchor {
  int16_t line, n_sites;
  Lanes corner, corner_in_line;

 public:
  Lanes shift;

  Anchor(const Numbering& numbering, const Lanes sites)
      : line(numbering.line), n_sites(numbering.n_sites), shift(quotient(sites, numbering.cell)) {
    EACH_LANE corner[lane] = shift[lane] * int16_t(numbering.cell);
    corner_in_line = remainder(corner, line);
  }

  // `in_line` is sites % line.
  Lanes moved_back(const Lanes sites, const Lanes in_line) const {
    Lanes result;
    EACH_LANE {
      const int16_t wrap = in_line[lane] < corner_in_line[lane] ? line : 0;
      const int16_t moved = sites[lane] - corner[lane] + wrap;
      result[lane] = moved + (moved < 0 ? n_sites : 0);
    }
    return result;
  }
};

// The shift first - second.
inline Lanes difference(const Numbering& numbering, const Lanes first, const Lanes second) {
  const int16_t minor = numbering.minor, n_shifts = numbering.n_shifts;
  const Lanes ours = remainder(first, minor), theirs = remainder(second, minor);
  Lanes result;
  EACH_LANE {
    const int16_t shift = first[lane] - second[lane] + (ours[lane] < theirs[lane] ? minor : 0);
    result[lane] = shift + (shift < 0 ? n_shifts : 0);
  }
  return result;
}

// How many of `numbers` are below `limit`.
inline Lanes count_below(const Configurations& numbers, const Lanes limit) {
  Lanes count{};
  for (const Lanes own : numbers) EACH_LANE count[lane] += own[lane] < limit[lane];
  return count;
}

// The ranks of configurations that are anchored, but not sorted.
inline std::array<int64_t, kLanes> ranks_of(const Numbering& numbering, const Index& index,
                                            const Configurations& anchored) {
  const int32_t n_sites = numbering.n_sites;
  std::array<int64_t, kLanes> ranks;
  std::array<int32_t, kLanes> cells;
  ranks.fill(index.last_rank);
  for (const Lanes sites : anchored) {
    const Lanes places = count_below(anchored, sites);
    EACH_LANE cells[lane] = places[lane] * n_sites + sites[lane];
    EACH_LANE ranks[lane] -= index.by_site[cells[lane]];
  }
  return ranks;
}

struct Representatives {
  int64_t first_row, count;
  const int16_t* sites;  // (N, count), numbered as in a rank
};

// Enters every anchored member of some rows in the index.
inline int64_t enter(const Numbering& numbering, const Index& index, const Representatives& given) {
  const int n = numbering.n_anyons, n_anchors = numbering.n_shifts > 1 ? n : 1;
  Configurations sites(n), in_line(n), anchored(n);
  for (int64_t done = 0; done < given.count; done += kLanes) {
    const auto place = [&](int lane) { return std::min(done + lane, given.count - 1); };
    for (int i = 0; i < n; ++i) {
      EACH_LANE sites[i][lane] = given.sites[i * given.count + place(lane)];
      in_line[i] = remainder(sites[i], numbering.line);
    }
    for (int a = 0; a < n_anchors; ++a) {
      const Anchor anchor(numbering, sites[a]);
      for (int i = 0; i < n; ++i) anchored[i] = anchor.moved_back(sites[i], in_line[i]);
      const auto ranks = ranks_of(numbering, index, anchored);
      EACH_LANE index.rows[ranks[lane]] = given.first_row + place(lane);
      if (numbering.n_shifts > 1) EACH_LANE index.shifts[ranks[lane]] = anchor.shift[lane];
    }
  }
  return given.count;
}

// Steps to the next ascending choice in lexicographic order. The last one stays as it is.
inline void next_configuration(std::vector<int16_t>& sites, int n_sites) {
  const int n = sites.size();
  int anyon = n - 1;
  while (anyon >= 0 && sites[anyon] == n_sites - n + anyon) --anyon;
  if (anyon >= 0) std::iota(sites.begin() + anyon, sites.end(), int16_t(sites[anyon] + 1));
}

struct Candidates {
  const int16_t* first;
  int64_t count;
  int16_t* kept;  // (N, count)
  bool* symmetric;
};

// Keeps the configurations that no other anchored member of their orbit precedes, with the last
// site as the leading digit. Returns their number.
inline int64_t least_members(const Numbering& numbering, const Candidates& candidates) {
  const int n = numbering.n_anyons;
  std::vector<int16_t> next(candidates.first, candidates.first + n), own(n), other(n);
  Configurations sites(n), in_line(n), lasts(n);
  std::vector<Configurations> members(n, sites);
  int64_t kept = 0;
  for (int64_t done = 0; done < candidates.count; done += kLanes) {
    EACH_LANE {
      for (int i = 0; i < n; ++i) sites[i][lane] = next[i];
      next_configuration(next, numbering.n_sites);
    }
    for (int i = 0; i < n; ++i) in_line[i] = remainder(sites[i], numbering.line);
    // The last site decides nearly every time, and finding it needs no sort.
    Lanes least;
    least.fill(INT16_MAX);
    for (int a = 1; a < n; ++a) {
      const Anchor anchor(numbering, sites[a]);
      Lanes last;
      EACH_LANE last[lane] = anchor.shift[lane] ? 0 : INT16_MAX;  // or it is the same member
      for (int i = 0; i < n; ++i) {
        const Lanes moved = members[a][i] = anchor.moved_back(sites[i], in_line[i]);
        EACH_LANE last[lane] = std::max(last[lane], moved[lane]);
      }
      EACH_LANE least[lane] = std::min(least[lane], last[lane]);
      lasts[a] = last;
    }
    for (int lane = 0; lane < kLanes && done + lane < candidates.count; ++lane) {
      if (least[lane] < sites[n - 1][lane]) continue;
      bool is_least = true, symmetric = false;
      for (int a = 1; a < n && least[lane] == sites[n - 1][lane]; ++a) {
        if (lasts[a][lane] != least[lane]) continue;
        for (int i = 0; i < n; ++i) own[i] = sites[n - 1 - i][lane], other[i] = members[a][i][lane];
        std::sort(other.rbegin(), other.rend());
        is_least &= own <= other;
        symmetric |= own == other;
      }
      for (int i = 0; i < n; ++i) candidates.kept[i * candidates.count + kept] = sites[i][lane];
      candidates.symmetric[kept] = symmetric;
      kept += is_least;
    }
  }
  return kept;
}

}  // namespace jaxanyons
