// The totals of a census.
#ifndef HHJAX_CENSUS_H
#define HHJAX_CENSUS_H

#include "scalar.h"

namespace hh {
namespace {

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
