// The entry points that twins.py calls. Each returns a count, or -1 if memory ran out.
#include <cstring>
#include <new>

#include "classes.h"
#include "orbits.h"

static_assert(sizeof(void*) == 8, "twins.py writes every field of a struct in 64 bits");

namespace jaxanyons {
namespace {

struct Chunk {
  int64_t count;
  const int32_t* rows;
  const int16_t* sites;  // (N, count)
  int32_t *targets, *sources;
  int64_t* classes;
  char* keys;
  int32_t* examples;
  int64_t* n_classes;
};

// One anyon of each of kLanes rows, along one bond. A move that is not allowed stays where it is.
struct Move {
  Lanes site, shift, goal;  // the site that it reaches, and its place in the fusion order there
  std::array<int64_t, kLanes> source;
};

// The twin of `_Lister._moves` in ../../operators/terms/hopping.py, for kLanes rows at a time.
class Block {
  const Numbering& numbering;
  const Index& index;
  const Moves& moves;
  Configurations ranked, in_line, anchored, keys;

  template <class Number>
  static Lanes looked_up(const Number* table, const Lanes places) {
    Lanes result;
    EACH_LANE result[lane] = table[places[lane]];
    return result;
  }

  Lanes reached(int anyon, int direction) const {
    const Lanes home = sites[anyon];
    Lanes goal = looked_up(moves.neighbours + direction * numbering.n_sites, home);
    EACH_LANE goal[lane] = goal[lane] < 0 ? home[lane] : goal[lane];
    for (const Lanes site : sites) {
      EACH_LANE goal[lane] = goal[lane] == site[lane] ? home[lane] : goal[lane];
    }
    return goal;
  }

  // Leaves the rank in `source`, and asks for its row to be fetched.
  void start_locating(int anyon, Move& move) {
    const Lanes old = ranked[anyon], old_in_line = in_line[anyon];
    ranked[anyon] = looked_up(index.ranked, move.site);
    in_line[anyon] = remainder(ranked[anyon], numbering.line);
    const Anchor anchor(numbering, ranked[0]);
    for (size_t i = 0; i < sites.size(); ++i) anchored[i] = anchor.moved_back(ranked[i], in_line[i]);
    ranked[anyon] = old, in_line[anyon] = old_in_line;
    move.shift = anchor.shift, move.source = ranks_of(numbering, index, anchored);
    for (const int64_t rank : move.source) {
      __builtin_prefetch(index.rows + rank);
      if (numbering.n_shifts > 1) __builtin_prefetch(index.shifts + rank);
    }
  }

  void finish_locating(Move& move) const {
    if (numbering.n_shifts > 1) {
      Lanes shifts;
      EACH_LANE shifts[lane] = index.shifts[move.source[lane]];
      move.shift = difference(numbering, shifts, move.shift);
    }
    for (int64_t& source : move.source) source = index.rows[source];
  }

 public:
  Configurations sites, places;  // of each anyon: on the lattice, and in the fusion order
  std::vector<Move> all;         // [anyon][direction]

  Block(const Numbering& numbering, const Index& index, const Moves& moves)
      : numbering(numbering), index(index), moves(moves) {
    all.resize(numbering.n_anyons * moves.n_directions);
    ranked = in_line = anchored = keys = sites = places = Configurations(numbering.n_anyons);
  }

  // The rows from `first` on. Spare lanes repeat the last one.
  void load(const Chunk& chunk, int64_t first) {
    const int n = sites.size();
    for (int i = 0; i < n; ++i) {
      const int16_t* own = chunk.sites + i * chunk.count;
      EACH_LANE sites[i][lane] = own[std::min(first + lane, chunk.count - 1)];
      ranked[i] = looked_up(index.ranked, sites[i]), keys[i] = looked_up(moves.rank, sites[i]);
      in_line[i] = remainder(ranked[i], numbering.line);
    }
    Move* move = all.data();
    for (int i = 0; i < n; ++i) {
      places[i] = count_below(keys, keys[i]);
      for (int direction = 0; direction < moves.n_directions; ++direction, ++move) {
        move->site = reached(i, direction);
        start_locating(i, *move);
        if (!moves.braids) continue;
        const Lanes arrival = looked_up(moves.rank, move->site), below = count_below(keys, arrival);
        EACH_LANE move->goal[lane] = below[lane] - (keys[i][lane] < arrival[lane]);
      }
    }
    for (Move& move : all) finish_locating(move);
  }
};

int64_t classified_hops(const Numbering& numbering, const Index& index, const Moves& moves,
                        const Chunk chunk) {
  const int n = numbering.n_anyons, n_sites = numbering.n_sites, n_directions = moves.n_directions;
  Block block(numbering, index, moves);
  Classes classes;
  std::vector<int> lineup(n);
  int64_t hops = 0, known = 0;
  for (int64_t row = 0; row < chunk.count; ++row) {
    const int lane = row % kLanes;
    if (!lane) block.load(chunk, row);
    for (int i = 0; i < n; ++i) lineup[block.places[i][lane]] = block.sites[i][lane];
    const Move* move = block.all.data();
    for (int i = 0; i < n; ++i) {
      const int site = block.sites[i][lane], home = block.places[i][lane];
      for (int direction = 0; direction < n_directions; ++direction, ++move) {
        if (move->site[lane] == site) continue;
        const int bond = direction * n_sites + site, shift = move->shift[lane];
        Key key = followed(0, uint64_t(moves.couplings[bond]) << 16 | shift);
        if (moves.braids) {
          key = with_walk(key, moves, lineup, moves.outgoing[bond], home, move->goal[lane]);
        }
        lineup[home] = move->site[lane];
        if (moves.braids && shift) key = with_translation(key, moves, lineup, shift);
        if (moves.denominator) key = with_phase(key, moves, lineup, bond, shift);
        lineup[home] = site;
        const int32_t number = classes.number(key);
        if (number == known) chunk.examples[known++] = hops;
        chunk.targets[hops] = chunk.rows[row], chunk.sources[hops] = move->source[lane];
        chunk.classes[hops++] = number;
      }
    }
  }
  std::copy_n(reinterpret_cast<const char*>(classes.keys.data()), known * sizeof(Key), chunk.keys);
  *chunk.n_classes = known;
  return hops;
}

template <class Run>
int64_t guarded(Run run) {
  try {
    return run();
  } catch (const std::bad_alloc&) {
    return -1;
  }
}

}  // namespace

extern "C" int64_t jaxanyons_least_members(const Numbering* numbering, const Candidates* candidates) {
  return guarded([&] { return least_members(*numbering, *candidates); });
}

extern "C" int64_t jaxanyons_enter(const Numbering* numbering, const Index* index,
                                   const Representatives* given) {
  return guarded([&] { return enter(*numbering, *index, *given); });
}

extern "C" int64_t jaxanyons_classified_hops(const Numbering* numbering, const Index* index,
                                             const Moves* moves, const Chunk* chunk) {
  return guarded([&] { return classified_hops(*numbering, *index, *moves, *chunk); });
}

}  // namespace jaxanyons
