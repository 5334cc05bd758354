// What a compiled kernel is given. buffers.py lists the same fields in the same order.
#ifndef HHJAX_BUFFERS_H
#define HHJAX_BUFFERS_H

namespace hh {

using u8 = unsigned char;
using u16 = unsigned short;
using i32 = int;
using u32 = unsigned int;
using i64 = long long;
using u64 = unsigned long long;

enum Form : u8 { kRoster, kLadder, kTokens };
enum Links : u8 { kWindow, kStencil, kGraph };

// What all replicas of a batch have in common.
struct Plan {
  i64 form, links;
  i64 n, m, types, people;      // n is the largest household's size
  i64 side, reciprocal, shift;  // of a grid: x / side is (x * reciprocal) >> (32 + shift)
  i64 is_open;                  // to importation, so that nobody dies out
  i64 is_driven;                // `rates` has a row for each epoch, and not for each replica
  i64 first, middle, samples;   // the window of samples that is summed
  double burn_in;
};

// A process happens if 31 random bits are at most its threshold, so -1 is never.
struct Rates {
  double pace, first_span;  // ticks in a unit of time, and until a history first fills
  double slowness;          // a tick over the mean wait of one actor
  double ends;              // the tick at which the next epoch starts, with this treatment
  i64 treat, by_household;
  i64 recovers, stays_home, goes_out;  // cumulative, except for tokens
  i64 neighbours, behind;
  i64 ghosts, admits;  // the actors that stand for importation, and their threshold
};

struct Replica {
  u64 position, stride;
  double clock;  // the tick of the next attempt, or of extinction
  i64 infected, squares, events, tokens;
  i64 is_fresh;  // only its census and its stream are set
  i64 left;      // attempts that this call may still make
  i64 sample, epoch, balance, restarts, stored, waiting;
  double next_store, origin, total, total_early, total_squared, household_squares;
};

// Four numbers that one load fetches. tokens.py says what those of `sites` and `links` are.
template <class Int>
struct Quad {
  Int a, b, c, d;
};

// A matrix with a row for each replica, or with one row that all share.
struct Buffer {
  void* data;
  i64 rows, width, item_bytes;
};

enum Name : u8 {
  // These are changed in place.
  kReplicas,
  kCounts,
  kList,
  kHeld,
  kInfected,
  kHouseholds,
  kHistory,
  kCensuses,
  kKindTotals,
  // These are only read.
  kPlan,
  kRates,
  kStops,
  kSizes,
  kSites,
  kOwners,
  kChoices,
  kOffsets,
  kLinks,
  kBuffers,
};
constexpr int kChanged = kPlan;

struct Batch {
  Buffer buffers[kBuffers];
};

}  // namespace hh
#endif
