#include "paths.h"

#include <initializer_list>
#include <string_view>

namespace hh {

Path find_path(const char* name) {
  const std::string_view wanted = name;
#if defined(__x86_64__)
  const auto has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("bmi2");
  const auto has_avx512 = __builtin_cpu_supports("avx512vl") &&
                          __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512bw");
  if (wanted == "avx512" && has_avx2 && has_avx512) return run_avx512;
  if (wanted == "avx2" && has_avx2) return run_avx2;
#endif
  return wanted == "portable" ? run_portable : nullptr;
}

namespace {

template <class T>
bool holds(const Buffer& buffer, i64 items) {
  return buffer.width * buffer.item_bytes == items * i64{sizeof(T)};
}

const char* fault_in_rows(const Batch& batch, const Plan& plan) {
  const Buffer* b = batch.buffers;
  const i64 lanes = b[kReplicas].rows;
  for (int name = 0; name < kBuffers; ++name) {
    const bool is_shared = b[name].rows == 1 && name >= kChanged;
    const bool may_be_own = name < kChanged || name == kSizes || name == kSites || name == kOwners;
    if (name != kRates && !is_shared && !(may_be_own && b[name].rows == lanes)) {
      return "a buffer has the wrong number of rows";
    }
  }
  if (!holds<Replica>(b[kReplicas], 1) || !holds<Rates>(b[kRates], 1))
    return "a record has the wrong fields";
  if (plan.is_driven != 0 ? b[kRates].rows < 1 : b[kRates].rows != lanes)
    return "rates has the wrong rows";
  for (const Name name : {kCounts, kList, kSizes, kSites, kOwners}) {
    if (b[name].rows * b[name].width >= 1LL << 31) return "a buffer is too long for 32-bit indices";
  }
  return nullptr;
}

const char* fault_in_records(const Batch& batch, const Plan& plan) {
  const Buffer* b = batch.buffers;
  const i64 units = b[kCounts].width, stops = plan.samples + 1;
  if (plan.samples < 0 || b[kStops].width < stops) return "stops is too short";
  if (b[kInfected].width != 0 && b[kInfected].width < stops) return "infected is too short";
  if (b[kHouseholds].width != 0 && b[kHouseholds].width < stops * units)
    return "households is too short";
  for (const Name name : {kHouseholds, kHistory, kCensuses, kSizes}) {
    if (b[name].width % units != 0 || b[name].item_bytes != b[kCounts].item_bytes) {
      return "a buffer of censuses does not match counts";
    }
  }
  const bool knows_kinds = plan.form == kTokens || (plan.form == kRoster && b[kSizes].width != 0);
  const i64 kinds = plan.types > 1 ? plan.types : plan.n + 1;
  if (b[kKindTotals].width != 0 && (!knows_kinds || b[kKindTotals].width != kinds)) {
    return "kind_totals has the wrong length";
  }
  return nullptr;
}

const char* fault_in_tokens(const Batch& batch, const Plan& plan) {
  const Buffer* b = batch.buffers;
  const i64 units = plan.m * plan.types;
  if (!holds<u16>(b[kCounts], units) || b[kCounts].width != units)
    return "counts has the wrong shape or type";
  if (b[kList].item_bytes != 4 || b[kList].width < units + 3)
    return "list has the wrong shape or type";
  if (b[kHeld].width != units || !holds<Quad<i32>>(b[kSites], 2 * units))
    return "held or sites has the wrong length";
  if (b[kChoices].width != 3 * plan.types * plan.types) return "choices has the wrong length";
  if ((plan.links == kWindow || plan.is_open != 0) && b[kOwners].width != plan.people) {
    return "owners has the wrong length";
  }
  if (plan.links == kGraph && (b[kLinks].width == 0 || b[kLinks].width % 4 != 0))
    return "links has the wrong length";
  return nullptr;
}

const char* fault_in_population(const Batch& batch, const Plan& plan) {
  const Buffer &counts = batch.buffers[kCounts], &list = batch.buffers[kList];
  if (plan.n < 1 || plan.n > kLargestHousehold || plan.m < 1 || plan.types < 1)
    return "the plan's sizes are out of range";
  if (plan.links == kStencil &&
      (batch.buffers[kOffsets].width == 0 || plan.side * plan.side != plan.m)) {
    return "the grid has no offsets, or the wrong side";
  }
  if (plan.form == kTokens) return fault_in_tokens(batch, plan);
  if (plan.form == kLadder) {
    const bool fits = counts.width == plan.n + 1 && list.width == 2 * plan.n;
    return fits && counts.item_bytes == 4 && list.item_bytes == 4
               ? nullptr
               : "the ladder has the wrong shape or type";
  }
  if (plan.form != kRoster || plan.links == kGraph || plan.types != 1)
    return "the plan's form is unknown";
  if (counts.width != plan.m || counts.item_bytes != (plan.n < 256 ? 1 : 2))
    return "counts has the wrong shape or type";
  const i64 home_bytes = plan.n < 256 && plan.m < 65536 ? 2 : 4;
  return list.width > plan.people && list.item_bytes == home_bytes
             ? nullptr
             : "list has the wrong shape or type";
}

}  // namespace

const char* find_fault(const Batch& batch) {
  const Buffer& given = batch.buffers[kPlan];
  if (given.rows != 1 || !holds<Plan>(given, 1)) return "the plan has the wrong fields";
  const Plan& plan = *static_cast<const Plan*>(given.data);
  for (const auto check : {fault_in_rows, fault_in_population, fault_in_records}) {
    if (const char* fault = check(batch, plan)) return fault;
  }
  return nullptr;
}

}  // namespace hh
