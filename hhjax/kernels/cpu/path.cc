// A batch on one core. This is compiled once for each instruction set, under the name HH_PATH.
#include "../model.h"
#include "paths.h"
#include "simd.h"

namespace hh {
namespace {

constexpr int kWidth = Many::kWidth;
constexpr u32 kEveryLane = (1U << u32{kWidth}) - 1;
constexpr int kFewest = kWidth / 3 + 1;  // fewer replicas than this are faster one at a time
constexpr i64 kMostRungs = 2 * kLargestHousehold;

// A vector of replicas. A lane whose replica ends takes the next. When none is left it shadows
// another lane, making the same writes to the same places, so the hot loop needs no mask.
template <class Single, class Pack>
class Vector {
 public:
  Vector(const Batch& batch, const Pack& pack)
      : population_(pack), batch_(batch), replicas_(whole<Replica>(batch.buffers[kReplicas])) {
    sizes_.set(batch, whole<const Plan>(batch.buffers[kPlan])[0]);
    for (i64& slot : slots_) slot = kNone;
  }

  void run() {
    for (u32 halted = kEveryLane; refill(halted);) {
      i64 end = step_ + kLongestRun;
      for (const i64 limit : ends_) end = limit < end ? limit : end;
      i64 most = end - step_;
      halted = run_hot(most);
      step_ = end - most;
      for (int lane = 0; lane < kWidth; ++lane) halted |= u32{ends_[lane] == step_} << u32(lane);
      if (busy_ < kWidth) halted = kEveryLane;
      for (u32 rest = halted; rest != 0; rest &= rest - 1) leave(__builtin_ctz(rest));
    }
  }

 private:
  static constexpr i64 kNone = -1;

  // The copies stay in registers, where a store to a count cannot touch them.
  HH_COLD u32 run_hot(i64& most) {
    const Sizes<Many> sizes = sizes_;
    Moving<Many> now = now_;
    const Pack population = population_;
    i64 left = most;
    const u32 halted = advance(sizes, now, population, left);
    now_ = now, most = left;
    return halted;
  }

  void leave(int lane) {
    if (slots_[lane] == kNone) return;
    unload(replicas_[slots_[lane]], now_, lane, step_ - begins_[lane]);
    population_.unload(lane, batch_, slots_[lane]);
  }

  void enter(int lane, const Slot<Single>& slot) {
    slot.load(now_, lane);
    population_.load(lane, batch_, slot.slot);
    begins_[lane] = step_;
    ends_[lane] = step_ + (slot.replica.left < kLongestRun ? slot.replica.left : kLongestRun);
  }

  // Go on with the lane's own replica, or else with the next one that can move.
  void occupy(int lane) {
    busy_ -= int{slots_[lane] != kNone};
    for (i64 index = slots_[lane]; index != kNone || next_ < replicas_.size; index = kNone) {
      const Slot<Single> slot(batch_, index == kNone ? next_++ : index);
      if (slot.settle()) {
        enter(lane, slot), slots_[lane] = slot.slot, ++busy_;
        return;
      }
    }
    slots_[lane] = kNone;
  }

  bool refill(u32 halted) {
    for (u32 rest = halted; rest != 0; rest &= rest - 1) occupy(__builtin_ctz(rest));
    if (busy_ == kWidth) return true;
    i64 shadowed = kNone;
    for (int lane = 0; lane < kWidth; ++lane) {
      if (slots_[lane] == kNone) continue;
      shadowed = slots_[lane];
      if ((halted >> u32(lane) & 1U) == 0) leave(lane), enter(lane, Slot<Single>(batch_, shadowed));
      if (busy_ < kFewest) run_alone<Single>(batch_, shadowed);
    }
    if (busy_ < kFewest) return false;
    for (int lane = 0; lane < kWidth; ++lane) {
      if (slots_[lane] == kNone) enter(lane, Slot<Single>(batch_, shadowed));
    }
    return true;
  }

  Moving<Many> now_{};
  Sizes<Many> sizes_{};
  Pack population_;
  const Batch& batch_;
  Span<Replica> replicas_;
  i64 slots_[kWidth]{}, begins_[kWidth]{}, ends_[kWidth]{};  // the last two in steps
  i64 step_ = 0, next_ = 0;
  int busy_ = 0;
};

template <class Count, class Home>
void run_rosters(const Batch& batch) {
  Vector<Roster<One, Count, Home>, Roster<Many, Count, Home>>(batch, Roster<Many, Count, Home>()).run();
}

}  // namespace

void HH_PATH(const Batch& batch) {
  const i64 form = whole<const Plan>(batch.buffers[kPlan])[0].form;
  const Buffer& list = batch.buffers[kList];
  if (form == kTokens) {
    Vector<Tokens<One>, Tokens<Many>>(batch, Tokens<Many>()).run();
  } else if (form == kLadder) {
    Ints rungs[kMostRungs];
    Vector<Ladder<One>, Ladder<Many>>(batch, Ladder<Many>{{}, {rungs, list.width}}).run();
  } else if (batch.buffers[kCounts].item_bytes == 2) {
    run_rosters<u16, i32>(batch);
  } else if (list.item_bytes == 2) {
    run_rosters<u8, u16>(batch);
  } else {
    run_rosters<u8, i32>(batch);
  }
}

}  // namespace hh
