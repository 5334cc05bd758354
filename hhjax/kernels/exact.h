// Exact events for a pack of replicas. Like every header beside it, it needs no library, so that a
// GPU's compiler takes it too.
#ifndef HHJAX_EXACT_H
#define HHJAX_EXACT_H

#include "case_list.h"
#include "cumulative_counts.h"
#include "persons.h"
#include "slot.h"
#include "tokens.h"

namespace hh {
namespace {

inline constexpr i64 kLongestRun = 1 << 16;  // so that 32 bits hold `moments`

template <class Method, class Population>
HH_STEP Odds odds_of(const Slot<Method, Population>& own) {
  const i64 part = own.rates.parts > 1 ? own.replica.parts_passed % own.rates.parts : 0;
  const i64 index = own.rates.first_odds + own.epoch().odds + part;
  const Odds& odds = whole<const Odds>(own.batch.buffers[kOdds])[index];
  if constexpr (kFollowsPeople<Population>) {
    return own.population.own_odds(own.plan, odds);
  } else {
    return odds;
  }
}

struct ExactEvents {
  template <class Own>
  static HH_STEP void set_clock(const Own& own, double from) {
    Replica& replica = own.replica;
    const Odds odds = odds_of(own);
    const i64 actors = own.is_alive() ? own.population.actors(replica) + odds.import_sources : 0;
    const float alone = pause<One>(One::low(next_word(replica)), float(odds.slowness));
    replica.clock = from + double{wait<One>(alone, i32(actors))};
  }
};

template <class Population>
using ExactSlot = Slot<ExactEvents, Population>;

template <class Population>
HH_STEP ExactSlot<Population> open_slot(const Batch& batch, i64 index) {
  Replica& replica = whole<Replica>(batch.buffers[kReplicas])[index];
  ExactSlot<Population> own{batch, plan_of(batch), rates_of(batch, index), replica, index, {}, {}};
  own.population.load(0, batch, index);
  return own;
}

template <class P, class Population>
HH_STEP void load(Moving<P>& now, int lane, const ExactSlot<Population>& own) {
  const Replica& replica = own.replica;
  const Odds odds = odds_of(own);
  P::put(now.position, lane, replica.position);
  P::put(now.stride, lane, replica.stride);
  P::put(now.clock, lane, replica.clock);
  P::put(now.until, lane, own.until());
  P::put(now.infected, lane, replica.infected);
  P::put(now.tokens, lane, replica.tokens);
  P::put(now.moments, lane, 0);
  P::put(now.events, lane, 0);
  P::put(now.doses, lane, 0);
  P::put(now.burden, lane, replica.burden);
  P::put(now.slowness, lane, odds.slowness);
  P::put(now.dose_fails, lane, odds.dose_fails);
  P::put(now.found_alone, lane, odds.found_alone);
  P::put(now.found, lane, odds.found);
  P::put(now.recovers, lane, odds.recovers);
  P::put(now.stays_home, lane, odds.stays_home);
  P::put(now.goes_out, lane, odds.goes_out);
  P::put(now.household_efficacy, lane, odds.household_efficacy);
  P::put(now.import_sources, lane, odds.import_sources);
  P::put(now.admits, lane, odds.admits);
  P::put(now.neighbours, lane, own.rates.neighbours);
  P::put(now.behind, lane, own.rates.behind);
  P::put(now.first_offset, lane, own.rates.point * own.batch.buffers[kOffsets].width);
}

template <class Population, class P>
HH_STEP void unload(Replica& replica, const Moving<P>& now, int lane, i64 attempts) {
  replica.position = P::get(now.position, lane);
  replica.clock = P::get(now.clock, lane);
  replica.infected = P::get(now.infected, lane);
  replica.tokens = P::get(now.tokens, lane);
  replica.events += P::get(now.events, lane);
  replica.doses += P::get(now.doses, lane);
  replica.burden = P::get(now.burden, lane);
  if constexpr (!kFollowsPeople<Population>)  // whose squares are found only for a sample
    replica.squares += (2 * i64{P::get(now.moments, lane)}) + P::get(now.events, lane);
  replica.left -= attempts;
}

// It returns the number of actors.
template <class P, class Population>
HH_STEP typename P::Int attempt(const Sizes<P>& sizes, Moving<P>& now, const Population& population,
                                const Offer<P>& offered) {
  auto before = now.infected;
  auto actors = population.move(sizes, now, offered);
  if (sizes.has_outcomes) now.burden = P::plus_times(now.burden, before - now.infected, now.clock);
  now.clock = P::later(now.clock, wait<P>(offered.alone, actors));
  return actors;
}

// Make attempts until a lane halts, and return the lanes that did. `most` falls by their number.
template <class P, class Population>
HH_STEP u32 advance(const Sizes<P>& sizes, Moving<P>& now, const Population& population,
                    i64& most) {
  Offer<P> offered{};
  auto actors = P::all(0);
  do {
    Population::offer(sizes, now, offered);
    actors = attempt(sizes, now, population, offered);
  } while (--most > 0 && !P::any_halted(now.clock, now.until, actors));
  return P::halted(now.clock, now.until, actors);
}

// All that one call does for one replica, which is the work of a thread on a GPU.
template <class Population>
HH_STEP void run_alone(const Batch& batch, i64 index) {
  const ExactSlot<Population> own = open_slot<Population>(batch, index);
  const Population population = own.population;
  Sizes<One> sizes;
  sizes.set(batch, own.plan);
  while (own.settle()) {
    Moving<One> now;
    load(now, 0, own);
    const i64 allowed = own.replica.left < kLongestRun ? own.replica.left : kLongestRun;
    i64 most = allowed;
    advance(sizes, now, population, most);
    unload<Population>(own.replica, now, 0, allowed - most);
  }
}

}  // namespace
}  // namespace hh
#endif
