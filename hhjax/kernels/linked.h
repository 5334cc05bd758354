// The cases in the households that each is linked to. linked.py is the reference.
#ifndef HHJAX_LINKED_H
#define HHJAX_LINKED_H

#include "leap_room.h"

namespace hh {
namespace {

// For each index, the sum of the items before it. A team takes the items in pieces, and then the
// pieces' totals in the same way, so that a sum is one term from each level.
template <class P, class Team>
struct SumsBefore {
  using Int = typename P::Int;
  static constexpr i32 kBits = Team::kScanBits;
  Span<i32> levels;
  i32 items;

  static HH_STEP i32 pieces(i32 length) { return ((length - 1) >> kBits) + 1; }

  template <class Item>
  static HH_STEP void add_pieces(const Team& team, i32 length, Span<i32> sums, const Item& item) {
    const i32 count = pieces(length);
    for (i32 piece = team.rank; piece < count; piece += team.size) {
      const i32 end = piece + 1 == count ? length : (piece + 1) << kBits;
      Int total = P::all(0);
      for (i32 i = piece << kBits; i < end; i += P::kWidth) {
        const Int own = item(i);
        const Int running = P::running_sums(own);
        P::store(sums, i, total + running - own);
        total += P::last(running);
      }
      if (count > 1) sums[length + piece] = P::get(total, 0);
    }
  }

  // It takes a pass for each level.
  template <class Item>
  HH_STEP void add(Team& team, const Item& item) const {
    if (team.next_pass()) add_pieces(team, items, levels, item);
    Span<i32> level = levels;
    for (i32 length = items; pieces(length) > 1; length = pieces(length)) {
      level = level.from(length, level.size - length);
      const auto total = [&](i32 i) HH_INLINE { return P::load(level, i); };
      if (team.next_pass()) add_pieces(team, pieces(length), level, total);
    }
  }

  // Only a pack of one lane may have several levels.
  template <class Pack = P>
  HH_STEP typename Pack::Int at(i32 index) const {
    typename Pack::Int sum = Pack::load(levels, index);
    if constexpr (kBits < 30) {
      i32 first = 0;
      for (i32 length = items; pieces(length) > 1; length = pieces(length)) {
        first += length;
        index >>= kBits;
        sum += levels[first + index];
      }
    }
    return sum;
  }
};

// A run of households on a line, from `first` up to `end`. All three count from the household.
struct Chord {
  i32 line;
  i32 first;
  i32 end;
};

// A ring is a lattice of one line, whose window is one chord.
template <class P, class Team>
struct Lattice {
  using Int = typename P::Int;
  i32 lines;
  i32 columns;
  i32 behind;
  i32 ahead;
  i32 pitch;  // the items from one line of `wrapped` to the next
  Span<i32> wrapped;
  Span<const Chord> chords;

  HH_STEP Lattice(const Batch& batch, const LaneRates& rates, const LeapRoom& room)
      : lines(i32(plan_of(batch).links == kStencil ? plan_of(batch).side : 1)),
        columns(i32(plan_of(batch).links == kStencil ? plan_of(batch).side : plan_of(batch).m)),
        behind(i32(rates.behind)),
        ahead(i32(rates.ahead)),
        pitch(behind + columns + ahead + 1 + kOverrun),
        wrapped(room.wrapped(i64{lines} * pitch)),
        chords(row<const Chord>(batch.buffers[kChords], rates.point).from(0, rates.neighbours)) {}

  // Of each line, `length` columns from `first`, which lie `turns` times round it. A pack that
  // runs past their end writes where the next part will, so the parts go from left to right.
  HH_STEP void wrap_part(const Team& team, const SumsBefore<P, Team> sums, i32 first, i32 length,
                         i32 turns) const {
    const Lattice self = *this;
    team.template for_lines<P>(lines, length, [&](i32 line) HH_INLINE {
      const i32 start = line * self.columns;
      const i32 total = sums.template at<One>(start + self.columns) - sums.template at<One>(start);
      const i32 from = start + first - (turns * self.columns);
      const i32 to = (line * self.pitch) + self.behind + first;
      return [=](i32 i)
                 HH_INLINE { P::store(self.wrapped, to + i, sums.at(from + i) + (turns * total)); };
    });
  }

  HH_STEP void wrap_lines(const Team& team, const SumsBefore<P, Team>& sums) const {
    wrap_part(team, sums, -behind, behind, -1);
    wrap_part(team, sums, 0, columns, 0);
    wrap_part(team, sums, columns, ahead + 1, 1);
  }

  HH_STEP Int in_chord(const Chord& chord, i32 line, i32 column) const {
    const i32 other = line + chord.line < lines ? line + chord.line : line + chord.line - lines;
    const i32 centre = (other * pitch) + behind + column;
    return P::load(wrapped, centre + chord.end) - P::load(wrapped, centre + chord.first);
  }

  // It calls `keep(household, cases)` for each pack of households.
  template <class Cases, class Keep>
  HH_STEP void linked_cases(Team& team, const LeapRoom& room, const Cases& cases,
                            const Keep& keep) const {
    const SumsBefore<P, Team> sums{room.running_sums(), (lines * columns) + 1};
    sums.add(team, cases);
    if (team.next_pass()) wrap_lines(team, sums);
    if (!team.next_pass()) return;
    const Lattice self = *this;
    const Chord first = chords[0];
    const auto in_first = [&](i32 line, i32 column) HH_INLINE {
      return self.in_chord(first, line, column) - self.in_chord({0, 0, 1}, line, column);
    };
    if (lines == 1) {
      team.template for_lines<P>(1, columns, [&](i32 /*line*/) HH_INLINE {
        return [&](i32 column) HH_INLINE { keep(column, in_first(0, column)); };
      });
      return;
    }
    team.template for_lines<P>(lines, columns, [&](i32 line) HH_INLINE {
      return [&, line](i32 column) HH_INLINE {
        Int linked = in_first(line, column);
        for (i64 i = 1; i < self.chords.size; ++i)
          linked += self.in_chord(self.chords[i], line, column);
        keep((line * self.columns) + column, linked);
      };
    });
  }
};

// A household's links are those from its `start` up to the next household's.
struct Neighbourhood {
  i32 start;
  float unit;  // of their weights
};

struct WeightedLink {
  i32 household;
  i32 weight;
};

// It calls `keep(household, cases)` for each household, with the cases weighted by their links.
template <class P, class Team, class Cases, class Keep>
HH_STEP void linked_cases_on_graph(Team& team, const Batch& batch, const LeapRoom& room,
                                   const Cases& cases, const Keep& keep) {
  const i32 m = i32(plan_of(batch).m);
  const Span<i32> listed = room.running_sums();
  if (team.next_pass()) {
    for (i32 i = team.rank * P::kWidth; i < m; i += team.size * P::kWidth)
      P::store(listed, i, cases(i));
  }
  if (!team.next_pass()) return;
  const auto around = whole<const Neighbourhood>(batch.buffers[kNeighbourhoods]);
  const auto links = whole<const WeightedLink>(batch.buffers[kLinks]);
  for (i32 household = team.rank; household < m; household += team.size) {
    i64 linked = 0;
    for (i32 i = around[household].start; i < around[household + 1].start; ++i)
      linked += i64{links[i].weight} * listed[links[i].household];
    keep(household, float(linked) * around[household].unit);
  }
}

}  // namespace
}  // namespace hh
#endif
