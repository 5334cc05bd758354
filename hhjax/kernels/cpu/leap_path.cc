// Leaps on one core. This is compiled for each instruction set, in the namespace HH_PATH.
#include "../leap_replica.h"
#include "paths.h"
#include "simd.h"

namespace hh {

// The replicas take turns, so they share one room, which stays in the cache.
void HH_PATH::run_leaps(const Batch& batch) {
  for (i64 slot = 0; slot < batch.buffers[kReplicas].rows; ++slot)
    hh::run_leaps<Many>(batch, slot, Alone{});
}

}  // namespace hh
