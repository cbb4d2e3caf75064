cmake_minimum_required(VERSION 3.18)
project(jlcm_ops LANGUAGES C)

if(NOT TARGET jlcm_kernels)
  add_subdirectory("${CMAKE_CURRENT_SOURCE_DIR}/../../../jlcm/kernels" jlcm_kernels)
endif()

# An iOS app links its code statically. Everywhere else ONNX Runtime opens the library itself.
if(IOS)
  add_library(jlcm_ops STATIC)
else()
  add_library(jlcm_ops SHARED)
endif()
target_sources(jlcm_ops PRIVATE attention_node.c linear_node.c node.c recurrence_nodes.c register.c)
target_include_directories(jlcm_ops PUBLIC "${CMAKE_CURRENT_SOURCE_DIR}")
target_link_libraries(jlcm_ops PRIVATE jlcm_kernels)
set_target_properties(jlcm_ops PROPERTIES C_STANDARD 11 C_VISIBILITY_PRESET hidden)
if(UNIX)
  target_link_libraries(jlcm_ops PRIVATE m)
endif()
if(ANDROID)
  # Android 15 devices may have 16 KB pages.
  target_link_options(jlcm_ops PRIVATE "LINKER:-z,max-page-size=16384")
endif()
