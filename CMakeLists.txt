# The native kernel. `pip install` runs this; if it fails, hhjax installs without the kernel.
cmake_minimum_required(VERSION 3.18)
project(hhjax LANGUAGES NONE)

# It leaves the cause where native.py finds it. A failure to compile leaves none.
macro(install_without_kernel cause)
  message(WARNING "hhjax's native kernel is not built: ${cause}")
  file(WRITE ${CMAKE_CURRENT_BINARY_DIR}/not_built.txt "${cause}")
  install(FILES ${CMAKE_CURRENT_BINARY_DIR}/not_built.txt DESTINATION hhjax/kernels)
  return()
endmacro()

include(CheckLanguage)
check_language(CXX)
if(NOT CMAKE_CXX_COMPILER)
  install_without_kernel("no working C++ compiler was found. Install g++ or clang, or load its module")
endif()
enable_language(CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(kernels ${CMAKE_CURRENT_SOURCE_DIR}/hhjax/kernels)

# A site's CXXFLAGS come first, so these undo any that would tie the library to the machine that
# builds it, or let two machines round differently.
add_compile_options(-O2 -fno-fast-math -ffp-contract=off -fno-strict-aliasing -Wall -Wextra)
if(CMAKE_CXX_COMPILER_ID STREQUAL GNU)
  # These interleave the moves of a pair of vectors, which gains about a tenth.
  set_source_files_properties(${kernels}/cpu/exact_path.cc PROPERTIES COMPILE_OPTIONS "-fschedule-insns;-fsched-pressure")
endif()
set(paths portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "^(x86_64|AMD64|amd64)$")
  add_compile_options(-march=x86-64 -mtune=generic)
  list(APPEND paths avx2 avx512)
  set(avx2_flags -mavx2 -mbmi -mbmi2 -mtune=haswell)
  set(avx512_flags ${avx2_flags} -mavx512f -mavx512vl -mavx512dq -mavx512bw -mprefer-vector-width=256)
endif()

if(NOT XLA_INCLUDE_DIR)
  find_package(Python REQUIRED COMPONENTS Interpreter)
  execute_process(
    COMMAND ${Python_EXECUTABLE} -c
      "import importlib.util as u; print(u.find_spec('jaxlib').submodule_search_locations[0], end='/include')"
    OUTPUT_VARIABLE XLA_INCLUDE_DIR ERROR_QUIET)
endif()
if(NOT EXISTS "${XLA_INCLUDE_DIR}/xla/ffi/api/ffi.h")
  install_without_kernel("the build had no jaxlib, whose headers it needs. Install jaxlib")
endif()

# As native.py takes it, so that it can refuse a library from other sources.
file(GLOB sources CONFIGURE_DEPENDS ${kernels}/*.h ${kernels}/cpu/*.h ${kernels}/cpu/*.cc)
list(SORT sources)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${sources})
foreach(source IN LISTS sources)
  file(SHA256 ${source} digest)
  string(APPEND digests ${digest})
endforeach()
string(SHA256 source_hash ${digests})

add_library(hhjax_native MODULE
  ${kernels}/cpu/faults.cc ${kernels}/cpu/handler.cc ${kernels}/cpu/paths.cc ${kernels}/cpu/source_hash.cc)
set_target_properties(hhjax_native PROPERTIES PREFIX lib SUFFIX .so)
set_source_files_properties(${kernels}/cpu/source_hash.cc PROPERTIES COMPILE_DEFINITIONS HH_SOURCE_HASH="${source_hash}")
target_include_directories(hhjax_native SYSTEM PRIVATE ${XLA_INCLUDE_DIR})
foreach(path IN LISTS paths)
  add_library(${path} OBJECT ${kernels}/cpu/exact_path.cc ${kernels}/cpu/leap_path.cc)
  target_compile_definitions(${path} PRIVATE HH_PATH=${path})
  target_compile_options(${path} PRIVATE ${${path}_flags})
  target_link_libraries(hhjax_native PRIVATE ${path})
endforeach()
install(TARGETS hhjax_native DESTINATION hhjax/kernels)
