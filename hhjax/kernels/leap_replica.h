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
  static HH_STEP i64 step_ending(double clock, const Epoch& epoch) {
    if (clock == epoch.head_ends) return epoch.head;
    return clock == epoch.ends ? epoch.tail : epoch.whole;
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
    return plan.types > 1 ? unit % plan.types : sizes[unit];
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
        const i32 count = counts[(i * plan.types) + type];
        room.counts(type)[i] = count;
        together += count;
      }
      if (first_states.size > 0) room.first_states()[i] = first_states[sizes[i]];
      infected += together;
      squares += together * together;
    }
    replica.infected = team.sum(infected);
    replica.squares = team.sum(squares);
  }

  HH_STEP Costs treat(const Plan& plan, Replica& replica, const Treatment& treatment) const {
    const auto cases = [&](i32 i) HH_INLINE {
      i32 together = 0;
      for (i64 type = 0; type < plan.types; ++type) together += room.counts(type)[i];
      return together;
    };
    const SumsBefore<One, Team> sums{room.running_sums(), i32(plan.m)};
    Team own = team;
    Costs of_cases{};
    sums.add(own, cases);
    team.sync();
    for (i32 i = team.rank; i < plan.m; i += team.size) {
      i64 person = sums.at(i);
      for (i64 type = 0; type < plan.types; ++type) {
        i32 kept = 0;
        for (i32 left = room.counts(type)[i]; left > 0; --left)
          kept += 1 - treatment.treat_person({person++, i, type, true, true}, false, of_cases);
        counts[(i * plan.types) + type] = u8(kept);
      }
    }
    enrol(plan, replica);
    return {};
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
                          whole<const i32>(buffers[kFirstStates]), room_of(batch, slot), team};
  return {batch, plan_of(batch), rates_of(batch, slot), replica, slot, homes, team};
}

template <class P, class Team>
HH_STEP void run_passes(const Batch& batch, i64 slot, const Replica& replica, Team team) {
  const LaneRates& rates = rates_of(batch, slot);
  const LeapRoom room = room_of(batch, slot);
  const Plan& plan = plan_of(batch);
  const i64 step = Leaps::step_ending(replica.clock, epoch_of(batch, rates, replica));
  if (plan.nodes == 1) {
    Leap<P, Team, true>{batch, plan, rates, room, team}.run(replica.position, replica.stride, step);
  } else {
    Leap<P, Team, false>{batch, plan, rates, room, team}.run(replica.position, replica.stride,
                                                             step);
  }
}

// From the sums that a step's passes left, to the replica's record.
template <class Team>
HH_STEP void finish_step(const LeapSlot<Team>& own) {
  const Plan& plan = own.plan;
  Replica& replica = own.replica;
  const i64 step = Leaps::step_ending(replica.clock, own.epoch());
  const auto weights = row<const double>(own.batch.buffers[kRecoveryWeights], own.rates.point)
                           .part(step, 2 * plan.types);
  own.team.sync();
  volatile Sums& sums = own.population.room.sums();
  double recovered = 0;
  replica.infected = 0;
  replica.squares = sums.squares;
  for (i64 type = 0; type < plan.types; ++type) {
    recovered += weights[type] * double(sums.before[type]);
    recovered += weights[plan.types + type] * double(sums.after[type]);
    replica.infected += sums.after[type];
  }
  own.team.sync();
  for (i64 type = 0; own.team.rank == 0 && type < plan.types; ++type) {
    sums.before[type] = 0;
    sums.after[type] = 0;
    sums.squares = 0;
  }
  replica.recoveries += recovered;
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
