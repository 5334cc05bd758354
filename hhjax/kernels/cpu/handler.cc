// The native kernel as XLA calls it, and what native.py asks of the library.
#include <cstddef>
#include <string>
#include <string_view>

#include "paths.h"
#include "xla/ffi/api/ffi.h"

namespace {

namespace ffi = xla::ffi;

bool has_its_type(hh::Name name, ffi::DataType type) {
  using Type = ffi::DataType;
  switch (name) {
    case hh::kReplicas:
    case hh::kPlan:
    case hh::kRates:
      return type == Type::S64;
    case hh::kStops:
    case hh::kKindTotals:
      return type == Type::F64;
    case hh::kCounts:
    case hh::kList:
    case hh::kHouseholds:
    case hh::kHistory:
    case hh::kCensuses:
    case hh::kSizes:
      return type == Type::U8 || type == Type::U16 || type == Type::S32;  // the plan says which
    default:
      return type == Type::S32;
  }
}

ffi::Error refuse(const std::string& fault) {
  return ffi::Error::InvalidArgument("hhjax's native kernel: " + fault);
}

ffi::Error run(ffi::RemainingArgs arguments, ffi::RemainingRets results,
               std::string_view path_name) {
  if (arguments.size() != hh::kBuffers || results.size() != hh::kChanged)
    return refuse("the number of buffers is wrong");
  hh::Batch batch{};
  for (std::size_t index = 0; index < hh::kBuffers; ++index) {
    const auto given = arguments.get<ffi::AnyBuffer>(index);
    const std::string which = "buffer " + std::to_string(index);
    if (!given.has_value() || given->dimensions().size() != 2)
      return refuse(which + " is not a matrix");
    if (!has_its_type(hh::Name(index), given->element_type()))
      return refuse(which + " has the wrong type");
    if (index < hh::kChanged && given->size_bytes() > 0) {
      auto result = results.get<ffi::AnyBuffer>(index);
      if (!result.has_value() || (*result)->untyped_data() != given->untyped_data()) {
        return refuse(which + " is not its own result");
      }
    }
    batch.buffers[index] = {given->untyped_data(), given->dimensions()[0], given->dimensions()[1],
                            hh::i64(ffi::ByteWidth(given->element_type()))};
  }
  if (const char* fault = hh::find_fault(batch)) return refuse(fault);
  const hh::Path path = hh::find_path(std::string(path_name).c_str());
  if (path == nullptr) return refuse("this CPU cannot run the path " + std::string(path_name));
  path(batch);
  return ffi::Error::Success();
}

}  // namespace

#pragma GCC visibility push(default)
XLA_FFI_DEFINE_HANDLER_SYMBOL(
    hhjax_run, run,
    ffi::Ffi::Bind().RemainingArgs().RemainingRets().Attr<std::string_view>("path"));
extern "C" bool hhjax_has_path(const char* name) { return hh::find_path(name) != nullptr; }
#pragma GCC visibility pop
