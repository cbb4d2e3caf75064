# jlcm_executorch: the operators that a jlcm .pte calls, as a static library for an app.
# They register themselves, so link the whole archive. docs/executorch.md has the steps.
cmake_minimum_required(VERSION 3.19)
project(jlcm_executorch LANGUAGES C CXX)

if(NOT TARGET jlcm_kernels)
  add_subdirectory("${CMAKE_CURRENT_SOURCE_DIR}/../../../jlcm/kernels" jlcm_kernels)
endif()

add_library(jlcm_executorch STATIC ops.cpp state_ops.cpp layers.cpp)
target_link_libraries(jlcm_executorch PRIVATE jlcm_kernels)
target_compile_features(jlcm_executorch PRIVATE cxx_std_17)
target_compile_options(jlcm_executorch PRIVATE -O3 -ffp-contract=fast -Wno-psabi)
set_target_properties(jlcm_executorch PROPERTIES POSITION_INDEPENDENT_CODE ON)

if(TARGET executorch_core)
  # ExecuTorch is part of this build.
  target_link_libraries(jlcm_executorch PRIVATE executorch_core extension_threadpool)
else()
  # An archive needs only the headers, and the wheel's suit any processor.
  set(EXECUTORCH_INCLUDE_DIR "" CACHE PATH "The include folder of the executorch Python package")
  if(NOT EXISTS "${EXECUTORCH_INCLUDE_DIR}/executorch/runtime")
    message(FATAL_ERROR "Set EXECUTORCH_INCLUDE_DIR to the executorch package's include folder")
  endif()
  target_include_directories(jlcm_executorch SYSTEM PRIVATE
    "${EXECUTORCH_INCLUDE_DIR}"
    "${EXECUTORCH_INCLUDE_DIR}/executorch/runtime/core/portable_type/c10")
  target_compile_definitions(jlcm_executorch PRIVATE
    C10_USING_CUSTOM_GENERATED_MACROS ET_USE_THREADPOOL)
endif()
