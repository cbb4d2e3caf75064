cmake_minimum_required(VERSION 3.18)
project(jlcm_text LANGUAGES CXX)

file(GLOB JLCM_TEXT_SOURCES CONFIGURE_DEPENDS "${CMAKE_CURRENT_SOURCE_DIR}/*.cpp")
add_library(jlcm_text STATIC ${JLCM_TEXT_SOURCES})
target_include_directories(jlcm_text PUBLIC "${CMAKE_CURRENT_SOURCE_DIR}")
target_compile_features(jlcm_text PUBLIC cxx_std_17)
set_target_properties(jlcm_text PROPERTIES POSITION_INDEPENDENT_CODE ON CXX_VISIBILITY_PRESET hidden)
