// What every population does with its census: add it up, and treat it (engines/treatment.py).
#ifndef HHJAX_CENSUS_H
#define HHJAX_CENSUS_H

#include "streams.h"

namespace hh {
namespace {

struct Treatment {
  u64 position;
  u64 stride;
  i32 threshold;
  bool by_household;

  // The reference spares those whose word is low as a fraction, which is the same test.
  HH_STEP bool spares(i64 person, i64 household) const {
    const u64 index = u64(by_household ? household : person) + 1;
    return exceeds<One>(~One::high(mix(position + (index * stride))), threshold) != 0;
  }
};

template <class Count>
HH_STEP void add_up(Replica& replica, Span<Count> counts) {
  i64 infected = 0;
  i64 squares = 0;
  for (i64 unit = 0; unit < counts.size; ++unit) {
    const i32 count = counts[unit];
    infected += count;
    squares += i64{count} * count;
  }
  replica.infected = infected;
  replica.squares = squares;
}

}  // namespace
}  // namespace hh
#endif
