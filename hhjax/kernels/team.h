// The threads that share one replica's work. Each runs the same code on its own part of a loop.
//
// Work on a whole population goes in *passes*. A pass may read anything that earlier passes wrote.
#ifndef HHJAX_TEAM_H
#define HHJAX_TEAM_H

#include "scalar.h"

namespace hh {
namespace {

// One thread: a core of a CPU, or a GPU's thread that makes exact events.
struct Alone {
  static constexpr i32 rank = 0;
  static constexpr i32 size = 1;
  static constexpr i32 kScanBits = 30;  // a running sum takes 2^kScanBits items in one piece

  // Whether to run the next pass. If so, all earlier ones have ended.
  static HH_STEP bool next_pass() { return true; }
  static HH_STEP void sync() {}
  template <class T>
  static HH_STEP void add(T& total, T own) {
    total += own;
  }
  // The sum over the team.
  static HH_STEP i64 sum(i64 own) { return own; }

  // It calls `work_on(line)(column)` for each pack of a grid's cells. A line's last pack may run
  // past its end.
  template <class P, class Work>
  static HH_STEP void for_lines(i32 lines, i32 columns, const Work& work_on) {
    for (i32 line = 0; line < lines; ++line) {
      const auto work = work_on(line);
      for (i32 column = 0; column < columns; column += P::kWidth) work(column);
    }
  }
};

// Warp defines this barrier for a block, on a GPU and on its CPU back end.
#if defined(WP_TILE_SYNC)

// Threads of a GPU, with one lane each.
struct Threads {
  i32 rank;
  i32 size;
  static constexpr i32 kScanBits = 5;

  // Its terms are whole numbers, so their order does not matter.
  static HH_STEP void add(i64& total, i64 own) {
#if defined(__CUDACC__)
    if (own != 0) atomicAdd(reinterpret_cast<u64*>(&total), u64(own));
#else
    total += own;  // on a CPU, Warp runs one thread at a time
#endif
  }
  static HH_STEP void add(double& total, double own) {
#if defined(__CUDACC__)
    if (own != 0) atomicAdd(&total, own);
#else
    total += own;
#endif
  }

  template <class P, class Work>
  HH_STEP void for_lines(i32 lines, i32 columns, const Work& work_on) const {
    if (lines == 1) {
      const auto work = work_on(0);
      for (i32 column = rank; column < columns; column += size) work(column);
      return;
    }
    for (i32 cell = rank; cell < lines * columns; cell += size)
      work_on(cell / columns)(cell % columns);
  }
};

// One block, whose threads meet between passes.
struct Block : Threads {
  i64* total;  // in memory that all of them see, and 0 between sums

  static HH_STEP void sync() { WP_TILE_SYNC(); }
  static HH_STEP bool next_pass() {
    sync();
    return true;
  }
  HH_STEP i64 sum(i64 own) const {
    add(*total, own);
    sync();
    const i64 found = *static_cast<volatile i64*>(total);
    sync();
    if (rank == 0) *total = 0;
    sync();
    return found;
  }
};

// Many blocks. They can meet only at the end of a launch, so each launch runs one pass.
struct Spread : Threads {
  i32 passes_to_skip;

  HH_STEP bool next_pass() { return passes_to_skip-- == 0; }
};

#endif

}  // namespace
}  // namespace hh
#endif
