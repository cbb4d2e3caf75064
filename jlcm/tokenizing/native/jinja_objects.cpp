// Python's operators, subscripts and methods.
#include <algorithm>
#include <cmath>
#include <utility>

#include "jinja_builtins.h"

namespace jlcm {
namespace {

bool contains(const Value &whole, const Value &part) {
    if (whole.is<std::string>()) {
        return whole.text().find(part.text()) != Text::npos;
    }
    const List items = whole.items();
    return std::count(items.begin(), items.end(), part);
}

// Items as a value of the kind that they came from.
Value like(const Value &model, const List &items) {
    return model.is<List>() ? items : call_method("", "join", {{Value(items)}, {}});
}

Value repeated(const Value &subject, int64_t times) {
    const List once = subject.items();
    if (double(once.size()) * double(times) > MAX_ITEMS) {
        fail("the template repeats something too often");
    }
    List items;
    while (!once.empty() && times-- > 0) {
        items.insert(items.end(), once.begin(), once.end());
    }
    return like(subject, items);
}

// Fills each hole, which is `prefix` and one more character, with the next value.
std::string filled(Text text, char prefix, Text kinds, const List &values) {
    std::string result;
    for (size_t at = 0, used = 0; at < text.size(); at++) {
        const char next = at + 1 < text.size() ? text[at + 1] : 0;
        if (text[at] != prefix && (prefix != '{' || text[at] != '}')) {
            result += text[at];
        } else if (next == text[at++]) {
            result += next;
        } else if (kinds.find(next) != Text::npos && used < values.size()) {
            result += values[used++].str();
        } else {
            fail("the apps cannot format " + std::string(text));
        }
    }
    return result;
}

// In doubles, which hold any integer that a template counts to.
Value calculate(Text sign, const Value &left, const Value &right) {
    const double a = left.number(), b = right.number();
    if (b == 0 && (sign[0] == '/' || sign == "%")) {
        fail("the template divides by zero");
    }
    const double result = sign == "+"    ? a + b
                          : sign == "-"  ? a - b
                          : sign == "*"  ? a * b
                          : sign == "/"  ? a / b
                          : sign == "//" ? std::floor(a / b)
                          : sign == "%"  ? a - b * std::floor(a / b)
                                         : std::pow(a, b);
    if (!left.is_integer() || !right.is_integer() || sign == "/" || (sign == "**" && b < 0)) {
        return result;
    }
    if (std::abs(result) >= 0x1p53) {
        fail("the template calculates too large a number");
    }
    return static_cast<int64_t>(result);
}

Value stripped(const Value &x, const Arguments &a, bool left, bool right) {
    const Value set = a.get(0, "chars");
    return strip(x.text(), left, right, [&](Text character) {
        return set.is_absent() ? is_python_space(character) : contains(set, character);
    });
}

// The places of `wanted`, at most `limit` unless that is negative. Absent, it is white space.
std::vector<Span> places(Text text, const Value &wanted, const Value &limit, bool from_end) {
    std::vector<Span> spans;
    if (!wanted.is_absent()) {
        spans = find_string(wanted.text(), text);
    }
    for (const Text character : characters(wanted.is_absent() ? text : "")) {
        const auto start = size_t(character.data() - text.data());
        if (is_python_space(character)) {
            if (spans.empty() || spans.back().end != start) {
                spans.push_back({start, start});
            }
            spans.back().end += character.size();
        }
    }
    if (!limit.is_absent() && limit.integer() >= 0 && limit.integer() < int64_t(spans.size())) {
        const auto extra = ptrdiff_t(spans.size()) - ptrdiff_t(limit.integer());
        const auto first = from_end ? spans.begin() : spans.end() - extra;
        spans.erase(first, first + extra);
    }
    return spans;
}

Value split(const Value &x, const Arguments &a, bool from_end) {
    const Value separator = a.get(0, "sep");
    const bool by_space = separator.is_absent();
    const Text text = strip(x.text(), by_space && !from_end, by_space && from_end, is_python_space);
    List parts;
    size_t done = 0;
    for (const Span &span : places(text, separator, a.get(1, "maxsplit"), from_end)) {
        parts.push_back(text.substr(done, span.start - done));
        done = span.end;
    }
    parts.push_back(text.substr(done));
    if (by_space) {
        parts.erase(std::remove(parts.begin(), parts.end(), ""), parts.end());
    }
    return parts;
}

Value lines(Text text) {
    constexpr std::u32string_view breaks = U"\n\r\v\f\x1C\x1D\x1E\x85\x2028\x2029";
    const std::string plain = replace(text, find_string("\r\n", text), "\n");
    List found;
    std::string line;
    for (const Text character : characters(plain)) {
        if (breaks.find(code_of(character)) == breaks.npos) {
            line += character;
        } else {
            found.push_back(std::exchange(line, ""));
        }
    }
    if (!line.empty()) {
        found.push_back(line);
    }
    return found;
}

bool has_edge(const Value &x, const Value &edges, bool (*has)(Text, Text)) {
    const List each = edges.is<List>() ? edges.items() : List{edges};
    return std::any_of(each.begin(), each.end(),
                       [&](const Value &edge) { return has(x.text(), edge.text()); });
}

Value joined(Text between, const List &items) {
    std::string text;
    for (const Value &item : items) {
        text.append(&item == &items[0] ? "" : between).append(item.text());
    }
    return text;
}

Value capitalized(Text text) {
    const size_t size = text.empty() ? 0 : first_character(text).size();
    return convert("upper", text.substr(0, size)) + convert("lower", text.substr(size));
}

Value titled(Text text) {
    std::string result;
    size_t done = 0;
    for (const Span &word : find_pattern(R"([\p{Lu}\p{Ll}\p{Lt}]+)", text)) {
        result += text.substr(done, word.start - done);
        result += capitalized(text.substr(word.start, word.end - word.start)).text();
        done = word.end;
    }
    return result.append(text.substr(done));
}

Value character_index(Text text, size_t byte) {
    return byte == Text::npos ? Value(-1) : Value(characters(text.substr(0, byte)).size());
}

const Builtin STRING_METHODS[] = {
    JLCM_BUILTIN("strip", stripped(x, a, true, true)),
    JLCM_BUILTIN("lstrip", stripped(x, a, true, false)),
    JLCM_BUILTIN("rstrip", stripped(x, a, false, true)),
    JLCM_BUILTIN("split", split(x, a, false)),
    JLCM_BUILTIN("rsplit", split(x, a, true)),
    JLCM_BUILTIN("splitlines", lines(x.text())),
    JLCM_BUILTIN("startswith", has_edge(x, a.get(0, "prefix"), starts_with)),
    JLCM_BUILTIN("endswith", has_edge(x, a.get(0, "suffix"), ends_with)),
    JLCM_BUILTIN("find", character_index(x.text(), x.text().find(a.get(0, "sub").text()))),
    JLCM_BUILTIN("rfind", character_index(x.text(), x.text().rfind(a.get(0, "sub").text()))),
    JLCM_BUILTIN("count", find_string(a.get(0, "sub").text(), x.text()).size()),
    JLCM_BUILTIN("replace",
                 replace(x.text(),
                         places(x.text(), a.get(0, "old").text(), a.get(2, "count"), false),
                         a.get(1, "new").text())),
    JLCM_BUILTIN("join", joined(x.text(), a.get(0, "iterable").items())),
    JLCM_BUILTIN("format", filled(x.text(), '{', "}", a.placed)),
    JLCM_BUILTIN("upper", convert("upper", x.text())),
    JLCM_BUILTIN("lower", convert("lower", x.text())),
    JLCM_BUILTIN("capitalize", capitalized(x.text())),
    JLCM_BUILTIN("title", titled(x.text())),
};

Value entries_of(const Value &x, bool with_keys) {
    List items;
    for (const auto &[key, value] : *x.get<Dict>()) {
        items.push_back(with_keys ? List{key, value} : value);
    }
    return items;
}

const Builtin DICT_METHODS[] = {
    JLCM_BUILTIN("get",
                 contains(x, a.get(0, "key")) ? x[a.get(0, "key")] : a.get(1, "default", nullptr)),
    JLCM_BUILTIN("keys", x.items()),
    JLCM_BUILTIN("values", entries_of(x, false)),
    JLCM_BUILTIN("items", entries_of(x, true)),
};

Value method_of(const Value &subject, const Value &key) {
    if (subject.is<Undefined>()) {
        subject.refuse("defined");
    }
    const Builtin *method = subject.is<std::string>() ? find(STRING_METHODS, key.str())
                            : subject.is<Dict>()      ? find(DICT_METHODS, key.str())
                                                      : nullptr;
    if (!method) {
        return Undefined{key.str()};
    }
    return Function([=](const Arguments &arguments) { return method->call(subject, arguments); });
}

} // namespace

Value operate(Text sign, const Value &left, const Value &right) {
    if (sign == "==" || sign == "!=") {
        return (left == right) == (sign == "==");
    }
    if (sign[0] == '<' || sign[0] == '>') {
        return (sign[0] == '<' ? left < right : right < left) || (sign.size() > 1 && left == right);
    }
    if (sign == "in" || sign == "not in") {
        return contains(right, left) == (sign == "in");
    }
    if (sign == "~") {
        return left.str() + right.str();
    }
    if (sign == "+" && left.is<std::string>()) {
        return left.text() + right.text();
    }
    if (sign == "+" && left.is<List>()) {
        List items = left.items();
        const List &more = right.as<List>("a list");
        items.insert(items.end(), more.begin(), more.end());
        return items;
    }
    if (sign == "*" && (left.is<std::string>() || left.is<List>())) {
        return repeated(left, right.integer());
    }
    if (sign == "*" && (right.is<std::string>() || right.is<List>())) {
        return repeated(right, left.integer());
    }
    if (sign == "%" && left.is<std::string>()) {
        return filled(left.text(), '%', "sd", right.is<List>() ? right.items() : List{right});
    }
    return calculate(sign, left, right);
}

Value item_of(const Value &subject, const Value &key) {
    Value found = subject[key];
    if (key.is_integer() && (subject.is<List>() || subject.is<std::string>())) {
        const Value all = subject.is<List>() ? subject : subject.items();
        const List &items = *all.get<List>();
        const auto size = int64_t(items.size()), at = key.integer() + (key < 0 ? size : 0);
        found = at >= 0 && at < size ? items[size_t(at)] : found;
    }
    return found.is<Undefined>() ? method_of(subject, key) : found;
}

Value attribute_of(const Value &subject, const Value &key) {
    const Value method = method_of(subject, key);
    return method.is<Undefined>() ? item_of(subject, key) : method;
}

Value slice_of(const Value &subject, const Value &start, const Value &stop, const Value &step) {
    const List all = subject.is<std::string>() ? subject.items() : subject.as<List>("a sequence");
    const auto size = int64_t(all.size());
    const int64_t stride = step.is_absent() ? 1 : std::clamp(step.integer(), -size - 1, size + 1);
    if (stride == 0) {
        fail("the template slices with a step of zero");
    }
    const int64_t low = stride < 0 ? -1 : 0, high = size + low;
    const auto place = [&](const Value &x, int64_t otherwise) {
        return x.is_absent() ? otherwise : std::clamp(x.integer() + (x < 0 ? size : 0), low, high);
    };
    const int64_t end = place(stop, stride < 0 ? low : high);
    List items;
    for (int64_t at = place(start, stride < 0 ? high : low); (end - at) * stride > 0;
         at += stride) {
        items.push_back(all[size_t(at)]);
    }
    return like(subject, items);
}

Value call_method(const Value &subject, const char *name, const Arguments &arguments) {
    return method_of(subject, name).as<Function>("a method")(arguments);
}

} // namespace jlcm
