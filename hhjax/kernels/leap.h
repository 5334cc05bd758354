// One leap of households that have places. leap.py has the same steps under the same names, and
// explains them. Here a pack `P` is some households of one replica, which a `Team` shares out.
#ifndef HHJAX_LEAP_H
#define HHJAX_LEAP_H

#include "linked.h"
#include "streams.h"

namespace hh {
namespace {

inline constexpr i32 kWholeRows = 256;
inline constexpr i32 kWholeRowBits = 0x43800000;  // of 256 as a float
inline constexpr i32 kRowShift = (kWholeRowBits >> 16) - kWholeRows;

struct MemberType {
  i32 people;
  i32 source;      // the force that its cases add to, or -1
  i32 first_node;  // of its trees, among those of one state
  i32 nodes;       // in one tree
  i32 depth;
};

HH_STEP i64 words_for_each_draw(const Plan& plan) { return (plan.m + 1) / 2; }

template <class P>
HH_STEP typename P::Int force_row(typename P::Real cases, typename P::Half dither) {
  using Int = typename P::Int;
  const Int bits = P::bits(cases);
  const Int is_small = P::mask(bits < kWholeRowBits);
  const auto small = P::from_bits(bits & is_small);
  const Int whole = P::truncate(small);
  const Int share = P::truncate((small - P::real(whole)) * 2147483648.0F);
  const Int rounded = whole - P::mask(Int(dither >> 1U) < share);
  return P::pick(is_small, rounded, ((bits + Int(dither >> 16U)) >> 16) - kRowShift);
}

// The number of a node's thresholds that the draw exceeds.
template <class P>
HH_STEP typename P::Int passed(const Quad<typename P::Int>& node, typename P::Int draw) {
  const auto chance = typename P::Int(typename P::Half(draw) >> 1U);
  return -((P::mask(chance > node.a) + P::mask(chance > node.b)) +
           (P::mask(chance > node.c) + P::mask(chance > node.d)));
}

// The same for a whole tree.
template <class P>
HH_STEP typename P::Int invert(Span<const Quad<i32>> thresholds, typename P::Int root, i32 depth,
                               typename P::Int draw) {
  auto count = P::all(0);
  i32 level_start = 0;
  for (i32 level = 0; level < depth; ++level) {
    count = (count * 5) + passed<P>(P::gather(thresholds, root + level_start + count), draw);
    level_start = (5 * level_start) + 1;
  }
  return count;
}

// The passes of one step. They change the room alone, and leave the step's totals in its sums.
// If `kSmall`, people are of one type and a state's tree is one node, which has a quicker way.
template <class P, class Team, bool kSmall>
struct Leap {
  using Int = typename P::Int;
  const Batch& batch;
  const Plan& plan;
  const LaneRates& rates;
  const LeapRoom& room;
  Team team;

  HH_STEP i32 first() const { return team.rank * P::kWidth; }
  HH_STEP i32 apart() const { return team.size * P::kWidth; }
  HH_STEP MemberType member_type(i64 type) const {
    return whole<const MemberType>(batch.buffers[kMemberTypes])[type];
  }
  HH_STEP i64 types() const { return kSmall ? 1 : room.types; }

  // What a pack wrote past the last household must count for nothing.
  HH_STEP void clear_overrun(Span<i32> array) const {
    if constexpr (P::kWidth > 1) P::store(array, plan.m, P::all(0));
  }

  HH_STEP void draw_halves(u64 position, u64 stride) const {
    const i32 words = i32(words_for_each_draw(plan));
    const i64 arrays = room.draw_arrays() - 1 + plan.is_dithered;
    for (i64 index = 0; index < arrays; ++index) {
      const Span<i32> draws = room.draws(index);
      const u64 skipped = u64((index * words) + first() + 1);
      auto words_now = P::consecutive(position + (skipped * stride), stride);
      const auto onward = P::consecutive(u64(apart()) * stride, 0);
      for (i32 i = first(); i < words; i += apart()) {
        P::store_halves(draws, 2 * i, mix(words_now));
        words_now = words_now + onward;
      }
    }
  }

  // The first node of each household's row of the table, under the force of one source.
  // If `kSmall`, it is the household's own node, in bytes.
  HH_STEP void find_rows(i32 source, bool has_moved) {
    const LeapRoom own = room;
    const auto member_types = whole<const MemberType>(batch.buffers[kMemberTypes]);
    const i64 later = has_moved ? own.types : 0;  // from an array of counts to that of `moved`
    const i32 is_second_order = -i32{plan.order == 2};
    const auto cases = [&](i32 i) HH_INLINE {
      Int found = P::all(0);
      for (i64 type = 0; type < (kSmall ? 1 : own.types); ++type) {
        if (!kSmall && member_types[type].source != source) continue;
        found += P::load(own.counts(type), i);
        found += P::load(own.counts(type + later), i) & is_second_order;
      }
      return found;
    };

    const Span<i32> rows = own.rows(source);
    const Span<i32> dither = own.dither();
    const i32 first_row = source * i32(rates.forces);
    const i32 row_nodes = i32(plan.states * plan.nodes);
    const auto keep = [&](auto pack, i32 i, auto row) HH_INLINE {
      using Pack = decltype(pack);
      if constexpr (kSmall) {
        const auto state = Pack::load(own.first_states(), i) + Pack::load(own.counts(0), i);
        Pack::store(rows, i, ((row * row_nodes) + state) * i32{sizeof(Quad<i32>)});
      } else {
        Pack::store(rows, i, (first_row + row) * row_nodes);
      }
    };
    const auto keep_whole = [&](i32 i, Int linked) HH_INLINE { keep(P{}, i, linked); };
    const auto keep_dithered = [&](i32 i, Int linked) HH_INLINE {
      keep(P{}, i, force_row<P>(P::real(linked), typename P::Half(P::load(dither, i))));
    };
    const float scale = float(rates.link_scale);
    const auto keep_weighted = [&](i32 i, float linked) HH_INLINE {
      keep(One{}, i, force_row<One>(linked * scale, u32(dither[i])));
    };

    if (plan.links == kGraph) {
      linked_cases_on_graph<P>(team, batch, own, cases, keep_weighted);
    } else if (plan.is_dithered != 0) {
      Lattice<P, Team>(batch, rates, own).linked_cases(team, own, cases, keep_dithered);
    } else {
      Lattice<P, Team>(batch, rates, own).linked_cases(team, own, cases, keep_whole);
    }
    clear_overrun(rows);
  }

  HH_STEP void move_small(Span<const Quad<i32>> thresholds) const {
    const i32 m = i32(plan.m);
    const Span<i32> nodes = room.rows(0);
    const Span<i32> draws = room.draws(0);
    const Span<i32> moved = room.moved(0);
    for (i32 i = first(); i < m; i += apart())
      P::store(moved, i, passed<P>(P::gather_at_bytes(thresholds, nodes, i), P::load(draws, i)));
  }

  HH_STEP void move_like_people(Span<const Quad<i32>> thresholds) const {
    const i32 m = i32(plan.m);
    const i32 nodes = i32(plan.nodes);
    const i32 depth = member_type(0).depth;
    const LeapRoom own = room;
    for (i32 i = first(); i < m; i += apart()) {
      const Int state = P::load(own.first_states(), i) + P::load(own.counts(0), i);
      const Int root = P::load(own.rows(0), i) + (state * nodes);
      P::store(own.moved(0), i, invert<P>(thresholds, root, depth, P::load(own.draws(0), i)));
    }
  }

  HH_STEP void move_members(Span<const Quad<i32>> thresholds) const {
    for (i32 i = first(); i < plan.m; i += apart()) {
      const Int is_reversed = -(P::load(room.dither(), i) & 1);
      Int state = P::all(0);
      for (i64 type = 0; type < plan.types; ++type)
        state = (state * (P::load(room.people(type), i) + 1)) + P::load(room.counts(type), i);
      state += P::load(room.first_states(), i);
      for (i64 stage = 0; stage < plan.sources; ++stage) {
        const Int mirrored = P::load(room.rows(plan.sources - 1 - stage), i);
        const Int row = P::pick(is_reversed, mirrored, P::load(room.rows(stage), i));
        const Int trees = row + (state * i32(plan.nodes));
        state = P::all(0);
        for (i64 type = 0; type < plan.types; ++type) {
          const MemberType own = member_type(type);
          const Int root = trees + own.first_node + (state * own.nodes);
          const Int draw = P::load(room.draws((stage * plan.types) + type), i);
          const Int count = invert<P>(thresholds, root, own.depth, draw);
          P::store(room.moved(type), i, count);
          state = (state * (own.people + 1)) + count;
        }
      }
    }
  }

  HH_STEP void move_households(i64 step) const {
    const i64 nodes = plan.sources * rates.forces * plan.states * plan.nodes;
    const auto table = row<const Quad<i32>>(batch.buffers[kThresholds], rates.point);
    const auto thresholds = table.part(step, nodes);
    if constexpr (kSmall) {
      move_small(thresholds);
    } else if (plan.types == 1) {
      move_like_people(thresholds);
    } else {
      move_members(thresholds);
    }
    for (i64 type = 0; type < types(); ++type) clear_overrun(room.moved(type));
  }

  HH_STEP void add_up_sizes() const {
    typename P::Sum before{};
    typename P::Sum after{};
    for (i32 i = first(); i < plan.m; i += apart()) {
      Int size = P::all(0);
      for (i64 type = 0; type < types(); ++type) size += P::load(room.people(type), i);
      for (i64 type = 0; type < types(); ++type) {
        before += P::products(P::load(room.counts(type), i), size);
        after += P::products(P::load(room.moved(type), i), size);
      }
    }
    team.add(room.sums().sizes_before, P::total(before));
    team.add(room.sums().sizes_after, P::total(after));
  }

  // The moved counts become the counts.
  HH_STEP void add_up() const {
    const LeapRoom own = room;
    const i32 m = i32(plan.m);
    typename P::Sum squares{};
    for (i64 type = 0; type < types(); ++type) {
      Int before = P::all(0);
      Int after = P::all(0);
      for (i32 i = first(); i < m; i += apart()) {
        const Int count = P::load(own.moved(type), i);
        before += P::load(own.counts(type), i);
        after += count;
        P::store(own.counts(type), i, count);
        // The square of a household's count is a sum over its types.
        Int partners = count;
        for (i64 other = 0; other < type; ++other) partners += 2 * P::load(own.moved(other), i);
        squares += P::products(count, partners);
      }
      team.add(own.sums().before[type], P::total(before));
      team.add(own.sums().after[type], P::total(after));
    }
    team.add(own.sums().squares, P::total(squares));
  }

  // warp.py counts these passes.
  HH_STEP void run(u64 position, u64 stride, i64 step, bool wants_sizes) {
    if (team.next_pass()) draw_halves(position, stride);
    for (i64 sweep = 0; sweep < plan.order; ++sweep) {
      for (i32 source = 0; source < plan.sources; ++source) find_rows(source, sweep > 0);
      if (team.next_pass()) move_households(step);
    }
    if (!team.next_pass()) return;
    if (wants_sizes) add_up_sizes();
    add_up();
  }
};

}  // namespace
}  // namespace hh
#endif
