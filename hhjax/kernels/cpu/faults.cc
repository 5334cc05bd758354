// Checks of the buffers' shapes, so that a wrong call is refused and reads nothing out of bounds.
#include <initializer_list>

#include "../leap.h"
#include "paths.h"

namespace hh {
namespace {

#define HH_ROW_COUNT(name, items, rows) rows,
constexpr RowCount kRowCounts[] = {HH_CHANGED(HH_ROW_COUNT) HH_GIVEN(HH_ROW_COUNT)};

template <class T>
bool holds(const Buffer& buffer, i64 items) {
  return buffer.width * buffer.item_bytes == items * i64{sizeof(T)};
}

bool has_its_rows(i64 rows, RowCount wanted, i64 replicas) {
  if (wanted == kSome) return rows >= 1;
  const bool may_be_one = wanted != kEachReplica;
  const bool may_be_each = wanted != kOne;
  return (may_be_one && rows == 1) || (may_be_each && rows == replicas);
}

const char* fault_in_rows(const Batch& batch, const Plan& /*plan*/) {
  const Buffer* b = batch.buffers;
  for (int name = 0; name < kBuffers; ++name) {
    if (!has_its_rows(b[name].rows, kRowCounts[name], b[kReplicas].rows))
      return "a buffer has the wrong number of rows";
  }
  if (!holds<Replica>(b[kReplicas], 1) || !holds<LaneRates>(b[kRates], 1) ||
      !holds<Epoch>(b[kEpochs], 1) || !holds<Odds>(b[kOdds], 1))
    return "a record has the wrong fields";
  for (const Name name :
       {kCounts, kList, kSizes, kSites, kOwners, kOffsets, kTargets, kHeld, kPersons, kSlots}) {
    if (b[name].rows * b[name].width >= 1LL << 31) return "a buffer is too long for 32-bit indices";
  }
  return nullptr;
}

bool has_row(const Buffer& buffer, i64 index) {
  return index >= 0 && (buffer.rows == 1 || index < buffer.rows);
}

const char* fault_in_points(const Batch& batch, const Plan& plan) {
  const Buffer* b = batch.buffers;
  for (i64 slot = 0; slot < b[kReplicas].rows; ++slot) {
    const LaneRates& rates = rates_of(batch, slot);
    for (const Name name : {kChoices, kOffsets, kPersons, kThresholds, kTallyWeights, kChords}) {
      if (!has_row(b[name], rates.point)) return "a replica's point has no table";
    }
    if (!has_row(b[kSites], plan.is_arranged != 0 ? slot : rates.point))
      return "a replica has no sites";
    if (b[kSlots].width != 0 && b[kSlots].rows != b[kSites].rows) return "a replica has no slots";
    if (rates.first_epoch < 0 || rates.first_epoch >= b[kEpochs].rows)
      return "a replica has no epochs";
    const i64 odds = plan.form == kLeap ? 0 : rates.parts;
    if (rates.first_odds < 0 || rates.first_odds + odds > b[kOdds].rows)
      return "a replica has no odds";
  }
  return nullptr;
}

const char* fault_in_records(const Batch& batch, const Plan& plan) {
  const Buffer* b = batch.buffers;
  const i64 units = b[kCounts].width;
  const i64 stops = plan.samples + 1;
  if (plan.samples < 0 || b[kStops].width < stops) return "stops is too short";
  if (b[kInfected].width != 0 && b[kInfected].width < stops) return "infected is too short";
  if (b[kHouseholds].width != 0 && b[kHouseholds].width < stops * units)
    return "households is too short";
  if (b[kDistanceSums].width != 0 &&
      (b[kDistanceSums].width < stops || b[kDistances].width > units))
    return "distance_sums is too short";
  for (const Name name : {kHouseholds, kHistory, kCensuses, kSizes}) {
    if (name == kSizes && plan.form == kFollowed) continue;  // which does not read them
    if (b[name].width % units != 0 || b[name].item_bytes != b[kCounts].item_bytes)
      return "a buffer of censuses does not match counts";
  }
  if (plan.form == kFollowed) return b[kKindTotals].width == 0 ? "kind_totals is empty" : nullptr;
  const bool knows_kinds = plan.form == kTokens || b[kSizes].width != 0;
  const i64 kinds = plan.types > 1 && plan.totals_by_size == 0 ? plan.types : plan.n + 1;
  if (b[kKindTotals].width != 0 && (!knows_kinds || b[kKindTotals].width != kinds))
    return "kind_totals has the wrong length";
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
  if ((plan.links == kWindow || plan.is_open != 0) && b[kOwners].width != plan.people)
    return "owners has the wrong length";
  if (plan.links == kGraph &&
      (b[kLinks].width + b[kTargets].width == 0 || b[kLinks].width % 4 != 0))
    return "links has the wrong length";
  return nullptr;
}

const char* fault_in_persons(const Batch& batch, const Plan& plan) {
  const Buffer* b = batch.buffers;
  if (!holds<u16>(b[kCounts], plan.m + plan.people) || b[kCounts].item_bytes != 2)
    return "counts has the wrong shape or type";
  if (b[kList].item_bytes != 4 || b[kList].width < (3 * plan.people) + 3)
    return "list has the wrong shape or type";
  if (b[kHeld].width != plan.people || !holds<Quad<i32>>(b[kPersons], 2 * plan.people))
    return "held or persons has the wrong length";
  if (b[kPlaces].width != plan.m || !holds<Quad<i32>>(b[kSites], plan.m + 2))
    return "places or sites has the wrong length";
  if (b[kSlots].width < 4 || b[kSlots].width % 4 != 0) return "slots has the wrong length";
  if (b[kChoices].width != 2 * plan.member_types * plan.member_types)
    return "choices has the wrong length";
  return nullptr;
}

const char* fault_in_cumulative_counts(const Batch& batch, const Plan& plan) {
  const Buffer& counts = batch.buffers[kCounts];
  const Buffer& list = batch.buffers[kList];
  const bool fits = counts.width == plan.n + 1 && list.width == 2 * plan.n;
  if (!fits || counts.item_bytes != 4 || list.item_bytes != 4)
    return "the cumulative counts have the wrong shape or type";
  if (batch.buffers[kSizes].width != 0) return "random mixing takes no sizes";
  return nullptr;
}

const char* fault_in_case_list(const Batch& batch, const Plan& plan) {
  const Buffer& counts = batch.buffers[kCounts];
  const Buffer& list = batch.buffers[kList];
  if (plan.types != 1) return "a case list takes no types";
  for (i64 slot = 0; plan.links == kGraph && slot < counts.rows; ++slot) {
    if (batch.buffers[kTargets].width != plan.m * (rates_of(batch, slot).neighbours + 1))
      return "targets has the wrong length";
  }
  if (counts.width != plan.m || counts.item_bytes != (plan.n < 256 ? 1 : 2))
    return "counts has the wrong shape or type";
  const i64 home_bytes = plan.n < 256 && plan.m < 65536 ? 2 : 4;
  if (list.width <= plan.people || list.item_bytes != home_bytes)
    return "list has the wrong shape or type";
  return nullptr;
}

const char* fault_in_links(const Batch& batch, const Plan& plan) {
  const Buffer* b = batch.buffers;
  if (plan.links == kGraph) {
    if (!holds<Neighbourhood>(b[kNeighbourhoods], plan.m + 1))
      return "neighbourhoods has the wrong length";
    const i64 links = whole<const Neighbourhood>(b[kNeighbourhoods])[plan.m].start;
    return holds<WeightedLink>(b[kLinks], links) ? nullptr : "links has the wrong length";
  }
  const i64 columns = plan.links == kStencil ? plan.side : plan.m;
  for (i64 slot = 0; slot < b[kReplicas].rows; ++slot) {
    const LaneRates& rates = rates_of(batch, slot);
    if (rates.neighbours < 1 || rates.neighbours > row<const Chord>(b[kChords], 0).size)
      return "chords is too short";
    if (rates.behind < 0 || rates.ahead < 0 || rates.behind + rates.ahead >= columns)
      return "a chord is longer than its line";
  }
  return nullptr;
}

const char* fault_in_leaps(const Batch& batch, const Plan& plan) {
  const Buffer* b = batch.buffers;
  if (plan.types > kMostTypes || plan.sources < 1 || plan.sources > plan.types)
    return "the plan's types are out of range";
  if (b[kCounts].width != plan.m * plan.types || b[kCounts].item_bytes != 1)
    return "counts has the wrong shape or type";
  if (b[kScratch].width < LeapRoom({}, plan).items_needed(plan) || b[kScratch].width % 2 != 0)
    return "scratch is too short";
  if (!holds<MemberType>(b[kMemberTypes], plan.types)) return "member_types has the wrong length";
  if (b[kFirstStates].width != 0 && (b[kFirstStates].width != plan.m || b[kSizes].width == 0))
    return "first_states does not match sizes";
  if (b[kTallyWeights].width < 6 * (plan.types + 2)) return "tally_weights is too short";
  for (i64 slot = 0; slot < b[kReplicas].rows; ++slot) {
    if (rates_of(batch, slot).part_steps < 1) return "a season's part has no steps";
    const i64 nodes = plan.sources * rates_of(batch, slot).forces * plan.states * plan.nodes;
    if (row<const Quad<i32>>(b[kThresholds], 0).size < nodes) return "thresholds is too short";
  }
  return fault_in_links(batch, plan);
}

const char* fault_in_population(const Batch& batch, const Plan& plan) {
  if (plan.n < 1 || plan.n > kLargestHousehold || plan.m < 1 || plan.types < 1)
    return "the plan's sizes are out of range";
  if (plan.links == kStencil && plan.side * plan.side != plan.m)
    return "the grid has the wrong side";
  if (plan.form == kLeap) return fault_in_leaps(batch, plan);
  if (plan.links == kStencil && batch.buffers[kOffsets].width == 0)
    return "the grid has no offsets";
  if (plan.form == kTokens) return fault_in_tokens(batch, plan);
  if (plan.form == kFollowed) return fault_in_persons(batch, plan);
  if (plan.form == kCumulativeCounts) return fault_in_cumulative_counts(batch, plan);
  if (plan.form == kCaseList) return fault_in_case_list(batch, plan);
  return "the plan's form is unknown";
}

}  // namespace

const char* find_fault(const Batch& batch) {
  const Buffer& given = batch.buffers[kPlan];
  if (given.rows != 1 || !holds<Plan>(given, 1)) return "the plan has the wrong fields";
  for (const auto check : {fault_in_rows, fault_in_points, fault_in_population, fault_in_records}) {
    if (const char* fault = check(batch, plan_of(batch))) return fault;
  }
  return nullptr;
}

}  // namespace hh
