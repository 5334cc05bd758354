// What a compiled kernel is given. This is its one statement: buffers.py reads the lists of buffers
// and the records' fields from this file, so each keeps to one line.
#ifndef HHJAX_BUFFERS_H
#define HHJAX_BUFFERS_H

namespace hh {

using u8 = unsigned char;
using u16 = unsigned short;
using i32 = int;
using u32 = unsigned int;
using i64 = long long;
using u64 = unsigned long long;

enum Form : u8 { kCaseList, kCumulativeCounts, kTokens, kLeap, kFollowed };
enum Links : u8 { kWindow, kStencil, kGraph };

// What all replicas of a batch have in common.
struct Plan {
  i64 form;
  i64 links;
  i64 n;  // the largest household's size
  i64 m;
  i64 types;
  i64 member_types;  // where people are followed, and `types` is 1
  i64 people;
  i64 side;        // of a grid
  i64 reciprocal;  // x / side is (x * reciprocal) >> (32 + shift)
  i64 shift;
  i64 is_arranged;  // each replica has its own sizes, and so its own sites
  i64 is_open;      // to importation, so that nobody dies out
  i64 is_driven;    // by importation, interventions or a season
  i64 first;        // the first sample that is summed
  i64 middle;       // the first of their later half
  i64 samples;
  i64 pool;  // replicas, in adjacent rows, that restart from each other's histories
  double burn_in;

  // For leaps alone. kernels/leap.py explains them.
  i64 order;
  i64 sources;
  i64 is_dithered;
  i64 states;
  i64 nodes;
  i64 totals_by_size;  // of the household; if 0, `kind_totals` go by type
  i64 step_cost;       // in attempts
};

// What a replica takes from its point for the whole run.
struct LaneRates {
  double pace;        // ticks in a unit of time
  i64 point;          // its row of the buffers that have one for each point
  i64 first_epoch;    // its row of `epochs` at the start
  i64 first_odds;     // its point's first row of `odds`
  i64 parts;          // of its season; with none it is 1
  double part_ticks;  // the length of each part, or 0 for a method that minds its own season
  i64 part_steps;     // for leaps, the steps in each part
  i64 neighbours;     // the most households that one reaches; for leaps, the chords
  i64 behind;         // how far a window or a chord reaches back
  i64 ahead;          // for leaps, how far a chord reaches on
  i64 forces;         // the rows of a leap's table
  double link_scale;  // rows for each unit of a graph's weighted cases
};

// What holds between two changes of a programme.
// A process happens if 31 random bits are at most its threshold, so -1 is never.
struct Epoch {
  double ends;  // the tick at which the next epoch starts
  i64 odds;     // for exact events, the row of its point's odds in a season's first part

  // The round that ends it. kernels/rounds.py explains them.
  i64 treat;
  i64 by_household;
  i64 efficacy;
  i64 never;
  i64 who;
  i64 screens;
  i64 then_household;
  i64 sensitivity;
  i64 false_positives;

  // For leaps. engines/leap_steps.py explains them.
  double head_ends;
  i64 head;
  i64 whole;
  i64 tail;
};

// What an exact attempt may do, in one epoch and one part of a season.
struct Odds {
  double slowness;  // a tick over the mean wait of one actor
  i64 dose_fails;   // these thresholds are cumulative; for tokens the last three are alternatives
  i64 found_alone;
  i64 found;  // above `found_alone`, the case's housemates get a dose too
  i64 recovers;
  i64 stays_home;
  i64 goes_out;
  i64 household_efficacy;
  i64 import_sources;  // the actors that stand for importation
  i64 admits;          // their threshold
  double importation;  // over the rate of one actor
};

struct Replica {
  u64 position;
  u64 stride;
  double clock;  // the tick of the next move, or of extinction
  i64 infected;
  i64 squares;
  i64 events;
  double recoveries;  // a leap's estimate, in place of `events`
  double burden;      // kernels/state.py explains it
  double doses;
  double tests;
  i64 tokens;
  i64 is_fresh;    // only its census and its stream are set
  i64 is_leaping;  // its step is spread over several launches, and has begun
  i64 left;        // attempts that this call may still make

  // ensemble/lanes.py explains the rest.
  i64 sample;
  i64 epoch;
  i64 parts_passed;
  i64 balance;
  i64 restarts;
  i64 deaths;
  i64 stored;
  i64 store_limit;
  i64 source_first;
  i64 source_count;
  i64 waiting;
  double store_every;
  double next_store;
  double origin;
  double total;
  double total_early;
  double total_squared;
  double household_squares;
};

// Four numbers that one load fetches. Whoever reads them gives them names.
template <class Int>
struct Quad {
  Int a;
  Int b;
  Int c;
  Int d;
};

// A matrix. One that has no use has no columns.
struct Buffer {
  void* data;
  i64 rows;
  i64 width;
  i64 item_bytes;
};

// kNarrow is 8, 16 or 32 bits, as the population needs.
enum Items : u8 { kLongs, kInts, kReals, kNarrow };
enum RowCount : u8 { kOne, kEachReplica, kOneOrEachReplica, kSome };

// clang-format off
// These are changed in place.
#define HH_CHANGED(X)                     \
  X(kReplicas, kLongs, kEachReplica)      \
  X(kCounts, kNarrow, kEachReplica)       \
  X(kList, kNarrow, kEachReplica)         \
  X(kHeld, kInts, kEachReplica)           \
  X(kScratch, kInts, kOneOrEachReplica)   \
  X(kInfected, kInts, kEachReplica)       \
  X(kHouseholds, kNarrow, kEachReplica)   \
  X(kHistory, kNarrow, kEachReplica)      \
  X(kCensuses, kNarrow, kEachReplica)     \
  X(kDistanceSums, kReals, kEachReplica)  \
  X(kKindTotals, kReals, kEachReplica)

// These are only read.
#define HH_GIVEN(X)                       \
  X(kPlan, kLongs, kOne)                  \
  X(kRates, kLongs, kEachReplica)         \
  X(kEpochs, kLongs, kSome)               \
  X(kOdds, kLongs, kSome)                 \
  X(kStops, kReals, kOne)                 \
  X(kDistances, kReals, kOne)             \
  X(kSizes, kNarrow, kOneOrEachReplica)   \
  X(kSites, kInts, kSome)                 \
  X(kOwners, kInts, kOneOrEachReplica)    \
  X(kPlaces, kInts, kOneOrEachReplica)    \
  X(kPersons, kInts, kSome)               \
  X(kSlots, kInts, kSome)                 \
  X(kChoices, kInts, kSome)               \
  X(kOffsets, kInts, kSome)               \
  X(kLinks, kInts, kOne)                  \
  X(kTargets, kInts, kOne)                \
  X(kThresholds, kInts, kSome)            \
  X(kTallyWeights, kReals, kSome)         \
  X(kMemberTypes, kInts, kOne)            \
  X(kFirstStates, kInts, kOneOrEachReplica) \
  X(kChords, kInts, kSome)                \
  X(kNeighbourhoods, kInts, kOne)
// clang-format on

#define HH_NAME(name, items, rows) name,
enum Name : u8 { HH_CHANGED(HH_NAME) HH_GIVEN(HH_NAME) kBuffers };
constexpr int kChanged = kPlan;

struct Batch {
  Buffer buffers[kBuffers];
};

}  // namespace hh
#endif
