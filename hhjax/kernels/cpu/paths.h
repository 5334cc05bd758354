// The core of the native kernel, which knows nothing of JAX or Python.
#ifndef HHJAX_PATHS_H
#define HHJAX_PATHS_H

#include "../buffers.h"

namespace hh {

constexpr i64 kLargestHousehold = 1000;

// A *path* is the code for one instruction set. All give the same bits.
#define HH_DECLARE_PATH(name)         \
  namespace name {                    \
  void run_exact(const Batch& batch); \
  void run_leaps(const Batch& batch); \
  }
HH_DECLARE_PATH(portable)
HH_DECLARE_PATH(avx2)
HH_DECLARE_PATH(avx512)

using Path = void (*)(const Batch&);

// The path of this name for a form of population, or null if this build or this CPU lacks it.
Path find_path(const char* name, i64 form);

// What is wrong with the buffers' shapes, or null if they are safe to run.
const char* find_fault(const Batch& batch);

}  // namespace hh
#endif
