cmake_minimum_required(VERSION 3.18)
project(jlcm_kernels LANGUAGES C)

file(GLOB JLCM_KERNEL_SOURCES CONFIGURE_DEPENDS "${CMAKE_CURRENT_SOURCE_DIR}/*.c")
add_library(jlcm_kernels STATIC ${JLCM_KERNEL_SOURCES})
target_include_directories(jlcm_kernels PUBLIC "${CMAKE_CURRENT_SOURCE_DIR}")
set_target_properties(jlcm_kernels PROPERTIES
  C_STANDARD 11
  C_STANDARD_REQUIRED ON
  C_EXTENSIONS OFF
  POSITION_INDEPENDENT_CODE ON)

# Also in an app's debug build: unoptimised intrinsics are too slow to run a model.
if(NOT MSVC)
  target_compile_options(jlcm_kernels PRIVATE -O3 -Wno-psabi)
endif()
