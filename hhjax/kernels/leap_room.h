// The arrays that one replica's leaps work in. They last for one call.
#ifndef HHJAX_LEAP_ROOM_H
#define HHJAX_LEAP_ROOM_H

#include "scalar.h"

namespace hh {
namespace {

inline constexpr i32 kMostTypes = 8;
inline constexpr i32 kOverrun = 16;  // the items that a pack may touch past an array's end

// What a team adds up. All are 0 between steps.
struct Sums {
  i64 any;  // for `Block::sum`
  i64 squares;
  i64 sizes_before;  // the sum over the cases of their household's size, if it is wanted
  i64 sizes_after;
  i64 before[kMostTypes];  // the cases of each type at a step's start
  i64 after[kMostTypes];
};

// `sums` come first in the scratch, and then arrays with an item for each household.
struct LeapRoom {
  static constexpr i64 kSumItems = 48;
  static_assert(sizeof(Sums) <= kSumItems * sizeof(i32));

  Span<i32> scratch;
  i64 length;  // of each array
  i64 types;
  i64 sources;

  HH_STEP LeapRoom(Span<i32> all, const Plan& plan)
      : scratch(all),
        length(((plan.m / kOverrun) + 2) * kOverrun),
        types(plan.types),
        sources(plan.sources) {}

  HH_STEP Span<i32> arrays(i64 first, i64 items) const {
    return scratch.from(kSumItems + (first * length), items);
  }
  HH_STEP i64 draw_arrays() const { return (sources * types) + 1; }
  HH_STEP i64 fixed_arrays() const { return (3 * types) + 1 + sources + draw_arrays(); }

  HH_STEP Sums& sums() const { return *reinterpret_cast<Sums*>(scratch.data); }
  HH_STEP Span<i32> counts(i64 type) const { return arrays(type, length); }
  HH_STEP Span<i32> moved(i64 type) const { return arrays(types + type, length); }
  HH_STEP Span<i32> people(i64 type) const { return arrays((2 * types) + type, length); }
  HH_STEP Span<i32> first_states() const { return arrays(3 * types, length); }
  HH_STEP Span<i32> rows(i64 source) const { return arrays((3 * types) + 1 + source, length); }
  HH_STEP Span<i32> draws(i64 index) const {
    return arrays((3 * types) + 1 + sources + index, length);
  }
  HH_STEP Span<i32> dither() const { return draws(sources * types); }
  // The levels of a running sum, one after another.
  HH_STEP Span<i32> running_sums() const { return arrays(fixed_arrays(), 2 * length); }
  // Between steps, those of another.
  HH_STEP Span<i32> more_sums() const { return arrays(fixed_arrays() + 2, 2 * length); }
  // The same sums for each line of a lattice, continued round its ends.
  HH_STEP Span<i32> wrapped(i64 items) const { return arrays(fixed_arrays() + 2, items); }

  // engines/leap_placed.py makes room for this many.
  HH_STEP i64 items_needed(const Plan& plan) const {
    const i64 lines = plan.links == kStencil ? plan.side : 1;
    return kSumItems + ((fixed_arrays() + 4) * length) + (kOverrun * lines);
  }
};

}  // namespace
}  // namespace hh
#endif
