// Exact events on one core. This is compiled for each instruction set, in the namespace HH_PATH.
#include <type_traits>

#include "../exact.h"
#include "paired.h"
#include "paths.h"

namespace hh {
namespace {

constexpr i64 kBeyondCache = 1 << 21;  // bytes of one list, from which fewer lanes are faster

// What a hot loop may take for granted, and so need not test. A plain population is closed, has one
// type, and has no programme. A treated one is the same, but for rounds that void no attempt.
enum Assumed : u8 { kAnything, kClosedRing, kTreatedRing, kPlainRing, kPlainGraph };

template <Assumed kAssumed, class P>
HH_STEP Sizes<P> assuming(Sizes<P> sizes) {
  if (kAssumed == kAnything) return sizes;
  sizes.is_open = false;
  sizes.links = kAssumed == kPlainGraph ? kGraph : kWindow;
  if (kAssumed != kPlainGraph) sizes.has_even_links = false;
  if (kAssumed == kClosedRing) return sizes;
  sizes.is_driven = false;
  sizes.detects = false;
  sizes.has_outcomes = kAssumed == kTreatedRing;
  sizes.has_sizes = false;
  sizes.types = 1;
  sizes.member_types = 0;
  return sizes;
}

template <template <class> class Population>
constexpr bool kHasTokens = std::is_same_v<Population<One>, Tokens<One>>;
template <template <class> class Population>
constexpr bool kHasPersons = kFollowsPeople<Population<One>>;

// A programme of treatments alone voids no attempt, so its hot loop need not know of it.
bool voids_attempts(const Batch& batch) {
  const Span<const Odds> rows = whole<const Odds>(batch.buffers[kOdds]);
  for (i64 index = 0; index < rows.size; ++index) {
    if (rows[index].goes_out < kCertain) return true;
  }
  return false;
}

bool detects(const Batch& batch) {
  const Span<const Odds> rows = whole<const Odds>(batch.buffers[kOdds]);
  for (i64 index = 0; index < rows.size; ++index) {
    if (rows[index].found >= 0) return true;
  }
  return false;
}

Assumed most_assumed(const Batch& batch) {
  const Plan& plan = plan_of(batch);
  if (plan.is_open != 0 || plan.links == kStencil) return kAnything;
  if (plan.form == kFollowed && (plan.links == kGraph || plan.member_types > 0)) return kAnything;
  if (plan.form == kFollowed) return plan.is_driven != 0 ? kClosedRing : kPlainRing;
  const bool is_plain = plan.types == 1 && plan.is_driven == 0;
  if (plan.links == kGraph) return is_plain && plan.form == kTokens ? kPlainGraph : kAnything;
  if (batch.buffers[kSizes].width != 0) return kClosedRing;
  if (is_plain) return kPlainRing;
  return voids_attempts(batch) || detects(batch) ? kClosedRing : kTreatedRing;
}

// A pack of replicas. A lane whose replica ends takes the next. When none is left it shadows
// another lane, making the same writes to the same places, so the hot loop needs no mask.
template <class P, template <class> class Population>
class Pack {
 public:
  Pack(const Batch& batch, void* scratch)
      : batch_(batch), replicas_(whole<Replica>(batch.buffers[kReplicas])) {
    sizes_.set(batch, plan_of(batch));
    sizes_.detects = sizes_.is_driven && detects(batch);
    population_.borrow(scratch);
    for (i64& slot : slots_) slot = kNone;
  }

  // It stops when fewer replicas than this can move, and leaves them to a narrower pack.
  void run(int fewest, Assumed assumed) {
    for (u32 halted = kEveryLane; refill(halted, fewest);) {
      i64 end = step_ + kLongestRun;
      for (const i64 limit : ends_) end = limit < end ? limit : end;
      i64 most = end - step_;
      halted = run_hot(assumed, most);
      step_ = end - most;
      for (int lane = 0; most == 0 && lane < kWidth; ++lane)
        halted |= u32{ends_[lane] == step_} << u32(lane);
      for (u32 rest = halted; rest != 0; rest &= rest - 1) leave(__builtin_ctz(rest));
    }
  }

 private:
  using Own = ExactSlot<Population<One>>;
  static constexpr int kWidth = P::kWidth;
  static constexpr u32 kEveryLane = (1U << u32{kWidth}) - 1;
  static constexpr i64 kNone = -1;

  // The copies stay in registers, where a store to a count cannot touch them.
  template <Assumed kAssumed>
  HH_COLD u32 run_hot(i64& most) {
    Sizes<P> sizes = assuming<kAssumed>(sizes_);
    Moving<P> now = now_;
    Population<P> population = population_;
    i64 left = most;
    const u32 halted = advance(sizes, now, population, left);
    now_.position = now.position;
    now_.clock = now.clock;
    now_.infected = now.infected;
    now_.moments = now.moments;
    now_.events = now.events;
    now_.tokens = now.tokens;
    now_.doses = now.doses;
    now_.burden = now.burden;
    most = left;
    return halted;
  }

  u32 run_hot(Assumed assumed, i64& most) {
    if constexpr (kHasTokens<Population>) {
      if (assumed == kPlainGraph) return run_hot<kPlainGraph>(most);
    } else {
      if (assumed == kPlainRing) return run_hot<kPlainRing>(most);
      if constexpr (!kHasPersons<Population>) {
        if (assumed == kTreatedRing) return run_hot<kTreatedRing>(most);
      }
    }
    return assumed == kAnything ? run_hot<kAnything>(most) : run_hot<kClosedRing>(most);
  }

  HH_STEP Own open(i64 index) const { return open_slot<Population<One>>(batch_, index); }

  void leave(int lane) {
    if (slots_[lane] == kNone) return;
    unload<Population<One>>(replicas_[slots_[lane]], now_, lane, step_ - begins_[lane]);
    population_.unload(lane, batch_, slots_[lane]);
  }

  void enter(int lane, const Own& own) {
    load(now_, lane, own);
    population_.load(lane, batch_, own.slot);
    begins_[lane] = step_;
    ends_[lane] = step_ + (own.replica.left < kLongestRun ? own.replica.left : kLongestRun);
  }

  // Go on with the lane's own replica, or else with the next one that can move.
  void occupy(int lane) {
    busy_ -= int{slots_[lane] != kNone};
    for (i64 index = slots_[lane]; index != kNone || next_ < replicas_.size; index = kNone) {
      const Own own = open(index == kNone ? next_++ : index);
      if (own.settle()) {
        enter(lane, own);
        slots_[lane] = own.slot;
        ++busy_;
        return;
      }
    }
    slots_[lane] = kNone;
  }

  // A shadow halts whenever the lane that it follows does.
  bool refill(u32 halted, int fewest) {
    for (u32 rest = halted; rest != 0; rest &= rest - 1) occupy(__builtin_ctz(rest));
    if (busy_ < fewest) {
      for (u32 rest = kEveryLane & ~halted; rest != 0; rest &= rest - 1) leave(__builtin_ctz(rest));
      return false;
    }
    int followed = -1;
    for (u32 rest = busy_ < kWidth ? halted : 0; rest != 0; rest &= rest - 1) {
      const int lane = __builtin_ctz(rest);
      if (slots_[lane] != kNone) continue;
      if (followed < 0) {
        while (slots_[++followed] == kNone) {
        }
        leave(followed);
        enter(followed, open(slots_[followed]));
      }
      enter(lane, open(slots_[followed]));
    }
    return true;
  }

  Moving<P> now_{};
  Sizes<P> sizes_{};
  Population<P> population_{};
  const Batch& batch_;
  Span<Replica> replicas_;
  i64 slots_[kWidth]{};
  i64 begins_[kWidth]{};  // the step at which each lane was loaded
  i64 ends_[kWidth]{};    // and that at which it must be unloaded
  i64 step_ = 0;
  i64 next_ = 0;  // the first replica that no lane has taken
  int busy_ = 0;
};

HH_STEP Offer<One> offer_in_lane(const Offer<Many>& offers, int lane) {
  Offer<One> own;
  own.who = offers.who[lane];
  own.where = offers.where[lane];
  own.what = offers.what[lane];
  own.whom = offers.whom[lane];
  own.which = offers.which[lane];
  own.thinning = offers.thinning[lane];
  own.alone = offers.alone[lane];
  own.own = {offers.own.offset[lane], offers.own.member[lane]};
  own.imported = {offers.imported.offset[lane], offers.imported.member[lane]};
  return own;
}

// A replica with too few others to fill a pack. The lanes make the offers of its next attempts.
template <template <class> class Population, Assumed kAssumed>
HH_COLD void advance_lone(const ExactSlot<Population<One>>& own) {
  Sizes<One> sizes{};
  Sizes<Many> wide_sizes{};
  sizes.set(own.batch, own.plan);
  wide_sizes.set(own.batch, own.plan);
  sizes = assuming<kAssumed>(sizes);
  wide_sizes = assuming<kAssumed>(wide_sizes);
  Moving<One> now{};
  Moving<Many> ahead{};
  load(now, 0, own);
  for (int lane = 0; lane < Many::kWidth; ++lane) {
    load(ahead, lane, own);
    Many::put(ahead.position, lane, now.position + (u64(lane + 1 - Many::kWidth) * now.stride));
    Many::put(ahead.stride, lane, Many::kWidth * now.stride);
  }

  const Population<One> population = own.population;
  const i64 allowed = own.replica.left < kLongestRun ? own.replica.left : kLongestRun;
  Offer<Many> offers{};
  i64 attempts = 0;
  i32 actors = 0;
  do {
    const int lane = int(u64(attempts) % Many::kWidth);
    if (lane == 0) Population<Many>::offer(wide_sizes, ahead, offers);
    actors = attempt(sizes, now, population, offer_in_lane(offers, lane));
  } while (++attempts < allowed && !One::any_halted(now.clock, now.until, actors));
  now.position += u64(attempts) * now.stride;
  unload<Population<One>>(own.replica, now, 0, attempts);
}

template <template <class> class Population>
void run_lone(const Batch& batch, i64 slot, Assumed assumed) {
  constexpr Assumed kUsual = kHasTokens<Population> ? kPlainGraph : kPlainRing;
  const auto own = open_slot<Population<One>>(batch, slot);
  while (own.settle()) {
    if (assumed == kUsual) {
      advance_lone<Population, kUsual>(own);
    } else {
      advance_lone<Population, kAnything>(own);
    }
  }
}

template <template <class> class Population>
void run(const Batch& batch) {
  const Assumed assumed = most_assumed(batch);
  constexpr int kWidth = Many::kWidth;
  Paired::Int scratch[2 * kLargestHousehold];
  const Buffer& list = batch.buffers[kList];
  if (list.width * list.item_bytes < kBeyondCache)
    Pack<Paired, Population>(batch, scratch).run(3 * kWidth / 2, assumed);
  Pack<Many, Population>(batch, scratch).run((kWidth / 3) + 1, assumed);
  for (i64 slot = 0; slot < batch.buffers[kReplicas].rows; ++slot)
    run_lone<Population>(batch, slot, assumed);
}

template <class P>
using SmallCaseList = CaseList<P, u8, u16>;
template <class P>
using LongCaseList = CaseList<P, u8, i32>;
template <class P>
using WideCaseList = CaseList<P, u16, i32>;

}  // namespace

void HH_PATH::run_exact(const Batch& batch) {
  const i64 form = plan_of(batch).form;
  if (form == kTokens) return run<Tokens>(batch);
  if (form == kFollowed) return run<Persons>(batch);
  if (form == kCumulativeCounts) return run<CumulativeCounts>(batch);
  if (batch.buffers[kCounts].item_bytes == 2) return run<WideCaseList>(batch);
  return batch.buffers[kList].item_bytes == 2 ? run<SmallCaseList>(batch)
                                              : run<LongCaseList>(batch);
}

}  // namespace hh
