// One replica between its moves: samples, restarts and treatments (ensemble/loop.py, history.py).
//
// Every thread of the team runs all of this, each on its own copy of the replica's record.
#ifndef HHJAX_SLOT_H
#define HHJAX_SLOT_H

#include "census.h"
#include "rounds.h"
#include "team.h"

namespace hh {
namespace {

inline constexpr double kNever = 1e300;  // a tick, below the infinite end of the last epoch

template <class Population>
inline constexpr bool kFollowsPeople = false;

// `Method` says when a replica moves next.
template <class Method, class Population, class Team = Alone>
struct Slot {
  using Count = typename Population::Count;
  const Batch& batch;
  const Plan& plan;
  const LaneRates& rates;
  Replica& replica;
  i64 slot;
  Population population;
  Team team;

  template <class T>
  HH_STEP Span<T> own(Name name) const {
    return row<T>(batch.buffers[name], slot);
  }
  HH_STEP bool has(Name name) const { return batch.buffers[name].width > 0; }
  HH_STEP const Epoch& epoch() const { return epoch_of(batch, rates, replica); }
  HH_STEP double part_ends() const { return double(replica.parts_passed + 1) * rates.part_ticks; }
  HH_STEP bool part_ends_first() const {
    return rates.part_ticks > 0 && part_ends() < epoch().ends;
  }
  HH_STEP double next_change() const { return part_ends_first() ? part_ends() : epoch().ends; }
  HH_STEP double stop() const { return own<const double>(kStops)[replica.sample] * rates.pace; }
  HH_STEP bool is_alive() const { return replica.infected > 0 || plan.is_open != 0; }

  // The tick up to which it may move with nothing else to do.
  HH_STEP double until() const {
    const double next = stop() < next_change() ? stop() : next_change();
    return has(kHistory) && replica.next_store < next ? replica.next_store : next;
  }

  // Work on a whole population counts against a call's attempts, which keeps the call bounded.
  HH_STEP void charge(i64 items) const { replica.left -= items / 8; }

  HH_STEP void copy(Span<Count> to, Span<Count> from) const {
    for (i64 i = team.rank; i < from.size; i += team.size) to[i] = from[i];
    team.sync();
    charge(from.size / 8);
  }
  HH_STEP void copy_census(Name name, i64 index) const {
    population.take_census();
    copy(own<Count>(name).part(index, population.counts.size), population.counts);
  }

  HH_STEP void start() const {
    population.enrol(plan, replica);
    Method::set_clock(*this, replica.clock);
  }

  HH_STEP i64 history_depth() const {
    return batch.buffers[kHistory].width / population.counts.size;
  }

  HH_STEP void store() const {
    copy_census(kHistory, replica.stored++ % history_depth());
    replica.next_store += replica.store_every;
  }

  // The rows that it reads were written in an earlier call, and no replica writes them in this one.
  HH_STEP void restart() const {
    const u64 word = next_word(replica);
    const i64 lender = slot - (slot % plan.pool) + One::below(One::high(word), i32(plan.pool));
    const i64 source = replica.source_first + One::below(One::low(word), i32(replica.source_count));
    const Span<Count> history = row<Count>(batch.buffers[kHistory], lender);
    ++replica.deaths;
    replica.restarts += i64{replica.clock > plan.burn_in * rates.pace};
    copy(population.counts, history.part(source % history_depth(), population.counts.size));
    charge(population.counts.size * 4);
    start();
  }

  HH_COLD void intervene() const {
    const Epoch& ending = epoch();
    if (ending.treat >= 0) {
      const i64 before = replica.infected;
      const Treatment treatment{replica.position, replica.stride, ending};
      const Costs costs = population.treat(plan, replica, treatment);
      replica.doses += double(costs.doses);
      replica.tests += double(costs.tests);
      replica.burden += double(before - replica.infected) * ending.ends;
      replica.position += u64(plan.people) * replica.stride;
      replica.balance += before - replica.infected;
      charge((4 * before) + population.counts.size);
    }
    ++replica.epoch;
    Method::set_clock(*this, ending.ends);
  }

  // The rounds that come after extinction still cost doses and tests.
  HH_STEP void finish_programme() const {
    const double extinction = replica.clock;
    while (epoch().ends < kNever) intervene();
    replica.clock = extinction;
  }

  HH_STEP void enter_next_part() const {
    const double now = part_ends();
    ++replica.parts_passed;
    Method::set_clock(*this, now);
  }

  HH_STEP void add_distances() const {
    const Span<const double> distances = whole<const double>(batch.buffers[kDistances]);
    population.take_census();
    charge(distances.size);
    double sum = 0;
    for (i64 unit = team.rank; unit < distances.size; unit += team.size) {
      if (population.counts[unit] != 0) sum += distances[unit] * population.counts[unit];
    }
    team.add(own<double>(kDistanceSums)[replica.sample], sum);
  }

  // It returns the sum over households of their count squared, which spans their types.
  HH_STEP i64 add_to_kinds() const {
    if constexpr (kFollowsPeople<Population>) {
      charge(2 * plan.people);
      return population.add_to_kinds(own<double>(kKindTotals));
    } else {
      return add_census_to_kinds();
    }
  }

  HH_STEP i64 add_census_to_kinds() const {
    const Span<double> totals = own<double>(kKindTotals);
    const Span<Count> counts = population.counts;
    population.take_census();
    charge(2 * counts.size);
    for (i64 unit = team.rank; unit < counts.size; unit += team.size)
      team.add(totals[population.kind_of(plan, unit)], double(counts[unit]));
    if (plan.types == 1) return replica.squares;
    i64 squares = 0;
    for (i64 household = team.rank; household < plan.m; household += team.size) {
      i64 together = 0;
      for (i64 type = 0; type < plan.types; ++type)
        together += counts[(household * plan.types) + type];
      squares += together * together;
    }
    return team.sum(squares);
  }

  HH_STEP void add_to_sums() const {
    if (replica.sample == plan.first) replica.origin = double(replica.infected);
    const double excess = double(replica.infected) - replica.origin;
    replica.total += excess;
    replica.total_squared += excess * excess;
    if (replica.sample < plan.middle) replica.total_early += excess;
    replica.household_squares += double(has(kKindTotals) ? add_to_kinds() : replica.squares);
  }

  // It returns false, and does nothing, if the buffer of censuses must be emptied first.
  HH_STEP bool observe() const {
    const i64 sample = replica.sample;
    if (sample >= plan.first && sample < plan.samples) {
      if (has(kCensuses)) {
        if (replica.waiting * population.counts.size == batch.buffers[kCensuses].width)
          return false;
        copy_census(kCensuses, replica.waiting++);
      }
      add_to_sums();
    }
    if (has(kInfected) && team.rank == 0) own<i32>(kInfected)[sample] = i32(replica.infected);
    if (has(kHouseholds)) copy_census(kHouseholds, sample);
    if (has(kDistanceSums)) add_distances();
    if (sample == plan.samples) population.take_census();  // a survivor ends with its counts true
    ++replica.sample;
    return true;
  }

  // Do all that falls before the next move, and say whether this call may make it.
  HH_COLD bool settle() const {
    if (replica.is_fresh != 0) {
      start();
      replica.balance = -replica.infected;
      replica.is_fresh = 0;
    }
    for (; replica.sample <= plan.samples; --replica.left) {
      if (has(kHistory) && replica.stored == replica.store_limit) return false;  // for its pool
      if (!is_alive() && has(kHistory)) restart();
      if (!is_alive()) finish_programme();
      if (!is_alive() || replica.left <= 0) return false;
      const bool changes = replica.clock > next_change() && next_change() <= stop();
      if (changes && part_ends_first()) {
        enter_next_part();
      } else if (changes) {
        intervene();
      } else if (has(kHistory) && replica.clock > replica.next_store) {
        store();
      } else if (replica.clock <= stop()) {
        return true;
      } else if (!observe()) {
        return false;
      }
    }
    return false;
  }
};

}  // namespace
}  // namespace hh
#endif
