#include "paths.h"

#include <string_view>

namespace hh {

Path find_path(const char* name, i64 form) {
  const std::string_view wanted = name;
  const bool leaps = form == kLeap;
#if defined(__x86_64__)
  const auto has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("bmi2");
  const auto has_avx512 = __builtin_cpu_supports("avx512vl") &&
                          __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512bw");
  if (wanted == "avx512" && has_avx2 && has_avx512)
    return leaps ? avx512::run_leaps : avx512::run_exact;
  if (wanted == "avx2" && has_avx2) return leaps ? avx2::run_leaps : avx2::run_exact;
#endif
  if (wanted == "portable") return leaps ? portable::run_leaps : portable::run_exact;
  return nullptr;
}

}  // namespace hh
