// The steps of an exact attempt. steps.py has the same steps under the same names, and explains
// them. Those that take a pack `P` run on one lane or on a vector of lanes. Their local structures
// are not const, since GCC would then keep them in memory.
#ifndef HHJAX_STEPS_H
#define HHJAX_STEPS_H

#include "streams.h"

namespace hh {
namespace {

inline constexpr i32 kRecovery = -1;  // in place of a member
inline constexpr i32 kNothing = -2;

// The plan in the form that the hot steps use.
template <class P>
struct Sizes {
  using Int = typename P::Int;
  Int n;
  Int m;
  Int people;
  Int side;
  Int reciprocal;
  i32 types;
  i32 member_types;
  i32 shift;
  i32 links;
  bool is_open;
  bool is_driven;     // so that an attempt may be void
  bool has_outcomes;  // so that the burden is counted
  bool detects;
  bool has_sizes;
  bool has_even_links;
  Span<const i32> offsets;
  Span<const i32> targets;  // of a graph whose links have one weight

  HH_STEP void set(const Batch& batch, const Plan& plan) {
    n = P::all(plan.n);
    m = P::all(plan.m);
    people = P::all(plan.people);
    side = P::all(plan.side);
    reciprocal = P::all(plan.reciprocal);
    types = i32(plan.types);
    member_types = i32(plan.member_types);
    shift = i32(plan.shift);
    links = i32(plan.links);
    is_open = plan.is_open != 0;
    is_driven = plan.is_driven != 0;
    has_outcomes = is_driven;
    detects = is_driven;
    has_sizes = batch.buffers[kSizes].width > 0;
    has_even_links = batch.buffers[kTargets].width > 0;
    targets = whole<const i32>(batch.buffers[kTargets]);
    offsets = whole<const i32>(batch.buffers[kOffsets]);
  }
};

// The numbers of the replicas that are moving.
template <class P>
struct Moving {
  using Int = typename P::Int;
  typename P::Word position;
  typename P::Word stride;
  typename P::Time clock;
  typename P::Time until;
  typename P::Time burden;
  typename P::Real slowness;
  Int infected;
  Int moments;  // the sum of each change times its count, since they were loaded
  Int events;   // since they were loaded
  Int doses;    // since they were loaded
  Int tokens;
  Int dose_fails;
  Int found_alone;
  Int found;
  Int recovers;
  Int stays_home;
  Int goes_out;
  Int household_efficacy;
  Int neighbours;
  Int behind;
  Int first_offset;  // of its point's stencil
  Int import_sources;
  Int admits;
};

template <class P>
struct Draw {
  typename P::Half who;
  typename P::Half when;
  typename P::Half where;
  typename P::Half what;
};

template <class P>
struct Action {
  typename P::Int offset;  // from the actor's household to the target; for an import, the target
  typename P::Int member;
};

// The part of an attempt that does not depend on the state. Each population fills what it uses.
template <class P>
struct Offer {
  typename P::Half who;
  typename P::Half where;
  typename P::Half what;
  typename P::Half whom;
  typename P::Half which;
  typename P::Half thinning;
  typename P::Real alone;
  Action<P> own;
  Action<P> imported;
};

template <class P>
struct Actor {
  typename P::Int person;
  typename P::Int is_import;
  typename P::Int offset;
  typename P::Int member;
};

template <class P>
HH_STEP Draw<P> draw(Moving<P>& now) {
  auto word = next_word(now);
  const auto who = P::low(word);
  const auto when = P::high(word);
  const auto where = next_half(who, when);
  return {who, when, where, next_half(when, where)};
}

template <class P>
HH_STEP typename P::Int pick_member(const Draw<P>& drawn, typename P::Int members) {
  const auto spread = ((drawn.where + drawn.what) * 0x9E3779B9U) >> 10U;
  return typename P::Int((spread * typename P::Half(members)) >> 22U);
}

// From [0, 2 length) into [0, length).
template <class P>
HH_STEP typename P::Int wrap(typename P::Int index, typename P::Int length) {
  return typename P::Int(P::lesser(typename P::Half(index), typename P::Half(index - length)));
}

// The ticks that one actor alone would wait.
template <class P>
HH_STEP typename P::Real pause(typename P::Half when, typename P::Real slowness) {
  return exponential<P>(when) * slowness;
}

template <class P>
HH_STEP void choose_action(const Sizes<P>& sizes, const Moving<P>& now, const Draw<P>& drawn,
                           Action<P>& action) {
  const auto is_away = exceeds<P>(drawn.what, now.stays_home);
  const auto choice = P::below(drawn.where, now.neighbours);
  auto member = pick_member(drawn, sizes.n - 1 - is_away) + 1 + is_away;
  member |= ~exceeds<P>(drawn.what, now.recovers);  // all bits set is kRecovery
  if (sizes.is_driven)
    member = P::pick(exceeds<P>(drawn.what, now.goes_out), P::all(kNothing), member);
  if (sizes.detects)
    member = P::pick(exceeds<P>(drawn.what, now.dose_fails), member, P::all(kNothing));
  auto offset = choice + 1;
  if (sizes.links == kStencil) offset = P::gather(sizes.offsets, now.first_offset + choice);
  if (sizes.links == kWindow)
    offset = wrap<P>(choice + (sizes.m - 1 - now.behind), sizes.m - 1) + 1;
  action.offset = offset & is_away;
  action.member = member;
}

template <class P>
HH_STEP void choose_import(const Sizes<P>& sizes, const Moving<P>& now, const Draw<P>& drawn,
                           Action<P>& action) {
  action.offset = P::below(drawn.where, sizes.m);
  action.member =
      P::pick(exceeds<P>(drawn.what, now.admits), P::all(kNothing), pick_member(drawn, sizes.n));
}

template <class P>
HH_STEP void offer_thinned(const Sizes<P>& sizes, Moving<P>& now, Offer<P>& offer) {
  Draw<P> drawn = draw(now);
  offer.who = drawn.who;
  offer.what = drawn.what;
  offer.alone = pause<P>(drawn.when, now.slowness);
  choose_action(sizes, now, drawn, offer.own);
  if (sizes.is_open) choose_import(sizes, now, drawn, offer.imported);
}

// Under thinning, the cases and any sources of imports.
template <class P>
HH_STEP typename P::Int count_actors(const Sizes<P>& sizes, const Moving<P>& now) {
  return sizes.is_open ? now.infected + now.import_sources : now.infected;
}

// It counts the dose of a case that is found.
template <class P>
HH_STEP Actor<P> pick_actor(const Sizes<P>& sizes, Moving<P>& now, const Offer<P>& offer) {
  auto person = P::below(offer.who, count_actors(sizes, now));
  auto is_import = P::all(0);
  auto offset = offer.own.offset;
  auto member = offer.own.member;
  if (sizes.is_open) {
    is_import = P::mask(person >= now.infected);
    person &= ~is_import;
    offset = P::pick(is_import, offer.imported.offset, offset);
    member = P::pick(is_import, offer.imported.member, member);
  }
  if (sizes.detects) now.doses -= ~(exceeds<P>(offer.what, now.found) | is_import);
  return {person, is_import, offset, member};
}

template <class P>
HH_STEP typename P::Int find_target(const Sizes<P>& sizes, typename P::Int home,
                                    typename P::Int offset) {
  if (sizes.links != kStencil) return wrap<P>(home + offset, sizes.m);
  const auto row = P::below(typename P::Half(home), sizes.reciprocal) >> sizes.shift;
  const auto column = wrap<P>(home - (row * sizes.side) + (offset & 0xffff), sizes.side);
  return (wrap<P>(row + (offset >> 16), sizes.side) * sizes.side) + column;
}

// The change in the target's count: -1, 0 or 1.
template <class P>
HH_STEP typename P::Int decide(typename P::Int member, typename P::Int count) {
  return P::mask(member == kRecovery) - P::mask(member >= count);
}

template <class P>
HH_STEP void tally(Moving<P>& now, typename P::Int count, typename P::Int change) {
  now.infected += change;
  now.moments += change * count;
  now.events += change & 1;
}

template <class P>
HH_STEP typename P::Real wait(typename P::Real alone, typename P::Int actors) {
  return P::from_bits(P::bits(alone / P::real(actors)) & P::mask(actors > 0));
}

}  // namespace
}  // namespace hh
#endif
