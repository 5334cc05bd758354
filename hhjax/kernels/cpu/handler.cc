// The native kernel as XLA calls it, and what native.py asks of the library.
#include <cstddef>
#include <string>
#include <string_view>

#include "../scalar.h"
#include "paths.h"
#include "xla/ffi/api/ffi.h"

namespace {

namespace ffi = xla::ffi;

#define HH_ITEMS(name, items, rows) hh::items,
constexpr hh::Items kItems[] = {HH_CHANGED(HH_ITEMS) HH_GIVEN(HH_ITEMS)};

bool has_its_type(hh::Items items, ffi::DataType type) {
  using Type = ffi::DataType;
  if (items == hh::kLongs) return type == Type::S64;
  if (items == hh::kReals) return type == Type::F64;
  if (items == hh::kNarrow && (type == Type::U8 || type == Type::U16)) return true;
  return type == Type::S32;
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
    if (!has_its_type(kItems[index], given->element_type()))
      return refuse(which + " has the wrong type");
    if (index < hh::kChanged && given->size_bytes() > 0) {
      auto result = results.get<ffi::AnyBuffer>(index);
      if (!result.has_value() || (*result)->untyped_data() != given->untyped_data()) {
        return refuse(which + " is not its own result");
      }
    }
    hh::Buffer& buffer = batch.buffers[index];
    buffer.data = given->untyped_data();
    buffer.rows = given->dimensions()[0];
    buffer.width = given->dimensions()[1];
    buffer.item_bytes = hh::i64(ffi::ByteWidth(given->element_type()));
  }
  if (const char* fault = hh::find_fault(batch)) return refuse(fault);
  const hh::Path path = hh::find_path(std::string(path_name).c_str(), hh::plan_of(batch).form);
  if (path == nullptr) return refuse("this CPU cannot run the path " + std::string(path_name));
  path(batch);
  return ffi::Error::Success();
}

}  // namespace

#pragma GCC visibility push(default)
XLA_FFI_DEFINE_HANDLER_SYMBOL(
    hhjax_run, run,
    ffi::Ffi::Bind().RemainingArgs().RemainingRets().Attr<std::string_view>("path"));
extern "C" bool hhjax_has_path(const char* name) {
  return hh::find_path(name, hh::kCaseList) != nullptr;
}
#pragma GCC visibility pop
