// The model, for every compiled kernel. It needs no library, so that a GPU's compiler takes it too.
//
// The JAX modules beside it are the reference. They have the same steps under the same names, and
// they explain the methods. Steps that take a pack `P` run on one lane or on a vector of lanes.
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

// A library's logarithm would differ between machines. This series is good to 3e-8.
template <class P>
HH_STEP typename P::Real exponential(typename P::Half half) {
  constexpr i32 kRootOfHalf = 0x3f3504f3;
  const auto bits = P::bits(P::real(typename P::Int((half >> 1U) | 1U))) - kRootOfHalf;
  const auto x = P::from_bits((bits & 0x7fffff) + kRootOfHalf);
  const auto z = (x - 1.0F) / (x + 1.0F);
  const auto q = z * z;
  const auto series = (2.0F + q * (2.0F / 3)) + (q * q) * (2.0F / 5 + q * (2.0F / 7));
  return (P::real(31 - (bits >> 23)) * 0.69314718F) - (z * series);
}

// ---- The steps of an attempt (steps.py)

constexpr i32 kRecovery = -1;  // in place of a member
constexpr i32 kNothing = -2;

// The plan in the form that the hot steps use.
template <class P>
struct Sizes {
  typename P::Int n, m, side, reciprocal;
  i32 shift, links;
  bool is_open, is_driven;
  Span<const i32> offsets;

  HH_STEP void set(const Batch& batch, const Plan& plan) {
    n = P::all(plan.n), m = P::all(plan.m);
    side = P::all(plan.side), reciprocal = P::all(plan.reciprocal);
    shift = i32(plan.shift), links = i32(plan.links);
    is_open = plan.is_open != 0, is_driven = plan.is_driven != 0;
    offsets = whole<const i32>(batch.buffers[kOffsets]);
  }
};

// The numbers of the replicas that are moving. `squares` and `events` count from their loading.
template <class P>
struct Moving {
  typename P::Word position, stride;
  typename P::Time clock, until;
  typename P::Real slowness;
  typename P::Int infected, squares, events, tokens;
  typename P::Int recovers, stays_home, goes_out, neighbours, behind, ghosts, admits;
};

template <class P>
struct Draw {
  typename P::Half who, when, where, what;
};

template <class P>
struct Action {
  typename P::Int offset, member;
};

template <class P>
HH_STEP Draw<P> draw(Moving<P>& now) {
  const auto first = next_word(now);
  const auto second = next_word(now);
  return {P::low(first), P::high(first), P::low(second), P::high(second)};
}

template <class P>
HH_STEP typename P::Int exceeds(typename P::Half half, typename P::Int threshold) {
  return P::mask(typename P::Int(half >> 1U) > threshold);
}

template <class P>
HH_STEP typename P::Int pick_member(const Draw<P>& drawn, typename P::Int choices, typename P::Int n) {
  const auto count = typename P::Half(choices);
  return P::below((drawn.where * count) + ((drawn.what & 255U) * (count >> 8U)), n);
}

template <class P>
HH_STEP Action<P> choose_action(const Sizes<P>& sizes, const Moving<P>& now, const Draw<P>& drawn) {
  const auto is_away = exceeds<P>(drawn.what, now.stays_home);
  const auto choice = P::below(drawn.where, P::pick(is_away, now.neighbours, sizes.n - 1));
  auto member = P::pick(is_away, pick_member(drawn, now.neighbours, sizes.n), choice + 1);
  member |= ~exceeds<P>(drawn.what, now.recovers);  // all bits set is kRecovery
  if (sizes.is_driven) member = P::pick(exceeds<P>(drawn.what, now.goes_out), P::all(kNothing), member);
  if (sizes.links == kStencil) return {P::gather(sizes.offsets, choice & is_away) & is_away, member};
  const auto offset = choice - now.behind + 1 + (P::mask(choice < now.behind) & (sizes.m - 1));
  return {offset & is_away, member};
}

template <class P>
HH_STEP Action<P> choose_import(const Sizes<P>& sizes, const Moving<P>& now, const Draw<P>& drawn) {
  const auto member = pick_member(drawn, sizes.m, sizes.n);
  return {P::below(drawn.where, sizes.m), P::pick(exceeds<P>(drawn.what, now.admits), P::all(kNothing), member)};
}

template <class P>
struct Actor {
  typename P::Int person, is_ghost;
  Action<P> action;
};

template <class P>
HH_STEP Actor<P> pick_actor(const Sizes<P>& sizes, const Moving<P>& now, const Draw<P>& drawn) {
  const Action<P> own = choose_action(sizes, now, drawn);
  if (!sizes.is_open) return {P::below(drawn.who, now.infected), P::all(0), own};
  const Action<P> ghosts = choose_import(sizes, now, drawn);
  const auto person = P::below(drawn.who, now.infected + now.ghosts);
  const auto is_ghost = P::mask(person >= now.infected);
  const auto offset = P::pick(is_ghost, ghosts.offset, own.offset);
  return {person & ~is_ghost, is_ghost, {offset, P::pick(is_ghost, ghosts.member, own.member)}};
}

template <class P>
HH_STEP typename P::Int wrap(typename P::Int index, typename P::Int length) {
  return index - (P::mask(index >= length) & length);
}

template <class P>
HH_STEP typename P::Int find_target(const Sizes<P>& sizes, typename P::Int home, typename P::Int offset) {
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
  now.squares += change * (count + count + change);
  now.events += change & 1;
}

template <class P>
HH_STEP typename P::Real wait(typename P::Half when, typename P::Real slowness, typename P::Int actors) {
  const auto ticks = exponential<P>(when) * slowness / P::real(actors);
  return P::from_bits(P::bits(ticks) & P::mask(actors > 0));
}

// ---- Populations. Each has a `move` for a pack, and the cold steps for one replica.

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
  bool has_sizes;

  HH_STEP void load(int lane, const Batch& batch, i64 slot) {
    P::aim(counts, lane, batch.buffers[kCounts], slot);
    P::aim(limits, lane, batch.buffers[kSizes], slot);
    P::aim(homes, lane, batch.buffers[kList], slot);
    has_sizes = batch.buffers[kSizes].width > 0;
  }
  HH_STEP void unload(int /*lane*/, const Batch& /*batch*/, i64 /*slot*/) const {}

  // It returns the number of actors.
  HH_STEP Int move(const Sizes<P>& sizes, Moving<P>& now, const Draw<P>& drawn) const {
    const Actor<P> actor = pick_actor(sizes, now, drawn);
    Int member = actor.action.member;
    const Int last = P::gather(homes, now.infected + P::mask(now.infected > 0));
    Int target = find_target(sizes, P::gather(homes, actor.person), actor.action.offset & ~actor.is_ghost);
    if (sizes.is_open) target = P::pick(actor.is_ghost, actor.action.offset, target);
    const Int count = P::gather(counts, target);
    if (has_sizes) member = P::pick(P::mask(member < P::gather(limits, target)), member, P::all(kNothing));
    const Int change = decide<P>(member, count), recovers = P::mask(member == kRecovery);
    P::scatter(homes, P::pick(recovers, actor.person, now.infected), P::pick(recovers, last, target));
    P::scatter(counts, target, count + change);
    tally(now, count, change);
    return now.infected + now.ghosts;
  }

  HH_STEP void take_census() const {}
  HH_STEP i64 kind_of(i64 unit) const { return limits[unit]; }
  HH_STEP i64 actors(const Replica& replica) const { return replica.infected; }

  HH_STEP void enrol(const Plan& plan, Replica& replica) const {
    // Writing a household's full size, of which only its count is kept, saves a branch on the count.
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
  Span<Int> rungs;  // households, then people, for each count. A vector's are its caller's to supply.

  HH_STEP void load(int lane, const Batch& batch, i64 slot) {
    counts = row<i32>(batch.buffers[kCounts], slot);
    const Span<i32> own = row<i32>(batch.buffers[kList], slot);
    if constexpr (P::kWidth == 1) {
      rungs = own;
    } else {
      for (i64 i = 0; i < own.size; ++i) P::put(rungs[i], lane, own[i]);
    }
  }
  HH_STEP void unload(int lane, const Batch& batch, i64 slot) const {
    if constexpr (P::kWidth > 1) {
      const Span<i32> own = row<i32>(batch.buffers[kList], slot);
      for (i64 i = 0; i < own.size; ++i) own[i] = P::get(rungs[i], lane);
    }
  }

  HH_STEP Int move(const Sizes<P>& sizes, Moving<P>& now, const Draw<P>& drawn) const {
    const Actor<P> actor = pick_actor(sizes, now, drawn);
    const i64 end = rungs.size;
    Int own = P::all(0), other = P::all(0);
    const Int rank = actor.action.offset - 1 - actor.is_ghost;
    for (i64 i = 0; i < end; i += 2) {
      const Int is_above = P::mask(rungs[i + 1] <= actor.person) | actor.is_ghost;
      own -= is_above;
      other -= P::mask(rungs[i] + ~is_above <= rank);
    }
    const Int count = P::pick(P::mask(rank < 0), own, other);
    const Int change = decide<P>(actor.action.member, count), rung = count + (change >> 1);
    Int k = P::all(0);
    for (i64 i = 0; i < end; i += 2, k += 1) {
      const Int moved = P::mask(k == rung) & change;
      rungs[i] -= moved;
      rungs[i + 1] += (P::mask(k > rung) & change) - (moved * k);
    }
    tally(now, count, change);
    return now.infected + now.ghosts;
  }

  HH_STEP void take_census() const {
    i32 all = 0, before = 0;
    for (i64 k = 0; k < counts.size; ++k) all += counts[k];
    for (i64 k = 0; k < counts.size; ++k) {
      const i32 up_to = k + 1 < counts.size ? rungs[2 * k] : all;
      counts[k] = up_to - before, before = up_to;
    }
  }
  HH_STEP i64 kind_of(i64 /*unit*/) const { return 0; }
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
        for (i64 member = 0; member < k; ++member) kept += i64{treatment.spares(person++, household)};
        ++counts[kept];
      }
    }
    enrol(plan, replica);
  }
};

// Uneven rates: each unit holds tokens in proportion to its rate (tokens.py).
struct Units {
  static constexpr i64 kWritten = 2;  // tokens that every move writes past the list's end
  Span<u16> counts;
  Span<i32> held, list;
  Span<const Site> sites;
  Span<const i32> owners;
};

enum Channel : u8 { kCross, kAway, kImport };

template <class P>
struct Tokens {
  using Count = u16;
  using Int = typename P::Int;
  Units lanes[P::kWidth];
  Span<u16> counts;
  Span<const Kind> kinds;
  Span<const i32> choices;
  Span<const Link> links;
  Sizes<One> one;
  i32 types, people;

  HH_STEP void load(int lane, const Batch& batch, i64 slot) {
    const Buffer* buffers = batch.buffers;
    const Plan& plan = whole<const Plan>(buffers[kPlan])[0];
    counts = row<u16>(buffers[kCounts], slot);
    lanes[lane] = {counts, row<i32>(buffers[kHeld], slot), row<i32>(buffers[kList], slot),
                   row<const Site>(buffers[kSites], slot), row<const i32>(buffers[kOwners], slot)};
    kinds = whole<const Kind>(buffers[kKinds]), choices = whole<const i32>(buffers[kChoices]);
    links = whole<const Link>(buffers[kLinks]);
    one.set(batch, plan), types = i32(plan.types), people = i32(plan.people);
  }
  HH_STEP void unload(int /*lane*/, const Batch& /*batch*/, i64 /*slot*/) const {}

  HH_STEP i32 tokens_needed(const Site& site, i64 count) const {
    const Kind& kind = kinds[site.kind];
    const i64 rate = count * (kind.recovery + kind.cross + site.away + (kind.pair * (site.size - count)));
    return i32((rate + 0xffffffffLL) >> 32);
  }

  HH_STEP i32 pick_household(const Units& units, const Site& site, i32 home, u32 where) const {
    const i32 choice = site.start + One::below(where, site.span);
    if (one.links == kGraph) {
      const Link& link = links[choice];
      return One::pick(One::mask(where * u32(site.span) < link.keep), link.target, link.alias);
    }
    if (one.links == kStencil) return find_target(one, home, one.offsets[choice]);
    const i32 person = choice + (One::mask(choice >= site.first) & (types > 1 ? one.n : site.size));
    return units.owners[wrap<One>(person + (One::mask(person < 0) & people), people)];
  }

  HH_STEP i32 pick_type(i32 channel, i32 source, u32 which) const {
    const Span<const i32> thresholds = choices.part((channel * types) + source, types);
    i32 type = 0;
    for (i32 i = 0; i + 1 < types; ++i) type -= exceeds<One>(which, thresholds[i]);
    return type;
  }

  HH_STEP Int move(const Sizes<P>& sizes, Moving<P>& now, const Draw<P>& drawn) const;

  HH_STEP void take_census() const {}
  HH_STEP i64 kind_of(i64 unit) const { return lanes[0].sites[unit].kind; }
  HH_STEP i64 actors(const Replica& replica) const { return replica.tokens; }

  HH_STEP void enrol(const Plan& /*plan*/, Replica& replica) const {
    const Units& units = lanes[0];
    i64 listed = 0;
    for (i32 unit = 0; unit < counts.size; ++unit) {
      const i32 needed = tokens_needed(units.sites[unit], counts[unit]);
      for (i64 i = 0; i < Units::kWritten; ++i) units.list[listed + i] = unit;
      for (i64 i = Units::kWritten; i < needed; ++i) units.list[listed + i] = unit;
      units.held[unit] = needed, listed += needed;
    }
    replica.tokens = listed;
    add_up(replica, counts);
  }

  HH_STEP void treat(const Plan& plan, Replica& replica, const Treatment& treatment) const {
    i64 person = 0;
    for (i64 unit = 0; unit < counts.size; ++unit) {
      const i64 household = i32(unit) / types;
      i32 kept = 0;
      for (i32 member = 0; member < counts[unit]; ++member) kept += i32{treatment.spares(person++, household)};
      counts[unit] = u16(kept);
    }
    enrol(plan, replica);
  }
};

// Each step runs over all lanes before the next, so that their waits for memory overlap.
template <class P>
HH_STEP typename P::Int Tokens<P>::move(const Sizes<P>& sizes, Moving<P>& now, const Draw<P>& drawn) const {
  constexpr int kWidth = P::kWidth;
  const auto third = next_word(now);
  const auto whom = P::low(third), which = P::high(third);
  const Int picked = P::below(drawn.who, now.tokens + now.ghosts), is_ghost = P::mask(picked >= now.tokens);
  const Int token = picked & ~is_ghost;

  // pick_source: the thresholds of recovery and of the contacts in its unit, its home and beyond
  Int source, own_count, past_recovery, past_pairs, past_cross, past_away, household, own_kind, bound;
  for (int lane = 0; lane < kWidth; ++lane) {
    const Units& units = lanes[lane];
    const i32 unit = units.list[P::get(token, lane)];
    const Site& site = units.sites[unit];
    const Kind& kind = kinds[site.kind];
    const i64 count = units.counts[unit];
    i64 rest = (i64{P::get(drawn.what, lane)} * units.held[unit]) - (count * kind.recovery);
    P::put(past_recovery, lane, ~(rest >> 63));
    P::put(past_pairs, lane, ~((rest -= count * kind.pair * (site.size - count)) >> 63));
    P::put(past_cross, lane, ~((rest -= count * kind.cross) >> 63));
    P::put(past_away, lane, ~((rest - (count * site.away)) >> 63));
    P::put(source, lane, unit), P::put(own_count, lane, count), P::put(bound, lane, site.bound);
    P::put(own_kind, lane, site.kind);
    const i32 home = one.links == kStencil && types > 1 ? unit / types : unit;
    P::put(household, lane, pick_household(units, site, home, P::get(drawn.where, lane)));
  }

  Int is_void = past_away, is_away = past_cross & ~past_away, is_contact = past_pairs & ~past_away;
  if (sizes.is_driven) {
    const Int threshold = P::pick(past_cross, now.goes_out, P::pick(past_recovery, now.stays_home, now.recovers));
    is_void |= exceeds<P>(P::low(next_word(now)), threshold);
  }
  if (sizes.is_open) {
    const Int person = P::below(drawn.where, P::all(people));
    Int entered;
    for (int lane = 0; lane < kWidth; ++lane) P::put(entered, lane, lanes[lane].owners[P::get(person, lane)]);
    household = P::pick(is_ghost, entered, household), bound &= ~is_ghost;
    is_void = P::pick(is_ghost, exceeds<P>(drawn.what, now.admits), is_void);
    is_away |= is_ghost, is_contact |= is_ghost, past_recovery |= is_ghost;
  }
  if (types > 1) {
    const Int channel = -is_away - is_ghost;
    Int type;
    for (int lane = 0; lane < kWidth; ++lane) {
      P::put(type, lane, pick_type(P::get(channel, lane), P::get(own_kind, lane), P::get(which, lane)));
    }
    household = P::pick(is_away, household * types, source - own_kind) + type;
  }
  const Int target = P::pick(is_contact, household, source);

  Int count, size;
  for (int lane = 0; lane < kWidth; ++lane) {
    P::put(count, lane, lanes[lane].counts[P::get(target, lane)]);
    P::put(size, lane, lanes[lane].sites[P::get(target, lane)].size);
  }
  Int member = P::pick(is_contact, P::below(whom, P::pick(P::mask(bound > size), bound, size)), own_count);
  member |= ~past_recovery;
  const Int change = decide<P>(P::pick(is_void | P::mask(member >= size), P::all(kNothing), member), count);

  // settle_tokens: the picked token goes if it is spare, and any that are lacking join the list
  const Int after = count + change, may_drop = ~is_contact;
  Int surplus;
  i32 needed[kWidth], last[kWidth];
  for (int lane = 0; lane < kWidth; ++lane) {
    const Units& units = lanes[lane];
    const i32 unit = P::get(target, lane), tokens = P::get(now.tokens, lane);
    needed[lane] = tokens_needed(units.sites[unit], P::get(after, lane));
    P::put(surplus, lane, units.held[unit] - needed[lane]);
    last[lane] = units.list[tokens - i32{tokens > 0}];
  }
  const Int drops = may_drop & P::mask(surplus > 0), gain = drops - (surplus & P::mask(surplus < 0));
  const Int held = surplus + gain, gap = P::pick(drops, token, now.tokens);
  for (int lane = 0; lane < kWidth; ++lane) {
    const Units& units = lanes[lane];
    const i32 unit = P::get(target, lane), tokens = P::get(now.tokens, lane);
    units.counts[unit] = u16(P::get(after, lane));
    units.held[unit] = needed[lane] + P::get(held, lane);
    units.list[P::get(gap, lane)] = last[lane];
    for (i64 i = 0; i < Units::kWritten; ++i) units.list[tokens + i] = unit;
    for (i64 i = Units::kWritten; i < P::get(gain, lane); ++i) units.list[tokens + i] = unit;
  }
  now.tokens += gain;
  tally(now, count, change);
  return (now.tokens + now.ghosts) & P::mask(now.infected + now.ghosts > 0);
}

// ---- Attempts for a pack of replicas

constexpr i64 kLongestRun = 1 << 16;  // so that 32 bits hold the change in `squares`

// Make attempts until a lane halts, and return the lanes that did. `most` falls by their number.
template <class P, class Population>
HH_STEP u32 advance(const Sizes<P>& sizes, Moving<P>& now, const Population& population, i64& most) {
  u32 halted = 0;
  for (; most > 0 && halted == 0; --most) {
    const Draw<P> drawn = draw(now);
    const auto actors = population.move(sizes, now, drawn);
    now.clock = P::later(now.clock, wait<P>(drawn.when, now.slowness, actors));
    halted = P::halted(now.clock, now.until, actors);
  }
  return halted;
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
      : batch(of), plan(whole<const Plan>(of.buffers[kPlan])[0]),
        replica(whole<Replica>(of.buffers[kReplicas])[index]), slot(index), population() {
    population.load(0, batch, slot);
  }

  template <class T>
  HH_STEP Span<T> own(Name name) const { return row<T>(batch.buffers[name], slot); }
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
    replica.clock = from + double{wait<One>(One::low(next_word(replica)), float(rates().slowness), i32(actors))};
  }

  HH_STEP void start() const {
    population.enrol(plan, replica);
    draw_wait(replica.clock);
  }

  HH_STEP i64 history_depth() const { return batch.buffers[kHistory].width / population.counts.size; }

  HH_STEP void store() const {
    copy_census(kHistory, replica.stored++ % history_depth());
    const double span = replica.next_store > rates().first_span ? replica.next_store : rates().first_span;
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
      population.treat(plan, replica, {replica.position, replica.stride, i32(ending.treat), ending.by_household != 0});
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
    i64 squares = 0;
    for (i64 first = 0; first < counts.size; first += plan.types) {
      i64 together = 0;
      for (i64 unit = first; unit < first + plan.types; ++unit) {
        totals[population.kind_of(unit)] += counts[unit], together += counts[unit];
      }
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
        if (replica.waiting * population.counts.size == batch.buffers[kCensuses].width) return false;
        copy_census(kCensuses, replica.waiting++);
      }
      add_to_sums();
    }
    if (has(kInfected)) own<i32>(kInfected)[sample] = i32(replica.infected);
    if (has(kHouseholds)) copy_census(kHouseholds, sample);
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
    P::put(now.squares, lane, 0), P::put(now.events, lane, 0);
    P::put(now.slowness, lane, in_force.slowness), P::put(now.recovers, lane, in_force.recovers);
    P::put(now.stays_home, lane, in_force.stays_home), P::put(now.goes_out, lane, in_force.goes_out);
    P::put(now.neighbours, lane, in_force.neighbours), P::put(now.behind, lane, in_force.behind);
    P::put(now.ghosts, lane, in_force.ghosts), P::put(now.admits, lane, in_force.admits);
  }
};

template <class P>
HH_STEP void unload(Replica& replica, const Moving<P>& now, int lane, i64 attempts) {
  replica.position = P::get(now.position, lane), replica.clock = P::get(now.clock, lane);
  replica.infected = P::get(now.infected, lane), replica.tokens = P::get(now.tokens, lane);
  replica.squares += P::get(now.squares, lane), replica.events += P::get(now.events, lane);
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
