// Random mixing, as running totals over the households ranked by count (cumulative_counts.py).
#ifndef HHJAX_CUMULATIVE_COUNTS_H
#define HHJAX_CUMULATIVE_COUNTS_H

#include "census.h"
#include "rounds.h"
#include "steps.h"

namespace hh {
namespace {

template <class P>
struct CumulativeCounts {
  using Count = i32;
  using Int = typename P::Int;
  Span<i32> counts;
  Span<Int> totals;  // for each count, the households up to it and then their cases

  // One lane works on its own totals, and a pack on copies in borrowed memory.
  HH_STEP void borrow(void* scratch) { totals.data = static_cast<Int*>(scratch); }
  HH_STEP void load(int lane, const Batch& batch, i64 slot) {
    counts = row<i32>(batch.buffers[kCounts], slot);
    const Span<i32> own = row<i32>(batch.buffers[kList], slot);
    if constexpr (P::kWidth == 1) {
      totals = own;
    } else {
      totals.size = own.size;
      for (i64 i = 0; i < own.size; ++i) P::put(totals[i], lane, own[i]);
    }
  }
  HH_STEP void unload(int lane, const Batch& batch, i64 slot) const {
    if constexpr (P::kWidth > 1) {
      const Span<i32> own = row<i32>(batch.buffers[kList], slot);
      for (i64 i = 0; i < own.size; ++i) own[i] = P::get(totals[i], lane);
    }
  }

  static HH_STEP void offer(const Sizes<P>& sizes, Moving<P>& now, Offer<P>& next) {
    offer_thinned(sizes, now, next);
  }

  // It returns the number of actors.
  HH_STEP Int move(const Sizes<P>& sizes, Moving<P>& now, const Offer<P>& offered) const {
    Actor<P> actor = pick_actor(sizes, now, offered);
    const i64 end = totals.size;
    const Int rank = actor.offset - 1 - actor.is_import;
    Int own = P::all(0);
    Int other = P::all(0);
    for (i64 i = 0; i < end; i += 2) {
      const Int is_above = P::mask(totals[i + 1] <= actor.person) | actor.is_import;
      own -= is_above;
      other -= P::mask(totals[i] + ~is_above <= rank);
    }
    const Int count = P::pick(P::mask(rank < 0), own, other);
    const Int change = decide<P>(actor.member, count);
    const Int lower = count + (change >> 1);  // of the counts before and after
    Int k = P::all(0);
    for (i64 i = 0; i < end; i += 2) {
      const Int moved = P::mask(k == lower) & change;
      totals[i] -= moved;
      totals[i + 1] += (P::mask(k > lower) & change) - (moved * k);
      k += 1;
    }
    tally(now, count, change);
    return count_actors(sizes, now);
  }

  // The rest is for one replica, between its attempts.

  HH_STEP void take_census() const {
    i32 all = 0;
    for (i64 k = 0; k < counts.size; ++k) all += counts[k];
    i32 before = 0;
    for (i64 k = 0; k < counts.size; ++k) {
      const i32 up_to = k + 1 < counts.size ? totals[2 * k] : all;
      counts[k] = up_to - before;
      before = up_to;
    }
  }
  HH_STEP i64 kind_of(const Plan& /*plan*/, i64 /*unit*/) const { return 0; }
  HH_STEP i64 actors(const Replica& replica) const { return replica.infected; }

  HH_STEP void enrol(const Plan& plan, Replica& replica) const {
    i64 households = 0;
    i64 people = 0;
    i64 squares = 0;
    for (i64 k = 0; k <= plan.n; ++k) {
      households += counts[k];
      people += k * counts[k];
      squares += k * k * counts[k];
      if (k == plan.n) break;
      totals[2 * k] = i32(households);
      totals[(2 * k) + 1] = i32(people);
    }
    replica.infected = people;
    replica.squares = squares;
  }

  // The households with a case take their words first.
  HH_STEP Costs treat(const Plan& plan, Replica& replica, const Treatment treatment) const {
    take_census();
    const i64 healthy = counts[0];
    const auto size = [&](i64 /*type*/) HH_INLINE { return plan.n; };
    Costs costs{};
    NextWords next{0, replica.infected};
    i64 household = 0;
    for (i64 k = 1; k <= plan.n; ++k) {
      const i64 end = household + counts[k];
      for (counts[k] = 0; household < end; ++household) {
        i32 count = i32(k);
        treatment.treat_household(household, Span<i32>{&count, 1}, size, next, costs);
        ++counts[count];
      }
    }
    if (treatment.round.then_household != 0) {
      for (i32 count = 0; household < plan.m; ++household)
        treatment.treat_household(household, Span<i32>{&count, 1}, size, next, costs);
    } else {
      const i64 together = treatment.round.by_household != 0 ? plan.n : 1;
      const i64 reached = treatment.reached_among(next.others, healthy * plan.n / together);
      treatment.treat_uninfected(next.others, reached * together, costs);
    }
    enrol(plan, replica);
    return costs;
  }
};

}  // namespace
}  // namespace hh
#endif
