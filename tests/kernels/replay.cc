// The native kernel's core alone, for sanitizers and emulators: replay PATH <buffers >buffers.
// A buffer is its rows, width and bytes an item, as 64-bit integers, and then its data.
#include <array>
#include <cstdio>
#include <vector>

#include "../scalar.h"
#include "paths.h"

int main(int argc, char** argv) {
  std::array<std::vector<char>, hh::kBuffers> data;
  hh::Batch batch{};
  for (int name = 0; name < hh::kBuffers; ++name) {
    std::array<hh::i64, 3> sizes{};
    if (std::fread(sizes.data(), sizeof sizes, 1, stdin) != 1) return 2;
    std::vector<char>& own = data[name];
    own.resize(sizes[0] * sizes[1] * sizes[2]);
    if (!own.empty() && std::fread(own.data(), own.size(), 1, stdin) != 1) return 2;
    batch.buffers[name] = {own.data(), sizes[0], sizes[1], sizes[2]};
  }
  if (argc != 2 || hh::find_fault(batch) != nullptr) return 3;
  const hh::Path path = hh::find_path(argv[1], hh::plan_of(batch).form);
  if (path == nullptr) return 3;
  path(batch);
  for (int name = 0; name < hh::kChanged; ++name) {
    if (name == hh::kScratch) continue;  // what is left there depends on a vector's width
    if (!data[name].empty() && std::fwrite(data[name].data(), data[name].size(), 1, stdout) != 1)
      return 2;
  }
  return 0;
}
