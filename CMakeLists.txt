cmake_minimum_required(VERSION 3.18...3.30)
project(gpufilt LANGUAGES NONE)

option(GPUFILT_REQUIRE_CPU "Fail, rather than install without the cpu engine" OFF)
set(GPUFILT_LEVELS "" CACHE STRING "Instruction-set levels to build; all of the target's by default")
set(GPUFILT_FLAGS "" CACHE STRING "More flags for compiling and linking the kernels")

install(DIRECTORY kernels/cuda/ DESTINATION gpufilt/_engines/cuda/kernels)

include(CheckLanguage)
check_language(CXX)
if(CMAKE_CXX_COMPILER)
  enable_language(CXX)
  find_package(Python 3.11 COMPONENTS Interpreter Development.Module)
endif()

if(NOT CMAKE_CXX_COMPILER)
  set(obstacle "no C++ compiler was found when it was installed")
elseif(WIN32 OR NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  set(obstacle "its kernels need GCC or Clang on a POSIX system")
elseif(NOT Python_Development.Module_FOUND)
  set(obstacle "Python's C headers were missing when it was installed")
endif()
if(obstacle)
  if(GPUFILT_REQUIRE_CPU)
    message(FATAL_ERROR "gpufilt has no cpu engine: ${obstacle}")
  endif()
  # The package reads this to tell the user why it is slower.
  file(WRITE "${CMAKE_BINARY_DIR}/not_built.txt" "${obstacle}")
  install(FILES "${CMAKE_BINARY_DIR}/not_built.txt" DESTINATION gpufilt/_engines/cpu)
  return()
endif()

find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

add_custom_command(
  OUTPUT medians.inc
  COMMAND Python::Interpreter "${PROJECT_SOURCE_DIR}/kernels/cpu/ranks/generate_medians.py" medians.inc
  DEPENDS kernels/cpu/ranks/generate_medians.py gpufilt/_engines/compiled/networks.py)
add_custom_target(medians DEPENDS medians.inc)

set(baseline_flags -DGPUFILT_VECTOR_BYTES=16)
set(avx2 -mavx2 -mfma -mbmi -mbmi2 -mpopcnt -mtune=haswell)
set(avx2_flags ${avx2} -DGPUFILT_VECTOR_BYTES=32)
set(avx512_flags ${avx2} -mavx512f -mavx512bw -mavx512dq -mavx512vl -DGPUFILT_VECTOR_BYTES=64)
# For tests: the AVX-512 build's vector width, in instructions that an AVX2 machine can run.
set(wide_flags ${avx2} -Wno-psabi -DGPUFILT_VECTOR_BYTES=64)

if(NOT GPUFILT_LEVELS)
  include(CheckCXXSourceCompiles)
  check_cxx_source_compiles("#ifndef __x86_64__\n#error\n#endif\nint main() {}" targets_x86_64)
  set(GPUFILT_LEVELS baseline)
  if(targets_x86_64)
    list(APPEND GPUFILT_LEVELS avx2 avx512)
  endif()
endif()

# Each level is a module of its own, so the linker can never hand one level's copy of an inline
# function to another.
file(GLOB sources CONFIGURE_DEPENDS kernels/cpu/*/*.cpp)
# A build should take under 6 minutes on 2 cores, so files without inner loops get less of it.
foreach(name base/frame base/methods base/pool linear/fourier_block linear/weights passes/stage_per_image passes/stencils
    python/bindings)
  set_source_files_properties(kernels/cpu/${name}.cpp PROPERTIES COMPILE_OPTIONS $<$<CONFIG:Release>:-O1>)
endforeach()
# These are on the way of every call with a new size.
foreach(name bind_passes python replay shortcuts)
  set_source_files_properties(kernels/cpu/python/${name}.cpp PROPERTIES COMPILE_OPTIONS $<$<CONFIG:Release>:-O2>)
endforeach()
separate_arguments(GPUFILT_FLAGS)
foreach(level IN LISTS GPUFILT_LEVELS)
  set(module _${level})
  nanobind_add_module(${module} NOMINSIZE NB_DOMAIN gpufilt_${level} ${sources})
  target_precompile_headers(${module} PRIVATE kernels/cpu/base/frame.hpp
    <cfenv> <chrono> <cmath> <map> <memory> <mutex> <numeric> <optional> <stdexcept> <string> <thread>)
  add_dependencies(${module} medians)
  target_include_directories(${module} PRIVATE kernels/cpu "${CMAKE_BINARY_DIR}")
  target_compile_definitions(${module} PRIVATE GPUFILT_MODULE=${module})
  target_compile_options(${module} PRIVATE
    -Wall -ffp-contract=fast -fno-math-errno -fno-trapping-math ${${level}_flags} ${GPUFILT_FLAGS})
  target_link_options(${module} PRIVATE ${GPUFILT_FLAGS})
  target_link_libraries(${module} PRIVATE Threads::Threads)
  install(TARGETS ${module} LIBRARY DESTINATION gpufilt/_engines/cpu)
endforeach()
