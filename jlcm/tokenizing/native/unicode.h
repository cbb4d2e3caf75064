// Characters in UTF-8, and what the system lends of Unicode's tables.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "jlcm_text.h"

namespace jlcm {

using Text = std::string_view;

[[noreturn]] void fail(const std::string &cause);

inline bool starts_with(Text text, Text start) {
    return text.substr(0, start.size()) == start;
}

inline bool ends_with(Text text, Text end) {
    return text.size() >= end.size() && text.substr(text.size() - end.size()) == end;
}

// The first and the last character of a text that has one.
Text first_character(Text text);
Text last_character(Text text);
std::vector<Text> characters(Text text);
char32_t code_of(Text character);
std::string utf8(char32_t code);

// Writes U+FFFD for each run of bytes that begins a character and does not finish it.
std::string repaired(Text bytes);

// Unicode's White_Space, and Python's, which adds four separators.
bool is_space(Text character);
bool is_python_space(Text character);

template <typename Test> Text strip(Text text, bool left, bool right, Test drop) {
    while (left && !text.empty() && drop(first_character(text))) {
        text.remove_prefix(first_character(text).size());
    }
    while (right && !text.empty() && drop(last_character(text))) {
        text.remove_suffix(last_character(text).size());
    }
    return text;
}

struct Span {
    size_t start, end; // In bytes.
};

std::vector<Span> find_string(Text wanted, Text text);
std::string replace(Text text, const std::vector<Span> &spans, Text with);

// See jlcm_unicode.
void use_system(jlcm_unicode unicode);
std::vector<Span> find_pattern(Text pattern, Text text);
std::string convert(Text form, Text text);

} // namespace jlcm
