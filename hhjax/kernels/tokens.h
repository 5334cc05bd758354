// Uneven rates: each unit holds tokens in proportion to its rate, as in tokens.py.
#ifndef HHJAX_TOKENS_H
#define HHJAX_TOKENS_H

#include "census.h"
#include "rounds.h"
#include "steps.h"

namespace hh {
namespace {

inline constexpr i32 kWritten = 2;     // tokens that every move writes past the list's end
inline constexpr i32 kCountBits = 10;  // a cell has its tokens above these
inline constexpr i32 kCount = (1 << kCountBits) - 1;

// The first half of a site. Rates are those of one case, with a token's at 1 << scale.
template <class P>
struct Unit {
  using Int = typename P::Int;
  Int steady;
  Int pair;
  Int recovery;
  Int size;
  Int bound;
  Int scale;
  Int type;

  HH_STEP explicit Unit(const Quad<Int>& site)
      : steady(site.a),
        pair(site.b),
        recovery(site.c),
        size(site.d & kCount),
        bound((site.d >> 10) & kCount),
        scale((site.d >> 20) & 31),
        type(site.d >> 25) {}

  HH_STEP Int tokens_needed(Int count) const {
    return (((count * (steady + (pair * (size - count)))) - 1) >> scale) + 1;
  }
};

// The second half of a site.
template <class P>
struct Reach {
  using Int = typename P::Int;
  Int away;
  Int start;
  Int span;
  Int first;

  HH_STEP explicit Reach(const Quad<Int>& site)
      : away(site.a), start(site.b), span(site.c), first(site.d) {}
};

// An entry of a graph's alias table (engines/alias.py).
template <class P>
struct Link {
  using Int = typename P::Int;
  Int keep;
  Int target;
  Int alias;

  HH_STEP explicit Link(const Quad<Int>& entry) : keep(entry.a), target(entry.b), alias(entry.c) {}
};

// What an attempt does. Each is a mask.
template <class P>
struct Process {
  using Int = typename P::Int;
  Int past_recovery;
  Int is_contact;  // with another unit
  Int is_away;     // with another household
  Int is_void;
};

template <class P>
HH_STEP Process<P> pick_process(const Sizes<P>& sizes, const Moving<P>& now,
                                const Offer<P>& offered, const Unit<P>& own, const Reach<P>& reach,
                                typename P::Int cell) {
  using Int = typename P::Int;
  const Int count = cell & kCount;
  const Int point = P::below(offered.what, (cell >> kCountBits) << own.scale);
  const Int pairs = count * own.pair * (own.size - count);
  const Int recoveries = count * own.recovery;
  const Int total = pairs + (count * own.steady);
  const Int past_recovery = P::mask(point >= recoveries);
  const Int past_cross = P::mask(point >= total - (count * reach.away));
  Int is_void = P::mask(point >= total);
  const Int is_contact = P::mask(point >= recoveries + pairs) & ~is_void;
  const Int is_away = past_cross & ~is_void;
  if (sizes.is_driven) {
    const Int at_home = P::pick(past_recovery, now.stays_home, now.recovers);
    is_void |= exceeds<P>(offered.thinning, P::pick(past_cross, now.goes_out, at_home));
  }
  return {past_recovery, is_contact, is_away, is_void};
}

// The picked token leaves the list if `drops`, when `gain` is -1. Otherwise so many join it.
template <class P, class List>
HH_STEP void relist(const List& list, Moving<P>& now, typename P::Int unit, typename P::Int token,
                    typename P::Int drops, typename P::Int gain) {
  const auto last = P::gather(list, now.tokens + P::mask(now.tokens > 0));
  P::scatter(list, P::pick(drops, token, now.tokens + 1), P::pick(drops, last, unit));
  P::scatter(list, now.tokens, unit);
  for (i32 i = kWritten; P::any(P::mask(gain > i)); ++i)
    P::scatter(list, now.tokens + (P::mask(gain > i) & i), unit);
  now.tokens += gain;
}

template <class P>
struct Tokens {
  using Count = u16;
  using Int = typename P::Int;
  using Half = typename P::Half;
  Span<u16> counts;
  Span<const Quad<i32>> links;
  typename P::template Rows<i32> cells;
  typename P::template Rows<i32> list;
  typename P::template Rows<const Quad<i32>> sites;
  typename P::template Rows<const i32> owners;
  typename P::template Rows<const i32> choices;

  HH_STEP void load(int lane, const Batch& batch, i64 slot) {
    const Buffer* buffers = batch.buffers;
    const i64 point = rates_of(batch, slot).point;
    counts = row<u16>(buffers[kCounts], slot);
    links = whole<const Quad<i32>>(buffers[kLinks]);
    P::aim(cells, lane, buffers[kHeld], slot);
    P::aim(list, lane, buffers[kList], slot);
    P::aim(sites, lane, buffers[kSites], plan_of(batch).is_arranged != 0 ? slot : point);
    P::aim(owners, lane, buffers[kOwners], slot);
    P::aim(choices, lane, buffers[kChoices], point);
  }
  HH_STEP void unload(int /*lane*/, const Batch& /*batch*/, i64 /*slot*/) const {}
  HH_STEP void borrow(void* /*scratch*/) const {}

  static HH_STEP void offer(const Sizes<P>& sizes, Moving<P>& now, Offer<P>& next) {
    Draw<P> drawn = draw(now);
    next.who = drawn.who;
    next.where = drawn.where;
    next.what = drawn.what;
    next.whom = next_half(drawn.where, drawn.what);
    next.which = next_half(drawn.what, next.whom);
    next.alone = pause<P>(drawn.when, now.slowness);
    if (sizes.is_driven) next.thinning = next_half(next.whom, next.which);
  }

  HH_STEP Int pick_household(const Sizes<P>& sizes, const Moving<P>& now, Int size,
                             const Reach<P>& reach, Half where) const {
    const Int choice = reach.start + P::below(where, reach.span);
    if (sizes.has_even_links) return P::gather(sizes.targets, choice);
    if (sizes.links == kGraph) {
      Link<P> link(P::gather(links, choice));
      return P::pick(exceeds<P>(where * Half(reach.span), link.keep), link.alias, link.target);
    }
    if (sizes.links == kStencil)
      return find_target(sizes, reach.first, P::gather(sizes.offsets, now.first_offset + choice));
    const Int own = sizes.types > 1 ? sizes.n : size;
    const Int person = choice + (P::mask(choice >= reach.first) & own);
    return P::gather(owners, wrap<P>(person + (P::mask(person < 0) & sizes.people), sizes.people));
  }

  HH_STEP Int pick_type(i32 types, Int channel, Int source, Half which) const {
    const Int first = ((channel * types) + source) * types;
    Int type = P::all(0);
    for (i32 i = 0; i + 1 < types; ++i) type -= exceeds<P>(which, P::gather(choices, first + i));
    return type;
  }

  // The picked token goes if it may and is spare, and any that are lacking join the list.
  HH_STEP void settle_tokens(Moving<P>& now, Int unit, Int cell, Int needed, Int token,
                             Int may_drop) const {
    const Int surplus = (cell >> kCountBits) - needed;
    const Int drops = P::guessed(may_drop & P::mask(surplus > 0));
    Int gain = drops - (surplus & P::guessed(P::mask(surplus < 0)));
    if constexpr (P::kWidth == 1) gain = P::pick(P::guessed(P::mask(gain == 1)), 1, gain);
    P::scatter(cells, unit, cell + (gain * (1 << kCountBits)));
    relist<P>(list, now, unit, token, drops, gain);
  }

  // It returns the number of actors.
  HH_STEP Int move(const Sizes<P>& sizes, Moving<P>& now, const Offer<P>& offered) const {
    const Int picked = P::below(offered.who, now.tokens + now.import_sources);
    const Int is_import = P::mask(picked >= now.tokens);
    const Int token = picked & ~is_import;
    const Int source = P::gather(list, token);
    Unit<P> own(P::gather(sites, source + source));
    Reach<P> reach(P::gather(sites, source + source + 1));
    const Int own_cell = P::gather(cells, source);

    Process<P> process = pick_process(sizes, now, offered, own, reach, own_cell);
    process.is_contact = P::guessed(process.is_contact);
    Int household = source;
    if (P::kWidth > 1 || P::any(process.is_contact))
      household = pick_household(sizes, now, own.size, reach, offered.where);
    Int bound = own.bound;
    if (sizes.is_open) {
      const Int entered = P::gather(owners, P::below(offered.where, sizes.people));
      household = P::pick(is_import, entered, household);
      bound &= ~is_import;
      process.is_void = P::pick(is_import, exceeds<P>(offered.what, now.admits), process.is_void);
      process.is_away |= is_import;
      process.is_contact |= is_import;
      process.past_recovery |= is_import;
    }
    if (sizes.types > 1) {
      const Int first = P::pick(process.is_away, household * sizes.types, source - own.type);
      const Int channel = -process.is_away - is_import;
      household = first + pick_type(sizes.types, channel, own.type, offered.which);
    }

    const Int target = P::pick(process.is_contact, household, source);
    const Int cell = P::gather(cells, target);
    const Int count = cell & kCount;
    Unit<P> reached(P::gather(sites, target + target));
    const Int places = P::pick(P::mask(bound > reached.size), bound, reached.size);
    Int member = P::pick(process.is_contact, P::below(offered.whom, places), own_cell & kCount);
    member |= ~process.past_recovery;  // all bits set is kRecovery
    const Int change = decide<P>(member, count) & ~process.is_void & P::mask(member < reached.size);
    const Int needed = reached.tokens_needed(count + change);
    settle_tokens(now, target, cell + change, needed, token, ~process.is_contact);
    tally(now, count, change);
    return (now.tokens + now.import_sources) & P::mask(now.infected + now.import_sources > 0);
  }

  // The rest is for one replica, between its attempts.

  HH_STEP void take_census() const {
    for (i64 unit = 0; unit < counts.size; ++unit) counts[unit] = u16(cells[unit] & kCount);
  }
  HH_STEP i64 kind_of(const Plan& plan, i64 unit) const {
    const Unit<One> found(sites[2 * unit]);
    return plan.types > 1 ? found.type : found.size;
  }
  HH_STEP i64 actors(const Replica& replica) const { return replica.tokens; }

  HH_STEP void enrol(const Plan& /*plan*/, Replica& replica) const {
    i64 listed = 0;
    for (i64 unit = 0; unit < counts.size; ++unit) {
      const i32 needed = Unit<One>(sites[2 * unit]).tokens_needed(counts[unit]);
      for (i64 i = 0; i < kWritten; ++i) list[listed + i] = i32(unit);
      for (i64 i = kWritten; i < needed; ++i) list[listed + i] = i32(unit);
      cells[unit] = (needed << kCountBits) + counts[unit];
      listed += needed;
    }
    replica.tokens = listed;
    add_up(replica, counts);
  }

  HH_STEP Costs treat(const Plan& plan, Replica& replica, const Treatment treatment) const {
    take_census();
    Costs costs{};
    NextWords next{0, replica.infected};
    for (i64 household = 0; household < plan.m; ++household) {
      const auto size = [&](i64 type) HH_INLINE {
        return Unit<One>(sites[2 * ((household * plan.types) + type)]).size;
      };
      treatment.treat_household(household, counts.part(household, plan.types), size, next, costs);
    }
    enrol(plan, replica);
    return costs;
  }
};

}  // namespace
}  // namespace hh
#endif
