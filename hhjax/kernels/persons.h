// People who are followed one by one, as in persons.py.
#ifndef HHJAX_PERSONS_H
#define HHJAX_PERSONS_H

#include "slot.h"
#include "tokens.h"

namespace hh {
namespace {

inline constexpr i32 kNeededShift = 16;
inline constexpr i32 kLow = (1 << kNeededShift) - 1;
inline constexpr i32 kOneBits = 0x3f800000;  // of the float 1

// Rates stay as the bits of their floats, which are in the same order.
template <class P>
struct Person {
  using Int = typename P::Int;
  Int recovery;
  Int at_home;
  Int household;
  Int rank;
  Int size;
  Int group;

  HH_STEP explicit Person(const Quad<Int>& entry)
      : recovery(entry.a),
        at_home(entry.b),
        household(entry.c),
        rank(entry.d & kCount),
        size((entry.d >> 10) & kCount),
        group(entry.d >> 20) {}

  HH_STEP typename P::Real total_rate(Int away) const {
    return P::from_bits(at_home) + P::from_bits(away);
  }
};

template <class P>
struct Surrounding {
  using Int = typename P::Int;
  Int away;
  Int start;
  Int span;
  Int bound;

  HH_STEP explicit Surrounding(const Quad<Int>& site)
      : away(site.a), start(site.b), span(site.c), bound(site.d) {}
};

struct Scales {
  float token_rate;
  float slowness;
  float exposure;
  i32 slots;

  HH_STEP explicit Scales(const Quad<i32>& site)
      : token_rate(One::from_bits(site.a)),
        slowness(One::from_bits(site.b)),
        exposure(One::from_bits(site.c)),
        slots(site.d) {}
};

// One slot of a household.
template <class P>
struct Share {
  using Int = typename P::Int;
  Int first;
  Int size;
  Int weight;

  HH_STEP explicit Share(const Quad<Int>& slot) : first(slot.a), size(slot.b), weight(slot.c) {}
};

template <class P>
struct Persons {
  using Count = u16;
  using Int = typename P::Int;
  using Half = typename P::Half;
  Span<u16> counts;
  Span<const i32> places;
  typename P::template Rows<i32> cells;
  typename P::template Rows<i32> list;
  typename P::template Rows<const Quad<i32>> persons;
  typename P::template Rows<const Quad<i32>> sites;
  typename P::template Rows<const Quad<i32>> slots;
  typename P::template Rows<const i32> choices;
  typename P::Real token_rate;  // for each of 2^31 values of a draw
  Int slot_count;

  HH_STEP void load(int lane, const Batch& batch, i64 slot) {
    const Buffer* buffers = batch.buffers;
    const Plan& plan = plan_of(batch);
    const i64 point = rates_of(batch, slot).point;
    const i64 own = plan.is_arranged != 0 ? slot : point;
    counts = row<u16>(buffers[kCounts], slot);
    places = row<const i32>(buffers[kPlaces], slot);
    P::aim(cells, lane, buffers[kHeld], slot);
    P::aim(list, lane, buffers[kList], slot);
    P::aim(persons, lane, buffers[kPersons], point);
    P::aim(sites, lane, buffers[kSites], own);
    P::aim(slots, lane, buffers[kSlots], own);
    P::aim(choices, lane, buffers[kChoices], point);
    const Scales found(row<const Quad<i32>>(buffers[kSites], own)[plan.m + 1]);
    P::put(token_rate, lane, found.token_rate * 0x1p-31F);
    P::put(slot_count, lane, found.slots);
  }
  HH_STEP void unload(int /*lane*/, const Batch& /*batch*/, i64 /*slot*/) const {}
  HH_STEP void borrow(void* /*scratch*/) const {}

  static HH_STEP void offer(const Sizes<P>& sizes, Moving<P>& now, Offer<P>& next) {
    Tokens<P>::offer(sizes, now, next);
  }

  HH_STEP Int pick_slot(const Sizes<P>& sizes, const Moving<P>& now, const Surrounding<P>& around,
                        Half where, Int is_import) const {
    const Int choice = P::below(where, around.span);
    const Int slot = around.start + choice;
    if (sizes.links == kWindow) return wrap<P>(slot, slot_count);
    if (sizes.links != kStencil) return slot;
    const Int offset = P::gather(sizes.offsets, now.first_offset + (choice & ~is_import));
    return P::pick(is_import, slot, find_target(sizes, around.start, offset));
  }

  HH_STEP Int pick_person(Int first, Int size, Half whom) const {
    const Int column = first + P::below(whom, size);
    Link<P> entry(P::gather(persons, column + column + 1));
    return P::pick(exceeds<P>(whom * Half(size), entry.keep), entry.alias, entry.target);
  }

  HH_STEP Int refuses_pair(i32 types, const Person<P>& source, Int target, Int is_away,
                           const Offer<P>& offered) const {
    Person<P> reached(P::gather(persons, target + target));
    const Int pair = ((((is_away & 1) * types) + source.group) * types) + reached.group;
    const Half half = next_half(offered.which, next_half(offered.whom, offered.which));
    return exceeds<P>(half, P::gather(choices, pair));
  }

  static HH_STEP Half housemate_dose(const Offer<P>& offered, i32 member) {
    return next_half(offered.which, offered.whom + (u32(member + 1) * 0x9E3779B9U));
  }

  // Those who are cured keep their tokens until these are picked.
  HH_STEP void dose_household(Moving<P>& now, const Offer<P>& offered, Int first, Int size) const {
    for (i32 member = 0; P::any(P::mask(size > member)); ++member) {
      const Int exists = P::mask(size > member);
      const auto at = P::locate(cells, first + (exists & member));
      const Int cell = P::gather(cells, at);
      const Int fails = exceeds<P>(housemate_dose(offered, member), now.household_efficacy);
      const Int is_cleared = cell & exists & ~fails & 1;
      P::scatter(cells, at, cell - is_cleared);
      now.infected -= is_cleared;
      now.events += is_cleared;
    }
    now.doses += size;
  }

  // It returns the number of actors.
  HH_STEP Int move(const Sizes<P>& sizes, Moving<P>& now, const Offer<P>& offered) const {
    const Int picked = P::below(offered.who, now.tokens + now.import_sources);
    const Int is_import = sizes.is_open ? P::mask(picked >= now.tokens) : P::all(0);
    const Int token = picked & ~is_import;
    const Int source = P::gather(list, token);
    const Int own_cell = P::gather(cells, source);
    Person<P> own(P::gather(persons, source + source));
    Surrounding<P> around(P::gather(sites, P::pick(is_import, sizes.m, own.household)));
    const Int own_first = source - own.rank;

    const auto capacity = P::real(own_cell >> kNeededShift) * token_rate;
    const Int point = P::bits(P::real(Int(offered.what >> 1U)) * capacity);
    const Int acts = -(own_cell & 1) & ~is_import;
    const Int is_spare = ~(acts | is_import);
    const Int past_recovery = P::mask(point >= own.recovery);
    Int is_away = P::mask(point >= own.at_home);
    Int is_void = P::mask(point >= P::bits(own.total_rate(around.away)));
    Int is_cured = P::all(0);
    Int is_together = P::all(0);
    if (sizes.is_driven) {
      const Int at_home = P::pick(past_recovery, now.stays_home, now.recovers);
      is_void |= exceeds<P>(offered.thinning, P::pick(is_away, now.goes_out, at_home));
    }
    if (sizes.detects) {
      const Int is_search = ~exceeds<P>(offered.thinning, now.found);
      const Int is_found = acts & is_search & P::mask(point < kOneBits);
      is_void |= is_search;
      is_together = is_found & exceeds<P>(offered.thinning, now.found_alone);
      is_cured = is_found & ~is_together & exceeds<P>(offered.thinning, now.dose_fails);
      now.doses -= is_found & ~is_together;
    }
    const Int recovers = is_cured | (acts & ~is_void & ~past_recovery);
    Int is_contact = acts & ~is_void & past_recovery;
    if (sizes.is_open) is_contact |= is_import & ~exceeds<P>(offered.what, now.admits);
    is_away |= is_import;

    Share<P> share(P::gather(slots, pick_slot(sizes, now, around, offered.where, is_import)));
    const Int is_own = P::mask(share.first == own_first) & ~is_import;
    const Int is_refused = P::mask(P::below(offered.which, around.bound) >= share.weight) | is_own;
    is_contact &= ~(is_away & is_refused);
    const Int first = P::pick(is_away, share.first, own_first);
    const Int person = pick_person(first, P::pick(is_away, share.size, own.size), offered.whom);
    if (sizes.member_types > 0)
      is_contact &= is_import | ~refuses_pair(sizes.member_types, own, person, is_away, offered);

    const Int target = P::pick(is_contact, person, source);
    const auto at = P::locate(cells, target);
    const Int cell = P::gather(cells, at);
    const Int infects = is_contact & ((cell & 1) - 1);
    const Int drops = is_spare | recovers;
    const Int gain = (infects & ((cell & kLow) >> 1)) + drops;
    P::scatter(cells, at, P::pick(infects, (cell & ~kLow) | 1, cell + recovers + (drops & 2)));
    relist<P>(list, now, target, token, drops, gain);
    now.infected += recovers - infects;
    now.events -= recovers | infects;
    if (sizes.detects && P::any(is_together))
      dose_household(now, offered, own_first, own.size & is_together);
    return (now.tokens + now.import_sources) & P::mask(now.infected + now.import_sources > 0);
  }

  // The rest is for one replica, between its attempts.

  HH_STEP Person<One> person_at(i64 person) const { return Person<One>(persons[2 * person]); }
  HH_STEP Scales scales() const { return Scales(sites[sites.size - 1]); }
  HH_STEP i64 actors(const Replica& replica) const { return replica.tokens; }

  HH_STEP Odds own_odds(const Plan& plan, Odds odds) const {
    const double imports = odds.importation * double{scales().exposure};
    const i64 whole = i64(imports);
    const i64 sources = whole + i64{double(whole) < imports};
    odds.slowness = double{float(odds.slowness) * scales().slowness};
    odds.import_sources = sources > plan.is_open ? sources : plan.is_open;
    odds.admits = i64(imports / double(sources > 1 ? sources : 1) * 0x1p31) - 1;
    return odds;
  }

  HH_STEP void take_census() const {
    for (i64 place = 0; place < places.size; ++place) counts[place] = 0;
    for (i64 person = 0; person < cells.size; ++person) {
      const u16 is_infected = u16(cells[person] & 1);
      counts[places.size + person] = is_infected;
      counts[places[person_at(person).household]] += is_infected;
    }
  }

  // It returns the sum over households of their count squared.
  HH_STEP i64 add_to_kinds(Span<double> totals) const {
    i64 squares = 0;
    i32 together = 0;
    for (i64 person = 0; person < cells.size; ++person) {
      const Person<One> own = person_at(person);
      const i32 is_infected = cells[person] & 1;
      together &= One::mask(own.rank > 0);
      squares += i64{is_infected} * ((2 * together) + 1);
      together += is_infected;
      totals[own.group] += is_infected;
    }
    return squares;
  }

  HH_STEP void enrol(const Plan& plan, Replica& replica) const {
    const float slowness = scales().slowness;
    i64 listed = 0;
    i64 infected = 0;
    for (i64 person = 0; person < cells.size; ++person) {
      const Person<One> own = person_at(person);
      const Surrounding<One> around(sites[own.household]);
      const i32 needed = i32(own.total_rate(around.away) * slowness) + 1;
      const i32 is_infected = i32{counts[plan.m + person] > 0};
      const i32 held = needed * is_infected;
      for (i64 i = 0; i < kWritten; ++i) list[listed + i] = i32(person);
      for (i64 i = kWritten; i < held; ++i) list[listed + i] = i32(person);
      cells[person] = (needed << kNeededShift) | ((needed - held) << 1) | is_infected;
      listed += held;
      infected += is_infected;
    }
    replica.tokens = listed;
    replica.infected = infected;
  }

  // Those who are cured keep their tokens, as after a dose for a housemate.
  HH_STEP Costs treat(const Plan& /*plan*/, Replica& replica, const Treatment treatment) const {
    const u64 seed = mix(treatment.stride);
    const i32 never = i32(treatment.round.never);
    const auto participant = [&](i64 person) HH_INLINE {
      const Person<One> own = person_at(person);
      const bool is_willing =
          never < 0 || exceeds<One>(One::high(branch(seed, person)), never) != 0;
      return Participant{person, own.household, own.group & 63, (cells[person] & 1) != 0,
                         is_willing};
    };
    Costs costs{};
    i64 cured = 0;
    i32 positives = 0;
    for (i64 person = 0; person < cells.size; ++person) {
      const Person<One> own = person_at(person);
      if (treatment.round.then_household != 0 && own.rank == 0) {
        positives = 0;
        for (i64 member = 0; member < own.size; ++member)
          positives += i32{treatment.visit(participant(person + member)).is_positive};
      }
      const i32 is_cured = treatment.treat_person(participant(person), positives > 0, costs);
      cells[person] -= is_cured;
      cured += is_cured;
    }
    replica.infected -= cured;
    return costs;
  }
};

template <>
inline constexpr bool kFollowsPeople<Persons<One>> = true;

}  // namespace
}  // namespace hh
#endif
