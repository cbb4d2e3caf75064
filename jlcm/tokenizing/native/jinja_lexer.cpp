#include "jinja_lexer.h"

#include <algorithm>
#include <cctype>
#include <cstdlib>

namespace jlcm {
namespace {

bool is_digit(char c) {
    return c >= '0' && c <= '9';
}

bool is_in_name(Text character) {
    return character.size() > 1 || character == "_" || std::isalnum(character[0] & 0xFF);
}

bool consume(Text &rest, Text start) {
    const bool found = starts_with(rest, start);
    rest.remove_prefix(found ? start.size() : 0);
    return found;
}

Text take(Text &rest, size_t size) {
    if (size > rest.size()) {
        fail("the template ends inside a tag");
    }
    const Text taken = rest.substr(0, size);
    rest.remove_prefix(size);
    return taken;
}

// With Python's escapes.
std::string read_string(Text &rest) {
    constexpr Text escapes = "\\'\"abfnrtv", escaped = "\\'\"\a\b\f\n\r\t\v";
    const auto code = [&](size_t digits, int base) {
        return utf8(char32_t(std::stoul(std::string(take(rest, digits)), nullptr, base)));
    };
    const char quote = take(rest, 1)[0];
    std::string text;
    for (char c; (c = take(rest, 1)[0]) != quote;) {
        if (c != '\\') {
            text += c;
        } else if (const size_t octal = rest.substr(0, 3).find_first_not_of("01234567")) {
            text += code(std::min<size_t>(octal, 3), 8);
        } else if (c = take(rest, 1)[0]; c == 'x' || c == 'u' || c == 'U') {
            text += code(c == 'x' ? 2 : c == 'u' ? 4 : 8, 16);
        } else if (escapes.find(c) != Text::npos) {
            text += escaped[escapes.find(c)];
        } else if (c != '\n') {
            text += {'\\', c};
        }
    }
    return text;
}

// After a dot, as in `pair.0.1`, a number is an index.
Value read_number(Text &rest, bool after_dot) {
    std::string digits;
    const auto read_run_after = [&](Text mark) {
        if (rest.size() <= mark.size() || !is_digit(rest[mark.size()]) || !consume(rest, mark)) {
            return false;
        }
        digits += mark;
        digits += take(rest, std::min(rest.find_first_not_of("0123456789_"), rest.size()));
        return true;
    };
    read_run_after("");
    bool real = false;
    for (const Text mark : {".", "e", "e-", "e+", "E", "E-", "E+"}) {
        real |= !after_dot && read_run_after(mark);
    }
    digits.erase(std::remove(digits.begin(), digits.end(), '_'), digits.end());
    return real ? Value(std::strtod(digits.c_str(), nullptr)) : Value(std::stoll(digits));
}

// Reads a tag's end if it comes next, with the white space that it swallows.
bool read_closing(Text &rest, Text closing) {
    if (consume(rest, "-" + std::string(closing))) {
        rest = strip(rest, true, false, is_python_space);
        return true;
    }
    if (consume(rest, closing)) {
        consume(rest, closing == "}}" ? "" : "\n");
        return true;
    }
    return closing != "}}" && consume(rest, "+" + std::string(closing));
}

size_t next_tag(Text text) {
    size_t at = text.find('{');
    while (at != Text::npos && text.substr(at + 1, 1).find_first_of("{%#") == Text::npos) {
        at = text.find('{', at + 1);
    }
    return at;
}

} // namespace

Tokens::Tokens(Text source) {
    std::string text = replace(source, find_string("\r\n", source), "\n");
    std::replace(text.begin(), text.end(), '\r', '\n');
    Text rest = Text(text).substr(0, text.size() - ends_with(text, "\n"));
    for (size_t start; (start = next_tag(rest)) != Text::npos;) {
        const bool starts_line = rest.data() == text.data() || rest.data()[-1] == '\n';
        Text data = take(rest, start);
        const Text sign = rest.substr(2, 1);
        const size_t line = data.rfind('\n') + 1;
        if (sign == "-") {
            data = strip(data, false, true, is_python_space);
        } else if (sign != "+" && rest[1] != '{' && (line > 0 || starts_line) &&
                   strip(data.substr(line), true, false, is_python_space).empty()) {
            data = data.substr(0, line);
        }
        tokens_.push_back({DATA, data});
        const Text opening = take(rest, 2);
        take(rest, sign == "-" || sign == "+");
        if (opening == "{#") {
            while (!read_closing(rest, "#}")) {
                take(rest, 1);
            }
        } else {
            tokens_.push_back({SYMBOL, opening});
            read_tag(rest, opening == "{{" ? "}}" : "%}");
        }
    }
    tokens_.push_back({DATA, rest});
    tokens_.push_back({END, "end"});
}

void Tokens::read_tag(Text &rest, Text closing) {
    for (int open = 0;;) {
        rest = strip(rest, true, false, is_python_space);
        if (open == 0 && read_closing(rest, closing)) {
            return tokens_.push_back({SYMBOL, closing});
        }
        const size_t name = rest.size() - strip(rest, true, false, is_in_name).size();
        if (starts_with(rest, "'") || starts_with(rest, "\"")) {
            tokens_.push_back({CONSTANT, read_string(rest)});
        } else if (name && is_digit(rest[0])) {
            tokens_.push_back({CONSTANT, read_number(rest, tokens_.back().value == ".")});
        } else if (name) {
            tokens_.push_back({NAME, take(rest, name)});
        } else {
            const auto pairs = {"==", "!=", "<=", ">=", "//", "**"};
            const Text symbol =
                take(rest, 1 + std::count(pairs.begin(), pairs.end(), rest.substr(0, 2)));
            open +=
                (Text("([{").find(symbol) != Text::npos) - (Text(")]}").find(symbol) != Text::npos);
            tokens_.push_back({SYMBOL, symbol});
        }
    }
}

const Tokens::Token &Tokens::peek(size_t ahead) const {
    return tokens_[std::min(place_ + ahead, tokens_.size() - 1)];
}

Value Tokens::next() {
    place_++;
    return tokens_.at(place_ - 1).value;
}

bool Tokens::at(Text word, size_t ahead) const {
    const Token &token = peek(ahead);
    return (token.kind == SYMBOL || token.kind == NAME) && token.value.text() == word;
}

bool Tokens::accept(Text word) {
    const bool found = at(word);
    place_ += found;
    return found;
}

void Tokens::expect(Text word) {
    if (!accept(word)) {
        unexpected();
    }
}

std::string Tokens::name() {
    if (peek().kind != NAME) {
        unexpected();
    }
    return next().text();
}

void Tokens::unexpected() const {
    fail("the template has an unexpected " + peek().value.str());
}

} // namespace jlcm
