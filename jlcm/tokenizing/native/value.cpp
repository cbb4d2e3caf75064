#include "value.h"

#include <algorithm>
#include <cmath>
#include <cstdio>
#include <cstdlib>

namespace jlcm {
namespace {

// The fewest digits that read back as the same number.
std::string shortest(double number) {
    if (!std::isfinite(number)) {
        return std::isnan(number) ? "nan" : number < 0 ? "-inf" : "inf";
    }
    char digits[40];
    int decimals = -1;
    do {
        std::snprintf(digits, sizeof digits, "%.*e", ++decimals, number);
    } while (decimals < 16 && std::strtod(digits, nullptr) != number);
    const int exponent = std::atoi(digits + Text(digits).find('e') + 1);
    if (exponent >= -4 && exponent < 16) {
        std::snprintf(digits, sizeof digits, "%.*f", std::max(decimals - exponent, 1), number);
    }
    return digits;
}

std::string python_string(Text text) {
    const char quote = text.find('\'') != Text::npos && text.find('"') == Text::npos ? '"' : '\'';
    std::string result(1, quote);
    for (const Text character : characters(text)) {
        const char32_t code = code_of(character);
        char escape[12];
        if (character[0] == quote || code == '\\') {
            result.append("\\").append(character);
        } else if (code == '\n' || code == '\r' || code == '\t') {
            result += code == '\n' ? "\\n" : code == '\r' ? "\\r" : "\\t";
        } else if (code < ' ' || (code >= 0x7F && (code <= 0xA0 || is_space(character)))) {
            std::snprintf(escape, sizeof escape, code < 0x100 ? "\\x%02x" : "\\u%04x",
                          unsigned{code});
            result += escape;
        } else {
            result += character;
        }
    }
    return result + quote;
}

} // namespace

Value::Value(List items) : held_(std::make_shared<const List>(std::move(items))) {}
Value::Value(Dict entries) : held_(std::make_shared<const Dict>(std::move(entries))) {}
Value::Value(Function function) : held_(std::make_shared<const Function>(std::move(function))) {}

void Value::refuse(const char *wanted) const {
    if (const auto *missing = get<Undefined>()) {
        fail((missing->name.empty() ? "a value" : missing->name) + " is undefined");
    }
    fail(repaired(repr().substr(0, 60)) + " is not " + wanted);
}

int64_t Value::integer() const {
    return is<bool>() ? *get<bool>() : as<int64_t>("an integer");
}

double Value::number() const {
    return is_integer() ? static_cast<double>(integer()) : as<double>("a number");
}

bool Value::truth() const {
    if (is_number()) {
        return number() != 0;
    }
    return is<std::string>() ? !text().empty()
           : is<List>()      ? !get<List>()->empty()
           : is<Dict>()      ? !get<Dict>()->empty()
                             : !is_absent();
}

List Value::items() const {
    List found;
    if (is<std::string>()) {
        const auto each = characters(text());
        found.assign(each.begin(), each.end());
    } else if (is<Dict>()) {
        for (const auto &entry : *get<Dict>()) {
            found.push_back(entry.first);
        }
    } else if (!is<Undefined>()) {
        found = as<List>("iterable");
    }
    return found;
}

Value Value::operator[](const Value &key) const {
    const Dict *entries = is<Namespace>() ? get<Namespace>()->get() : get<Dict>();
    const Value *found = entries ? find(*entries, key) : nullptr;
    return found ? *found : Undefined{key.str()};
}

std::string Value::str() const {
    return is<std::string>() ? text() : is<Undefined>() ? "" : repr();
}

std::string Value::repr() const {
    std::string inner;
    if (is<List>()) {
        for (const Value &item : *get<List>()) {
            inner += (inner.empty() ? "" : ", ") + item.repr();
        }
        return "[" + inner + "]";
    }
    if (is<Dict>()) {
        for (const auto &[key, item] : *get<Dict>()) {
            inner += (inner.empty() ? "" : ", ") + key.repr() + ": " + item.repr();
        }
        return "{" + inner + "}";
    }
    return is<std::string>()      ? python_string(text())
           : is<bool>()           ? (truth() ? "True" : "False")
           : is<int64_t>()        ? std::to_string(integer())
           : is<double>()         ? shortest(number())
           : is<std::nullptr_t>() ? "None"
           : is<Undefined>()      ? "Undefined"
                                  : "<object>";
}

bool Value::operator==(const Value &other) const {
    if (is_number() && other.is_number()) {
        return is_integer() && other.is_integer() ? integer() == other.integer()
                                                  : number() == other.number();
    }
    if (held_.index() != other.held_.index()) {
        return false;
    }
    if (const auto *entries = get<Dict>()) {
        return entries->size() == other.get<Dict>()->size() &&
               std::all_of(entries->begin(), entries->end(),
                           [&](const auto &entry) { return other[entry.first] == entry.second; });
    }
    return is<std::string>() ? text() == other.text()
           : is<List>()      ? *get<List>() == *other.get<List>()
           : is<Namespace>() ? *get<Namespace>() == *other.get<Namespace>()
                             : get<Function>() == other.get<Function>();
}

bool Value::operator<(const Value &other) const {
    return is<std::string>() ? text() < other.text()
           : is<List>()      ? *get<List>() < other.as<List>("a list")
                             : number() < other.number();
}

const Value *find(const Dict &entries, const Value &key) {
    for (const auto &entry : entries) {
        if (entry.first == key) {
            return &entry.second;
        }
    }
    return nullptr;
}

void put(Dict &entries, const Value &key, const Value &value) {
    for (auto &entry : entries) {
        if (entry.first == key) {
            entry.second = value;
            return;
        }
    }
    entries.emplace_back(key, value);
}

Value Arguments::get(size_t place, const char *name, const Value &otherwise) const {
    const Value *found = place < placed.size() ? &placed[place] : find(named, name);
    return found ? *found : otherwise;
}

} // namespace jlcm
