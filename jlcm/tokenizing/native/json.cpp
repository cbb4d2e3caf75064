#include "json.h"

#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <fstream>
#include <sstream>

namespace jlcm {
namespace {

constexpr int MAX_DEPTH = 64;
constexpr Text ESCAPES = "\"\\bfnrt", ESCAPED = "\"\\\b\f\n\r\t";

[[noreturn]] void malformed() {
    fail("a file is not JSON");
}

std::string json_string(Text text, bool ascii) {
    std::string result = "\"";
    const auto add_unit = [&](unsigned unit) {
        char escape[12];
        std::snprintf(escape, sizeof escape, "\\u%04x", unit);
        result += escape;
    };
    for (const Text character : characters(text)) {
        const char32_t code = code_of(character);
        if (const size_t place = ESCAPED.find(character); place != Text::npos) {
            result += {'\\', ESCAPES[place]};
        } else if (code >= ' ' && (!ascii || code < 0x7F)) {
            result += character;
        } else if (code < 0x10000) {
            add_unit(code);
        } else {
            add_unit(0xD800 + ((code - 0x10000) >> 10));
            add_unit(0xDC00 + (code & 0x3FF));
        }
    }
    return result + '"';
}

} // namespace

int JsonReader::peek() {
    int found = source_.sgetc();
    while (found == ' ' || found == '\n' || found == '\r' || found == '\t') {
        found = source_.snextc();
    }
    return found;
}

char JsonReader::next() {
    const int found = source_.sbumpc();
    if (found == EOF) {
        malformed();
    }
    return static_cast<char>(found);
}

void JsonReader::expect(char wanted) {
    if (peek() != wanted) {
        malformed();
    }
    next();
}

void JsonReader::sequence(char open, char close, const std::function<void()> &read) {
    expect(open);
    if (++depth_ > MAX_DEPTH) {
        malformed();
    }
    for (bool first = true; peek() != close; first = false) {
        if (!first) {
            expect(',');
        }
        read();
    }
    next();
    depth_--;
}

void JsonReader::array(const std::function<void()> &read) {
    sequence('[', ']', read);
}

void JsonReader::object(const std::function<void(const std::string &)> &read) {
    sequence('{', '}', [&] {
        const std::string key = string();
        expect(':');
        read(key);
    });
}

char32_t JsonReader::escaped_unit() {
    const char digits[] = {next(), next(), next(), next(), 0};
    return static_cast<char32_t>(std::strtoul(digits, nullptr, 16));
}

std::string JsonReader::string() {
    expect('"');
    std::string text;
    for (char byte; (byte = next()) != '"';) {
        if (byte != '\\') {
            text += byte;
        } else if ((byte = next()) != 'u') {
            const size_t place = ESCAPES.find(byte);
            text += place == Text::npos ? byte : ESCAPED[place];
        } else if (const char32_t unit = escaped_unit(); unit < 0xD800 || unit >= 0xDC00) {
            text += utf8(unit);
        } else if (next() == '\\' && next() == 'u') {
            text += utf8(0x10000 + ((unit & 0x3FF) << 10) + (escaped_unit() & 0x3FF));
        } else {
            malformed();
        }
    }
    return text;
}

std::string JsonReader::bare_word() {
    std::string word;
    do {
        word += next();
    } while (source_.sgetc() > ' ' && Text(",]}").find(char(source_.sgetc())) == Text::npos);
    return word;
}

Value JsonReader::value() {
    if (peek() == '"') {
        return string();
    }
    if (peek() == '[') {
        List items;
        array([&] { items.push_back(value()); });
        return items;
    }
    if (peek() == '{') {
        Dict entries;
        object([&](const std::string &key) { put(entries, key, value()); });
        return entries;
    }
    const std::string word = bare_word();
    if (word == "null" || word == "true" || word == "false") {
        return word == "null" ? Value(nullptr) : Value(word == "true");
    }
    char *end;
    const Value number = word.find_first_of(".eE") == Text::npos
                             ? Value(std::strtoll(word.c_str(), &end, 10))
                             : Value(std::strtod(word.c_str(), &end));
    if (*end) {
        malformed();
    }
    return number;
}

void JsonReader::skip() {
    if (peek() == '[') {
        array([&] { skip(); });
    } else if (peek() == '{') {
        object([&](const std::string &) { skip(); });
    } else {
        peek() == '"' ? string() : bare_word();
    }
}

Value parse_json(Text text) {
    std::stringbuf source(repaired(text));
    return JsonReader(source).value();
}

Value read_entry(const std::string &path, Text key) {
    Value found;
    if (std::filebuf file; file.open(path, std::ios::in | std::ios::binary)) {
        JsonReader json(file);
        json.object([&](const std::string &name) {
            if (name == key) {
                found = json.value();
            } else {
                json.skip();
            }
        });
    }
    return found;
}

std::string to_json(const Value &value, const JsonStyle &style, const std::string &margin) {
    if (value.is<std::string>()) {
        return json_string(value.text(), style.ascii);
    }
    if (value.is<bool>() || value.is<std::nullptr_t>()) {
        return !value.is<bool>() ? "null" : value.truth() ? "true" : "false";
    }
    if (value.is_number()) {
        return value.repr();
    }
    const bool keyed = value.is<Dict>();
    List items = keyed ? value.items() : value.as<List>("something that JSON can hold");
    if (keyed && style.sort_keys) {
        std::stable_sort(items.begin(), items.end());
    }
    const std::string inner = style.indent ? margin + *style.indent : "";
    std::string body;
    for (const Value &item : items) {
        body += (body.empty() ? "" : style.comma) + inner;
        if (keyed) {
            body += to_json(item.is<std::string>() ? item : to_json(item, style), style);
            body += style.colon;
        }
        body += to_json(keyed ? value[item] : item, style, inner);
    }
    body += style.indent && !items.empty() ? margin : "";
    return keyed ? "{" + body + "}" : "[" + body + "]";
}

} // namespace jlcm
