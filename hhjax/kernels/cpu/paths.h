// The core of the native kernel, which knows nothing of JAX or Python.
#ifndef HHJAX_PATHS_H
#define HHJAX_PATHS_H

#include "../buffers.h"

namespace hh {

constexpr i64 kLargestHousehold = 1000;

// path.cc, for each instruction set. All give the same bits.
void run_portable(const Batch& batch);
void run_avx2(const Batch& batch);
void run_avx512(const Batch& batch);

using Path = void (*)(const Batch&);

// The path of this name, or null if this build or this CPU lacks it.
Path find_path(const char* name);

// What is wrong with the buffers' shapes, or null if they are safe to run.
const char* find_fault(const Batch& batch);

}  // namespace hh
#endif
