// Classes of hops that have the same coupling, shift, phase and word.
//
// A class is named by a hash of what `Braiding.walk` and `Braiding.translate` in ../braiding.py
// read to spell a word. No word is made here, and nothing is known of the model.
#pragma once

#include <cstdint>
#include <vector>

namespace jaxanyons {

// Two of a million random 128-bit names are the same with a chance of about 1e-27.
using Key = unsigned __int128;

inline Key followed(Key key, uint64_t number) {
  constexpr Key kOdd = Key{0x9E3779B97F4A7C15} << 64 | 0xF39CC0605CEDC835;
  return (key + number + 1) * kOdd;
}

struct Moves {
  int64_t braids, n_directions, n_walks, width, height;
  const int32_t *outgoing, *neighbours, *couplings, *rank, *column, *seam, *sites_left, *cells;
  const double *points, *origins, *step;
  int64_t period_y, step_x, step_y, denominator;
  const int64_t *phases, *heights;
};

// `Seam` in ../../lattices/walks.py.
enum { kNoSeam, kRight, kLeft };

inline bool passes_below(const Moves& moves, int64_t leg_and_walk, int walk, int site) {
  const double *point = moves.points + 2 * site, *origin = moves.origins + 2 * leg_and_walk;
  const double* step = moves.step + 2 * walk;
  return (step[0] * (point[1] - origin[1]) > step[1] * (point[0] - origin[0])) == (step[0] > 0);
}

// The anyon at place `home` of `lineup`, the sites in fusion order, walks to place `goal`.
inline Key with_walk(Key key, const Moves& moves, const std::vector<int>& lineup, int walk, int home,
                     int goal) {
  const int n = lineup.size();
  int place = home;
  for (int64_t leg_and_walk = walk;; leg_and_walk += moves.n_walks) {
    const int seam = moves.seam[leg_and_walk];
    int stop = goal;
    if (seam) {
      int left = 0;
      for (const int site : lineup) left += moves.rank[site] < moves.sites_left[leg_and_walk];
      stop = left - (home < left);
    }
    for (const bool right = stop > place; place != stop; place += right ? 1 : -1) {
      const int pair = place - !right, other = lineup[pair + (pair >= home)];
      key = followed(key, 8 * pair + 6 + (right != passes_below(moves, leg_and_walk, walk, other)));
    }
    if (!seam) return key;
    key = followed(key, 8 * place + seam);
    place = seam == kRight ? 0 : seam == kLeft ? n - 1 : place;
  }
}

// Anyons on `sites`, in fusion order but for the one that has walked, move by `shift`.
inline Key with_translation(Key key, const Moves& moves, const std::vector<int>& sites, int shift) {
  const int along_x = shift / int(moves.period_y) * moves.step_x;
  const int along_y = shift % int(moves.period_y) * moves.step_y;
  int crossings = 0;
  Key columns = 0;  // a sum, since their order follows from their places
  for (const int site : sites) {
    crossings += moves.cells[2 * site] >= moves.width - along_x;
    if (moves.cells[2 * site + 1] < moves.height - along_y) continue;
    uint64_t bottom = 0, top = 0;
    for (const int other : sites) {
      bottom += moves.column[other] < moves.column[site];
      top += moves.column[other] <= moves.column[site];
    }
    const Key column = followed(0, bottom << 16 | top);
    columns += followed(column ^ column >> 64, 0);
  }
  return followed(key + columns, 8 * crossings + 5);
}

// The twin of `Gauge.of_shifts` in ../magnetic.py, plus the phase of the move that led to `sites`.
inline Key with_phase(Key key, const Moves& moves, const std::vector<int>& sites, int bond,
                      int shift) {
  const int64_t power = shift / int(moves.period_y), period = moves.width / moves.step_x;
  int64_t phase = moves.phases[bond];
  for (const int site : sites) {
    const bool crosses = moves.cells[2 * site] >= moves.width - power * moves.step_x;
    phase += moves.heights[site] * (power - period * crosses);
  }
  phase %= moves.denominator;
  return followed(key, phase + (phase < 0 ? moves.denominator : 0));
}

// Numbers keys in the order in which they first come, in a table with open addressing.
class Classes {
  std::vector<int32_t> table = std::vector<int32_t>(1 << 12, -1);

  int32_t& place_of(Key key) {
    size_t place = key >> 96;
    while (table[place &= table.size() - 1] >= 0 && keys[table[place]] != key) ++place;
    return table[place];
  }

 public:
  std::vector<Key> keys;

  int32_t number(Key key) {
    if (const int32_t known = place_of(key); known >= 0) return known;
    keys.push_back(key);
    if (4 * keys.size() > table.size()) {
      table.assign(4 * table.size(), -1);
      for (size_t i = 0; i < keys.size(); ++i) place_of(keys[i]) = i;
    }
    return place_of(key) = keys.size() - 1;
  }
};

}  // namespace jaxanyons
