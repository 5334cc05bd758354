// A replica that leaps: its clock, its census, and all that one call does for it.
#ifndef HHJAX_LEAP_REPLICA_H
#define HHJAX_LEAP_REPLICA_H

#include "leap.h"
#include "slot.h"

namespace hh {
namespace {

// The clock of engines/leap_steps.py. It is never negative.
struct Leaps {
  static HH_STEP double next_stop(double clock, double ends) {
    const double whole = double(i64(clock) + 1);
    return clock < ends && ends < whole ? ends : whole;
  }
  static HH_STEP i64 step_ending(double clock, const Epoch& epoch, const LaneRates& rates) {
    if (clock == epoch.head_ends) return epoch.head;
    if (clock == epoch.ends) return epoch.tail;
    if (rates.parts <= 1) return epoch.whole;
    return epoch.whole + ((i64(clock) - 1) / rates.part_steps % rates.parts);
  }

  template <class Own>
  static HH_STEP void set_clock(const Own& own, double from) {
    own.replica.clock = own.is_alive() ? next_stop(from, own.epoch().ends) : from;
    own.replica.position += own.replica.stride;  // as every start takes a word
  }
};

// During a call the households' counts are in the room, and `counts` is their last census.
template <class Team>
struct Homes {
  using Count = u8;
  Span<u8> counts;
  Span<const u8> sizes;
  Span<const i32> first_states;
  LeapRoom room;
  Team team;

  HH_STEP i64 households() const { return counts.size / room.types; }
  HH_STEP i64 kind_of(const Plan& plan, i64 unit) const {
    if (plan.totals_by_size == 0) return unit % plan.types;
    const Span<const u8> home = sizes.part(plan.types > 1 ? unit / plan.types : unit, plan.types);
    i64 size = 0;
    for (i64 type = 0; type < home.size; ++type) size += home[type];
    return size;
  }

  HH_STEP void take_census() const {
    const Span<u8> census = counts;
    const i64 types = room.types;
    const i64 m = households();
    for (i64 type = 0; type < types; ++type) {
      const Span<i32> own = room.counts(type);
      for (i64 i = team.rank; i < m; i += team.size) census[(i * types) + type] = u8(own[i]);
    }
    team.sync();
  }

  HH_STEP void enrol(const Plan& plan, Replica& replica) const {
    i64 infected = 0;
    i64 squares = 0;
    for (i64 i = team.rank; i < plan.m; i += team.size) {
      i64 together = 0;
      for (i64 type = 0; type < plan.types; ++type) {
        const i64 unit = (i * plan.types) + type;
        const i32 count = counts[unit];
        room.counts(type)[i] = count;
        room.people(type)[i] = sizes.size > 0 ? sizes[unit] : i32(plan.n);
        together += count;
      }
      if (first_states.size > 0) room.first_states()[i] = first_states[i];
      infected += together;
      squares += together * together;
    }
    replica.infected = team.sum(infected);
    replica.squares = team.sum(squares);
  }

  // A household's first word, among the cases or the others, is the number of them before it.
  template <class Number>
  HH_STEP SumsBefore<One, Team> before_each(Span<i32> sums, const Number& number) const {
    const SumsBefore<One, Team> found{sums, i32(households())};
    Team own = team;
    found.add(own, [&](i32 i) HH_INLINE {
      i32 together = 0;
      for (i64 type = 0; type < room.types; ++type) together += number(type)[i];
      return together;
    });
    return found;
  }

  HH_STEP SumsBefore<One, Team> cases_before_each() const {
    return before_each(room.running_sums(), [&](i64 type) HH_INLINE { return room.counts(type); });
  }

  HH_STEP Costs treat_each_person(const Plan& plan, i64 infected,
                                  const Treatment& treatment) const {
    take_census();
    const auto cases = cases_before_each();
    const auto people =
        before_each(room.more_sums(), [&](i64 type) HH_INLINE { return room.people(type); });
    team.sync();
    Costs costs{};
    for (i32 i = team.rank; i < plan.m; i += team.size) {
      NextWords next{cases.at(i), infected + people.at(i) - cases.at(i)};
      const auto size_of = [&](i64 type) HH_INLINE { return room.people(type)[i]; };
      treatment.treat_household(i, counts.part(i, plan.types), size_of, next, costs);
    }
    return costs;
  }

  // The same numbers in less time, for a round that tests nobody and may reach any type.
  HH_STEP Costs treat_untested(const Plan& plan, i64 infected, const Treatment& treatment) const {
    const auto cases = cases_before_each();
    team.sync();
    const bool by_household = treatment.round.by_household != 0;
    Costs costs{};
    for (i32 i = team.rank; i < plan.m; i += team.size) {
      i64 word = cases.at(i);
      i64 others = 0;
      for (i64 type = 0; type < plan.types; ++type) {
        const i32 count = room.counts(type)[i];
        i32 kept = count;
        for (i32 member = 0; member < count; ++member)
          kept -= treatment.treat_person({word++, i, 0, true, true}, false, costs);
        counts[(i * plan.types) + type] = u8(kept);
        others += room.people(type)[i] - count;
      }
      if (by_household) costs.doses += others * i64{treatment.reaches_household(i)};
    }
    for (i64 word = infected + team.rank; !by_household && word < plan.people; word += team.size)
      costs.doses += i64{treatment.reaches(One::high(treatment.word(word)))};
    return costs;
  }

  HH_STEP Costs treat(const Plan& plan, Replica& replica, const Treatment& treatment) const {
    const Costs costs = treatment.round.screens == 0 && treatment.round.who == -1
                            ? treat_untested(plan, replica.infected, treatment)
                            : treat_each_person(plan, replica.infected, treatment);
    enrol(plan, replica);
    return {team.sum(costs.doses), team.sum(costs.tests)};
  }
};

template <class Team>
using LeapSlot = Slot<Leaps, Homes<Team>, Team>;

HH_STEP LeapRoom room_of(const Batch& batch, i64 slot) {
  return {row<i32>(batch.buffers[kScratch], slot), plan_of(batch)};
}

template <class Team>
HH_STEP LeapSlot<Team> open_leap_slot(const Batch& batch, i64 slot, Replica& replica, Team team) {
  const Buffer* buffers = batch.buffers;
  const Homes<Team> homes{row<u8>(buffers[kCounts], slot), row<const u8>(buffers[kSizes], slot),
                          row<const i32>(buffers[kFirstStates], slot), room_of(batch, slot), team};
  return {batch, plan_of(batch), rates_of(batch, slot), replica, slot, homes, team};
}

// engines/leap_tallies.py explains these, and their terms.
struct Tallies {
  double recoveries;
  double burden;
  double doses;
};
struct Weights {
  Tallies before;
  Tallies after;
};
inline constexpr double kPerWeight = 0x1p-40;

HH_STEP void add_term(Tallies& total, const Tallies& weights, i64 term) {
  total.recoveries += weights.recoveries * double(term);
  total.burden += weights.burden * double(term);
  total.doses += weights.doses * double(term);
}

HH_STEP Span<const Weights> weights_of(const Batch& batch, const LaneRates& rates, i64 step) {
  const auto table = row<const Weights>(batch.buffers[kTallyWeights], rates.point);
  return table.part(step, plan_of(batch).types + 2);
}

template <class P, class Team>
HH_STEP void run_passes(const Batch& batch, i64 slot, const Replica& replica, Team team) {
  const LaneRates& rates = rates_of(batch, slot);
  const LeapRoom room = room_of(batch, slot);
  const Plan& plan = plan_of(batch);
  const i64 step = Leaps::step_ending(replica.clock, epoch_of(batch, rates, replica), rates);
  const bool wants_sizes = weights_of(batch, rates, step)[plan.types + 1].after.doses != 0;
  const u64 position = replica.position;
  const u64 stride = replica.stride;
  if (plan.nodes == 1) {
    Leap<P, Team, true>{batch, plan, rates, room, team}.run(position, stride, step, wants_sizes);
  } else {
    Leap<P, Team, false>{batch, plan, rates, room, team}.run(position, stride, step, wants_sizes);
  }
}

// From the sums that a step's passes left, to the replica's record.
template <class Team>
HH_STEP void add_tallies(const LeapSlot<Team>& own, const volatile Sums& sums) {
  const Plan& plan = own.plan;
  Replica& replica = own.replica;
  const i64 step = Leaps::step_ending(replica.clock, own.epoch(), own.rates);
  const Span<const Weights> weights = weights_of(own.batch, own.rates, step);
  Tallies found{};
  const auto add = [&](i64 term, i64 before, i64 after) HH_INLINE {
    add_term(found, weights[term].before, before);
    add_term(found, weights[term].after, after);
  };
  i64 infected = 0;
  for (i64 type = 0; type < plan.types; ++type) {
    add(type, sums.before[type], sums.after[type]);
    infected += sums.after[type];
  }
  if (plan.is_driven != 0) {
    add(plan.types, replica.squares, sums.squares);
    add(plan.types + 1, sums.sizes_before, sums.sizes_after);
    const double growth = double(infected - replica.infected);
    replica.burden += (found.burden * kPerWeight) - (growth * replica.clock);
    replica.doses += found.doses * kPerWeight;
  }
  replica.recoveries += found.recoveries;
  replica.infected = infected;
  replica.squares = sums.squares;
}

template <class Team>
HH_STEP void finish_step(const LeapSlot<Team>& own) {
  const Plan& plan = own.plan;
  Replica& replica = own.replica;
  volatile Sums& sums = own.population.room.sums();
  own.team.sync();
  add_tallies(own, sums);
  own.team.sync();
  for (i64 type = 0; own.team.rank == 0 && type < plan.types; ++type) {
    sums.before[type] = 0;
    sums.after[type] = 0;
    sums.squares = 0;
    sums.sizes_before = 0;
    sums.sizes_after = 0;
  }
  const i64 words = own.population.room.draw_arrays() * words_for_each_draw(plan);
  replica.position += u64(words) * replica.stride;
  if (own.is_alive()) replica.clock = Leaps::next_stop(replica.clock, own.epoch().ends);
  replica.left -= plan.step_cost;
}

// It returns whether this call has anything to do for the replica.
template <class Team>
HH_STEP bool resume(const LeapSlot<Team>& own) {
  if (own.replica.is_fresh != 0) return true;
  if (own.replica.left <= 0 || own.replica.sample > own.plan.samples) return false;
  own.population.enrol(own.plan, own.replica);
  return true;
}

HH_STEP Replica& record_of(const Batch& batch, i64 slot) {
  return whole<Replica>(batch.buffers[kReplicas])[slot];
}

// Every thread has read the record by now, as a census ends with a barrier.
template <class Team>
HH_STEP void keep_record(const LeapSlot<Team>& own) {
  if (own.team.rank == 0) record_of(own.batch, own.slot) = own.replica;
}

// All that one call does for one replica.
template <class P, class Team>
HH_STEP void run_leaps(const Batch& batch, i64 slot, Team team) {
  Replica replica = record_of(batch, slot);
  const LeapSlot<Team> own = open_leap_slot(batch, slot, replica, team);
  if (!resume(own)) return;
  while (own.settle()) {
    run_passes<P>(batch, slot, replica, team);
    finish_step(own);
  }
  own.population.take_census();
  keep_record(own);
}

#if defined(WP_TILE_SYNC)

HH_STEP Block block_of(const Batch& batch, i32 thread, i32 threads) {
  return {{thread % threads, threads}, &room_of(batch, thread / threads).sums().any};
}

// A block for each replica.
HH_STEP void run_block(const Batch& batch, i32 thread, i32 threads) {
  run_leaps<One>(batch, thread / threads, block_of(batch, thread, threads));
}

// For a replica that is spread over the card, one block does all that comes between its steps.
HH_STEP void run_between_steps(const Batch& batch, i32 thread, i32 threads, bool is_first) {
  const i64 slot = thread / threads;
  Replica replica = record_of(batch, slot);
  const Block team = block_of(batch, thread, threads);
  const LeapSlot<Block> own = open_leap_slot(batch, slot, replica, team);
  if (is_first ? !resume(own) : replica.is_leaping == 0) return;
  if (!is_first) finish_step(own);
  replica.is_leaping = i64{own.settle()};
  if (replica.is_leaping == 0) own.population.take_census();
  team.sync();
  keep_record(own);
}

HH_STEP void run_one_pass(const Batch& batch, i32 thread, i32 threads, i32 pass) {
  const i64 slot = thread / threads;
  const Replica& replica = record_of(batch, slot);
  if (replica.is_leaping != 0)
    run_passes<One>(batch, slot, replica, Spread{{thread % threads, threads}, pass});
}

// A stage is a pass, or one of these.
inline constexpr i32 kBeforeAnyStep = -2;
inline constexpr i32 kAfterAStep = -1;

HH_STEP void run_stage(const Batch& batch, i32 thread, i32 threads, i32 stage) {
  if (stage == kBeforeAnyStep || stage == kAfterAStep) {
    run_between_steps(batch, thread, threads, stage == kBeforeAnyStep);
  } else {
    run_one_pass(batch, thread, threads, stage);
  }
}

#endif

}  // namespace
}  // namespace hh
#endif
