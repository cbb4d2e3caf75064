// JSON. It is read as it streams by, so that a vocabulary is never held twice.
#pragma once

#include <optional>
#include <streambuf>

#include "value.h"

namespace jlcm {

class JsonReader {
  public:
    explicit JsonReader(std::streambuf &source) : source_(source) {}

    // The character that the next value starts with.
    int peek();
    Value value();
    std::string string();
    void skip();
    // These call `read` to read each entry's value, or each item.
    void object(const std::function<void(const std::string &key)> &read);
    void array(const std::function<void()> &read);

  private:
    char next();
    void expect(char wanted);
    void sequence(char open, char close, const std::function<void()> &read);
    char32_t escaped_unit();
    std::string bare_word();

    std::streambuf &source_;
    int depth_ = 0;
};

Value parse_json(Text text);
// One entry of the object in a file. It is undefined if either is missing.
Value read_entry(const std::string &path, Text key);

// The arguments of Python's json.dumps.
struct JsonStyle {
    bool ascii, sort_keys;
    std::optional<std::string> indent;
    std::string comma, colon;
};

std::string to_json(const Value &value, const JsonStyle &style, const std::string &margin = "\n");

} // namespace jlcm
