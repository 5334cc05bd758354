// Households with places, and a list of each case's home, as in case_list.py.
#ifndef HHJAX_CASE_LIST_H
#define HHJAX_CASE_LIST_H

#include "census.h"
#include "rounds.h"
#include "steps.h"

namespace hh {
namespace {

template <class P, class C, class Home>
struct CaseList {
  using Count = C;
  using Int = typename P::Int;
  typename P::template Rows<Count> counts;
  typename P::template Rows<Count> household_sizes;
  typename P::template Rows<Home> homes;

  HH_STEP void load(int lane, const Batch& batch, i64 slot) {
    P::aim(counts, lane, batch.buffers[kCounts], slot);
    P::aim(household_sizes, lane, batch.buffers[kSizes], slot);
    P::aim(homes, lane, batch.buffers[kList], slot);
  }
  HH_STEP void unload(int /*lane*/, const Batch& /*batch*/, i64 /*slot*/) const {}
  HH_STEP void borrow(void* /*scratch*/) const {}

  static HH_STEP void offer(const Sizes<P>& sizes, Moving<P>& now, Offer<P>& next) {
    offer_thinned(sizes, now, next);
  }

  // It returns the number of actors.
  HH_STEP Int move(const Sizes<P>& sizes, Moving<P>& now, const Offer<P>& offered) const {
    Actor<P> actor = pick_actor(sizes, now, offered);
    Int member = actor.member;
    const Int last = P::gather(homes, now.infected + P::mask(now.infected > 0));
    const Int home = P::gather(homes, actor.person);
    const Int offset = actor.offset & ~actor.is_import;
    Int target = P::all(0);
    if (sizes.links == kGraph) {
      target = P::gather(sizes.targets, (home * (now.neighbours + 1)) + offset);
      const Int is_missing = target >> 31;
      member = P::pick(is_missing, P::all(kNothing), member);
      target &= ~is_missing;
    } else {
      target = find_target(sizes, home, offset);
    }
    if (sizes.is_open) target = P::pick(actor.is_import, actor.offset, target);
    auto cell = P::locate(counts, target);
    const Int count = P::gather(counts, cell);
    if (sizes.has_sizes) {
      const Int exists = P::mask(member < P::gather(household_sizes, target));
      member = P::pick(exists, member, P::all(kNothing));
    }
    const Int change = decide<P>(member, count);
    const Int recovers = P::mask(member == kRecovery);
    P::scatter(counts, cell, count + change);
    P::scatter(homes, P::pick(recovers, actor.person, now.infected),
               P::pick(recovers, last, target));
    tally(now, count, change);
    return count_actors(sizes, now);
  }

  // The rest is for one replica, between its attempts.

  HH_STEP void take_census() const {}
  HH_STEP i64 kind_of(const Plan& /*plan*/, i64 unit) const { return household_sizes[unit]; }
  HH_STEP i64 actors(const Replica& replica) const { return replica.infected; }

  HH_STEP void enrol(const Plan& plan, Replica& replica) const {
    // To write a household's full size, and keep only its count, saves a branch on the count.
    const bool is_small = plan.n <= 4 && plan.people == plan.n * plan.m;
    i64 listed = 0;
    for (i64 home = 0; home < counts.size; ++home) {
      const i64 count = counts[home];
      for (i64 k = 0; k < (is_small ? plan.n : count); ++k) homes[listed + k] = Home(home);
      listed += count;
    }
    add_up(replica, counts);
  }

  HH_STEP i64 size_of(const Plan& plan, i64 home) const {
    return household_sizes.size > 0 ? i64{household_sizes[home]} : plan.n;
  }

  HH_STEP Costs treat(const Plan& plan, Replica& replica, const Treatment& treatment) const {
    if (treatment.round.then_household == 0) return treat_list(plan, replica, treatment);
    Costs costs{};
    NextWords next{0, replica.infected};
    for (i64 home = 0; home < counts.size; ++home) {
      const auto size = [&](i64 /*type*/) HH_INLINE { return size_of(plan, home); };
      treatment.treat_household(home, counts.part(home, 1), size, next, costs);
    }
    enrol(plan, replica);
    return costs;
  }

  HH_STEP i64 uninfected_reached(const Plan& plan, i64 cases, const Treatment& treatment) const {
    if (treatment.round.by_household == 0)
      return treatment.reached_among(cases, plan.people - cases);
    i64 reached = 0;
    for (i64 home = 0; home < counts.size; ++home)
      reached += i64{treatment.reaches_household(home)} * (size_of(plan, home) - counts[home]);
    return reached;
  }

  // The cases take their words in the order of the list.
  HH_STEP Costs treat_list(const Plan& plan, Replica& replica, const Treatment treatment) const {
    const i64 cases = replica.infected;
    Costs costs{};
    treatment.treat_uninfected(cases, uninfected_reached(plan, cases, treatment), costs);
    i64 kept = 0;
    i64 squares = replica.squares;
    for (i64 person = 0; person < cases; ++person) {
      const Home home = homes[person];
      const i32 count = counts[home];
      const i32 cured = treatment.treat_person({person, home, 0, true, true}, false, costs);
      counts[home] = Count(count - cured);
      homes[kept] = home;
      kept += 1 - cured;
      squares -= i64{cured} * ((2 * count) - 1);
    }
    replica.infected = kept;
    replica.squares = squares;
    return costs;
  }
};

}  // namespace
}  // namespace hh
#endif
