// Exact events on one core. This is compiled for each instruction set, in the namespace HH_PATH.
#include "../exact.h"
#include "paired.h"
#include "paths.h"

namespace hh {
namespace {

constexpr i64 kBeyondCache = 1 << 21;  // bytes of one list, from which fewer lanes are faster

// What a hot loop may take for granted, and so need not test. Each adds to the one before.
enum Assumed : u8 { kAnything, kClosedRing, kPlain };

// A programme of treatments alone voids no attempt, so its hot loop need not know of it.
bool voids_attempts(const Batch& batch) {
  constexpr i64 kCertain = 0x7fffffff;
  const Plan& plan = plan_of(batch);
  const Span<const Epoch> epochs = whole<const Epoch>(batch.buffers[kEpochs]);
  for (i64 index = 0; plan.is_driven != 0 && index < epochs.size; ++index) {
    const Epoch& epoch = epochs[index];
    if (epoch.goes_out < kCertain) return true;
    if (plan.form == kTokens && (epoch.recovers < kCertain || epoch.stays_home < kCertain))
      return true;
  }
  return false;
}

// A pack of replicas. A lane whose replica ends takes the next. When none is left it shadows
// another lane, making the same writes to the same places, so the hot loop needs no mask.
template <class P, template <class> class Population>
class Pack {
 public:
  Pack(const Batch& batch, void* scratch)
      : batch_(batch), replicas_(whole<Replica>(batch.buffers[kReplicas])) {
    sizes_.set(batch, plan_of(batch));
    population_.borrow(scratch);
    for (i64& slot : slots_) slot = kNone;
  }

  // It stops when fewer replicas than this can move, and leaves them to a narrower pack.
  void run(int fewest) {
    const bool is_ring = sizes_.links == kWindow && !sizes_.is_open;
    const bool is_plain =
        is_ring && !sizes_.has_sizes && sizes_.types == 1 && !voids_attempts(batch_);
    for (u32 halted = kEveryLane; refill(halted, fewest);) {
      i64 end = step_ + kLongestRun;
      for (const i64 limit : ends_) end = limit < end ? limit : end;
      i64 most = end - step_;
      if (is_plain) {
        halted = run_hot<kPlain>(most);
      } else {
        halted = is_ring ? run_hot<kClosedRing>(most) : run_hot<kAnything>(most);
      }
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
    Sizes<P> sizes = sizes_;
    if (kAssumed >= kClosedRing) {
      sizes.links = kWindow;
      sizes.is_open = false;
    }
    if (kAssumed >= kPlain) {
      sizes.is_driven = false;
      sizes.has_sizes = false;
      sizes.types = 1;
    }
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
    most = left;
    return halted;
  }

  HH_STEP Own open(i64 index) const { return open_slot<Population<One>>(batch_, index); }

  void leave(int lane) {
    if (slots_[lane] == kNone) return;
    unload(replicas_[slots_[lane]], now_, lane, step_ - begins_[lane]);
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

template <template <class> class Population>
void run(const Batch& batch) {
  constexpr int kWidth = Many::kWidth;
  Paired::Int scratch[2 * kLargestHousehold];
  const Buffer& list = batch.buffers[kList];
  if (list.width * list.item_bytes < kBeyondCache)
    Pack<Paired, Population>(batch, scratch).run(3 * kWidth / 2);
  Pack<Many, Population>(batch, scratch).run((kWidth / 3) + 1);
  for (i64 slot = 0; slot < batch.buffers[kReplicas].rows; ++slot)
    run_alone<Population<One>>(batch, slot);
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
  if (form == kCumulativeCounts) return run<CumulativeCounts>(batch);
  if (batch.buffers[kCounts].item_bytes == 2) return run<WideCaseList>(batch);
  return batch.buffers[kList].item_bytes == 2 ? run<SmallCaseList>(batch)
                                              : run<LongCaseList>(batch);
}

}  // namespace hh
