// The model, for every compiled kernel. It needs no library, so that a GPU's compiler takes it too.
//
// The JAX modules beside it are the reference. They have the same steps under the same names, and
// they explain the methods. Steps that take a pack `P` run on one lane or on a vector of lanes.
// Their local structures are not const, since GCC would then keep them in memory.
#ifndef HHJAX_MODEL_H
#define HHJAX_MODEL_H

#include "scalar.h"

namespace hh {
namespace {

// ---- Random numbers (streams.py)

template <class Word>
HH_STEP Word mix(Word z) {
  z = (z ^ (z >> 30U)) * 0xBF58476D1CE4E5B9ULL;
  z = (z ^ (z >> 27U)) * 0x94D049BB133111EBULL;
  return z ^ (z >> 31U);
}

template <class Stream>
HH_STEP auto next_word(Stream& stream) -> decltype(mix(stream.position)) {
  stream.position = stream.position + stream.stride;
  return mix(stream.position);
}

template <class Half>
HH_STEP Half next_half(Half earlier, Half later) {
  Half x = (earlier + later) * 0x9E3779B1U;
  x = (x ^ (x >> 15U)) * 0x85EBCA77U;
  return x ^ (x >> 16U);
}

// A library's logarithm would differ between machines. This series is good to 3e-8.
template <class P>
HH_STEP typename P::Real exponential(typename P::Half half) {
  constexpr i32 kRootOfHalf = 0x3f3504f3;
  const auto bits = P::bits(P::real(typename P::Int((half >> 1U) | 1U))) - kRootOfHalf;
  const auto x = P::from_bits((bits & 0x7fffff) + kRootOfHalf);
  const auto z = (x - 1.0F) / (x + 1.0F);
  const auto q = z * z;
  const auto series = (((((q * (2.0F / 7)) + (2.0F / 5)) * q) + (2.0F / 3)) * q) + 2.0F;
  return (P::real((bits >> 23) - 31) * -0.69314718F) - (z * series);
}

// ---- The steps of an attempt (steps.py)

inline constexpr i32 kRecovery = -1;  // in place of a member
inline constexpr i32 kNothing = -2;

// The plan in the form that the hot steps use.
template <class P>
struct Sizes {
  typename P::Int n, m, people, side, reciprocal;
  i32 types, shift, links;
  bool is_open, is_driven, has_sizes;
  Span<const i32> offsets;

  HH_STEP void set(const Batch& batch, const Plan& plan) {
    n = P::all(plan.n), m = P::all(plan.m), people = P::all(plan.people);
    side = P::all(plan.side), reciprocal = P::all(plan.reciprocal);
    types = i32(plan.types), shift = i32(plan.shift), links = i32(plan.links);
    is_open = plan.is_open != 0, is_driven = plan.is_driven != 0;
    has_sizes = batch.buffers[kSizes].width > 0;
    offsets = whole<const i32>(batch.buffers[kOffsets]);
  }
};

// The numbers of the replicas that are moving. `events`, and `moments`, the sum of each change
// times its count, run from their loading.
template <class P>
struct Moving {
  typename P::Word position, stride;
  typename P::Time clock, until;
  typename P::Real slowness;
  typename P::Int infected, moments, events, tokens;
  typename P::Int recovers, stays_home, goes_out, neighbours, behind, ghosts, admits;
};

template <class P>
struct Draw {
  typename P::Half who, when, where, what;
};

// An actor's target as an offset from its home, and the member there. A ghost's is a household.
template <class P>
struct Action {
  typename P::Int offset, member;
};

// The part of an attempt that does not depend on the state. Each population fills what it uses.
template <class P>
struct Offer {
  typename P::Half who, where, what, whom, which, thinning;
  typename P::Real alone;
  Action<P> own, ghosts;
};

template <class P>
HH_STEP Draw<P> draw(Moving<P>& now) {
  auto word = next_word(now);
  const auto who = P::low(word), when = P::high(word), where = next_half(who, when);
  return {who, when, where, next_half(when, where)};
}

template <class P>
HH_STEP typename P::Int exceeds(typename P::Half half, typename P::Int threshold) {
  return P::mask(typename P::Int(half >> 1U) > threshold);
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
  const auto offset = sizes.links == kStencil
                          ? P::gather(sizes.offsets, choice)
                          : wrap<P>(choice + (sizes.m - 1 - now.behind), sizes.m - 1) + 1;
  action.offset = offset & is_away, action.member = member;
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
  offer.who = drawn.who, offer.alone = pause<P>(drawn.when, now.slowness);
  choose_action(sizes, now, drawn, offer.own);
  if (sizes.is_open) choose_import(sizes, now, drawn, offer.ghosts);
}

template <class P>
struct Actor {
  typename P::Int person, is_ghost, offset, member;
};

template <class P>
HH_STEP Actor<P> pick_actor(const Sizes<P>& sizes, const Moving<P>& now, const Offer<P>& offer) {
  auto person = P::below(offer.who, sizes.is_open ? now.infected + now.ghosts : now.infected);
  auto is_ghost = P::all(0), offset = offer.own.offset, member = offer.own.member;
  if (sizes.is_open) {
    is_ghost = P::mask(person >= now.infected), person &= ~is_ghost;
    offset = P::pick(is_ghost, offer.ghosts.offset, offset),
    member = P::pick(is_ghost, offer.ghosts.member, member);
  }
  return {person, is_ghost, offset, member};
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

// ---- Populations. Each has `offer` and `move` for a pack, and the cold steps for one replica.

struct Treatment {
  u64 position, stride;
  i32 threshold;
  bool by_household;

  HH_STEP bool spares(i64 person, i64 household) const {
    const u64 index = u64(by_household ? household : person) + 1;
    return exceeds<One>(One::low(mix(position + (index * stride))), threshold) != 0;
  }
};

template <class Count>
HH_STEP void add_up(Replica& replica, Span<Count> counts) {
  i64 infected = 0, squares = 0;
  for (i64 unit = 0; unit < counts.size; ++unit) {
    const i32 count = counts[unit];
    infected += count, squares += i64{count} * count;
  }
  replica.infected = infected, replica.squares = squares;
}

// Households with places, and a list of each infected person's home (roster.py).
template <class P, class C, class Home>
struct Roster {
  using Count = C;
  using Int = typename P::Int;
  typename P::template Rows<Count> counts, limits;
  typename P::template Rows<Home> homes;

  HH_STEP void load(int lane, const Batch& batch, i64 slot) {
    P::aim(counts, lane, batch.buffers[kCounts], slot);
    P::aim(limits, lane, batch.buffers[kSizes], slot);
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
    Int target = find_target(sizes, P::gather(homes, actor.person), actor.offset & ~actor.is_ghost);
    if (sizes.is_open) target = P::pick(actor.is_ghost, actor.offset, target);
    auto cell = P::locate(counts, target);
    const Int count = P::gather(counts, cell);
    if (sizes.has_sizes)
      member = P::pick(P::mask(member < P::gather(limits, target)), member, P::all(kNothing));
    const Int change = decide<P>(member, count), recovers = P::mask(member == kRecovery);
    P::scatter(counts, cell, count + change);
    P::scatter(homes, P::pick(recovers, actor.person, now.infected),
               P::pick(recovers, last, target));
    tally(now, count, change);
    return sizes.is_open ? now.infected + now.ghosts : now.infected;
  }

  HH_STEP void take_census() const {}
  HH_STEP i64 kind_of(const Plan& /*plan*/, i64 unit) const { return limits[unit]; }
  HH_STEP i64 actors(const Replica& replica) const { return replica.infected; }

  HH_STEP void enrol(const Plan& plan, Replica& replica) const {
    // Writing a household's full size, of which only its count is kept, saves a branch on the
    // count.
    const bool is_small = plan.n <= 4 && plan.people == plan.n * plan.m;
    i64 listed = 0;
    for (i64 home = 0; home < counts.size; ++home) {
      const i64 count = counts[home];
      for (i64 k = 0; k < (is_small ? plan.n : count); ++k) homes[listed + k] = Home(home);
      listed += count;
    }
    add_up(replica, counts);
  }

  HH_STEP void treat(const Plan& /*plan*/, Replica& replica, const Treatment& treatment) const {
    i64 kept = 0, squares = replica.squares;
    for (i64 person = 0, end = replica.infected; person < end; ++person) {
      const Home home = homes[person];
      const i32 count = counts[home], cured = i32{!treatment.spares(person, home)};
      counts[home] = Count(count - cured), homes[kept] = home;
      kept += 1 - cured, squares -= i64{cured} * ((2 * count) - 1);
    }
    replica.infected = kept, replica.squares = squares;
  }
};

// Random mixing, as running totals over the households ranked by count (ladder.py).
template <class P>
struct Ladder {
  using Count = i32;
  using Int = typename P::Int;
  Span<i32> counts;
  Span<Int> rungs;  // households, then people, for each count

  // One lane works on its own rungs, and a pack on copies in borrowed memory.
  HH_STEP void borrow(void* scratch) { rungs.data = static_cast<Int*>(scratch); }
  HH_STEP void load(int lane, const Batch& batch, i64 slot) {
    counts = row<i32>(batch.buffers[kCounts], slot);
    const Span<i32> own = row<i32>(batch.buffers[kList], slot);
    if constexpr (P::kWidth == 1) {
      rungs = own;
    } else {
      rungs.size = own.size;
      for (i64 i = 0; i < own.size; ++i) P::put(rungs[i], lane, own[i]);
    }
  }
  HH_STEP void unload(int lane, const Batch& batch, i64 slot) const {
    if constexpr (P::kWidth > 1) {
      const Span<i32> own = row<i32>(batch.buffers[kList], slot);
      for (i64 i = 0; i < own.size; ++i) own[i] = P::get(rungs[i], lane);
    }
  }

  static HH_STEP void offer(const Sizes<P>& sizes, Moving<P>& now, Offer<P>& next) {
    offer_thinned(sizes, now, next);
  }

  HH_STEP Int move(const Sizes<P>& sizes, Moving<P>& now, const Offer<P>& offered) const {
    Actor<P> actor = pick_actor(sizes, now, offered);
    const i64 end = rungs.size;
    Int own = P::all(0), other = P::all(0);
    const Int rank = actor.offset - 1 - actor.is_ghost;
    for (i64 i = 0; i < end; i += 2) {
      const Int is_above = P::mask(rungs[i + 1] <= actor.person) | actor.is_ghost;
      own -= is_above;
      other -= P::mask(rungs[i] + ~is_above <= rank);
    }
    const Int count = P::pick(P::mask(rank < 0), own, other);
    const Int change = decide<P>(actor.member, count), rung = count + (change >> 1);
    Int k = P::all(0);
    for (i64 i = 0; i < end; i += 2, k += 1) {
      const Int moved = P::mask(k == rung) & change;
      rungs[i] -= moved;
      rungs[i + 1] += (P::mask(k > rung) & change) - (moved * k);
    }
    tally(now, count, change);
    return sizes.is_open ? now.infected + now.ghosts : now.infected;
  }

  HH_STEP void take_census() const {
    i32 all = 0, before = 0;
    for (i64 k = 0; k < counts.size; ++k) all += counts[k];
    for (i64 k = 0; k < counts.size; ++k) {
      const i32 up_to = k + 1 < counts.size ? rungs[2 * k] : all;
      counts[k] = up_to - before, before = up_to;
    }
  }
  HH_STEP i64 kind_of(const Plan& /*plan*/, i64 /*unit*/) const { return 0; }
  HH_STEP i64 actors(const Replica& replica) const { return replica.infected; }

  HH_STEP void enrol(const Plan& plan, Replica& replica) const {
    i64 households = 0, people = 0, squares = 0;
    for (i64 k = 0; k <= plan.n; ++k) {
      households += counts[k], people += k * counts[k], squares += k * k * counts[k];
      if (k < plan.n) rungs[2 * k] = i32(households), rungs[(2 * k) + 1] = i32(people);
    }
    replica.infected = people, replica.squares = squares;
  }

  HH_STEP void treat(const Plan& plan, Replica& replica, const Treatment& treatment) const {
    take_census();
    i64 person = 0, household = 0;
    for (i64 k = 1; k <= plan.n; ++k) {
      const i64 end = household + counts[k];
      for (counts[k] = 0; household < end; ++household) {
        i64 kept = 0;
        for (i64 member = 0; member < k; ++member)
          kept += i64{treatment.spares(person++, household)};
        ++counts[kept];
      }
    }
    enrol(plan, replica);
  }
};

// Uneven rates: each unit holds tokens in proportion to its rate (tokens.py).
inline constexpr i32 kWritten = 2;  // tokens that every move writes past the list's end
inline constexpr i32 kCountBits = 10;  // a cell has its tokens above these
inline constexpr i32 kCount = (1 << kCountBits) - 1;
enum Channel : u8 { kCross, kAway, kImport };

// The first half of a site. Rates are those of one case, with a token's at 1 << scale.
template <class P>
struct Unit {
  typename P::Int steady, pair, recovery, size, bound, scale, type;

  HH_STEP explicit Unit(const Quad<typename P::Int>& site)
      : steady(site.a),
        pair(site.b),
        recovery(site.c),
        size(site.d & kCount),
        bound((site.d >> 10) & kCount),
        scale((site.d >> 20) & 31),
        type(site.d >> 25) {}

  HH_STEP typename P::Int tokens_needed(typename P::Int count) const {
    return (((count * (steady + (pair * (size - count)))) - 1) >> scale) + 1;
  }
};

template <class P>
struct Tokens {
  using Count = u16;
  using Int = typename P::Int;
  using Half = typename P::Half;
  Span<u16> counts;
  typename P::template Rows<i32> cells, list;
  typename P::template Rows<const Quad<i32>> sites;
  typename P::template Rows<const i32> owners;
  Span<const i32> choices;
  Span<const Quad<i32>> links;

  HH_STEP void load(int lane, const Batch& batch, i64 slot) {
    const Buffer* buffers = batch.buffers;
    counts = row<u16>(buffers[kCounts], slot);
    P::aim(cells, lane, buffers[kHeld], slot), P::aim(list, lane, buffers[kList], slot);
    P::aim(sites, lane, buffers[kSites], slot), P::aim(owners, lane, buffers[kOwners], slot);
    choices = whole<const i32>(buffers[kChoices]), links = whole<const Quad<i32>>(buffers[kLinks]);
  }
  HH_STEP void unload(int /*lane*/, const Batch& /*batch*/, i64 /*slot*/) const {}
  HH_STEP void borrow(void* /*scratch*/) const {}

  static HH_STEP void offer(const Sizes<P>& sizes, Moving<P>& now, Offer<P>& next) {
    Draw<P> drawn = draw(now);
    next.who = drawn.who, next.where = drawn.where, next.what = drawn.what;
    next.whom = next_half(drawn.where, drawn.what), next.which = next_half(drawn.what, next.whom);
    next.alone = pause<P>(drawn.when, now.slowness);
    if (sizes.is_driven) next.thinning = next_half(next.whom, next.which);
  }

  // `reach` is the second half of a site: its rate of contacts away, and its start, span and first.
  HH_STEP Int pick_household(const Sizes<P>& sizes, Int size, const Quad<Int>& reach,
                             Half where) const {
    const Int choice = reach.b + P::below(where, reach.c);
    if (sizes.links == kGraph) {
      Quad<Int> link = P::gather(links, choice);
      return P::pick(exceeds<P>(where * Half(reach.c), link.a), link.c, link.b);
    }
    if (sizes.links == kStencil)
      return find_target(sizes, reach.d, P::gather(sizes.offsets, choice));
    const Int person = choice + (P::mask(choice >= reach.d) & (sizes.types > 1 ? sizes.n : size));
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
    const Int surplus = (cell >> kCountBits) - needed, drops = may_drop & P::mask(surplus > 0);
    const Int gain = drops - (surplus & P::mask(surplus < 0));
    const Int last = P::gather(list, now.tokens + P::mask(now.tokens > 0));
    P::scatter(cells, unit, cell + (gain * (1 << kCountBits)));
    P::scatter(list, P::pick(drops, token, now.tokens + 1), P::pick(drops, last, unit));
    P::scatter(list, now.tokens, unit);
    for (i32 i = kWritten; P::any(P::mask(gain > i)); ++i)
      P::scatter(list, now.tokens + (P::mask(gain > i) & i), unit);
    now.tokens += gain;
  }

  HH_STEP Int move(const Sizes<P>& sizes, Moving<P>& now, const Offer<P>& offered) const {
    const Int picked = P::below(offered.who, now.tokens + now.ghosts),
              is_ghost = P::mask(picked >= now.tokens);
    const Int token = picked & ~is_ghost, source = P::gather(list, token);
    Unit<P> own(P::gather(sites, source + source));
    Quad<Int> reach = P::gather(sites, source + source + 1);
    const Int own_cell = P::gather(cells, source), own_count = own_cell & kCount;

    // pick_process
    const Int point = P::below(offered.what, (own_cell >> kCountBits) << own.scale);
    const Int pairs = own_count * own.pair * (own.size - own_count),
              recoveries = own_count * own.recovery;
    const Int total = pairs + (own_count * own.steady);
    Int past_recovery = P::mask(point >= recoveries), is_void = P::mask(point >= total);
    const Int past_cross = P::mask(point >= total - (own_count * reach.a));
    Int is_away = past_cross & ~is_void,
        is_contact = P::mask(point >= recoveries + pairs) & ~is_void;
    Int household = pick_household(sizes, own.size, reach, offered.where), bound = own.bound;

    if (sizes.is_driven) {
      const Int limit =
          P::pick(past_cross, now.goes_out, P::pick(past_recovery, now.stays_home, now.recovers));
      is_void |= exceeds<P>(offered.thinning, limit);
    }
    if (sizes.is_open) {
      household =
          P::pick(is_ghost, P::gather(owners, P::below(offered.where, sizes.people)), household);
      is_void = P::pick(is_ghost, exceeds<P>(offered.what, now.admits), is_void),
      bound &= ~is_ghost;
      is_away |= is_ghost, is_contact |= is_ghost, past_recovery |= is_ghost;
    }
    if (sizes.types > 1) {
      const Int first = P::pick(is_away, household * sizes.types, source - own.type);
      household = first + pick_type(sizes.types, -is_away - is_ghost, own.type, offered.which);
    }

    const Int target = P::pick(is_contact, household, source), cell = P::gather(cells, target),
              count = cell & kCount;
    Unit<P> reached(P::gather(sites, target + target));
    const Int places = P::pick(P::mask(bound > reached.size), bound, reached.size);
    const Int member =
        P::pick(is_contact, P::below(offered.whom, places), own_count) | ~past_recovery;
    const Int change = decide<P>(member, count) & ~is_void & P::mask(member < reached.size);
    settle_tokens(now, target, cell + change, reached.tokens_needed(count + change), token,
                  ~is_contact);
    tally(now, count, change);
    return (now.tokens + now.ghosts) & P::mask(now.infected + now.ghosts > 0);
  }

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
      cells[unit] = (needed << kCountBits) + counts[unit], listed += needed;
    }
    replica.tokens = listed;
    add_up(replica, counts);
  }

  HH_STEP void treat(const Plan& plan, Replica& replica, const Treatment& treatment) const {
    i64 person = 0;
    for (i64 household = 0, unit = 0; household < plan.m; ++household) {
      for (i64 type = 0; type < plan.types; ++type, ++unit) {
        i32 kept = 0;
        for (i32 left = cells[unit] & kCount; left > 0; --left)
          kept += i32{treatment.spares(person++, household)};
        counts[unit] = u16(kept);
      }
    }
    enrol(plan, replica);
  }
};

// ---- Attempts for a pack of replicas

inline constexpr i64 kLongestRun = 1 << 16;  // so that 32 bits hold `moments`

// Make attempts until a lane halts, and return the lanes that did. `most` falls by their number.
template <class P, class Population>
HH_STEP u32 advance(const Sizes<P>& sizes, Moving<P>& now, const Population& population,
                    i64& most) {
  Offer<P> offered{};
  auto actors = P::all(0);
  do {
    Population::offer(sizes, now, offered);
    actors = population.move(sizes, now, offered);
    now.clock = P::later(now.clock, wait<P>(offered.alone, actors));
  } while (--most > 0 && !P::any_halted(now.clock, now.until, actors));
  return P::halted(now.clock, now.until, actors);
}

// ---- One replica between its attempts (ensemble/loop.py and history.py)

template <class Population>
struct Slot {
  using Count = typename Population::Count;
  const Batch& batch;
  const Plan& plan;
  Replica& replica;
  i64 slot;
  Population population;

  HH_STEP Slot(const Batch& of, i64 index)
      : batch(of),
        plan(whole<const Plan>(of.buffers[kPlan])[0]),
        replica(whole<Replica>(of.buffers[kReplicas])[index]),
        slot(index),
        population() {
    population.load(0, batch, slot);
  }

  template <class T>
  HH_STEP Span<T> own(Name name) const {
    return row<T>(batch.buffers[name], slot);
  }
  HH_STEP bool has(Name name) const { return batch.buffers[name].width > 0; }
  HH_STEP const Rates& rates() const {
    return whole<const Rates>(batch.buffers[kRates])[plan.is_driven != 0 ? replica.epoch : slot];
  }
  HH_STEP double stop() const { return own<const double>(kStops)[replica.sample] * rates().pace; }
  HH_STEP bool is_alive() const { return replica.infected > 0 || plan.is_open != 0; }

  // Work on a whole population counts against a call's attempts, which keeps the call bounded.
  HH_STEP void charge(i64 items) const { replica.left -= items / 8; }

  HH_STEP void copy(Span<Count> to, Span<Count> from) const {
    for (i64 i = 0; i < from.size; ++i) to[i] = from[i];
    charge(from.size / 8);
  }
  HH_STEP void copy_census(Name name, i64 index) const {
    population.take_census();
    copy(own<Count>(name).part(index, population.counts.size), population.counts);
  }

  HH_STEP void draw_wait(double from) const {
    const i64 actors = is_alive() ? population.actors(replica) + rates().ghosts : 0;
    const float alone = pause<One>(One::low(next_word(replica)), float(rates().slowness));
    replica.clock = from + double{wait<One>(alone, i32(actors))};
  }

  HH_STEP void start() const {
    population.enrol(plan, replica);
    draw_wait(replica.clock);
  }

  HH_STEP i64 history_depth() const {
    return batch.buffers[kHistory].width / population.counts.size;
  }

  HH_STEP void store() const {
    copy_census(kHistory, replica.stored++ % history_depth());
    const double span =
        replica.next_store > rates().first_span ? replica.next_store : rates().first_span;
    replica.next_store += span / double(history_depth());
  }

  HH_STEP void restart() const {
    const i64 kept = replica.stored < history_depth() ? replica.stored : history_depth();
    const i32 chosen = One::below(One::low(next_word(replica)), i32(kept));
    replica.restarts += i64{replica.clock > plan.burn_in * rates().pace};
    copy(population.counts, own<Count>(kHistory).part(chosen, population.counts.size));
    charge(population.counts.size * 4);
    start();
  }

  HH_STEP void intervene() const {
    const Rates& ending = rates();
    if (ending.treat >= 0) {
      const i64 before = replica.infected;
      population.treat(
          plan, replica,
          {replica.position, replica.stride, i32(ending.treat), ending.by_household != 0});
      replica.position += u64(plan.people) * replica.stride;
      replica.balance += before - replica.infected;
      charge((4 * before) + population.counts.size);
    }
    ++replica.epoch;
    draw_wait(ending.ends);
  }

  // It returns the sum over households of their count squared, which spans their types.
  HH_STEP i64 add_to_kinds() const {
    const Span<double> totals = own<double>(kKindTotals);
    const Span<Count> counts = population.counts;
    population.take_census();
    i64 squares = plan.types > 1 ? 0 : replica.squares;
    for (i64 unit = 0; unit < counts.size; ++unit)
      totals[population.kind_of(plan, unit)] += counts[unit];
    for (i64 first = 0; plan.types > 1 && first < counts.size; first += plan.types) {
      i64 together = 0;
      for (i64 unit = first; unit < first + plan.types; ++unit) together += counts[unit];
      squares += together * together;
    }
    charge(2 * counts.size);
    return squares;
  }

  HH_STEP void add_to_sums() const {
    if (replica.sample == plan.first) replica.origin = double(replica.infected);
    const double excess = double(replica.infected) - replica.origin;
    replica.total += excess, replica.total_squared += excess * excess;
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
    if (has(kInfected)) own<i32>(kInfected)[sample] = i32(replica.infected);
    if (has(kHouseholds)) copy_census(kHouseholds, sample);
    if (sample == plan.samples) population.take_census();  // a survivor ends with its counts true
    ++replica.sample;
    return true;
  }

  // Do all that falls before the next attempt, and say whether this call may make it.
  HH_COLD bool settle() const {
    if (replica.is_fresh != 0) start(), replica.balance = -replica.infected, replica.is_fresh = 0;
    for (; replica.sample <= plan.samples; --replica.left) {
      if (!is_alive() && has(kHistory)) restart();
      if (!is_alive() || replica.left <= 0) return false;
      if (replica.clock > rates().ends && rates().ends <= stop()) {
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

  template <class P>
  HH_STEP void load(Moving<P>& now, int lane) const {
    const Rates& in_force = rates();
    double until = stop() < in_force.ends ? stop() : in_force.ends;
    if (has(kHistory) && replica.next_store < until) until = replica.next_store;
    P::put(now.position, lane, replica.position), P::put(now.stride, lane, replica.stride);
    P::put(now.clock, lane, replica.clock), P::put(now.until, lane, until);
    P::put(now.infected, lane, replica.infected), P::put(now.tokens, lane, replica.tokens);
    P::put(now.moments, lane, 0), P::put(now.events, lane, 0);
    P::put(now.slowness, lane, in_force.slowness), P::put(now.recovers, lane, in_force.recovers);
    P::put(now.stays_home, lane, in_force.stays_home),
        P::put(now.goes_out, lane, in_force.goes_out);
    P::put(now.neighbours, lane, in_force.neighbours), P::put(now.behind, lane, in_force.behind);
    P::put(now.ghosts, lane, in_force.ghosts), P::put(now.admits, lane, in_force.admits);
  }
};

template <class P>
HH_STEP void unload(Replica& replica, const Moving<P>& now, int lane, i64 attempts) {
  replica.position = P::get(now.position, lane), replica.clock = P::get(now.clock, lane);
  replica.infected = P::get(now.infected, lane), replica.tokens = P::get(now.tokens, lane);
  replica.events += P::get(now.events, lane);
  replica.squares += (2 * i64{P::get(now.moments, lane)}) + P::get(now.events, lane);
  replica.left -= attempts;
}

// All that one call does for one replica, which is the work of a thread on a GPU.
template <class Population>
HH_STEP void run_alone(const Batch& batch, i64 index) {
  const Slot<Population> slot(batch, index);
  const Population population = slot.population;
  Sizes<One> sizes;
  sizes.set(batch, slot.plan);
  while (slot.settle()) {
    Moving<One> now;
    slot.load(now, 0);
    const i64 allowed = slot.replica.left < kLongestRun ? slot.replica.left : kLongestRun;
    i64 most = allowed;
    advance(sizes, now, population, most);
    unload(slot.replica, now, 0, allowed - most);
  }
}

}  // namespace
}  // namespace hh
#endif
